"""Judges a fit before it is published."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
from scipy.spatial.distance import pdist

from ...observations.polar import unit
from ...physics.transfer.validity import VALID_DENSITY, VALID_EXOBASE_KELVIN, VALID_KELVIN
from ..calm import FLOOR
from ..measurements.views import View
from ..solve.weights import noise_sigma

MIN_COVERAGE_DEG = 5.0
MIN_TIME_COVERAGE = 2 / 3
REACH = 1 / 8  # of a window: the time that a frame stands for, on each side
MOST_LASTING = 1e-3  # of the radiance: about three times the forward model's own error
_MOST_CHI2, _MOST_MISFIT, _MOST_REJECTED = 2.0, 0.02, 0.2
_ANY_CHI2 = 25.0  # however little is unexplained: the typical ray is then five sigma off


class QualityFlag(IntFlag):
    """0 when all is well."""

    POOR_FIT = 1
    NOT_CONVERGED = 2
    LOW_ANGULAR_COVERAGE = 4
    NOMINAL_G = 8
    MISSING_INPUT = 16
    OUTSIDE_TRANSFER_RANGE = 32
    LOW_TIME_COVERAGE = 64
    UNEXPLAINED_PATTERN = 128
    INNER_RAYS_DROPPED = 256

    def meanings(self) -> list[str]:
        """Return a sentence for each flag that is raised."""
        return [_MEANINGS[flag] for flag in self]


_MEANINGS = {
    QualityFlag.POOR_FIT: "The fit is poor. Do not publish this density.",
    QualityFlag.NOT_CONVERGED: "The iteration did not converge. Do not publish this density.",
    QualityFlag.LOW_ANGULAR_COVERAGE: (
        f"The view turned by less than {MIN_COVERAGE_DEG:g} degrees, so structure along it comes mostly from the prior."
    ),
    QualityFlag.NOMINAL_G: "A nominal g was used, so the uncertainty holds the Sun's range. Set physics.solar_flux.",
    QualityFlag.MISSING_INPUT: "An input file for this window could not be read, and its frames are missing.",
    QualityFlag.OUTSIDE_TRANSFER_RANGE: (
        "The radiative transfer is used outside the range in which it was checked: {:g} to {:g} times the "
        "solar-maximum density, with an exobase at {:g} to {:g} K, or an isothermal gas at {:g} to {:g} K."
    ).format(*VALID_DENSITY, *VALID_EXOBASE_KELVIN, *VALID_KELVIN),
    QualityFlag.LOW_TIME_COVERAGE: (
        f"The frames cover less than {MIN_TIME_COVERAGE:.0%} of the window, so the density is not that of all of it."
    ),
    QualityFlag.UNEXPLAINED_PATTERN: (
        f"A residual of over {MOST_LASTING:.1%} lasts from view to view: structure finer than the model, or a fault of "
        "the instrument. The uncertainty is widened for it, but single voxels may be far off."
    ),
    QualityFlag.INNER_RAYS_DROPPED: (
        "The rays from 1.15 to 3 Re could not be fitted, so there is no density below 3 Re. That above it stands."
    ),
}


def large_faults_sentence(faults: list[str]) -> str:
    """Return what a user is told of the instrument's terms that came out large."""
    return f"These faults came out large, and the fit and its uncertainty allow for them: {'; '.join(faults)}."


@dataclass(frozen=True)
class Misfit:
    """How far the fitted radiances are from the measured ones."""

    chi2: float  # per ray, against the stated variances, without outliers
    unexplained: float  # the typical residual beyond the noise, as a fraction of the radiance
    rejected: float  # the fraction of rays left out as outliers or with their views

    @property
    def poor(self) -> bool:
        return bool(self.causes)

    @property
    def causes(self) -> list[str]:
        """Why it is a poor fit, if it is one."""
        found = []
        if not self.chi2 <= (_MOST_CHI2 if self.unexplained > _MOST_MISFIT else _ANY_CHI2):
            found.append(f"χ² is {self.chi2:.3g}, with {self.unexplained:.1%} of the radiance unexplained")
        if self.rejected > _MOST_REJECTED:
            found.append(f"{self.rejected:.0%} of the rays are rejected")
        return found


def misfit(views: list[View], predicted: list[np.ndarray], kept: list[np.ndarray], stormy_rays: int = 0) -> Misfit:
    """Return the misfit of all views pooled, but with the unexplained fraction of the worst camera, so that a good one
    cannot hide it.

    `stormy_rays` of those that are not kept served the hourly change, and so do not count as rejected.
    """
    keep, fitted = np.concatenate(kept), np.concatenate(predicted)
    camera = np.repeat([view.camera for view in views], list(map(len, views)))[keep]
    observed, fitted = np.concatenate([view.radiance for view in views])[keep], fitted[keep]
    variance = noise_sigma(np.concatenate([view.variance for view in views])[keep], fitted, FLOOR) ** 2
    squares, level = (observed - fitted) ** 2, np.maximum(observed**2, fitted**2) + variance
    # Where too much sky was subtracted the radiance passes through zero, and any residual is a large fraction of it.
    cameras = (camera == c for c in np.unique(camera))
    excess = max(np.mean((squares - variance)[own] / level[own].clip(np.quantile(level[own], 0.25))) for own in cameras)
    return Misfit(
        float(np.mean(squares / variance)),
        max(float(excess), 0) ** 0.5,
        1 - (int(keep.sum()) + stormy_rays) / len(keep),
    )


def time_coverage(times: np.ndarray, start: np.datetime64, end: np.datetime64) -> float:
    """Return the share of the span that is near one of the times, which are in order and within it."""
    if not end > start:
        return 1.0
    gaps = np.diff(np.concatenate([[0], (times - start) / (end - start), [1]]))
    return float(np.minimum(gaps, [REACH, *[2 * REACH] * (len(times) - 1), REACH]).sum())


def angular_coverage_deg(views: list[View]) -> float:
    """Return the widest angle, seen from Earth, between two viewpoints. A stack has those of its frames."""
    places = [
        np.array([f.info.position_re for f in view.stack.frames]) if view.stack else view.starts for view in views
    ]
    seen_from = unit(np.concatenate([each[:: max(len(each) * len(views) // 2000, 1)] for each in places]))
    return float(np.degrees(2 * np.arcsin(min(pdist(seen_from).max(initial=0) / 2, 1))))
