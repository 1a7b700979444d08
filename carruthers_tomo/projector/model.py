"""Parametric object models for `retrieval.gd`."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .grid import SphericalGrid


class Model:
    """Maps coefficients of shape `coeffs_shape` to an object on `grid`. Subclasses define both.

    If one also defines `proj(coeffs)`, `gd` replaces the coefficients by that after each step.
    """

    coeffs_shape: tuple[int, ...]

    def __init__(self, grid: SphericalGrid) -> None:
        self.grid = grid

    def __call__(self, coeffs: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(coeffs)")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({tuple(self.grid.shape) if hasattr(self, 'grid') else ''})"


class FullyDenseModel(Model):
    """One coefficient for each voxel."""

    @cached_property
    def coeffs_shape(self) -> tuple[int, ...]:  # type: ignore[override]
        """The grid's shape."""
        return tuple(self.grid.shape)

    def __call__(self, coeffs: Tensor) -> Tensor:
        return coeffs


class _Phantom(Model):
    """A fixed object of zeros and ones, `obj`, which takes no coefficients."""

    coeffs_shape = ()

    def __init__(self, grid: SphericalGrid) -> None:
        if grid.dynamic:
            raise ValueError(f"{type(self).__name__} is static: give it grid.static, and expand its object in time")
        super().__init__(grid)
        self.obj = torch.zeros(grid.shape)

    def __call__(self, coeffs: Any = None) -> Tensor:
        return self.obj


class CubesModel(_Phantom):
    """Two boxes in (r, e, a), one in each hemisphere."""

    def __init__(self, grid: SphericalGrid) -> None:
        super().__init__(grid)
        n_r, n_e, n_a = grid.shape
        self.r0, self.r1, self.a0, self.a1 = int(0.333 * n_r), int(0.666 * n_r), int(0.4 * n_a), int(0.6 * n_a)
        self.e00, self.e01, self.e10, self.e11 = (int(share * n_e) for share in (0.2, 0.3, 0.7, 0.9))
        for elevations in (slice(self.e00, self.e01), slice(self.e10, self.e11)):
            self.obj[self.r0 : self.r1, elevations, self.a0 : self.a1] = 1


class AxisAlignmentModel(_Phantom):
    """Three spokes of different lengths, which show up a mirrored image."""

    def __init__(self, grid: SphericalGrid) -> None:
        super().__init__(grid)
        n_r, n_e, n_a = grid.shape
        self.obj[:, 0] = 1
        self.obj[: n_r // 3, n_e // 2, 0] = self.obj[: n_r // 2, n_e // 2, 3 * n_a // 4] = 1
