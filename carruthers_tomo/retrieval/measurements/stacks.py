"""Turns a window's frames into views. What does not depend on the window goes through the cache."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache as memoised
from functools import partial

import numpy as np

from ...converters.utc import iso
from ...errors import InputError
from ...observations import BinnedFile
from ...observations.detector import Detector
from ...observations.polar import sun_angle_rad, unit
from ...system.cache import Arrays, Cache
from ...system.progress import track
from .collection import Measurements
from .frames import DISCORDANT, Stack, WindowFrame, identity
from .reading import BLOCK_FRAMES, Reader
from .screening import screen, signature
from .stacking import FrameMean, cut_short_merge, plan_merge, plan_stacks
from .steps import contrast, stepped_gains
from .views import View

_LIMB_MERGE = (2, 1)
_FEW_FRAMES = 3  # in a day: they lie further apart than windows do by default


def stack_frames(frames: Sequence[WindowFrame], imagers: bool, cache: Cache) -> Measurements:
    """Return the stacks of frames that are in time order and know their g.

    Those that disagree with their neighbours are marked as left out. With `imagers` the cameras' faults are fitted.
    """
    reader = Reader()
    read = [frame for frame in frames if not frame.left_out]
    shape = _screen(read, imagers, reader, cache)
    used = [frame for frame in read if not frame.left_out]
    groups = plan_stacks([frame.info for frame in used], [frame.detector for frame in used])
    merge = plan_merge(shape, len(groups))
    images = []
    for group in track(groups, "Stacking frames", len(groups)):
        members = [used[k] for k in group]
        is_shared = _is_shared(members, read[0].info.time, read[-1].info.time)
        stack = Stack(members, merge if is_shared else cut_short_merge(shape, merge), is_shared)
        arrays = cache.get(partial(_mean, reader, stack), "stack", identity(members), stack.merge, keep=is_shared)
        images.append(_view(stack, arrays))
    names = [used[group[0]].info.camera for group in groups]
    largest = np.max([image.shape for image in images], 0).tolist()
    return replace(Measurements.of(images, names, (len(images), *largest), imagers), frames=frames)


def _screen(frames: Sequence[WindowFrame], imagers: bool, reader: Reader, cache: Cache) -> tuple[int, ...]:
    """Give each frame its detector and gain, mark those that stand out, and return the shape of their bins."""

    @memoised
    def surveyed(file: BinnedFile, block: int) -> Arrays:
        return cache.get(partial(_survey, reader, file, block), "survey", file, block)

    signatures, contrasts = [], []
    for frame in track(frames, "Screening frames", len(frames)):
        block, place = divmod(frame.index, BLOCK_FRAMES)
        survey = surveyed(frame.file, block)
        signatures.append(survey["signatures"][place] / frame.g_factor)
        contrasts.append(survey["contrasts"][place] / frame.g_factor)
        if imagers and np.isfinite(survey["axes"][place]).all():
            frame.detector = Detector(
                frame.info.camera,
                survey["axes"][place],
                survey["earth_rad"][place],
                roll_rad=float(survey["roll_rad"][place]),
                coarseness=float(survey["coarseness"][place]),
            )
    infos = [frame.info for frame in frames]
    gains = stepped_gains(infos, np.array(contrasts)) if imagers else np.ones(len(frames))
    for frame, gain, bad in zip(frames, gains, screen(infos, np.array(signatures) / gains[:, None]), strict=True):
        frame.gain, frame.left_out = gain, DISCORDANT if bad else ""
    return tuple(survey["shape"])


def _survey(reader: Reader, file: BinnedFile, block: int) -> Arrays:
    """Return each frame's signature, contrast and attitude; NaN where it has none."""
    frames = reader.block(file, block)
    shapes = {"axes": (2, 2), "earth_rad": (2,), "roll_rad": (), "coarseness": ()}
    detectors = [frame.detector for frame in frames]
    attitude = {
        name: np.array([getattr(each, name) if each else np.full(shape, np.nan) for each in detectors])
        for name, shape in shapes.items()
    }
    light = {"signatures": np.array(list(map(signature, frames))), "contrasts": np.array(list(map(contrast, frames)))}
    return {**light, **attitude, "shape": np.array(frames[0].radiance.shape)}


def _is_shared(members: Sequence[WindowFrame], first: np.datetime64, last: np.datetime64) -> bool:
    """Return whether the next window has this stack too: its day is uncut, or has so few frames as to be cut alike."""
    day = members[0].info.time.astype("M8[D]")
    infos = members[0].file.infos
    if first.astype("M8[D]") < day < last.astype("M8[D]") or len(infos) <= _FEW_FRAMES:
        return True
    return bool(first <= infos[0].time and infos[-1].time <= last)


def _mean(reader: Reader, stack: Stack) -> Arrays:
    """Return the arrays of a stack, and of its limb if it has one."""
    outer = FrameMean(stack.merge)
    limb = FrameMean(_LIMB_MERGE)
    for member in stack.frames:
        outer.add(frame := reader(member), member.lit)
        if frame.limb:
            limb.add(frame.limb, member.lit)
    if outer.is_empty:
        first = stack.frames[0]
        raise InputError(
            f"{first.file.path}: the frame of {iso(first.info.time)} has no valid bin, and is not marked as faulty"
        )
    return outer.result() | ({} if limb.is_empty else {f"limb_{name}": each for name, each in limb.result().items()})


def _view(stack: Stack, arrays: Arrays) -> View:
    """Return a stack's arrays as a view."""

    def select(prefix: str) -> View:
        values = (arrays[prefix + name] for name in ("radiance", "variance", "g_factor"))
        return View.select(0, arrays[f"{prefix}starts"], unit(arrays[f"{prefix}rays"]), *values, limb=bool(prefix))

    times = np.array([frame.info.time for frame in stack.frames])
    detector = None
    if detectors := [frame.detector for frame in stack.frames if frame.detector]:
        sweep_rad = float(np.hypot(2 * np.pi / arrays["radiance"].shape[1], _sun_turn_rad(stack.frames)))
        detector = replace(Detector.mean(detectors), light=arrays.get("light"), sweep_rad=sweep_rad)
    limb = select("limb_") if "limb_rays" in arrays else None
    return replace(select(""), time=times[0] + (times - times[0]).mean(), detector=detector, limb=limb, stack=stack)


def _sun_turn_rad(members: Sequence[WindowFrame]) -> float:
    """Return the width of an even spread of angles that has the variance of the Sun's directions in these frames."""
    return float(12**0.5 * np.unwrap(sun_angle_rad(np.array([frame.info.position_re for frame in members]))).std())
