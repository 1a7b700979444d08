"""Retrieval from binned files. Frames stream past three times: to be screened, stacked, and compared with the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..config.schema import MAX_STORM_DAYS, MAX_WINDOW_DAYS
from ..errors import ConfigError, InputError
from ..observations import BinnedFile
from ..observations.detector import Detector
from ..projector import ViewGeomCollection
from ..times import DAY, iso
from .measurements import prepare
from .quality import MIN_TIME_COVERAGE, QualityFlag, time_coverage
from .rays import choose_g, invert_rays
from .residuals import compare_frames
from .result import FrameFit, Retrieval
from .setup import Setup
from .stacks.screening import screen, signature
from .stacks.selection import DISCORDANT, select, stream
from .stacks.stacking import Stack, plan_merge, plan_stacks


def check_span(storm: bool, first: np.datetime64, last: np.datetime64) -> None:
    limit = MAX_STORM_DAYS if storm else MAX_WINDOW_DAYS
    if last - first > limit * DAY:
        raise ConfigError(
            f"the window from {iso(first)} to {iso(last)} is longer than the limit of {limit} days in "
            f"{'storm' if storm else 'quiet'} mode: narrow it with --start and --end"
        )


def invert_frames(
    files: Sequence[BinnedFile],
    setup: Setup,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    storm = setup.storm
    entries = select(files, setup.include_flagged, start, end)
    used = [entry for entry in entries if not entry.left_out]
    if not used:
        window = f"from {'the start' if start is None else iso(start)} to {'the end' if end is None else iso(end)}"
        reasons = "; ".join(sorted({entry.left_out for entry in entries}))
        raise InputError(
            f"all {len(entries)} frames {window} are left out: {reasons}" if entries else f"no frames {window}"
        )
    span = entries[0].info.time if start is None else start, entries[-1].info.time if end is None else end
    check_span(storm, used[0].info.time, used[-1].info.time)
    for entry, g in zip(used, setup.sunlight.g_factors([entry.info for entry in used]), strict=True):
        entry.g_factor = g

    compared, signatures = used, {}
    for k, frame in stream(used, "Screening frames"):
        signatures[k], shape = signature(frame, used[k].g_factor), frame.radiance.shape
        used[k].detector = frame.detector if setup.fit_instrument else None
    ordered = np.array([signatures[k] for k in range(len(used))])
    for k in np.flatnonzero(screen([entry.info for entry in used], ordered, storm)).tolist():
        used[k].left_out = DISCORDANT
    used = [entry for entry in used if not entry.left_out]

    groups = plan_stacks([entry.info for entry in used], [entry.detector for entry in used], storm)
    stacks = [Stack(plan_merge(shape, len(groups))) for _ in groups]
    stack_of = {k: stack for stack, group in zip(stacks, groups, strict=True) for k in group}
    for k, frame in stream(used, "Stacking frames"):
        stack_of[k].add(frame, used[k].g_factor)
    geoms, radiance, variance, g = zip(*(stack.result() for stack in stacks), strict=True)
    times, cameras = [stack.time for stack in stacks], [used[group[0]].info.camera for group in groups]
    del stacks, stack_of
    g_factor, flags = choose_g(g if setup.sunlight.by_time else None, setup.sunlight)
    data = prepare(ViewGeomCollection(*geoms), radiance, variance, g_factor, times, cameras, storm)
    if setup.fit_instrument:
        seen = [[detector for k in group if (detector := used[k].detector)] for group in groups]
        data = data.with_detectors([Detector.mean(members) if members else None for members in seen])
    result = invert_rays(data, setup, flags)
    for k in np.flatnonzero(result.rejected_views).tolist():
        for member in groups[k]:
            used[member].left_out = DISCORDANT

    examples = {}
    for camera in result.calibration:
        shown = [k for k, name in enumerate(cameras) if name == camera and not result.rejected_views[k]]
        for k in shown[len(shown) // 2 :][:1]:
            examples[camera] = times[k], radiance[k], result.fitted[k]
    number = {id(used[k]): view for view, member in enumerate(data.members) for k in groups[member]}
    fits = compare_frames(
        result,
        [FrameFit(entry.info, entry.left_out, entry.g_factor) for entry in compared],
        stream(compared, "Comparing frames"),
        {place: number[id(entry)] for place, entry in enumerate(compared) if id(entry) in number},
    )
    fit_of = dict(zip(map(id, compared), fits, strict=True))
    covered = time_coverage(np.array([entry.info.time for entry in used if not entry.left_out]), *span)
    return replace(
        result,
        quality=result.quality | QualityFlag.LOW_TIME_COVERAGE * (covered < MIN_TIME_COVERAGE),
        time_coverage=covered,
        times=result.times if storm else np.array([span[0] + (span[1] - span[0]) // 2]),
        span=span,
        frames=[fit_of.get(id(entry)) or FrameFit(entry.info, entry.left_out) for entry in entries],
        examples=examples,
    )
