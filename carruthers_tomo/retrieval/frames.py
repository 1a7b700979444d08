"""Retrieval from binned files. Frames stream past three times: to be screened, stacked, and compared with the fit."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np

from ..config import Config
from ..config.schema import MAX_STORM_DAYS, MAX_WINDOW_DAYS
from ..errors import ConfigError, InputError
from ..observations import BinnedFile, BinnedFrame, FrameInfo
from ..observations.solar import read_solar_flux
from ..physics.constants import NOMINAL_G_FACTOR
from ..progress import track
from ..projector import ViewGeomCollection
from ..times import DAY, TT_AHEAD_OF_UTC, iso
from .rays import retrieve_rays
from .residuals import frame_residuals
from .result import FrameFit, Retrieval
from .stacking import Stack, plan_merge, plan_stacks, screen, signature

_SAME_OBSERVATION = np.timedelta64(1, "s")
DUPLICATE = "a copy of another frame"
DISCORDANT = "disagrees with the other frames"


@dataclass
class _Entry:
    file: BinnedFile
    index: int
    left_out: str
    g_factor: float = np.nan

    @property
    def info(self) -> FrameInfo:
        return self.file.infos[self.index]


def g_factors(config: Config, infos: Sequence[FrameInfo]) -> np.ndarray:
    """g in 1/s for each frame."""
    if config.physics.solar_flux is None or not infos:
        return np.full(len(infos), config.physics.g_factor or NOMINAL_G_FACTOR)
    times, distances = np.array([i.time for i in infos]), np.array([i.sun_distance_au for i in infos])
    return read_solar_flux(config.physics.solar_flux).g_factor(times, distances)


def check_span(config: Config, first: np.datetime64, last: np.datetime64) -> None:
    limit = MAX_STORM_DAYS if config.retrieval.mode == "storm" else MAX_WINDOW_DAYS
    if last - first > limit * DAY:
        raise ConfigError(
            f"the window from {iso(first)} to {iso(last)} is longer than the limit of {limit} days in "
            f"{config.retrieval.mode} mode: narrow it with --start and --end"
        )


def _select(
    files: Sequence[BinnedFile], config: Config, start: np.datetime64 | None, end: np.datetime64 | None
) -> list[_Entry]:
    """The window's frames in time order. Of two copies, the later release wins, and then the later file."""
    entries = [
        _Entry(file, k, info.fault or ("" if config.retrieval.include_flagged else info.flags))
        for file in sorted(files, key=lambda file: file.parent["release"])
        for k, info in enumerate(file.infos)
        if (start is None or info.time >= start) and (end is None or info.time <= end)
    ]
    latest: dict[str, int] = {}
    order = sorted(range(len(entries)), key=lambda k: entries[k].info.time)
    for k in order:
        info, other = entries[k].info, latest.get(entries[k].info.camera)
        latest[info.camera] = k
        if other is not None and info.time - entries[other].info.time < _SAME_OBSERVATION:
            entries[min(k, other)].left_out, latest[info.camera] = DUPLICATE, max(k, other)
    # Release 2 labels as TT the clock reading that release 1 gives as UTC.
    for camera in latest:
        own = [entry for entry in entries if entry.info.camera == camera]
        newer = np.array([entry.info.time for entry in own if entry.file.parent["release"] > 1], "M8[ms]")
        for entry in own:
            apart = abs(entry.info.time - newer)
            if entry.file.parent["release"] == 1 and (abs(apart - TT_AHEAD_OF_UTC) < _SAME_OBSERVATION).any():
                entry.left_out = DUPLICATE
    return [entries[k] for k in order]


def _stream(entries: Sequence[_Entry], description: str) -> Iterator[tuple[int, BinnedFrame]]:
    """(place in `entries`, frame), opening each file once."""

    def frames() -> Iterator[tuple[int, BinnedFrame]]:
        rank = {id(entry.file): k for k, entry in reversed(list(enumerate(entries)))}
        order = sorted(range(len(entries)), key=lambda k: rank[id(entries[k].file)])
        for file, group in groupby(order, lambda k: entries[k].file):
            places = list(group)
            yield from zip(places, file.read([entries[k].index for k in places]), strict=True)

    return track(frames(), description, len(entries))


def retrieve_frames(
    files: Sequence[BinnedFile],
    config: Config | None = None,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    config = config or Config()
    storm = config.retrieval.mode == "storm"
    entries = _select(files, config, start, end)
    used = [entry for entry in entries if not entry.left_out]
    if not used:
        window = f"from {'the start' if start is None else iso(start)} to {'the end' if end is None else iso(end)}"
        reasons = "; ".join(sorted({entry.left_out for entry in entries}))
        raise InputError(
            f"all {len(entries)} frames {window} are left out: {reasons}" if entries else f"no frames {window}"
        )
    span = entries[0].info.time if start is None else start, entries[-1].info.time if end is None else end
    check_span(config, used[0].info.time, used[-1].info.time)
    for entry, g in zip(used, g_factors(config, [entry.info for entry in used]), strict=True):
        entry.g_factor = g

    compared = used
    signatures = {}
    for k, frame in _stream(used, "Screening frames"):
        signatures[k], shape = signature(frame, used[k].g_factor), frame.radiance.shape
    ordered = np.array([signatures[k] for k in range(len(used))])
    for k in np.flatnonzero(screen([entry.info for entry in used], ordered, storm)).tolist():
        used[k].left_out = DISCORDANT
    used = [entry for entry in used if not entry.left_out]

    groups = plan_stacks([entry.info for entry in used], storm)
    stacks = [Stack(plan_merge(shape, len(groups))) for _ in groups]
    stack_of = {k: stack for stack, group in zip(stacks, groups, strict=True) for k in group}
    for k, frame in _stream(used, "Stacking frames"):
        stack_of[k].add(frame, used[k].g_factor)
    geoms, radiance, variance, g = zip(*(stack.result() for stack in stacks), strict=True)
    times, cameras = [stack.time for stack in stacks], [used[group[0]].info.camera for group in groups]
    del stacks, stack_of
    result = retrieve_rays(
        ViewGeomCollection(*geoms),
        radiance,
        variance,
        config=config,
        times=times,
        cameras=cameras,
        g_factor=g if config.physics.solar_flux else None,
    )
    for k in np.flatnonzero(result.rejected_views).tolist():
        for member in groups[k]:
            used[member].left_out = DISCORDANT

    examples = {}
    for camera in result.calibration:
        shown = [k for k, name in enumerate(cameras) if name == camera and not result.rejected_views[k]]
        for k in shown[len(shown) // 2 :][:1]:
            examples[camera] = times[k], radiance[k], result.fitted[k]
    found = frame_residuals(result, _stream(compared, "Comparing frames"), [entry.g_factor for entry in compared])
    residuals = {id(compared[k]): values for k, values in found}
    return replace(
        result,
        times=result.times if storm else np.array([span[0] + (span[1] - span[0]) // 2]),
        span=span,
        frames=[FrameFit(e.info, e.left_out, e.g_factor, *residuals.get(id(e), ())) for e in entries],
        examples=examples,
    )
