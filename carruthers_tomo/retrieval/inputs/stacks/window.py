"""A window's stacks. What does not depend on the window goes through the cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache as memoised
from functools import partial
from typing import Any

import numpy as np

from ....converters.utc import iso
from ....errors import InputError
from ....observations import BinnedFile
from ....observations.detector import Detector
from ....observations.polar import sun_angle_rad
from ....projector import ViewGeom
from ....system.cache import Arrays, Cache
from ....system.progress import track
from ..views import View
from .reading import BLOCK_FRAMES, Reader
from .screening import screen, signature
from .selection import DISCORDANT, Entry
from .stacking import Stack, cut_short_merge, plan_merge, plan_stacks

_LIMB_MERGE = (2, 1)
_FEW_FRAMES = 3  # in a day: they lie further apart than windows do by default


@dataclass(frozen=True)
class Stacked:
    """One stack of a window, with the frames that it is the mean of."""

    members: list[Entry]
    merge: tuple[int, int]
    time: np.datetime64
    geom: ViewGeom
    radiance: np.ndarray
    variance: np.ndarray
    g_factor: np.ndarray
    detector: Detector | None
    lasting: bool  # other windows are likely to hold the same stack
    limb: View | None

    @property
    def camera(self) -> str:
        return self.members[0].info.camera


def identity(members: Sequence[Entry]) -> Any:
    """Return what identifies these frames, for a key in the cache."""
    return [(entry.file, entry.index, float(entry.g_factor)) for entry in members]


def _survey(reader: Reader, file: BinnedFile, block: int) -> Arrays:
    """Return each frame's signature and attitude; NaN where it has none."""
    frames = reader.block(file, block)
    axes, earth_rad = np.full((len(frames), 2, 2), np.nan), np.full((len(frames), 2), np.nan)
    roll_rad, coarseness = np.full((2, len(frames)), np.nan)
    for k, frame in enumerate(frames):
        if detector := frame.detector:
            axes[k], earth_rad[k], roll_rad[k] = detector.axes, detector.earth_rad, detector.roll_rad
            coarseness[k] = detector.coarseness
    signatures = np.array([signature(frame) for frame in frames])
    attitude = {"axes": axes, "earth_rad": earth_rad, "roll_rad": roll_rad, "coarseness": coarseness}
    return {"signatures": signatures, **attitude, "shape": np.array(frames[0].radiance.shape)}


def _stack(reader: Reader, members: Sequence[Entry], merge: tuple[int, int]) -> Arrays:
    """Return the arrays of these frames' stack, and of its limb if it has one."""
    stack, limb = Stack(merge), Stack(_LIMB_MERGE)
    for entry in members:
        stack.add(frame := reader(entry), entry.g_factor)
        if frame.limb:
            limb.add(frame.limb, entry.g_factor)
    if stack.is_empty:
        path, time = members[0].file.path, iso(members[0].info.time)
        raise InputError(f"{path}: the frame of {time} has no valid bin, and is not marked as faulty")
    return stack.result() | ({} if limb.is_empty else {f"limb_{name}": each for name, each in limb.result().items()})


def _padded(stack: Arrays, shape: np.ndarray) -> Arrays:
    """Return a stack with empty bins after its own, so that all of a window's have one shape."""
    extra = [(0, count) for count in shape - stack["radiance"].shape]
    names = "starts", "rays", "variance", "g_factor"
    padded = {name: np.pad(stack[name], [*extra, (0, 0)][: stack[name].ndim], "edge") for name in names}
    return stack | padded | {"radiance": np.pad(stack["radiance"], extra, constant_values=np.nan)}


def _limb(stack: Arrays) -> View | None:
    arrays = (stack[f"limb_{name}"] for name in ("starts", "rays", "radiance", "variance", "g_factor"))
    return View.select(0, *arrays, limb=True) if "limb_rays" in stack else None


def _sun_turn_rad(members: Sequence[Entry]) -> float:
    """Return the width of an even spread of angles that has the variance of the Sun's directions in these frames."""
    return float(12**0.5 * np.unwrap(sun_angle_rad(np.array([entry.info.position_re for entry in members]))).std())


def _will_last(members: Sequence[Entry], first: np.datetime64, last: np.datetime64) -> bool:
    """Return whether the next window has this stack too: its day is uncut, or has so few frames that it is cut
    alike.
    """
    day, file = members[0].info.time.astype("M8[D]"), members[0].file
    if first.astype("M8[D]") < day < last.astype("M8[D]") or len(file.infos) <= _FEW_FRAMES:
        return True
    return bool(first <= file.infos[0].time and file.infos[-1].time <= last)


def stack_window(entries: Sequence[Entry], with_detectors: bool, cache: Cache) -> list[Stacked]:
    """Return the stacks of frames in time order. Those that disagree with their neighbours are marked as left out."""
    reader, signatures = Reader(), []

    @memoised
    def surveyed(file: BinnedFile, block: int) -> Arrays:
        return cache.get(partial(_survey, reader, file, block), "survey", file, block)

    for entry in track(entries, "Screening frames", len(entries)):
        block, place = divmod(entry.index, BLOCK_FRAMES)
        survey = surveyed(entry.file, block)
        signatures.append(survey["signatures"][place] / entry.g_factor)
        if with_detectors and np.isfinite(survey["axes"][place]).all():
            entry.detector = Detector(
                entry.info.camera,
                survey["axes"][place],
                survey["earth_rad"][place],
                roll_rad=float(survey["roll_rad"][place]),
                coarseness=float(survey["coarseness"][place]),
            )
    for k in np.flatnonzero(screen([entry.info for entry in entries], np.array(signatures))).tolist():
        entries[k].left_out = DISCORDANT
    used = [entry for entry in entries if not entry.left_out]

    groups = plan_stacks([entry.info for entry in used], [entry.detector for entry in used])
    shape, stacks = tuple(survey["shape"]), []
    usual = plan_merge(shape, len(groups))
    span = entries[0].info.time, entries[-1].info.time
    for group in track(groups, "Stacking frames", len(groups)):
        members = [used[k] for k in group]
        times = np.array([entry.info.time for entry in members])
        lasting = _will_last(members, *span)
        merge = usual if lasting else cut_short_merge(shape, usual)
        found = cache.get(partial(_stack, reader, members, merge), "stack", identity(members), merge, keep=lasting)
        detectors = [entry.detector for entry in members if entry.detector]
        sweep_rad = float(np.hypot(2 * np.pi / found["radiance"].shape[1], _sun_turn_rad(members)))
        if merge != usual:
            found = _padded(found, -(-survey["shape"] // usual))
        stacks.append(
            Stacked(
                members,
                merge,
                times[0] + (times - times[0]).mean(),
                ViewGeom(found["starts"], found["rays"], np.isfinite(found["radiance"])),
                found["radiance"],
                found["variance"],
                found["g_factor"],
                replace(Detector.mean(detectors), light=found.get("light"), sweep_rad=sweep_rad) if detectors else None,
                lasting,
                _limb(found),
            )
        )
    return stacks
