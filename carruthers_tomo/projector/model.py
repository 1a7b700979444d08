"""Parametric object models for `retrieval.gd`."""

from __future__ import annotations

from torch import Tensor

from .grid import SphericalGrid


class Model:
    """Maps coefficients of shape `coeffs_shape` to an object on `grid`. Subclasses define both."""

    coeffs_shape: tuple[int, ...]

    def __init__(self, grid: SphericalGrid) -> None:
        self.grid = grid

    def __call__(self, coeffs: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define __call__(coeffs)")


class FullyDenseModel(Model):
    """One coefficient for each voxel."""

    def __init__(self, grid: SphericalGrid) -> None:
        super().__init__(grid)
        self.coeffs_shape = tuple(grid.shape)

    def __call__(self, coeffs: Tensor) -> Tensor:
        return coeffs
