"""Remembers what was read from stored files, so that a run opens only those that changed.

It is no ledger: an entry counts only while its file is unchanged, and without the index all is read again.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from .. import __version__
from ..errors import InputError, WriteError
from ..locks import open_netcdf
from ..observations import BinnedFile
from ..products.reader import ProductFile
from ..products.series import Outline
from .arrival import stamp
from .job import Job, read_record, write_record


def stored_key(product: Path) -> str | None:
    try:
        with open_netcdf(product) as dataset:
            return str(dataset.work_key)
    except (OSError, AttributeError):
        return None


class Index:
    def __init__(self, job: Job) -> None:
        self._out, self._path, self._changed = job.out, job.state / "index.json", False
        self._files: dict[str, dict[str, Any]] = {}
        self._binned: dict[tuple[Path, tuple[int, ...]], BinnedFile] = {}
        with suppress(InputError, KeyError, TypeError, AttributeError, ValueError):
            if (record := read_record(self._path)) and record["software_version"] == __version__:
                self._files = {name: dict(entry) for name, entry in record["files"].items()}

    def _recall(self, path: Path, kind: str, read: Callable[[], Any]) -> Any:
        """A failure to read, which is None or an error, is not remembered."""
        name, mark = str(path.relative_to(self._out)), list(stamp(path))
        entry = self._files.get(name, {})
        entry = entry if entry.get("stamp") == mark else {"stamp": mark}
        if kind not in entry and mark and (value := read()) is not None:
            self._files[name] = entry = entry | {kind: value}
            self._changed = True
        return entry.get(kind)

    def binned(self, path: Path) -> BinnedFile:
        if (key := (path, stamp(path))) not in self._binned:
            self._binned[key] = BinnedFile(path, self._recall(path, "header", lambda: BinnedFile(path).header))
        return self._binned[key]

    def work_key(self, product: Path) -> str | None:
        return self._recall(product, "work_key", lambda: stored_key(product))

    def outline(self, product: Path) -> Outline:
        values = self._recall(product, "outline", lambda: asdict(Outline.of(ProductFile(product))))
        return replace(Outline(**values), path=str(product)) if values else Outline.of(ProductFile(product))

    def save(self) -> None:
        if self._changed:
            files = {name: entry for name, entry in self._files.items() if (self._out / name).exists()}
            with suppress(WriteError):
                write_record(self._path, {"software_version": __version__, "files": files}, indent=None)
            self._changed = False
