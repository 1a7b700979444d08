"""The averaging kernel: how the retrieved density responds to the true one (Rodgers 2000, section 3.1)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...converters.arrays import PER_CM3, as_floats
from ..algebra import product
from ..priors import Precision
from .estimate import DensityEstimate

Model = Callable[[np.ndarray], Any]  # from (n, 3) GSE points in Re to cm^-3


@dataclass(frozen=True)
class AveragingKernel:
    """A = I - S P, with S the fit's covariance: the estimate's, less the part from what the fit held."""

    precision: Precision  # P, of the prior
    held: Tensor  # (coefficient, mode): a factor of that part, as the outer rays gave it
    held_left: Tensor  # the same as the limb left it

    def _covariance(self, estimate: DensityEstimate) -> Tensor:
        return product(estimate.factor, estimate.factor.T) - self.held_left @ self.held.T

    def matrix(self, estimate: DensityEstimate) -> Tensor:
        """Return A, over the density's coefficients."""
        return torch.eye(len(self.held), dtype=torch.float64) - self._covariance(estimate) @ self.precision.whole()

    def measurement_covariance(self, estimate: DensityEstimate) -> Tensor:
        """Return the covariance without the smoothing error: that of the retrieved gas about A times the true one."""
        fitted = self._covariance(estimate)
        return product(estimate.factor, estimate.factor.T) - fitted @ self.precision.whole() @ fitted.T

    def degrees_of_freedom(self, estimate: DensityEstimate) -> np.ndarray:
        """Return the trace of A over each harmonic degree."""
        diagonal = 1 - (self._covariance(estimate) * self.precision.whole()).sum(1)
        return np.bincount(estimate.basis.layout[0], diagonal.numpy())

    def applied(self, estimate: DensityEstimate, model: Model) -> DensityEstimate:
        """Return the calm gas that would have been retrieved from a model's. The prior's mean is zero, so it is A x."""
        basis = estimate.basis
        radius, directions, weights = basis.quadrature()
        angular = basis.angular(directions)
        ours = (basis.on_shells(radius, estimate.mean) @ angular).clamp_min(1e-6).numpy()
        given = torch.from_numpy(_evaluated(model, (radius[:, None, None] * directions).numpy(), ours))
        true = basis.fitted(radius, given * weights @ angular.T)
        return replace(estimate, mean=self.matrix(estimate) @ true, change=None, inner=None)


def _evaluated(model: Model, points: np.ndarray, ours: np.ndarray) -> np.ndarray:
    """Return the model's density (shell, direction). Where it has none, its ratio to ours is held."""
    given = as_floats("the model's density", model(points.reshape(-1, 3)), PER_CM3)
    if given.shape != (ours.size,):
        raise ValueError(f"the model must give one density for each of {ours.size} points, not shape {given.shape}")
    ratio, shells = given.reshape(ours.shape) / ours, np.arange(len(ours))
    if not (known := np.isfinite(ratio)).any(0).all():
        raise ValueError("the model gives no finite density along some direction, from 3 to 40 Re")
    return (
        ours
        * np.array([np.interp(shells, shells[has], each[has]) for each, has in zip(ratio.T, known.T, strict=True)]).T
    )
