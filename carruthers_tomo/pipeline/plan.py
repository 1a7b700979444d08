"""Works out what is done and what is due.

There is no ledger to fall out of step with the files: each piece of work has a key made of its inputs, the settings
that affect it and the algorithm's version, and it is done when an output with that key exists.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Set
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..config import Config
from ..config.schema import EARLIER_SETTINGS
from ..errors import ConfigError, InputError
from ..files import digest
from ..observations import BinnedFile, Ephemeris, FrameInfo, L1CName, find_l1c
from ..observations.solar import read_solar_flux
from ..products.provenance import identity, product_name
from ..times import DAY, TT_AHEAD_OF_UTC, duration, iso
from .arrival import stamp, still_arriving
from .index import Index
from .job import Job, read_record

# Raise one of these when a change alters that stage's results: its stored work then becomes stale.
BINNING_VERSION = 1
RETRIEVAL_VERSION = 1
# Raise this when L1C files are read differently. All are read again, but only windows whose data differ are redone.
READER_VERSION = 2
MAX_WINDOWS = 100_000
SIDECARS = (".png", ".html")


@dataclass(frozen=True, kw_only=True)
class Item:
    key: str
    state: str = "due"  # done, due, stale or failed; or skipped, for a window without frames
    reason: str = ""
    runnable: bool = True


@dataclass(frozen=True, kw_only=True)
class FileItem(Item):
    name: L1CName
    stamp: tuple[int, ...]
    prefix: str  # of its binned file's name; the rest identifies the SPK's positions
    binned: BinnedFile | None = None
    lost: bool = False  # it failed for good, so its windows go ahead without it

    @property
    def label(self) -> str:
        return self.name.path.name


@dataclass(frozen=True, kw_only=True)
class WindowItem(Item):
    start: np.datetime64
    end: np.datetime64
    product: Path
    binned: tuple[Path, ...] = ()
    missing: list[dict[str, str]] = field(default_factory=list)

    @property
    def label(self) -> str:
        return self.product.name


def ephemeris_key(ephemeris: Ephemeris, binned: BinnedFile) -> str:
    """Depends on where the kernels put the spacecraft, so that a new kernel only touches the days that it changes."""
    times = np.array([info.time for info in binned.infos if np.isfinite(info.position_difference_km)], "M8[ms]")
    return digest((ephemeris.spacecraft_km(times).round(3) + 0.0).tolist())[:12] if len(times) else "own"


def _with_failure(job: Job, item: Any) -> Any:
    if item.state == "done" or not item.runnable or not (failure := read_record(job.failure_path(item.key))):
        return item
    lost = {"lost": failure["permanent"]} if isinstance(item, FileItem) else {}
    return replace(item, state="failed", reason=failure["reason"], runnable=not failure["permanent"], **lost)


def plan_files(job: Job, arriving: Set[Path] = frozenset(), index: Index | None = None) -> list[FileItem]:
    config, (start, end), index = job.config, job.limits, index or Index(job)
    margin = duration(12 * config.windows.length_days) + DAY  # a day more shows whether the data span a window
    wanted = (None if start is None else start - margin), (None if end is None else end + margin)
    stored: dict[str, list[Path]] = defaultdict(list)
    for path in job.binned.glob("[!.]*.nc"):
        stored[path.name.rsplit(".", 3)[0]].append(path)
    spice = config.spice.model_dump(exclude={"kernels"}) if config.spice.kernels else None
    items = []
    with Ephemeris(config.spice.kernels, config.spice.body_id) as ephemeris:
        kernels = [(kernel.name, stamp(kernel)) for kernel in ephemeris.kernels]
        for name in find_l1c(job.inputs, allow_none=True):
            if not name.may_hold(*wanted):
                continue
            mark, stem = stamp(name.path), name.path.stem
            prefix = f"{stem}.{digest(BINNING_VERSION, READER_VERSION, mark, config.binning.model_dump(), spice)}."
            item = FileItem(key=digest(prefix, kernels), name=name, stamp=mark, prefix=prefix, reason="not binned yet")
            siblings = [path for path in stored[stem] if path.name.startswith(prefix)]
            if name.path in arriving:
                item = replace(item, reason="still being copied", runnable=False)
            elif binned := _current(siblings, ephemeris, index):
                if binned.format_version < 2 and _needs_attitude(config):
                    item = replace(item, state="stale", reason="it was binned without the camera's attitude")
                else:
                    item = replace(item, state="done", reason="", runnable=False, binned=binned)
            elif stored[stem]:
                reason = "the SPK's positions changed" if siblings else "the file or the binning settings changed"
                item = replace(item, state="stale", reason=reason)
            items.append(_with_failure(job, item))
    return items


def settled(job: Job, index: Index) -> tuple[list[FileItem], set[Path]]:
    """The files, and which of them are still arriving."""
    files = plan_files(job, index=index)
    arriving = still_arriving([file.name.path for file in files if not file.binned], job.config.pipeline.settle_seconds)
    return plan_files(job, arriving, index) if arriving else files, arriving


def _needs_attitude(config: Config) -> bool:
    return config.instrument.fit and config.retrieval.method != "paper"


def _current(candidates: list[Path], ephemeris: Ephemeris, index: Index) -> BinnedFile | None:
    for path in candidates:
        try:
            binned = index.binned(path)
            if path.name.split(".")[-2] == ephemeris_key(ephemeris, binned):
                return binned
        except InputError:  # damaged, or outside the new SPK: binning again mends it or says why not
            continue
    return None


def _settings(config: Config) -> Any:
    """All that affects a product, but for the g of its frames. Files count by content, wherever they lie."""
    # Keys are left out while they mean what their absence meant, so that products from before them stay done.
    thin, unstated = not config.physics.optical_depth, EARLIER_SETTINGS["physics"]
    physics = {"solar_flux", "albedo", *(k for k, v in unstated.items() if thin or getattr(config.physics, k) == v)}
    if config.physics.scale_uncertainty == Config().physics.scale_uncertainty:
        physics.add("scale_uncertainty")
    exclude: Any = {"spice": True, "pipeline": True, "retrieval": {"device"}, "physics": physics}
    albedo = config.physics.albedo and identity(config.physics.albedo)["sha256"]
    hours = config.windows.step_hours if config.retrieval.mode == "storm" else None
    values = config.model_dump(mode="json", exclude=exclude | {"windows": True, "instrument": True})
    if _needs_attitude(config):
        values["instrument"] = [psf and identity(psf)["sha256"] for psf in config.instrument.psf_files.values()]
    return RETRIEVAL_VERSION, values, albedo, hours


def _spans(job: Job, first: np.datetime64, last: np.datetime64) -> Iterator[tuple[np.datetime64, np.datetime64]]:
    """Windows begin at multiples of the step from 1970-01-01T00:00 UTC."""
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
        flagged = config.retrieval.include_flagged
        self._usable = np.array([not info.fault and (flagged or not info.flags) for info in infos], bool)
        self._times, self._au = np.array([i.time for i in infos]), np.array([i.sun_distance_au for i in infos])
        self._spelled = cache("{:.9e}".format)

    def usable(self, places: np.ndarray) -> np.ndarray:
        return places[self._usable[places]]

    def g_key(self, places: np.ndarray) -> list[str] | str | None:
        if not (self._flux and len(places)):
            return None
        try:
            return list(map(self._spelled, self._flux.g_factor(self._times[places], self._au[places]).tolist()))
        except InputError as error:
            return str(error)


def plan_windows(job: Job, files: list[FileItem], index: Index | None = None) -> list[WindowItem]:
    """The windows that the frames span. A file that is not binned yet is taken to fill its day."""
    config, settings, index = job.config, _settings(job.config), index or Index(job)
    files = [file for file in files if not file.binned or file.binned.infos]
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
    windows = []
    for start, end in _spans(job, spanning.min(), spanning.max()):
        near = np.flatnonzero((firsts <= end) & (lasts >= start))
        parents, usable = [], [np.empty(0, int)]
        for k in near:
            binned, times = files[k].binned, known[k]
            if binned and times is not None and (inside := np.flatnonzero((times >= start) & (times <= end))).size:
                parents.append(binned)
                usable.append(frames.usable(offsets[k] + inside))
        have, counted = {parent.parent["name"] for parent in parents}, np.concatenate(usable)
        missing = [{"name": f.label, "reason": f.reason} for k in near if (f := files[k]).lost and f.label not in have]
        g = frames.g_key(counted)
        inputs: list[Any] = [(parent.parent, parent.path.name.split(".")[-2]) for parent in parents]
        if len({parent.parent["release"] for parent in parents}) > 1:
            inputs.append(("copies", TT_AHEAD_OF_UTC))  # how they are matched decides which frames count
        window = WindowItem(
            key=digest(settings, BINNING_VERSION, iso(start), iso(end), inputs, g, [m["name"] for m in missing]),
            start=start,
            end=end,
            product=job.products / product_name(config, start + (end - start) // 2),
            binned=tuple(parent.path for parent in parents),
            missing=missing,
        )
        pending = [files[k] for k in near if not files[k].binned and not files[k].lost]
        if pending or not len(counted):
            windows.append(_held_back(window, pending, bool(index.work_key(window.product))))
        else:
            windows.append(judge_window(job, window, index))
    return windows


def judge_window(job: Job, window: WindowItem, index: Index) -> WindowItem:
    """Of a window that has frames and waits for no file."""
    key = index.work_key(window.product)
    if key != window.key:
        state, reason = ("stale", "its inputs or settings changed") if key else ("due", "no product yet")
    elif not all(window.product.with_suffix(suffix).exists() for suffix in SIDECARS):
        state, reason = "due", "its figure or report is missing"
    else:
        lacks = ", ".join(file["name"] for file in window.missing)
        state, reason = "done", lacks and f"lacks {lacks}"
    return _with_failure(job, replace(window, state=state, reason=reason, runnable=state != "done"))


def _held_back(window: WindowItem, pending: list[FileItem], has_product: bool) -> WindowItem:
    if pending:
        reason = f"waits for {pending[0].label}: {pending[0].reason}"
        return replace(window, state="stale" if has_product else "due", reason=reason, runnable=False)
    return replace(window, state="stale" if has_product else "skipped", reason="no usable frames", runnable=False)


@dataclass(frozen=True)
class Plan:
    files: list[FileItem]
    windows: list[WindowItem]

    @classmethod
    def of(cls, job: Job, arriving: Set[Path] = frozenset()) -> Plan:
        files = plan_files(job, arriving, index := Index(job))
        return cls(files, plan_windows(job, files, index))

    @property
    def items(self) -> list[FileItem | WindowItem]:
        return [*self.files, *self.windows]

    @property
    def has_work(self) -> bool:
        return any(item.runnable for item in self.items)

    @property
    def failures(self) -> list[str]:
        return [item.reason for item in self.items if item.state == "failed"]

    def summary(self) -> str:
        def counts(items: list[Any]) -> str:
            states = [item.state for item in items]
            found = (s for s in ("done", "due", "stale", "failed", "skipped") if s in states)
            return ", ".join(f"{states.count(state)} {state}" for state in found) or "none"

        return f"Files: {counts(self.files)}. Windows: {counts(self.windows)}."

    def as_json(self) -> dict[str, Any]:
        def common(item: FileItem | WindowItem) -> dict[str, str]:
            return {"name": item.label, "state": item.state, "reason": item.reason}

        return {
            "format_version": 1,
            "files": [common(file) | {"path": str(file.name.path)} for file in self.files],
            "windows": [
                common(w) | {"path": str(w.product), "start": iso(w.start), "end": iso(w.end)} for w in self.windows
            ],
        }
