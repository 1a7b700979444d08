"""The operator, which decides at each call whether an object's times pair with the views."""

from __future__ import annotations

import math
import warnings
from typing import Any

import torch

from ..projector import raytracer as ours
from ..projector.operator import Layout
from ..projector.raytracer import *  # noqa: F403
from .geometry import ViewGeomCollection as ViewGeomCollection

__all__ = ours.__all__
_BATCH_RAYS = 2**18
__getattr__ = ours.__getattr__


class Operator(ours.Operator):  # type: ignore[no-redef]
    """Times pair with the geometry's first axis whenever the two are equally long. Otherwise each view sees all."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        rays = math.prod(self._view)
        starts = (self.geom._flat(first, min(first + _BATCH_RAYS, rays))[0] for first in range(0, rays, _BATCH_RAYS))
        if (self._traced or self._fused) and any((part.norm(dim=1) <= self.grid.r_b[-1]).any() for part in starts):
            self._count_behind()

    def _count_behind(self) -> None:
        """Lengthen each ray's first segment as TomoSphero does.

        The voxel where a ray starts also gets the line behind it, back to its farthest crossing of any boundary.
        """
        grid = self.grid
        starts, rays = (part.expand(*self._view, 3) for part in (self.geom.ray_starts, self.geom.rays))
        voxel = ours.find_starts(grid, starts)
        if not (inside := (voxel >= 0).all(0)).any():
            return
        kinds = (ours.r_torch, grid.r_b), (ours.e_torch, grid.e_b), (ours.a_torch, grid.a_b)
        crossings = torch.cat([cross(edges, starts[inside], rays[inside])[0] for cross, edges in kinds], -1)
        behind = starts.new_zeros(self._view).masked_scatter(inside, -crossings.amin(-1).clamp_max(0))
        self.regs = torch.cat([(voxel * inside).to(self.regs)[..., None], self.regs], -1)
        self.lens = torch.cat([behind.to(self.lens)[..., None], self.lens], -1)
        message = "rays that start inside the grid also count a length behind them, as in TomoSphero"
        warnings.warn(f"{message}. For true integrals use carruthers_tomo.Operator", stacklevel=3)

    @property
    def dynamic(self) -> bool:
        """As it was given. A dynamic grid has times whatever it says."""
        return self._forced

    @dynamic.setter
    def dynamic(self, value: bool) -> None:
        self._forced = bool(value)
        ours.Operator.dynamic.fset(self, value)  # type: ignore[attr-defined]

    def _with_times(self, times: int) -> Layout:
        if self._view[:1] == (times,):
            return Layout((times, *self._space), self._view, times)
        return Layout((times, *self._space), (times, *self._view))

    def _lay_out(self, dynamic: bool) -> Layout:
        return self._with_times(self.grid.shape.t) if self.grid.dynamic else super()._lay_out(dynamic)

    def _layout_for(self, shape: tuple[int, ...]) -> Layout:
        return self._with_times(shape[-4]) if self._dynamic and len(shape) > 3 else self._layout
