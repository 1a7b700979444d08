"""Quadrature nodes along rays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.integrate import lebedev_rule
from torch import Tensor

from ..projector import SphericalGrid, ViewGeom
from ..projector.backends import choose_backend

T = TypeVar("T")
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)
_NEAR_TANGENT = (-0.45, -0.2, 0.0, 0.2, 0.45)  # extra cuts in asinh(t / impact), where a shell's chord is long


@dataclass(frozen=True)
class Nodes:
    """Points `impact * toward + t * along`, in order along each of R rays. Lengths are in Re."""

    toward: Tensor  # (R, 3) unit vector from Earth to the ray's closest approach
    along: Tensor  # (R, 3)
    impact: Tensor  # (R, 1)
    t: Tensor  # (R, N)
    ds: Tensor  # (R, N) the length that each node stands for; 0 for padding
    _memory: dict[Any, Any] | None = field(default=None, repr=False)

    def remembering(self) -> Nodes:
        """Return the same nodes, which keep what `once` works out. That takes four times their own memory."""
        return replace(self, _memory={})

    def once(self, compute: Callable[..., T], *arguments: Any) -> T:
        """Return `compute` of these nodes and the arguments, which must not be changed."""
        if self._memory is None:
            return compute(self, *arguments)
        if (key := (compute, *arguments)) not in self._memory:
            self._memory[key] = compute(self, *arguments)
        return self._memory[key]

    @cached_property
    def log_radius(self) -> Tensor:
        return torch.addcmul(self.impact**2, self.t, self.t).log_().mul_(0.5)

    @cached_property
    def about_sun(self) -> Tensor:
        """The angle about GSE X, from -1 at +Y through 0 at -Y to 1."""
        return torch.atan2(self.coordinate(2).neg_(), self.coordinate(1).neg_()).div_(np.pi)

    def coordinate(self, axis: int) -> Tensor:
        """Return one GSE coordinate of every node."""
        return torch.addcmul(self.impact * self.toward[:, axis, None], self.t, self.along[:, axis, None])

    def points(self) -> Tensor:
        """Return (R, N, 3): every node in GSE."""
        return torch.stack([self.coordinate(axis) for axis in range(3)], -1)


def closest_approach(starts: Tensor, rays: Tensor) -> tuple[Tensor, Tensor]:
    """Return (toward, impact) of `Nodes`, for unit rays."""
    closest = starts - (starts * rays).sum(1, keepdim=True) * rays
    impact = torch.linalg.vector_norm(closest, dim=1, keepdim=True)
    if (impact < 1e-7).any():  # through the origin: any perpendicular will do
        axis = torch.eye(3, dtype=rays.dtype, device=rays.device)[rays.abs().argmin(1)]
        closest = torch.where(impact < 1e-7, torch.linalg.cross(rays, axis), closest)
    return closest / torch.linalg.vector_norm(closest, dim=1, keepdim=True), impact.clamp_min(1e-7)


def lowest_radius(starts: Tensor, rays: Tensor) -> Tensor:
    """Return how near to Earth's centre each unit ray comes, from its start on."""
    return (starts - (starts * rays).sum(1, keepdim=True).clamp_max(0) * rays).norm(dim=1)


def over_rays(geom: ViewGeom, work: Callable[..., Tensor], chunk: int = 1024, *values: Tensor) -> Tensor:
    """Return (..., *geom.shape) from `work`, which maps starts, directions and any `values` of rays to (..., ray).

    Missing rays get NaN.
    """
    starts, rays = (part.expand(*geom.shape, 3).reshape(-1, 3) for part in (geom.ray_starts, geom.rays))
    present = (starts + rays).isfinite().all(1)
    parts = (each[present].split(chunk) for each in (starts, rays, *(v.expand(geom.shape).flatten() for v in values)))
    found = torch.cat([work(*part) for part in zip(*parts, strict=True)], -1)
    result = found.new_full((*found.shape[:-1], len(present)), torch.nan)
    result[..., present] = found
    return result.view((*found.shape[:-1], *geom.shape))


def spokes(directions: Tensor, radius_re: Tensor) -> Nodes:
    """Return nodes of unit length at each radius along each direction from Earth."""
    toward, impact = closest_approach(directions, directions)
    t = radius_re.repeat(len(directions), 1)
    return Nodes(toward, directions, impact, t, torch.ones_like(t))


def sphere_rule(order: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return directions (n, 3), and weights that give the mean of any harmonic up to degree `order` exactly."""
    directions, weights = lebedev_rule(order)
    return torch.tensor(directions.T.copy(), device=device), torch.tensor(weights / weights.sum(), device=device)


def gauss_nodes(toward: Tensor, along: Tensor, impact: Tensor, cuts: Tensor) -> Nodes:
    """Return two Gauss nodes between each pair of cuts, given as asinh(t / impact): a power law is smooth in that."""
    width = cuts.diff(dim=1)
    grow = torch.stack([torch.add(cuts[:, :-1], width, alpha=place) for place in _GAUSS], -1).exp_()
    shrink = grow.reciprocal()
    ds = (grow + shrink).mul_((width * (impact / 4))[..., None])
    return Nodes(toward, along, impact, grow.sub_(shrink).flatten(1).mul_(impact / 2), ds.flatten(1))


class ShellTracer:
    """Puts nodes where each ray really is, inside each of the projector's segments through spherical shells."""

    def __init__(self, radii_re: np.ndarray, device: torch.device, backend: str = "auto") -> None:
        self._inner, self._device = float(radii_re[0]), device
        self._backend = choose_backend(SphericalGrid((1, 1, 1), r_b=radii_re), torch.float64, device, backend)

    def __call__(self, starts: Tensor, rays: Tensor, ends: Tensor | None = None) -> Nodes:
        """Return the nodes of unit rays, which may have `ends` (R, 1), counted from their closest approach."""
        starts, rays = starts.to(self._device), rays.to(self._device)
        segments = self._backend.trace(starts, rays, self._backend.slots(starts, rays, len(rays)), entries=True)
        toward, impact = closest_approach(starts, rays)
        counts = segments.offsets.diff()[:, None]
        width = max(int(counts.max()), 1)
        entry, leave = segments.padded(segments.entry, width), segments.padded(segments.entry + segments.length, width)
        last = leave.gather(1, (counts - 1).clamp_min(0))
        entry = torch.where(torch.arange(width, device=self._device) < counts, entry, last)
        last = last if ends is None else last.minimum(ends)
        extra = [impact * impact.new_tensor(_NEAR_TANGENT).sinh(), last]
        hollow = bool((impact < self._inner).any())
        if hollow:
            extra.append(-(self._inner**2 - impact**2).clamp_min(0).sqrt())
        cuts = torch.cat([entry, *extra], 1).clamp(entry[:, :1], last).sort(1).values / impact
        cuts = (cuts.abs() + (1 + cuts * cuts).sqrt_()).log_().copysign_(cuts)  # asinh, which torch does not vectorise
        nodes = gauss_nodes(toward, rays, impact, cuts)
        if hollow:
            nodes.ds.mul_(nodes.log_radius >= np.log(self._inner))
        return nodes
