"""What an atom emits in the diffuse light, as a table over place and direction that rays can read."""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..constants import EXOBASE_RE, INNER_RE, OUTER_RE
from ..nodes import Nodes
from ..table import Table
from .mesh import POLE_RE, Resolution, radial_splines
from .modes import mode_values

_FALL_OFF = 1.75  # the table holds the emission times r to this power, which is nearly flat
_GOLDEN = (1 + 5**0.5) / 2
# The axes of an icosahedron. The emission is quadratic in direction, so its values along these six fix it in all.
_AXES = np.array([np.roll([0, side, _GOLDEN], k) for k in range(3) for side in (1, -1)]) / math.hypot(1, _GOLDEN)


class _Layout(NamedTuple):
    """The values of the solver's modes at the table's entries."""

    radial: Tensor  # (radius, radial)
    angular: Tensor  # (axis, zenith, angle, harmonic, component)


def _radial_axis(resolution: Resolution) -> tuple[float, float]:
    """Return the table's lowest radius and its pole. Its radii are even in ln(r - pole)."""
    return (EXOBASE_RE, POLE_RE) if resolution.in_core else (INNER_RE, 0.0)


@cache
def _layout(resolution: Resolution, device: torch.device) -> _Layout:
    """Return the solver's modes at the table's entries."""
    (lowest, pole), (radii, angles) = _radial_axis(resolution), resolution.table
    radius = pole + np.geomspace(lowest - pole, OUTER_RE - pole, radii)
    zenith, angle = np.meshgrid(np.linspace(0, np.pi, angles), np.linspace(0, 2 * np.pi, angles), indexing="ij")
    places = np.stack([np.cos(zenith), np.sin(zenith) * np.cos(angle), np.sin(zenith) * np.sin(angle)], -1)
    flat = torch.from_numpy(places).view(-1, 3)
    angular = torch.stack([mode_values(flat, torch.from_numpy(axis), resolution.max_degree) for axis in _AXES])
    radial = radial_splines(radius, resolution) * torch.from_numpy(radius**_FALL_OFF)[:, None]
    return _Layout(radial.to(device), angular.unflatten(1, zenith.shape).to(device))


class Glow:
    """The diffuse light of one gas, as atoms emit it."""

    def __init__(self, source: Tensor, resolution: Resolution, backend: str = "auto") -> None:
        """Make the table from the coefficients of `Diffuse.source`."""
        layout, (self._lowest, self._pole) = _layout(resolution, source.device), _radial_axis(resolution)
        on_spheres = torch.einsum("nr,hcrk->hckn", layout.radial, source)
        self._table = Table(torch.einsum("dzahc,hckn->zandk", layout.angular, on_spheres), backend)

    def at(self, nodes: Nodes) -> Tensor:
        """Return (R, spectral order, N), toward the camera."""
        places, weights, fall_off = nodes.once(_located, self._lowest, self._pole)
        return self._table(places, weights) * fall_off


def _located(nodes: Nodes, lowest: float, pole: float) -> tuple[Tensor, Tensor, Tensor]:
    """Return the nodes' places in a table with this radial axis, the weights of its parts, and the factor it lacks."""
    log_radius = nodes.log_radius.clamp_min(math.log(lowest))
    height = (log_radius.exp() - pole).log_() if pole else log_radius
    zenith = (nodes.coordinate(0) * (-nodes.log_radius).exp_()).clamp_(-1, 1).acos_()
    radial = (height - math.log(lowest - pole)).mul_(2 / math.log((OUTER_RE - pole) / (lowest - pole))).sub_(1)
    places = torch.stack([zenith.mul_(2 / math.pi).sub_(1), nodes.about_sun, radial], -1)
    weights = 1.25 * (nodes.along @ places.new_tensor(_AXES).T) ** 2 - 0.25  # 1 on its own axis, 0 on the others
    return places, weights, (log_radius * -_FALL_OFF).exp_()[:, None]
