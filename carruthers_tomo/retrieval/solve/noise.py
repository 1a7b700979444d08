"""Weights from the residuals: the noise's scale, its correlation, outliers, and views that disagree with the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..inputs.views import View
from .coherence import coherence

FLOOR = 3e-4  # of the radiance: what binning and quadrature leave
ROUGH_FLOOR = 0.01  # what a model of low order leaves
OUTLIER_SIGMAS = 5.0
_FULL_WEIGHT_SIGMAS = 3.5
_VIEW_TOLERANCE = 0.01  # of the radiance: a view this far off is not yet suspect
VIEW_RATIO = 3.5


@dataclass(frozen=True)
class Weights:
    """The weights of one round, and what the residuals showed."""

    root: list[np.ndarray]  # 1 / sigma for each ray of each view
    outliers: list[np.ndarray]
    discordant: np.ndarray  # for each view
    inflation: np.ndarray  # for each camera: the variance used over the variance stated
    coherence: np.ndarray  # for each camera: the factor in it that is due to correlated residuals
    seen_coherence: np.ndarray  # for each camera: what these residuals alone show
    lasting: float  # the residual that views share, in the worst camera, as a fraction of the radiance


def noise_sigma(variance: np.ndarray, predicted: np.ndarray, floor: float | np.ndarray = FLOOR) -> np.ndarray:
    """Return the noise, with `floor` of the radiance added for the model's own error."""
    return np.sqrt(variance + (floor * predicted) ** 2 + 1e-12)


def spread(z: np.ndarray) -> float:
    """Return a standard deviation that outliers do not move, but that a misfit in a fifth of an image does."""
    ordered, (below, share) = np.sort(abs(z)), divmod(0.8 * (len(z) - 1), 1)  # `np.quantile` takes five times as long
    return float((1 - share) * ordered[int(below)] + share * ordered[int(below) + bool(share)]) / 1.2816


def taper(z: np.ndarray) -> np.ndarray:
    """Return the share of its 1 / sigma that a residual of so many sigmas keeps."""
    return (_FULL_WEIGHT_SIGMAS / np.maximum(abs(z), _FULL_WEIGHT_SIGMAS)) ** 2


def discord(view: View, predicted: np.ndarray) -> float:
    """Return how badly a view fits, in sigmas that allow it an error of 1%."""
    return spread((view.radiance - predicted) / noise_sigma(view.fit_variance, predicted, _VIEW_TOLERANCE))


def robust_fit(z: np.ndarray, columns: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return a few unknowns under a prior that best fit residuals `z`. Those and the `columns` are in sigmas."""
    weight = np.ones_like(z)
    for _ in range(4):
        values = np.linalg.solve(columns.T * weight @ columns + np.diag(precision), z * weight @ columns)
        scale = max(spread(left := z - columns @ values), 0.5)
        weight = (taper(left / scale) / scale) ** 2
    return values


def stand_out(discords: np.ndarray, cameras: np.ndarray) -> np.ndarray:
    """Return the views that misfit far more than their camera's others."""
    typical = {camera: np.median(discords[cameras == camera]) for camera in set(cameras)}
    return discords > np.maximum(2, VIEW_RATIO * np.array([typical[camera] for camera in cameras]))


def weigh(
    views: list[View],
    predicted: list[np.ndarray],
    excluded: np.ndarray | None,
    floor: np.ndarray | float = FLOOR,
    most_coherence: np.ndarray | float = 1.0,
    harmless: float = FLOOR,
) -> Weights:
    """Return the weights that the residuals call for. `excluded` marks the views that are left out for good.

    If it is None, as while the state is far from the answer, no view is left out.
    """
    floors = np.broadcast_to(floor, len(views))
    sigma = [noise_sigma(view.fit_variance, y, own) for view, y, own in zip(views, predicted, floors, strict=True)]
    stated = [(view.radiance - y) / s for view, y, s in zip(views, predicted, sigma, strict=True)]
    spreads, camera_of = np.array(list(map(spread, stated))), np.array([view.camera for view in views])
    discordant = np.zeros(len(views), bool)
    if excluded is not None:
        discordant = excluded | stand_out(np.array(list(map(discord, views, predicted))), camera_of)
    typical, seen, lasting = np.ones(1 + camera_of.max()), np.ones(1 + camera_of.max()), 0.0
    for camera in np.unique(camera_of):
        typical[camera] = max(np.median(spreads[camera_of == camera]), 0.5)
    scale = np.maximum(spreads, typical[camera_of])
    z = [each / s for each, s in zip(stated, scale, strict=True)]
    for camera in np.unique(camera_of[~discordant]):
        kept = np.flatnonzero((camera_of == camera) & ~discordant)
        clipped = [z[k].clip(-_FULL_WEIGHT_SIGMAS, _FULL_WEIGHT_SIGMAS) for k in kept]
        signal = [predicted[k] / (sigma[k] * scale[k]) for k in kept]
        found = coherence([views[k] for k in kept], clipped, signal, harmless)
        seen[camera], lasting = found.factor, max(lasting, found.lasting)
    factor = np.minimum(seen, most_coherence)
    scale = scale * np.sqrt(factor[camera_of])
    root = [taper(z[k]) * ~discordant[k] / (sigma[k] * scale[k]) for k in range(len(views))]
    outliers = [abs(each) > OUTLIER_SIGMAS for each in z]
    return Weights(root, outliers, discordant, typical**2 * factor, factor, seen, lasting)
