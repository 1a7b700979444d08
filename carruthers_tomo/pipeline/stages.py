"""The two units of work. Each takes paths, writes atomically, and records its own failure."""

from __future__ import annotations

import threading
import uuid
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import dask.config
import numpy as np

from ..converters.utc import duration
from ..errors import BinnedFileError, InputError, TomoError, WriteError
from ..observations import BinnedFile, Ephemeris, bin_file
from ..products import Product, write_product
from ..products.damage import damage_of
from ..products.figures import Figures, save_figure
from ..products.provenance import Provenance
from ..products.report import write_report
from ..products.stored import ProductFile
from ..retrieval import Retrieval
from ..retrieval.configured import load_settings
from ..retrieval.retrieve import invert_frames
from ..system.cache import Cache
from ..system.files import PARTIAL, stamp
from ..system.process import tidy_memory
from .items import SIDECARS, FileItem, WindowItem
from .job import Job, write_record
from .planning.inputs import ephemeris_key
from .store.index import entry_of, stored_key
from .store.replaced import keep, new_replaced_folder

_ONE_AT_A_TIME = threading.Lock()  # neither HDF5 nor SPICE is thread-safe, and a cluster's workers may have threads


def is_passing(error: BaseException) -> bool:
    """Return whether trying again may help: the disk, the network or the memory was at fault, and not the data."""
    return isinstance(error, WriteError | OSError | MemoryError) or isinstance(error.__cause__, OSError)


def record_failure(job: Job, item: FileItem | WindowItem, error: BaseException) -> str:
    """Store why an item failed, and return that reason."""
    reason = str(error) if isinstance(error, TomoError) else f"{type(error).__name__}: {error}"
    if item.label not in reason:
        reason = f"{item.label}: {reason}"
    if isinstance(error, BinnedFileError):  # the window stays due, and the file is binned again
        return reason
    with suppress(WriteError):  # on a full disk the work simply stays due
        write_record(
            job.failure_path(item.key),
            {"reason": reason, "permanent": isinstance(error, InputError) and not is_passing(error)},
        )
    return reason


def perform(job: Job, item: FileItem | WindowItem) -> dict[str, Any] | None:
    """Do one item. For a window, return its product's entry for the index."""
    entry = None
    # On a worker, xarray would otherwise ask the scheduler for a lock at every write.
    with _ONE_AT_A_TIME, dask.config.set(scheduler="synchronous"):
        if isinstance(item, FileItem):
            _bin(job, item)
        else:
            entry = _retrieve(job, item)
            tidy_memory()
    job.failure_path(item.key).unlink(missing_ok=True)
    return entry


def _bin(job: Job, item: FileItem) -> None:
    """Bin one L1C file into the folder that windows share."""
    path, spice = item.name.path, job.config.spice
    # Binned files are shared between campaigns, so unfinished ones stay in this job's own folder.
    unfinished = job.state / f".{uuid.uuid4().hex}{PARTIAL}"
    try:
        binned = bin_file(path, unfinished, job.config)
        if stamp(path) != item.stamp:
            return  # it changed while being read: the next run takes it
        with Ephemeris(spice.kernels, spice.body_id) as ephemeris:
            name = f"{item.prefix}{ephemeris_key(ephemeris, binned)}.nc"
        job.binned.mkdir(exist_ok=True)
        unfinished.replace(job.binned / name)
    finally:
        unfinished.unlink(missing_ok=True)


@lru_cache(1)
def cache_in(folder: Path, max_bytes: float) -> Cache:
    """Return the process's cache in a folder. What it holds in memory serves the process's next window."""
    return Cache(folder, max_bytes)


@lru_cache(128)
def _binned(path: Path, mark: tuple[int, ...]) -> BinnedFile:
    return BinnedFile(path)


def _retrieve(job: Job, window: WindowItem) -> dict[str, Any]:
    """Make a window's product, unless it is there, and then its figure and report. Return its entry for the index."""
    config, figure, report = job.config, *(window.product.with_suffix(suffix) for suffix in SIDECARS)
    if stored_key(window.product) != window.key or damage_of(window.product):
        settings = replace(load_settings(config), cache=cache_in(job.cache, 1e9 * config.pipeline.cache_gb))
        try:
            files = [_binned(path, stamp(path)) for path in window.binned]
            result = invert_frames(files, settings, window.start, window.end)
        except BinnedFileError as error:
            for path in (path for path in window.binned if str(error).startswith(str(path))):
                path.unlink(missing_ok=True)
            raise
        if config.retrieval.mode == "storm":
            result = _middle_hours(result, window, duration(config.windows.step_hours))
        keep(window.product, window.replaced_folder or new_replaced_folder(job))
        for outdated in (figure, report):
            outdated.unlink(missing_ok=True)
        write_product(window.product, result, config, Provenance.of(files, config, window.missing, window.key))
    with ExitStack() as stack:
        figures = Figures(Product([file := ProductFile(window.product, stack)]))
        save_figure(figures.overview(), figure)
        write_report(figures, report)
        return entry_of(file)


def _middle_hours(result: Retrieval, window: WindowItem, step: np.timedelta64) -> Retrieval:
    """Return the hours at a window's middle.

    Windows overlap, so each publishes one step's hours and the folder stays one series.
    """
    first = window.start + (window.end - window.start - step) // 2
    keep = np.flatnonzero((result.times >= first) & (result.times < first + step))
    change = result.estimate.change
    if change is None or not len(keep):
        raise InputError("no frames reach the hours in the middle of this window")
    change = replace(change, mean=change.mean[keep], loading=change.loading[keep], factor=change.factor[keep])
    return replace(result, times=result.times[keep], estimate=replace(result.estimate, change=change))
