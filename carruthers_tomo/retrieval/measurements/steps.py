"""Finds where one camera's gain steps, from the ring in which both cameras see the same gas."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...converters.utc import DAY
from ...observations import BinnedFrame, FrameInfo
from ...observations.binning import finite_median
from ...observations.polar import FALL_OFF, closest_points, unit

_RING_RE = 3.3, 6.0  # NFI sees all of this, from anywhere in the orbit
_FEWEST_BINS = 30  # fewer come from pixels that are as wide as the ring
_SIDE, _FEWEST = 8, 3  # frames on each side of a step
_LEAST = 0.02  # a smaller step is left to each frame's own gain
_SIGMAS = 5.0
_MOST_STEPS = 8
_AT_ONCE = 1 / 24  # of a day: the gas changes little in that time


def contrast(frame: BinnedFrame) -> float:
    """Return the brightness of the gas in that ring, from its fall with the radius.

    A background and a shift of the image are fitted beside it. The shadow cuts the ring, so a shift would count.
    """
    closest = closest_points(np.array(frame.info.position_re), unit(frame.rays))
    impact = np.linalg.norm(closest, axis=-1)
    seen = np.isfinite(frame.radiance) & (impact > _RING_RE[0]) & (impact < _RING_RE[1])
    if seen.sum() < _FEWEST_BINS:
        return np.nan
    fall = impact[seen, None] ** -FALL_OFF
    columns = np.hstack([fall, np.ones_like(fall), fall * closest[seen, 1:] / impact[seen, None] ** 2])
    slope = np.linalg.lstsq(columns, frame.radiance[seen])[0][0]
    return float(slope) if slope > 0 else np.nan


def _jumps(series: np.ndarray) -> np.ndarray:
    """Return for each gap the median of the values after it, less that of those before; NaN where those are few."""
    sides = sliding_window_view(np.pad(series, _SIDE - 1, constant_values=np.nan), _SIDE)
    medians = np.where(np.isfinite(sides).sum(1) >= _FEWEST, finite_median(sides), np.nan)
    return medians[_SIDE:] - medians[:-_SIDE]


def _step(own: np.ndarray, other: np.ndarray) -> tuple[int, float] | None:
    """Return the first frame after the clearest step of a camera's ln(contrast), and the step's size.

    The ratio to the `other` camera's shows a step, whatever the gas does. It is that of the camera that moved more.
    """
    if len(own) < 2 * _FEWEST:
        return None
    jumps, next_to = _jumps(own - other), np.diff(own - other)
    noise = 1.4826 * np.median(abs(next_to)) / 2**0.5
    clear = (abs(jumps) > max(_LEAST, _SIGMAS * noise * (2 / _FEWEST) ** 0.5)) & (abs(_jumps(own)) > abs(_jumps(other)))
    clear &= abs(next_to) > _SIGMAS * noise  # a drift moves the medians too
    sharpness = np.where(clear, next_to / np.where(clear, jumps, 1), 0)
    gap = int(sharpness.argmax())
    if not sharpness[gap] > 1 / 3:
        return None
    before, after = np.split(own - other, [gap + 1])  # the ratio drifts, so the nearest frames give the size
    return gap + 1, float(np.median(after[:_FEWEST]) - np.median(before[-_FEWEST:]))


def _is_between(days: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return which frames have one of the other camera's at their time, or within a day on each side."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    before, after = (
        padded[np.searchsorted(others, days + _AT_ONCE)],
        padded[np.searchsorted(others, days - _AT_ONCE) + 1],
    )
    return (days - before <= 1) & (after - days <= 1)


def stepped_gains(infos: Sequence[FrameInfo], contrasts: np.ndarray) -> np.ndarray:
    """Return each frame's gain from its camera's steps, given frames in time order and their contrasts over g.

    No image tells which side of a step is right, so a camera's first and last gain lie as far from 1.
    """
    days = np.array([(info.time - infos[0].time) / DAY for info in infos])
    cameras = np.array([info.camera for info in infos])
    log_gain, known = np.zeros(len(infos)), np.isfinite(contrasts)
    for camera in np.unique(cameras):
        own, others = (np.flatnonzero(known & ((cameras == camera) == same)) for same in (True, False))
        own = own[_is_between(days[own], days[others])]
        for _ in range(_MOST_STEPS if len(own) else 0):
            levels = np.log(contrasts) - log_gain
            if not (step := _step(levels[own], np.interp(days[own], days[others], levels[others]))):
                break
            log_gain[(cameras == camera) & (days >= days[own[step[0]]])] += step[1]
        log_gain[cameras == camera] -= log_gain[cameras == camera][[0, -1]].mean()
    return np.exp(log_gain)
