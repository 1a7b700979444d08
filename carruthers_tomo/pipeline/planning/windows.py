"""Which windows the frames span, and which of them are due."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ...config import Config
from ...converters.utc import DAY, TT_AHEAD_OF_UTC, duration, iso
from ...errors import ConfigError, InputError
from ...observations import BinnedFile, FrameInfo
from ...observations.solar import read_solar_flux
from ...products.provenance import product_name
from ...products.settings import effective
from ...retrieval.measurements.frames import EXCLUDED, why_unusable
from ...system.files import digest
from ..items import BINNING_VERSION, SIDECARS, FileItem, WindowItem, with_failure
from ..job import Job
from ..store.index import Index

MAX_WINDOWS = 100_000


def _spans(job: Job, first: np.datetime64, last: np.datetime64) -> Iterator[tuple[np.datetime64, np.datetime64]]:
    """Return the span of each window. Windows begin at multiples of the step from 1970-01-01T00:00 UTC."""
    length, step = duration(24 * job.config.windows.length_days), duration(job.config.windows.step_hours)
    start, end = job.limits
    earliest = first if start is None else max(first, start - length // 2)
    latest = last - length if end is None else min(last - length, end - length // 2)
    epoch = np.datetime64(0, "ms")
    steps = range(-((epoch - earliest) // step), (latest - epoch) // step + 1)
    if len(steps) > MAX_WINDOWS:
        raise ConfigError(f"{len(steps)} windows are more than the limit of {MAX_WINDOWS}: raise windows.step_hours")
    return ((epoch + k * step, epoch + k * step + length) for k in steps)


class _Frames:
    """All the files' frames, end to end."""

    def __init__(self, infos: list[FrameInfo], config: Config) -> None:
        self._flux = read_solar_flux(config.physics.solar_flux) if config.physics.solar_flux else None
        reasons = np.array([why_unusable(info, config.retrieval) for info in infos], str)
        self._infos, self._usable, self._excluded = infos, reasons == "", reasons == EXCLUDED
        self._times, self._au = np.array([i.time for i in infos]), np.array([i.sun_distance_au for i in infos])
        self._spelled = cache("{:.9e}".format)

    def usable(self, places: np.ndarray) -> np.ndarray:
        return places[self._usable[places]]

    def excluded(self, places: np.ndarray) -> list[tuple[str, str]]:
        """Return the camera and the time of those that the settings leave out."""
        return [(self._infos[k].camera, iso(self._times[k])) for k in places[self._excluded[places]]]

    def surround(self, places: np.ndarray, time: np.datetime64, margin: np.timedelta64) -> bool:
        return bool(self._times[places].min() - margin <= time <= self._times[places].max() + margin)

    def outrun_flux(self, places: np.ndarray) -> str:
        """Return why these frames must wait, if they must."""
        if self._flux and self._flux.ends_before(self._times[places].max()):
            return f"waits for the irradiance: {self._flux.path.name} ends at {iso(self._flux.times[-1])}"
        return ""

    def g_key(self, places: np.ndarray) -> list[str] | str | None:
        """Return what identifies the g of these frames, or why there is none."""
        if not (self._flux and len(places)):
            return None
        try:
            return list(map(self._spelled, self._flux.g_factor(self._times[places], self._au[places]).tolist()))
        except InputError as error:
            return str(error)


def _content(binned: BinnedFile) -> dict[str, Any]:
    """Return what identifies its L1C file's data."""
    return {name: value for name, value in binned.parent.items() if name != "simulated"}


def plan_windows(job: Job, files: list[FileItem], index: Index | None = None) -> list[WindowItem]:
    """Return the windows that the frames span. A file that is not binned yet is taken to fill its day."""
    config, settings, index = job.config, effective(job.config), index or Index(job)
    files = [file for file in files if (not file.binned or file.binned.infos) and not file.covered]
    infos = [file.binned.infos if file.binned else [] for file in files]
    frames, offsets = _Frames([info for own in infos for info in own], config), np.cumsum([0, *map(len, infos)])
    known = [np.array([info.time for info in file.binned.infos], "M8[ms]") if file.binned else None for file in files]
    extents = [
        (file.name.day, file.name.day + DAY - np.timedelta64(1, "ms")) if times is None else (times.min(), times.max())
        for file, times in zip(files, known, strict=True)
    ]
    spanning = np.array([extent for file, extent in zip(files, extents, strict=True) if not file.lost])
    if not len(spanning):
        return []
    firsts, lasts = np.array(extents).T
    windows, published = [], duration(config.windows.step_hours / 2 * (config.retrieval.mode == "storm"))
    for start, end in _spans(job, spanning.min(), spanning.max()):
        near = np.flatnonzero((firsts <= end) & (lasts >= start))
        parents, held = [], [np.empty(0, int)]
        for k in near:
            binned, times = files[k].binned, known[k]
            if binned and times is not None and (inside := np.flatnonzero((times >= start) & (times <= end))).size:
                parents.append(binned)
                held.append(offsets[k] + inside)
        have, counted = {parent.parent["name"] for parent in parents}, frames.usable(np.concatenate(held))
        missing = [{"name": f.label, "reason": f.reason} for k in near if (f := files[k]).lost and f.label not in have]
        g = frames.g_key(counted)
        inputs: list[Any] = [(_content(parent), parent.path.name.split(".")[-2]) for parent in parents]
        if len({parent.parent["release"] for parent in parents}) > 1:
            inputs.append(("copies", TT_AHEAD_OF_UTC))  # how they are matched decides which frames count
        inputs += frames.excluded(np.concatenate(held))
        window = WindowItem(
            key=digest(settings, BINNING_VERSION, iso(start), iso(end), inputs, g, [m["name"] for m in missing]),
            start=start,
            end=end,
            product=job.products / product_name(config, middle := start + (end - start) // 2),
            binned=tuple(parent.path for parent in parents),
            missing=missing,
        )
        pending = [files[k] for k in near if not files[k].binned and not files[k].lost]
        key = index.work_key(window.product)
        if pending:
            windows.append(_held_back(window, key, "due", f"waits for {pending[0].label}: {pending[0].reason}"))
        elif not len(counted):
            windows.append(_held_back(window, key, "skipped", "no usable frames"))
        elif key != window.key and not frames.surround(counted, middle, published):
            windows.append(_held_back(window, key, "skipped", "all its frames lie on one side of its middle"))
        elif not job.campaign and (reason := frames.outrun_flux(counted)):  # a campaign's table will never grow
            windows.append(_held_back(window, key, "due", reason))
        else:
            windows.append(judge_window(job, window, index))
    return windows


def judge_window(job: Job, window: WindowItem, index: Index) -> WindowItem:
    """Return the state of a window that has frames and waits for no file."""
    key = index.work_key(window.product)
    if damage := index.damage(window.product):
        state, reason = "stale", damage
    elif key != window.key:
        state, reason = ("stale", "its inputs or settings changed") if key else ("due", "no product yet")
    elif not all(window.product.with_suffix(suffix).exists() for suffix in SIDECARS):
        state, reason = "due", "its figure or report is missing"
    else:
        lacks = ", ".join(file["name"] for file in window.missing)
        state, reason = "done", lacks and f"lacks {lacks}"
    return with_failure(job, replace(window, state=state, reason=reason, runnable=state != "done"))


def _held_back(window: WindowItem, stored_key: str | None, state: str, reason: str) -> WindowItem:
    return replace(window, state="stale" if stored_key else state, reason=reason, runnable=False)
