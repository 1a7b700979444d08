"""The TomoSphero paper's Eq. 10 as written, as a baseline.

Harmonics on each shell of the voxel grid, an unweighted misfit and a first-difference penalty. There is no gas beyond
the grid, no optical depth and no calibration. The minimum is found directly, which is where gradient descent would end.
"""

from __future__ import annotations

from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..config import Config
from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE, RE_CM
from ..physics.medium import phase_function
from ..projector import SphericalGrid
from ..projector.backends import choose_backend
from ..projector.devices import in_halves
from .algebra import add_gram, mirrored
from .density.basis import Basis
from .measurements.views import View
from .results.estimate import DensityEstimate, grid_directions


def product_grid(config: Config) -> SphericalGrid:
    """Return the grid on which products give the outer gas."""
    shape = config.grid.radial, config.grid.colatitude, config.grid.azimuth
    return SphericalGrid(shape, size_r=(INNER_RE, PRODUCT_OUTER_RE), spacing="log")


def _chunks(view: View) -> list[tuple[slice, Tensor, Tensor]]:
    return [(part, torch.from_numpy(piece.starts), torch.from_numpy(piece.rays)) for part, piece in view.pieces]


def _to_radiance(view: View) -> Tensor:
    return 1e-6 * RE_CM * phase_function(torch.from_numpy(view.rays)) * torch.from_numpy(view.g_factor)


class PaperProblem:
    """The normal equations, which serve for any lambda."""

    def __init__(self, views: list[View], grid: SphericalGrid, degree: int, device: torch.device) -> None:
        self._views, self._shells = views, grid.shape.r
        self._basis = Basis((grid.shape.r,) * (degree + 1), 0.0, 1.0, 0, PRODUCT_OUTER_RE, PRODUCT_OUTER_RE)
        self._backend = choose_backend(grid, torch.float64, device)
        self._angular = self._basis.angular(grid_directions(grid)).T.contiguous().to(device)
        size = self._basis.size
        matrix, rhs = self._angular.new_zeros(size, size), self._angular.new_zeros(size)
        for view in views:
            for _, piece in view.pieces:
                for part, rows in in_halves(partial(self._rows, piece), len(piece)):
                    first = size - rows.shape[1]
                    add_gram(matrix[first:, first:], rows)
                    rhs[first:] += rhs.new_tensor(piece.radiance[part]) @ rows
        self._matrix, self._rhs = mirrored(matrix).cpu(), rhs.cpu()

    def _rows(self, piece: View, part: slice) -> tuple[slice, Tensor]:
        """Return the rows, with columns by shell and then harmonic, as the basis is, from the lowest shell that these
        rays reach.
        """
        starts, rays = torch.from_numpy(piece.starts[part]), torch.from_numpy(piece.rays[part])
        segments = self._backend.trace(starts, rays, self._backend.slots(starts, rays, len(rays)))
        shell, cell = segments.voxel // len(self._angular), segments.voxel % len(self._angular)
        lowest, ray = int(shell.min()) if len(shell) else self._shells - 1, segments.rows()
        length = segments.length * _to_radiance(piece)[part].to(ray.device)[ray]
        rows = self._angular.new_zeros(len(rays) * (self._shells - lowest), self._angular.shape[1])
        rows.index_add_(0, ray * (self._shells - lowest) + shell - lowest, self._angular[cell] * length[:, None])
        return part, rows.view(len(rays), -1)

    def _cholesky(self, weight: float) -> Tensor:
        """Return the factor of the normal equations, with this weight on the radial differences."""
        difference = torch.eye(self._shells, dtype=torch.float64).diff(dim=0)
        penalty = torch.kron(difference.T @ difference, torch.eye(self._angular.shape[1], dtype=torch.float64))
        ridge = 1e-13 * self._matrix.diagonal().max() * torch.eye(len(penalty))  # for harmonics that no ray sees
        return torch.linalg.cholesky(self._matrix + weight * penalty + ridge)

    def _density(self, coefficients: Tensor) -> Tensor:
        return coefficients.view(self._shells, -1) @ self._angular.T.cpu()

    def density(self, weight: float) -> np.ndarray:
        """Return the density (shell, direction) for one lambda, negative values included."""
        return self._density(torch.cholesky_solve(self._rhs[:, None], self._cholesky(weight))).numpy()

    def solve(self, weight: float) -> tuple[DensityEstimate, list[np.ndarray], float]:
        """Return the estimate, the fitted radiances and the degrees of freedom.

        The noise is taken from the residuals.
        """
        eye = torch.eye(len(self._rhs), dtype=torch.float64)
        factor = torch.linalg.solve_triangular(self._cholesky(weight).T, eye, upper=True)
        mean = factor @ (self._rhs @ factor)
        density, predicted = self._density(mean).view(1, -1).to(self._angular.device), []
        for view in self._views:
            columns = density.new_empty(1, len(view))
            for part, starts, rays in _chunks(view):
                segments = self._backend.trace(starts, rays, self._backend.slots(starts, rays, len(rays)))
                self._backend.project(segments, density, columns[:, part])
            predicted.append((columns[0].cpu() * _to_radiance(view)).numpy())
        residual = np.concatenate([view.radiance for view in self._views]) - np.concatenate(predicted)
        freedom = float((self._matrix @ factor * factor).sum())
        return DensityEstimate(self._basis, mean, factor * float(np.mean(residual**2)) ** 0.5), predicted, freedom
