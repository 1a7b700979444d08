"""Stacks binned frames in time, where that loses nothing."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...observations import BinnedFrame, FrameInfo
from ...observations.detector import Detector, field_rad, mean_light
from ...observations.polar import FALL_OFF, aim, closest_points, unit
from ...system.cache import Arrays

MAX_RAYS = 120_000  # neighbouring bins are merged to stay under this
_MOST_TURN_DEG = 1.5  # the mean over so short an arc errs by about 1e-5
# Within these, the finest wave of a flat field moves by about a radian on the detector.
_MOST_ROLL_DEG = 6.0
_MOST_SLIDE = 0.04  # of the field
_MERGES = ((1, 1), (2, 1), (2, 2), (4, 2), (5, 2), (8, 2), (8, 3))
_COARSEST = (20, 25)  # rings and sectors


def _lie_alike(first: Detector | None, second: Detector | None) -> bool:
    """Return whether each bin falls on much the same pixels in both."""
    if first is None or second is None:
        return first is second
    slid = np.linalg.norm(first.earth_rad - second.earth_rad) / field_rad(first.camera)
    return bool(abs(first.axes - second.axes).max() < np.radians(_MOST_ROLL_DEG) and slid < _MOST_SLIDE)


def plan_stacks(infos: Sequence[FrameInfo], detectors: Sequence[Detector | None]) -> list[list[int]]:
    """Return groups of one camera's frames, which are in time order, each within a UTC day.

    The lattice is fixed, so windows that overlap have the same groups but for their first and last days.
    """
    days = np.array([info.time for info in infos]).astype("M8[D]")
    directions = unit(np.array([info.position_re for info in infos]))
    groups: list[list[int]] = []
    growing: dict[str, list[int]] = {}
    for k, info in enumerate(infos):
        group = growing.get(info.camera)
        if not (
            group
            and days[group[0]] == days[k]
            and directions[group[0]] @ directions[k] >= np.cos(np.radians(_MOST_TURN_DEG))
            and _lie_alike(detectors[group[0]], detectors[k])
        ):
            groups.append(group := [])
            growing[info.camera] = group
        group.append(k)
    return groups


def plan_merge(shape: tuple[int, ...], stacks: int) -> tuple[int, int]:
    """Return how many rings and sectors to merge."""
    allowed = [
        m for m in _MERGES if m == (1, 1) or (shape[0] / m[0] >= _COARSEST[0] and shape[1] / m[1] >= _COARSEST[1])
    ]
    return next((m for m in allowed if stacks * shape[0] * shape[1] / (m[0] * m[1]) <= MAX_RAYS), allowed[-1])


def cut_short_merge(shape: tuple[int, ...], merge: tuple[int, int]) -> tuple[int, int]:
    """Return the merge for a stack that the window cuts short, which has fewer frames and serves no other window.

    Where the others' rings are merged, twice as many of its own are. Wider sectors would blur the detector's rows.
    """
    rings, sectors = merge
    return (2 * rings, sectors) if rings > 1 and shape[0] / (2 * rings) >= _COARSEST[0] else merge


def block_sums(values: np.ndarray, block: tuple[int, int]) -> np.ndarray:
    """Return the sums over blocks of so many rings and sectors."""
    for axis, step in enumerate(block):
        values = np.add.reduceat(values, np.arange(0, values.shape[axis], step), axis) if step > 1 else values
    return values


class FrameMean:
    """The weighted mean of frames. Each bin's ray is put where the mean radiance is expected.

    A frame has one weight for all its bins. Otherwise its own gain and wander would leave a pattern in the mean. Bins
    that some frames lack still have that pattern, so all rays start at one place: else it would pass for parallax.
    """

    def __init__(self, merge: tuple[int, int] = (1, 1)) -> None:
        self._merge = merge
        self._sums: np.ndarray | float = 0.0
        self._spread: np.ndarray | float = 0.0  # the variance of the weighted sum
        self._place: np.ndarray | float = 0.0  # the sum of the weights, and of the weighted positions
        self._lights: list[np.ndarray | None] = []

    def add(self, frame: BinnedFrame, g_factor: float) -> None:
        """Add a frame, whose bins are first merged by their precisions."""
        valid = np.isfinite(frame.radiance) & (frame.variance > 0)
        position = np.broadcast_to(frame.info.position_re, frame.rays.shape)
        closest = closest_points(position, unit(frame.rays))
        impact = np.linalg.norm(closest, axis=-1)
        scalars = np.ones_like(impact), frame.radiance, np.full_like(impact, g_factor), impact**-FALL_OFF
        terms = np.concatenate([np.stack(scalars, -1), closest / impact[..., None]], -1)
        terms = np.where(valid[..., None], terms / np.where(valid, frame.variance, 1)[..., None], 0)
        merged = block_sums(terms, self._merge)
        precision = np.where(filled := merged[..., :1] > 0, merged[..., :1], 1)
        weight = 1 / np.median(frame.variance[valid]) if valid.any() else 0.0
        self._sums = self._sums + weight * merged / precision
        self._spread = self._spread + weight**2 * (filled / precision)[..., 0]
        self._place = self._place + weight * np.array([1, *frame.info.position_re])
        self._lights.append(frame.light)

    @property
    def is_empty(self) -> bool:
        """Whether no frame has given it a bin with a radiance and a variance."""
        return not np.any(self._spread)

    def result(self) -> Arrays:
        """Return the stack's arrays.

        The radiance is NaN in an empty bin. The map of the light is there if a frame has one.
        """
        sums = np.asarray(self._sums)
        valid = sums[..., 0] > 0
        sums = np.where(valid[..., None], sums, sums[valid][0])
        means = sums / sums[..., :1]
        place, side = np.asarray(self._place), means[..., 4:]
        position = np.broadcast_to(place[1:] / place[0], side.shape)
        return {
            "starts": position.copy(),
            "rays": aim(position, means[..., 3] ** (-1 / FALL_OFF), side),
            "radiance": np.where(valid, means[..., 1], np.nan),
            "variance": np.where(valid, self._spread / sums[..., 0] ** 2, 1),
            "g_factor": means[..., 2].copy(),
            **({} if (light := mean_light(self._lights)) is None else {"light": light}),
        }
