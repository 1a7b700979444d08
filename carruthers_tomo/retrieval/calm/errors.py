"""The error model of the calm fit: each ray's weight, from what the residuals show."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..measurements.views import View
from ..solve.weights import (
    FULL_WEIGHT_SIGMAS,
    LEAST_SCALE,
    OUTLIER_SIGMAS,
    noise_scales,
    noise_sigma,
    spread,
    stand_out,
    taper,
)
from .coherence import coherence

FLOOR = 3e-4  # of the radiance: what binning and quadrature leave
ROUGH_FLOOR = 0.01  # what a model of low order leaves. A view that is this far off is not yet suspect


@dataclass(frozen=True)
class Weights:
    """The weights of one round, and what the residuals showed."""

    root: list[np.ndarray]  # 1 / sigma for each ray of each view
    outliers: list[np.ndarray]
    rejected: np.ndarray  # for each view
    inflation: np.ndarray  # for each camera: the variance used over the variance stated
    coherence: np.ndarray  # for each camera: the factor in it that is due to correlated residuals
    seen_coherence: np.ndarray  # for each camera: what these residuals alone show
    lasting_residual: float  # that views share, in the worst camera, as a fraction of the radiance


def misfitting(views: list[View], predicted: list[np.ndarray]) -> np.ndarray:
    """Return which views misfit far more than their camera's others."""
    pairs = zip(views, predicted, strict=True)
    misfits = [float(spread((view.radiance - y) / noise_sigma(view.fit_variance, y, ROUGH_FLOOR))) for view, y in pairs]
    return stand_out(misfits, np.array([view.camera for view in views]), 2.0)


def weigh(
    views: list[View],
    predicted: list[np.ndarray],
    floors: np.ndarray,
    rejected: np.ndarray,
    most_coherence: np.ndarray | float,
    harmless: float = FLOOR,
) -> Weights:
    """Return the weights that the residuals call for. The model may err by the `floors` of each view's radiance.

    A residual that lasts from view to view is taken for a fault as far as it passes the `harmless` share of it.
    """
    cameras = np.array([view.camera for view in views])
    sigma = [noise_sigma(view.fit_variance, y, floor) for view, y, floor in zip(views, predicted, floors, strict=True)]
    stated = [(view.radiance - y) / s for view, y, s in zip(views, predicted, sigma, strict=True)]
    spreads = np.array([spread(each) for each in stated])
    scale = noise_scales(spreads, cameras)
    z = [each / s for each, s in zip(stated, scale, strict=True)]

    seen = np.ones(1 + cameras.max())
    lasting = 0.0
    for camera in np.unique(cameras[~rejected]):
        kept = np.flatnonzero((cameras == camera) & ~rejected)
        clipped = [z[k].clip(-FULL_WEIGHT_SIGMAS, FULL_WEIGHT_SIGMAS) for k in kept]
        signal = [predicted[k] / (sigma[k] * scale[k]) for k in kept]
        found = coherence([views[k] for k in kept], clipped, signal, harmless)
        seen[camera] = found.factor
        lasting = max(lasting, found.lasting)
    factor = np.minimum(seen, most_coherence)
    root = [taper(z[k]) * ~rejected[k] / (sigma[k] * scale[k] * factor[cameras[k]] ** 0.5) for k in range(len(views))]
    usual = np.array([max(np.median(spreads[cameras == camera]), LEAST_SCALE) for camera in range(len(seen))])
    return Weights(root, [abs(each) > OUTLIER_SIGMAS for each in z], rejected, usual**2 * factor, factor, seen, lasting)
