"""The optical depth from any point to the Sun (the paper's Eq. 14), by way of a table of sunward lines."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .constants import INNER_RE, OUTER_RE
from .nodes import Nodes
from .table import Table

_CORE_SKIN_RE = 2.6  # the density is continued this deep under the dayside, so that the table has no kink at 3 Re


class SunwardLines:
    """Lines along +X, evenly spaced in asinh(axial distance / `core_re`) and in angle about X.

    Each is cut evenly in atan(x / hypot(axial, core_re)), up to where it leaves the gas. One ring grazes the core.
    """

    def __init__(
        self,
        rings_in_core: int,
        angles: int,
        cuts: int,
        substeps: int,
        device: torch.device,
        through_core: bool = False,
        core_re: float = INNER_RE,
    ) -> None:
        def steps(count: int) -> Tensor:
            return torch.arange(count, dtype=torch.float64, device=device)

        step = math.asinh(1) / rings_in_core
        rings = _extent(core_re) * rings_in_core + 1
        self.shape, self.substeps, self.core_re = (rings, angles, cuts + 1), substeps, core_re
        axial = (core_re * torch.sinh(step * steps(rings))).clamp_min(1e-6).repeat_interleave(angles)[:, None]
        angle = (2 * math.pi / angles * steps(angles)).repeat(rings)
        toward = torch.stack([torch.zeros_like(angle), angle.cos(), angle.sin()], 1)
        scale, reach = _scale_and_reach(axial, core_re)
        count = cuts * substeps
        slope = torch.tan(reach * ((2 * steps(count) + 1) / count - 1))
        x, dx = scale * slope, scale * (1 + slope**2) * 2 * reach / count
        radius = torch.hypot(x, axial)
        counted = ((radius >= INNER_RE) | ((x > 0) & (radius > _CORE_SKIN_RE)) | through_core) & (axial < OUTER_RE)
        self.nodes = Nodes(toward, toward.new_tensor([1.0, 0, 0]).repeat(len(toward), 1), axial, x, dx * counted)

    def points(self) -> Tensor:
        """Return (*shape, 3): where the table's entries lie."""
        nodes = self.nodes
        scale, reach = _scale_and_reach(nodes.impact, self.core_re)
        x = scale * torch.tan(reach * torch.linspace(-1, 1, self.shape[2], dtype=scale.dtype, device=scale.device))
        return Nodes(nodes.toward, nodes.along, nodes.impact, x, x).points().view(*self.shape, 3)

    def integrate(self, per_cell: Tensor) -> Tensor:
        """Return the table of sums toward the Sun, of amounts in each cell (lines, cuts, ...): (*shape, ...)."""
        sums = per_cell.flip(1).cumsum(1).flip(1)
        return torch.cat([sums, torch.zeros_like(sums[:, :1])], 1).reshape(*self.shape, *per_cell.shape[2:])

    def table(self, per_node: Tensor) -> Tensor:
        """Return that table from amounts at each node."""
        return self.integrate(per_node.reshape(len(per_node), -1, self.substeps).sum(2))

    @staticmethod
    def locate(nodes: Nodes, core_re: float = INNER_RE) -> Tensor:
        """Return (R, N, 3): where nodes lie, as ring, angle and cut, each from -1 to 1.

        All lines with that core agree.
        """
        x, y, z = (nodes.coordinate(axis) for axis in range(3))
        axial = torch.addcmul(y * y, z, z).sqrt_()
        scale, reach = _scale_and_reach(axial, core_re)
        ring = ((axial + scale) / core_re).log_() * (2 / _extent(core_re) / math.asinh(1)) - 1
        return torch.stack([ring, nodes.about_sun, x.div_(scale).atan_().div_(reach)], -1)

    @staticmethod
    def lookup(table: Tensor, backend: str = "auto") -> Callable[[Tensor], Tensor]:
        """Return the table as a function of places from `locate`. Differentiable in the table."""
        wrapped = Table(torch.cat([table, table[:, :1]], 1)[..., None, None], backend)
        return lambda places: wrapped(places)[:, 0]


def _extent(core_re: float) -> int:
    """Return the place of the last ring, just past the gas, in multiples of that of the ring which grazes the core."""
    return math.ceil(math.asinh(OUTER_RE / core_re) / math.asinh(1))


def _scale_and_reach(axial: Tensor, core_re: float) -> tuple[Tensor, Tensor]:
    """Return the length that scales a line's cuts, and the angle at which it leaves the gas."""
    squared = axial * axial + core_re**2
    return squared.sqrt(), ((OUTER_RE**2 + core_re**2) / squared - 1).clamp_min_(1e-6).sqrt_().atan_()


def fine_lines(device: torch.device, through_core: bool = False) -> SunwardLines:
    """Return lines close enough for the depth itself."""
    return SunwardLines(24, 64, 64, 1, device, through_core)
