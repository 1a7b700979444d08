"""Where lines cross each kind of boundary, in the form that TomoSphero's users know. The operator does not use it.

Each function returns, for each line and candidate crossing: how far along it lies, or infinity if there is none; the
region that is entered, which is -1 outside the boundaries and -2 where a line only touches a cone; the boundary's
index; and 1 where the coordinate falls.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from ._checks import as_tensor

Crossings = tuple[Tensor, Tensor, Tensor, Tensor]
_SMALL = 1e-10


def _lines(boundaries: Any, xs: Any, rays: Any, device: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rays as lines. Starts and directions are (..., 1, 3), to meet the boundaries' axis."""
    boundaries, xs, rays = (as_tensor(part).to(device, torch.float64) for part in (boundaries, xs, rays))
    xs, rays = torch.broadcast_tensors(xs, rays)
    return boundaries, xs[..., None, :], rays[..., None, :]


def _report(t: Tensor, slope: Tensor, count: int, ftype: Any, itype: Any, wraps: bool = False) -> Crossings:
    """Return crossings as TomoSphero reports them: with the region that each enters."""
    index = (torch.arange(t.shape[-1], device=t.device) % count).expand_as(t)
    falls = slope < 0
    region = index - falls.long()
    region = region % (count - 1) if wraps else region.masked_fill(region == count - 1, -1)
    region = region.masked_fill(slope.abs() < _SMALL, -2)
    return t.where(t.isfinite(), math.inf).to(ftype), region.to(itype), index.to(itype).clone(), falls.to(torch.int8)


def r_torch(
    r: Any, xs: Any, rays: Any, ftype: Any = torch.float64, itype: Any = torch.int64, device: Any = "cpu"
) -> Crossings:
    """Return the rays' crossings with spheres: the nearer crossing of each, and then the farther."""
    r, xs, rays = _lines(r, xs, rays, device)
    rays = rays / rays.norm(dim=-1, keepdim=True)
    half = (r**2 - torch.linalg.cross(xs, rays).square().sum(-1)).sqrt()
    past_closest = torch.cat([-half, half], -1)
    return _report(past_closest - (xs * rays).sum(-1), 1 - 2 * (past_closest < 0).long(), len(r), ftype, itype)


def e_torch(
    e: Any, xs: Any, rays: Any, ftype: Any = torch.float64, itype: Any = torch.int64, device: Any = "cpu"
) -> Crossings:
    """Return the rays' crossings with cones about +Z: two candidates for each."""
    e, xs, rays = _lines(e, xs, rays, device)
    rays = rays / rays.norm(dim=-1, keepdim=True)
    cos = e.cos().where(e.cos().abs() > 1e-7, 0)  # a right angle in float32 is the plane too
    (z, dz), along, square = (xs[..., 2], rays[..., 2]), (xs * rays).sum(-1), xs.square().sum(-1)
    # On the cone and its mirror image z^2 = r^2 cos^2, which is a t^2 + 2 b t + c = 0.
    a, b, c = dz**2 - cos**2, z * dz - along * cos**2, z**2 - square * cos**2
    discriminant = b**2 - a * c
    root = discriminant.where(discriminant.abs() > 1e-14 * (b**2 + square * a.abs()), 0).sqrt()
    parallel = a.abs() < 1e-7  # to a line of the cone, so that there is one crossing, or none if it is that line
    only = (-c / (2 * b)).where(b.abs() > 1e-7 * square.sqrt(), math.inf)
    first, second = ((sign * root - b) / a for sign in (1, -1))
    t = torch.cat([first.where(~parallel, only), second.where(~parallel, math.inf)], -1)
    height, radius2 = z + t * dz, square + t * (2 * along + t)
    slope = (height * (along + t) - dz * radius2) / radius2.clamp_min(_SMALL)
    return _report(t.where(height * cos.repeat(2) > -_SMALL, math.inf), slope, len(e), ftype, itype)


def a_torch(
    a_b: Any, xs: Any, rays: Any, ftype: Any = torch.float64, itype: Any = torch.int64, device: Any = "cpu"
) -> Crossings:
    """Return the rays' crossings with half-planes through the Z axis.

    Distances are in lengths of the given directions.
    """
    a_b, xs, rays = _lines(a_b, xs, rays, device)
    (x, y, _), (dx, dy, _), cos, sin = xs.unbind(-1), rays.unbind(-1), a_b.cos(), a_b.sin()
    slope = dy * cos - dx * sin
    t = (x * sin - y * cos) / slope
    crosses = (slope.abs() >= _SMALL) & ((x + t * dx) * cos + (y + t * dy) * sin > -_SMALL)
    return _report(t.where(crosses, math.inf), slope, len(a_b), ftype, itype, bool(a_b[-1] - a_b[0] > math.tau - 1e-6))
