"""Which L1C files are binned, and which are due."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Set
from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from ...config import Config
from ...converters.utc import DAY, duration
from ...errors import InputError
from ...observations import BinnedFile, Ephemeris, L1CName
from ...observations.discovery import find_versions, rivals
from ...products.settings import fits_instrument
from ...system.files import digest, stamp
from ..items import BINNING_VERSION, READER_VERSION, FileItem, with_failure
from ..job import Job
from ..store.index import Index
from .arrival import still_arriving


def ephemeris_key(ephemeris: Ephemeris, binned: BinnedFile) -> str:
    """Return a key for where the kernels put the spacecraft, so that a new kernel only touches the days that it
    changes.
    """
    times = np.array([info.time for info in binned.infos if np.isfinite(info.position_difference_km)], "M8[ms]")
    return digest((ephemeris.spacecraft_km(times).round(3) + 0.0).tolist())[:12] if len(times) else "own"


def plan_files(job: Job, arriving: Set[Path] = frozenset(), index: Index | None = None) -> list[FileItem]:
    """Return the job's L1C files, each as binned, due, stale or failed."""
    config, (start, end), index = job.config, job.limits, index or Index(job)
    margin = duration(12 * config.windows.length_days) + DAY  # a day more shows whether the data span a window
    wanted = (None if start is None else start - margin), (None if end is None else end + margin)
    stored: dict[str, list[Path]] = defaultdict(list)
    for path in job.binned.glob("[!.]*.nc"):
        stored[path.name.rsplit(".", 3)[0]].append(path)
    spice = config.spice.model_dump(exclude={"kernels"}) if config.spice.kernels else None
    with Ephemeris(config.spice.kernels, config.spice.body_id) as ephemeris:
        kernels = [(kernel.name, stamp(kernel)) for kernel in ephemeris.kernels]

        def planned(name: L1CName) -> FileItem:
            mark, stem = stamp(name.path), name.path.stem
            prefix = f"{stem}.{digest(BINNING_VERSION, READER_VERSION, mark, config.binning.model_dump(), spice)}."
            item = FileItem(key=digest(prefix, kernels), name=name, stamp=mark, prefix=prefix, reason="not binned yet")
            siblings = [path for path in stored[stem] if path.name.startswith(prefix)]
            if name.path in arriving:
                item = replace(item, reason="still being copied", runnable=False)
            elif binned := _current(siblings, ephemeris, index):
                if binned.format_version < _format_needed(config, name.camera):
                    reason = "it was binned without the attitude or the limb that the fit needs"
                    item = replace(item, state="stale", reason=reason)
                else:
                    item = replace(item, state="done", reason="", runnable=False, binned=binned)
            elif stored[stem]:
                reason = "the SPK's positions changed" if siblings else "the file or the binning settings changed"
                item = replace(item, state="stale", reason=reason)
            return with_failure(job, item)

        names = (name for name in find_versions(job.inputs) if name.may_hold(*wanted))
        items = [item for _, own in groupby(names, lambda name: name.slot) for item in _newest_good(list(own), planned)]
    why = rivals((item.name, item.binned.parent) for item in items if item.binned)
    return [
        replace(item, state="failed", reason=why[item.name.path], binned=None) if item.name.path in why else item
        for item in items
    ]


def _format_needed(config: Config, camera: str) -> int:
    """Return the oldest format of binned file that holds all that these settings use."""
    if config.fits_inner and camera == "NFI":
        return 4
    if not fits_instrument(config):
        return 1
    return 3 if config.instrument.roll in ("auto", "header") else 2


def _newest_good(names: list[L1CName], planned: Callable[[L1CName], FileItem]) -> list[FileItem]:
    """Return the newest version of one camera's day, and older ones for as long as the newer are lost."""
    items: list[FileItem] = []
    for _, copies in groupby(reversed(names), lambda name: name.version):
        if not all(item.lost for item in items):
            break
        items = [*map(planned, sorted(copies)), *(replace(item, covered=True) for item in items)]
    return items


def settled(job: Job, index: Index) -> list[FileItem]:
    """Return the files, of which those that are still arriving wait."""
    files = plan_files(job, index=index)
    arriving = still_arriving([file.name.path for file in files if not file.binned], job.config.pipeline.settle_seconds)
    return plan_files(job, arriving, index) if arriving else files


def _current(candidates: list[Path], ephemeris: Ephemeris, index: Index) -> BinnedFile | None:
    """Return the binned file that agrees with the present kernels, if there is one."""
    for path in candidates:
        try:
            binned = index.binned(path)
            if path.name.split(".")[-2] == ephemeris_key(ephemeris, binned):
                return binned
        except InputError:  # damaged, or outside the new SPK: binning again mends it or says why not
            continue
    return None
