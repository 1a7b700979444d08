"""Finds frames that differ from their neighbours in time."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...converters.utc import DAY
from ...observations import BinnedFrame, FrameInfo
from ...observations.binning import finite_median
from ...observations.polar import FALL_OFF, closest_points, unit
from .stacking import block_sums

_REACH = 4  # frames on each side
_LEAST = 0.03  # of the radiance


def signature(frame: BinnedFrame) -> np.ndarray:
    """Return a frame's brightness in about 10 x 5 patches, with the fall-off taken out."""
    impact = np.linalg.norm(closest_points(np.array(frame.info.position_re), unit(frame.rays)), axis=-1)
    flat = frame.radiance * impact**FALL_OFF
    block = max(flat.shape[0] // 10, 1), max(flat.shape[1] // 5, 1)
    total, count = block_sums(np.nan_to_num(flat), block), block_sums(np.isfinite(flat).astype(float), block)
    return np.where(count > 0, total / np.maximum(count, 1), np.nan).ravel()


def screen(infos: Sequence[FrameInfo], signatures: np.ndarray) -> np.ndarray:
    """Return which frames stand out from the same camera's just before and after. A stack would hide them."""
    times, cameras = np.array([info.time for info in infos]), np.array([info.camera for info in infos])
    score, bad = np.full(len(infos), np.nan), np.zeros(len(infos), bool)
    for camera in set(cameras):
        members = np.flatnonzero(cameras == camera)
        places = np.arange(len(members))[:, None] + np.arange(-_REACH, _REACH + 1)
        near = members[places.clip(0, len(members) - 1)]
        counted = (places >= 0) & (places < len(members)) & (abs(times[near] - times[members, None]) <= DAY)
        usual = finite_median(np.where(counted[..., None], signatures[near], np.nan).swapaxes(1, 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            departure = abs(signatures[members] / usual - 1)
        departure[~np.isfinite(departure)] = np.nan
        departure[np.isnan(departure).all(1)] = 0
        score[members] = np.where(counted.sum(1) >= 3, np.nanquantile(departure, 0.8, 1), np.nan)
        if np.isfinite(score[members]).any():
            bad[members] = score[members] > max(_LEAST, 5 * np.nanmedian(score[members]))
    return bad
