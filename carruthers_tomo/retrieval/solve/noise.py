"""Weights from the residuals: the noise's scale, its correlation, outliers, and views that disagree with the rest."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..views import View

FLOOR = 3e-4  # of the radiance: what binning and quadrature leave
OUTLIER_SIGMAS = 5.0
_FULL_WEIGHT_SIGMAS = 3.5
_VIEW_TOLERANCE = 0.01  # of the radiance: a view this far off is not yet suspect
_VIEW_RATIO = 3.5
_CELLS = ((0.2, 1 / 12), (0.5, 1 / 25), (0.05, 1 / 4))  # patches, spokes, arcs: (ln r, turns)


@dataclass(frozen=True)
class Weights:
    root: list[np.ndarray]  # 1 / sigma for each ray of each view
    outliers: list[np.ndarray]
    discordant: np.ndarray  # for each view
    inflation: np.ndarray  # for each camera: the variance used over the variance stated
    coherence: float  # the largest factor in it that is due to correlated residuals
    seen_coherence: np.ndarray  # for each camera: what these residuals alone show


def spread(z: np.ndarray) -> float:
    """A standard deviation that outliers do not move."""
    return 1.4826 * float(np.median(abs(z)))


def taper(z: np.ndarray) -> np.ndarray:
    """The share of its 1 / sigma that a residual of so many sigmas keeps."""
    return (_FULL_WEIGHT_SIGMAS / np.maximum(abs(z), _FULL_WEIGHT_SIGMAS)) ** 2


def _coherence(cells: list[np.ndarray], z: list[np.ndarray]) -> float:
    """The variance of sums over cells, relative to that of independent residuals."""
    squares = (np.square(np.bincount(cell, values)).sum() for cell, values in zip(cells, z, strict=True))
    return float(sum(squares)) / sum(map(len, z))


def _cells(view: View, size: tuple[float, float]) -> np.ndarray:
    ring, sector = (view.polar / size).astype(int).T
    return ring * (round(1 / size[1]) + 1) + sector


def weigh(
    views: list[View],
    predicted: list[np.ndarray],
    floor: float = FLOOR,
    before: Weights | None = None,
    keep_all: bool = False,
) -> Weights:
    """`before` is the last round's. `keep_all` only lowers the weight of a view that disagrees.

    A step of the fit leaves a coherent residual of its own, which the next step removes. Taken for noise, it would
    move the answer and so cause another. So coherence counts only as far as two rounds in a row show it.
    """
    residual = [view.radiance - y for view, y in zip(views, predicted, strict=True)]
    sigma = [np.sqrt(view.variance + (floor * y) ** 2 + 1e-12) for view, y in zip(views, predicted, strict=True)]
    spreads = np.array([spread(r / s) for r, s in zip(residual, sigma, strict=True)])
    discord = np.array(
        [
            spread(r / np.sqrt(view.variance + (_VIEW_TOLERANCE * y) ** 2 + 1e-12))
            for view, r, y in zip(views, residual, predicted, strict=True)
        ]
    )
    camera_of = np.array([view.camera for view in views])
    cameras = 1 + camera_of.max()
    root, outliers = [np.empty(0)] * len(views), [np.empty(0, bool)] * len(views)
    discordant, inflation = np.zeros(len(views), bool), np.full(cameras, np.nan)
    most_coherent, seen = 1.0, np.ones(cameras)
    for camera in np.unique(camera_of):
        members = np.flatnonzero(camera_of == camera)
        discordant[members] = (discord[members] > max(2, _VIEW_RATIO * np.median(discord[members]))) & (not keep_all)
        typical = max(np.median(spreads[members]), 0.5)
        z = {k: residual[k] / sigma[k] / max(typical, spreads[k]) for k in members}

        # Residuals that agree across a cell of the image do not average down like noise.
        kept = members[~discordant[members]]
        clipped = [z[k].clip(-_FULL_WEIGHT_SIGMAS, _FULL_WEIGHT_SIGMAS) for k in kept]
        seen[camera] = max(1.0, *(_coherence([_cells(views[k], size) for k in kept], clipped) for size in _CELLS))
        coherence = float(min(seen[camera], before.seen_coherence[camera]) if before else seen[camera])
        inflation[camera], most_coherent = typical**2 * coherence, max(most_coherent, coherence)
        for k in members:
            outliers[k] = abs(z[k]) > OUTLIER_SIGMAS
            root[k] = taper(z[k]) * ~discordant[k] / (sigma[k] * max(typical, spreads[k]) * np.sqrt(coherence))
    return Weights(root, outliers, discordant, inflation, most_coherent, seen)
