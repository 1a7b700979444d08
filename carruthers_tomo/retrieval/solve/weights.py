"""Weights from the residuals: the scale of the noise, outliers, and images that disagree with the rest."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from ..priors import Bands

OUTLIER_SIGMAS = 5.0
FULL_WEIGHT_SIGMAS = 3.5
LEAST_SCALE = 0.5  # of the noise, over that which is stated
MISFIT_RATIO = 3.5  # an image that misfits so many times as much as its camera's others is left out
_LEAST_SPREAD = 1 / 3  # of its widest prior: an image's own fault that is this far off is not yet suspect
_NEIGHBOURS = 7


def noise_sigma(variance: np.ndarray, predicted: np.ndarray, floor: float | np.ndarray) -> np.ndarray:
    """Return the noise, with `floor` of the radiance added for the forward model's error."""
    return np.sqrt(variance + (floor * predicted) ** 2 + 1e-12)


def spread(z: np.ndarray) -> np.ndarray:
    """Return over the last axis a standard deviation that outliers do not move, but a misfit in a fifth of it does.

    It is from the 80th percentile of what is finite. `np.nanquantile` takes far longer.
    """
    if not z.shape[-1]:
        return np.full(z.shape[:-1], np.nan)
    below, share = np.divmod(0.8 * np.maximum(np.isfinite(z).sum(-1, keepdims=True) - 1, 0), 1)
    ordered = np.sort(abs(z))
    low, high = (np.take_along_axis(ordered, place.astype(int), -1) for place in (below, below + (share > 0)))
    return (low + share * (high - low))[..., 0] / 1.2816


def typical(values: np.ndarray, cameras: np.ndarray) -> np.ndarray:
    """Return for each image the median of a value over the images of its camera that have one."""
    medians = np.full(len(values), np.nan)
    for camera in np.unique(cameras[np.isfinite(values)]):
        medians[cameras == camera] = np.nanmedian(values[cameras == camera])
    return medians


def noise_scales(spreads: np.ndarray, cameras: np.ndarray) -> np.ndarray:
    """Return each image's noise over that which is stated: its residuals' `spread`, but no less than its camera's."""
    return np.fmax(spreads, np.fmax(typical(spreads, cameras), LEAST_SCALE))


def taper(z: np.ndarray) -> np.ndarray:
    """Return the share of its 1 / sigma that a residual of so many sigmas keeps."""
    return (FULL_WEIGHT_SIGMAS / np.maximum(abs(z), FULL_WEIGHT_SIGMAS)) ** 2


def robust_fit(z: np.ndarray, columns: np.ndarray, precision: np.ndarray) -> np.ndarray:
    """Return a few unknowns under a prior that best fit residuals `z`. Those and the `columns` are in sigmas."""
    weight = np.ones_like(z)
    for _ in range(4):
        values = np.linalg.solve(columns.T * weight @ columns + np.diag(precision), z * weight @ columns)
        left = z - columns @ values
        scale = max(float(spread(left)), LEAST_SCALE)
        weight = (taper(left / scale) / scale) ** 2
    return values


def stand_out(misfits: Sequence[float] | np.ndarray, cameras: np.ndarray, least: float) -> np.ndarray:
    """Return which images misfit by more than `least` sigmas, and far more than their camera's others."""
    misfits = np.asarray(misfits)
    return misfits > np.fmax(least, MISFIT_RATIO * typical(misfits, cameras))


def stand_apart(values: Tensor, prior: Bands, frames: Tensor | None = None) -> Tensor:
    """Return which images' own faults lie far from those of the images before and after, so that a step is no outlier.

    Each image is of so many `frames`, over their median.
    """
    usual = torch.from_numpy(median_filter(values.numpy(), _NEIGHBOURS, mode="mirror", axes=0))
    apart = (values - usual).abs() * (1 if frames is None else frames.sqrt().clamp_max(1)[:, None])
    return (apart > OUTLIER_SIGMAS * (1.4826 * apart.quantile(0.5, 0)).maximum(_LEAST_SPREAD * prior.most)).any(1)
