"""Whether a model agrees with the data (Rodgers and Connor 2003)."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import chi2

from ...converters.arrays import PER_CM3, as_floats
from ...physics.nodes import sphere_rule
from .estimate import DensityEstimate
from .kernel import AveragingKernel, Model

_RADII_RE = torch.from_numpy(np.geomspace(3.2, 12, 9))
# The kernel is linear, and its Jacobian is approximate. So it errs by about this share of the density, smoothly over
# so much ln(radius) and so many radians.
_KERNEL_ERROR, _LENGTH = 0.015, 0.5
_LEAST = 0.002  # a pattern whose error has a smaller rms is finer than the kernel can be trusted for


class Agreement(NamedTuple):
    """How far a model, as it would be retrieved, lies from a product. The error of scale is allowed for.

    Args:
        chi2: the squared distance, in the covariance that the two would differ by if the model were true.
        degrees_of_freedom: the patterns that were compared.
        probability: of so large a distance if the model were true. Under 0.01, the data speak against it.
    """

    chi2: float
    degrees_of_freedom: int
    probability: float


def agreement(
    estimate: DensityEstimate, kernel: AveragingKernel, model: Model, scale_sigma: Callable[[np.ndarray], np.ndarray]
) -> Agreement:
    """Compare them from 3.2 to 12 Re, where the model has values. `scale_sigma` gives that relative error by radius."""
    points = (_RADII_RE[:, None, None] * sphere_rule(15, torch.device("cpu"))[0]).flatten(0, 1)
    smoothed, rows = kernel.applied(estimate, model).mean, estimate.basis.matrix(points)
    known = torch.from_numpy(np.isfinite(as_floats("the model's density", model(points.numpy()), PER_CM3)))
    if not (known := known & (rows @ estimate.mean > 0)).any():
        raise ValueError("the model gives no finite density from 3.2 to 12 Re")
    points, rows = points[known], rows[known] / (rows[known] @ estimate.mean)[:, None]
    radius = points.norm(dim=1)
    places = torch.column_stack([radius.log(), points / radius[:, None]])
    by_scale = torch.from_numpy(scale_sigma(radius.numpy()))
    covariance = rows @ kernel.measurement_covariance(estimate) @ rows.T + by_scale.outer(by_scale)
    covariance += _KERNEL_ERROR**2 * (-((torch.cdist(places, places) / _LENGTH) ** 2) / 2).exp()
    variances, patterns = torch.linalg.eigh(covariance)
    compared = variances > _LEAST**2 * len(points)
    distance = float(
        ((rows @ smoothed).clamp_min(1e-3).log() @ patterns[:, compared]).square() @ variances[compared] ** -1
    )
    count = int(compared.sum())
    return Agreement(distance, count, float(chi2.sf(distance, count)))
