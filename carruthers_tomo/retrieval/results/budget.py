"""The density's 1 sigma on a grid, split by cause."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...projector import SphericalGrid
from ..terms.base import Cause
from .result import Retrieval


class Budget:
    """The parts add in quadrature. Without them, as for the paper's method, they are NaN."""

    def __init__(self, result: Retrieval, grid: SphericalGrid) -> None:
        estimate, self._storm = result.estimate, result.estimate.change is not None
        self._parts = {
            cause: estimate.background_sigma(grid, factor) for cause, factor in result.diagnostics.causes.items()
        }
        if self._storm:
            self._density, self._sigma = next(replace(estimate, change=None).on_grid(grid))

    def split(self, density: np.ndarray, sigma: np.ndarray) -> dict[Cause, np.ndarray]:
        """Return the parts of one time's sigma.

        A storm's hour has the background's shares, and what it has beyond them is unseen structure.
        """
        if not self._parts:
            return dict.fromkeys(Cause, np.full_like(sigma, np.nan))
        parts = dict(self._parts)
        if self._storm:
            growth = np.minimum(density / np.maximum(self._density, 1e-30), sigma / self._sigma)
            parts = {cause: growth * part for cause, part in parts.items()}
            beyond = np.maximum(sigma**2 - (growth * self._sigma) ** 2, 0)
            parts[Cause.STRUCTURE] = np.sqrt(parts[Cause.STRUCTURE] ** 2 + beyond)
        return {Cause.NOISE: np.sqrt(np.maximum(sigma**2 - sum(part**2 for part in parts.values()), 0)), **parts}
