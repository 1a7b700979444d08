"""Retrieval from binned files: their frames are screened, stacked, fitted, and compared with the fit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median_low
from typing import Any

import numpy as np

from ..config.schema import MAX_STORM_DAYS, MAX_WINDOW_DAYS
from ..converters.utc import DAY, iso
from ..errors import ConfigError, InputError
from ..observations import BinnedFile
from ..projector import ViewGeomCollection
from ..system.progress import track
from .hourly import Sample
from .inputs.measurements import Measurements, prepare
from .inputs.stacks.selection import Entry, select
from .inputs.stacks.window import Stacked, stack_window
from .rays import choose_g, invert_rays
from .results.prediction import Predictor
from .results.quality import MIN_TIME_COVERAGE, REACH, QualityFlag, time_coverage
from .results.residuals import frame_fits
from .results.result import FrameFit, Retrieval
from .results.samples import FrameSampler
from .setup import Setup

Span = tuple[np.datetime64, np.datetime64]
_FORGOTTEN = 3 * DAY


def check_span(storm: bool, first: np.datetime64, last: np.datetime64) -> None:
    """Refuse a window that is longer than its mode allows."""
    limit = MAX_STORM_DAYS if storm else MAX_WINDOW_DAYS
    if last - first > limit * DAY:
        raise ConfigError(
            f"the window from {iso(first)} to {iso(last)} is longer than the limit of {limit} days in "
            f"{'storm' if storm else 'quiet'} mode: narrow it with --start and --end"
        )


def _usable(entries: list[Entry], start: np.datetime64 | None, end: np.datetime64 | None) -> list[Entry]:
    """Return the frames that are not left out, or say why there are none."""
    if used := [entry for entry in entries if not entry.left_out]:
        return used
    window = f"from {'the start' if start is None else iso(start)} to {'the end' if end is None else iso(end)}"
    reasons = "; ".join(sorted({entry.left_out for entry in entries}))
    raise InputError(
        f"all {len(entries)} frames {window} are left out: {reasons}" if entries else f"no frames {window}"
    )


def _measurements(stacks: list[Stacked], g_factor: Any, storm: bool) -> Measurements:
    radiance, variance, times, cameras = zip(*((s.radiance, s.variance, s.time, s.camera) for s in stacks), strict=True)
    geom = ViewGeomCollection(*(stack.geom for stack in stacks))
    return prepare(geom, list(radiance), list(variance), g_factor, list(times), list(cameras), storm)


def _grouped(predict: Predictor, entries: list[Entry], stacks: list[Stacked]) -> Iterator[tuple[int, list[Entry]]]:
    """Yield the numbers of the fit's views, each with its frames or with the nearest that are in no stack."""
    number_of = {entry: number for number, stack in enumerate(stacks) for entry in stack.members}
    groups: dict[tuple[int, bool], list[Entry]] = defaultdict(list)
    for entry in (entry for entry in entries if entry.info.camera in predict.cameras):
        inside = entry in number_of
        groups[number_of[entry] if inside else predict.nearest(entry.info.camera, entry.info.time), inside].append(
            entry
        )
    return ((number, members) for (number, _), members in groups.items())


def _followed(first: np.datetime64, last: np.datetime64, window: Span, storm: bool) -> Span:
    """Return the span of the hourly change, given the first and last frame. Far from them it would be its prior."""
    return (first, last) if storm else (max(window[0], first - _FORGOTTEN), min(window[1], last + _FORGOTTEN))


def invert_frames(
    files: Sequence[BinnedFile],
    setup: Setup,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    return setup.on_device(lambda own: _invert(files, own, start, end))


def _invert(
    files: Sequence[BinnedFile], setup: Setup, start: np.datetime64 | None, end: np.datetime64 | None
) -> Retrieval:
    """Stack the frames, fit the stacks, and compare each frame with the fit."""
    storm, entries = setup.storm, select(files, setup.include_flagged, start, end)
    used = _usable(entries, start, end)
    span = entries[0].info.time if start is None else start, entries[-1].info.time if end is None else end
    check_span(storm, used[0].info.time, used[-1].info.time)
    for entry, g in zip(used, setup.sunlight.g_factors([entry.info for entry in used]), strict=True):
        entry.g_factor = g

    stacks = stack_window(used, setup.fit_instrument, setup.cache)
    g_factor, flags = choose_g([s.g_factor for s in stacks] if setup.sunlight.by_time else None, setup.sunlight)
    followed = _followed(used[0].info.time, used[-1].info.time, span, storm)
    data = replace(_measurements(stacks, g_factor, storm), span=followed)
    if setup.fit_instrument:
        data = data.with_detectors([stack.detector for stack in stacks])
    if setup.fit_inner:
        data = data.with_limbs([stack.limb for stack in stacks])
    fitted, groups = [stacks[k] for k in data.members], list[tuple[int, list[Entry]]]()

    def sample(predict: Predictor) -> list[Sample]:
        groups.extend(_grouped(predict, used, fitted))
        sampler = FrameSampler(predict, setup.cache, median_low(len(stack.members) for stack in fitted))
        return [sampler(own, k, fitted[k]) for k, own in track(groups, "Comparing frames", len(groups))]

    result = invert_rays(data, setup, flags, [stack.lasting for stack in fitted], sample)
    fits, examples, calm = dict[Entry, FrameFit](), {}, np.ones(len(fitted), bool)
    if result.course and result.predict:
        calm = ~result.predict.left_out
        for (_, members), each in zip(groups, result.course.frames, strict=True):
            fits.update(zip(members, frame_fits(members, each, result.predict, storm), strict=True))
    frames = [fits.get(entry) or FrameFit(entry.info, entry.left_out, entry.g_factor) for entry in entries]
    for camera in result.calibration:
        shown = [k for k, is_calm in zip(data.members, calm, strict=True) if is_calm and stacks[k].camera == camera]
        for k in shown[len(shown) // 2 :][:1]:
            examples[camera] = stacks[k].time, stacks[k].radiance, result.fitted[k]
    covered = time_coverage(np.array([frame.info.time for frame in frames if not frame.left_out]), *span)
    return replace(
        result,
        quality=result.quality | QualityFlag.LOW_TIME_COVERAGE * (covered < MIN_TIME_COVERAGE),
        time_coverage=covered,
        times=result.times if storm else np.array([span[0] + (span[1] - span[0]) // 2]),
        span=span,
        frames=frames,
        examples=examples,
        parents=[file.parent for file in dict.fromkeys(entry.file for entry in entries)],
    )


def dated_by_data(result: Retrieval) -> Retrieval:
    """Return the result dated by its data.

    An end of the window that lies far from the frames in the fit moves to them, and the date with it.
    """
    assert result.span
    used = [frame.info.time for frame in result.frames if not frame.left_out] or list(result.span)
    first, last = min(used), max(used)
    reach = (last - first) * REACH
    start = result.span[0] if first - result.span[0] <= reach else first
    end = result.span[1] if result.span[1] - last <= reach else last
    times = result.times if result.estimate.change else np.array([start + (end - start) // 2])
    return replace(result, span=(start, end), times=times)
