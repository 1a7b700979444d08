"""The light that each node of a ray sends to the camera, when each has a line of its own.

Each ray has a grid of velocities along it. Only the light that is lost is summed on that grid, since the loss vanishes
in the wings: so thin gas is exact, and few velocities serve. The sums are compiled on the CPU, or in torch on any
device and under autograd.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...projector.jit import use_torch_threads
from ..motion import Moments
from ._sightlines import FALL, LEAST_DEPTH, ORDERS, RISE, along_rays
from .protocol import behind
from .sunlight import to_orders

_GROUPS = 12
_SPACING, _REACH = 0.55, 2.2  # in the middle of the grid, in the narrowest line's widths; of its end, in the widest's


class Sightlines(NamedTuple):
    """The gas and its light along some rays. Arrays are (ray, node) unless they say otherwise."""

    centre: Tensor
    width: Tensor
    depth: Tensor  # of the node itself, at the centre of a line of unit width
    correlation: Tensor  # between the velocities along the ray and toward the Sun
    sunward: Tensor  # (ray, group, node): the depth to the Sun
    glow: Tensor  # (ray, spectral order, node): what an atom emits in the diffuse light
    phase: Tensor  # (ray,): the phase function
    velocity: Tensor  # (ray, group)
    span: Tensor  # (ray, group): of each velocity, over sqrt(pi)


class Seen(NamedTuple):
    """What reaches the camera from an atom at each node, over g. All but the first are there only if asked for."""

    whole: Tensor
    diffuse: Tensor | None = None  # its part from the diffuse light
    by_log_sunward: Tensor | None = None  # its derivative
    shading: Tensor | None = None  # the sum of `depth` times `whole` that is lost, for each unit of a node's `depth`


def velocity_grid(nearest: Moments) -> tuple[Tensor, Tensor]:
    """Return the `velocity` and `span` of rays, from the motion at their closest approach, where the line is
    narrowest.
    """
    place, step = nearest.radial.new_tensor(np.linspace(-1, 1, _GROUPS)), 2 / (_GROUPS - 1)
    linear = nearest.transverse.sqrt() * (_SPACING / step)
    cubic = (_REACH * nearest.radial.sqrt() - linear).clamp_min(0)
    return linear * place + cubic * place**3, (linear + 3 * cubic * place**2) * (step / math.sqrt(math.pi))


def seen(lines: Sightlines, slopes: bool = False, backend: str = "auto") -> Seen:
    """Scatter the light at each node, and pass it through the nodes in front."""
    if backend == "torch" or not lines.depth.is_cpu or any(each.requires_grad for each in lines):
        return _portable(lines, slopes)
    use_torch_threads()
    out = lines.depth.new_empty(len(Seen._fields) if slopes else 1, *lines.depth.shape)
    along_rays(*(each.contiguous().numpy() for each in lines), to_orders(ORDERS), out.numpy())
    return Seen(*out)


def _portable(lines: Sightlines, slopes: bool) -> Seen:
    """Do what `seen` does, in torch. Spectra are (ray, order, node), and values on the grid (ray, node, group)."""
    projection, lit = lines.depth.new_tensor(to_orders(ORDERS)), (-lines.sunward).exp()
    kept = torch.stack([lines.phase[:, None] * lines.correlation**k for k in range(ORDERS)], 1)
    emitted = (projection @ lit) * kept
    even = slice(0, 2 * lines.glow.shape[1], 2)  # the orders that the diffuse light has
    emitted[:, even] += lines.glow

    offset = (lines.velocity[:, None] - lines.centre[..., None]) / lines.width[..., None]
    line = (-offset * offset).exp() / lines.width[..., None]
    own, weight = lines.depth[..., None] * line, line * lines.span[:, None]
    passed = (own / 2 - own.cumsum(1)).clamp_max(-LEAST_DEPTH).exp()
    lost, found = weight * (passed - 1), []
    before, now, spectrum = torch.zeros_like(offset), torch.ones_like(offset), torch.zeros_like(offset)
    for k in range(ORDERS):
        found.append((now * lost).sum(2) + float(k == 0))
        if slopes:
            spectrum = torch.addcmul(spectrum, now, emitted[:, k, :, None])
        before, now = now, torch.addcmul(before * -float(FALL[k]), offset, now, value=float(RISE[k]))
    shares = torch.stack(found, 1)  # what reaches the camera, of the node's line times each h_k
    whole = (emitted * shares).sum(1)
    if not slopes:
        return Seen(whole)
    return Seen(
        whole,
        (lines.glow * shares[:, even]).sum(1),
        -((projection @ (lit * lines.sunward)) * kept * shares).sum(1),
        (line * behind(spectrum * weight * passed * lines.depth[..., None])).sum(2),
    )
