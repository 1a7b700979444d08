"""Guards the products that a folder holds: against inputs that have gone, and against a mixture of settings.

A product itself says which frames it had. `state/losses.json` overrides that in two cases: a loss that the user
accepted, and a small one that the product was made again with, so that small losses cannot add up unseen.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ...converters.utc import duration
from ...errors import InputError
from ...observations import L1CName
from ...products.settings import signature
from ...system.files import digest
from ..items import FileItem, WindowItem
from ..job import Job, read_record, write_record
from .index import Index, ProductEntry

MOST_LOST = 0.2  # of a product's frames


def named(names: Sequence[str], most: int) -> str:
    """Return a list of names in words, cut short after the `most`."""
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


@cache
def _slot(name: str) -> tuple[np.datetime64, str]:
    return L1CName.parse(Path(name)).slot


class Inventory:
    """The products in a run's folder, with the frames that each stands for."""

    def __init__(self, job: Job, index: Index, files: Sequence[FileItem]) -> None:
        self._job, self._path, self._settings = job, job.state / "losses.json", digest(signature(job.config))
        self._products = {
            path: entry for path in sorted(job.products.glob("[!.]*.nc")) if (entry := index.product(path))
        }
        self.damaged = [
            f"{path}: {why}" for path in sorted(job.products.glob("[!.]*.nc")) if (why := index.damage(path))
        ]
        self._records: dict[str, dict[str, Any]] = {}
        with suppress(InputError, KeyError):  # without it, accepted losses are only reported again
            self._records = (read_record(self._path) or {})["products"]
        self._files: dict[tuple[np.datetime64, str], list[FileItem]] = defaultdict(list)
        for file in (file for file in files if not file.lost):
            self._files[file.name.slot].append(file)
        self._times = cache(self._usable_times)

    @property
    def current(self) -> list[Path]:
        """The products of the job's settings, in time order, whatever its range."""
        return [path for path, entry in self._products.items() if self._is_current(entry)]

    def _is_current(self, entry: ProductEntry) -> bool:
        step = duration(self._job.config.windows.step_hours)
        return entry.settings == self._settings and not (entry.span[0] - np.datetime64(0, "ms")) % step

    def _usable_times(self, slot: tuple[np.datetime64, str], with_flagged: bool) -> np.ndarray | None:
        """Return the times of a camera's usable frames in a day, or None while a file waits to be binned."""
        if not all(binned := [file.binned for file in self._files[slot]]):
            return None
        infos = (info for each in binned if each for info in each.infos)
        return np.unique(np.array([i.time for i in infos if not i.fault and (with_flagged or not i.flags)], "M8[ms]"))

    def _frames(self, path: Path) -> dict[str, tuple[int, int]]:
        """Return by L1C file the frames that the product stands for, and how many of them its camera's day
        still has.
        """
        entry, record, found = self._products[path], self._records.get(path.name, {}), {}
        for name, had in (record["frames"] if record.get("key") == entry.key else entry.frames).items():
            times = self._times(_slot(name), entry.with_flagged)
            left = had if times is None else int(((times >= entry.span[0]) & (times <= entry.span[1])).sum())
            found[name] = had, min(had, left)
        return found

    def _losses(self, windows: Sequence[WindowItem], most: float = MOST_LOST) -> dict[Path, tuple[str, ...]]:
        """Return the lost files of each product in the job's range that has lost more than `most`."""
        done, losses = {window.product for window in windows if window.state == "done"}, {}
        for path in (
            path for path, entry in self._products.items() if path not in done and self._job.covers(entry.middle)
        ):
            frames = self._frames(path)
            if sum(had - left for had, left in frames.values()) > most * sum(had for had, _ in frames.values()):
                losses[path] = tuple(sorted(name for name, (had, left) in frames.items() if left < had))
        return losses

    def guard(self, windows: list[WindowItem]) -> tuple[list[WindowItem], list[Path]]:
        """Return the windows, with those that only a product is left of; and the products that are to leave
        the folder.
        """
        losses, planned = self._losses(windows), {window.product: window for window in windows}
        outdated = [path for path, entry in self._products.items() if not self._is_current(entry)]
        for path, entry in self._products.items():
            if path not in planned and (path in losses or (self._is_current(entry) and self._job.covers(entry.middle))):
                start, end = entry.span
                kept = WindowItem(key=entry.key, start=start, end=end, product=path, state="done", runnable=False)
                planned[path] = replace(kept, reason="kept, though the inputs no longer span it")
        if outdated and (losses or not any(window.runnable or window.state == "done" for window in windows)):
            reason = "waits for missing files, without which the products of the earlier settings are better"
            planned |= {w.product: replace(w, runnable=False, reason=reason) for w in windows if w.runnable}
            outdated = []
        for path, names in losses.items():
            reason = f"keeps its product, as it has lost frames of {named(names, 3)}"
            planned[path] = replace(planned[path], state="failed", reason=reason, runnable=False, losses=names)
        return sorted(planned.values(), key=lambda window: window.start), outdated

    def accept(self, windows: Sequence[WindowItem]) -> None:
        """From now on each product stands for the frames that are left."""
        self._store({path: self._record(path, self._products[path].key, True) for path in self._losses(windows)})

    def remember(self, windows: Sequence[WindowItem]) -> None:
        """Record small losses before these windows are retrieved.

        An accepted loss is forgotten once the files are back.
        """
        losses, changes = self._losses(windows, 0.0), dict[Path, Any]()
        for window in windows:
            record = self._records.get(window.product.name, {})
            if window.runnable and window.product in losses:
                changes[window.product] = self._record(window.product, window.key, False)
            elif window.binned and window.state == "done" and record.get("accepted"):
                changes[window.product] = None
        self._store(changes)

    def _record(self, path: Path, key: str, accepted: bool) -> dict[str, Any]:
        frames = {name: left if accepted else had for name, (had, left) in self._frames(path).items()}
        return {"key": key, "accepted": accepted, "frames": frames}

    def _store(self, changes: dict[Path, Any]) -> None:
        """Store these products' records, and drop those of products that are gone."""
        if changes:
            records = self._records | {path.name: record for path, record in changes.items()}
            self._records = {path.name: records[path.name] for path in self._products if records.get(path.name)}
            write_record(self._path, {"products": self._records}, indent=None)
