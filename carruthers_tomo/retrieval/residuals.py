"""Compares single frames with the published density."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import groupby, islice

import numpy as np

from ..observations import BinnedFrame
from ..observations.polar import unit
from .result import Retrieval
from .solve.noise import FLOOR
from .views import PIECE_RAYS, View

_RAYS = 200_000  # shared among the frames


def frame_residuals(
    result: Retrieval, frames: Iterable[tuple[int, BinnedFrame]], g_factors: list[float]
) -> Iterator[tuple[int, tuple[float, float, float]]]:
    """(place, the mean and rms relative residual and the chi-squared), from an even sample of each frame's bins."""
    rays = max(_RAYS // len(g_factors), 100)
    together = max(PIECE_RAYS // rays, 1) if result.estimate.change is None else 1  # a quiet density has no time
    for camera, own in groupby(frames, lambda pair: pair[1].info.camera):
        while result.predict and camera in result.calibration and (batch := list(islice(own, together))):
            places, members = zip(*batch, strict=True)
            pick = np.random.default_rng(0).permutation(members[0].radiance.size)[:rays]
            view = View.select(
                0,
                0,
                np.array([frame.info.position_re for frame in members])[:, None],
                unit(np.array([frame.rays.reshape(-1, 3)[pick] for frame in members])),
                np.array([frame.radiance.flat[pick] for frame in members]),
                np.array([frame.variance.flat[pick] for frame in members]),
                np.array([g_factors[place] for place in places])[:, None],
            )
            fitted = result.predict(view, camera, members[0].info.time)
            residual = view.radiance - fitted
            terms = np.array(
                [residual / fitted, (residual / fitted) ** 2, residual**2 / (view.variance + (FLOOR * fitted) ** 2)]
            )
            for member in np.unique(view.index // len(pick)):
                mean, square, chi2 = terms[:, view.index // len(pick) == member].mean(1).tolist()
                yield places[member], (mean, square**0.5, chi2)
