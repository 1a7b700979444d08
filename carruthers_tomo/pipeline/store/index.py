"""Remembers what was read from stored files, so that a run opens only those that changed.

It is no ledger: an entry counts only while its file is unchanged, and without the index all is read again.
"""

from __future__ import annotations

import tomllib
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import __version__
from ...errors import InputError, WriteError
from ...observations import BinnedFile
from ...products.damage import damage_of
from ...products.health import Health
from ...products.series import Outline
from ...products.settings import stored_signature
from ...products.stored import ProductFile
from ...products.storms import Announcement, distinct
from ...retrieval import QualityFlag
from ...retrieval.measurements.frames import DISCORDANT
from ...system.files import digest, stamp
from ...system.locks import open_netcdf
from ..job import Job, read_record, write_record


def stored_key(product: Path) -> str | None:
    """Return the key of the work that made a product, or None if it has none."""
    try:
        with open_netcdf(product) as dataset:
            return str(dataset.work_key)
    except (OSError, AttributeError):
        return None


@dataclass(frozen=True)
class ProductEntry:
    """What a run needs to know of one of its products."""

    key: str
    window: list[str]  # its start and end
    settings: str  # a digest of their signature
    frames: dict[str, int]  # the usable ones, by L1C file
    with_flagged: bool

    @classmethod
    def of(cls, file: ProductFile) -> ProductEntry:
        about, frames = file.attributes, file.load("frames")
        return cls(
            about["work_key"],
            [about[name].removesuffix("Z") for name in ("window_start", "window_end")],
            digest(stored_signature(about)),
            dict(Counter(frames["source"].values[np.isin(frames["left_out"], ("", DISCORDANT))].tolist())),
            tomllib.loads(about["configuration"])["retrieval"]["include_flagged"],
        )

    @property
    def span(self) -> np.ndarray:
        return np.array(self.window, "M8[ms]")

    @property
    def middle(self) -> np.datetime64:
        start, end = self.span
        return start + (end - start) // 2


def entry_of(file: ProductFile) -> dict[str, Any]:
    """Return all that the index keeps of a product. The worker that has it open reads it, so that the run need not."""
    mark, entry = list(stamp(file.path)), ProductEntry.of(file)
    return {
        "stamp": mark,
        "damage": "",
        "work_key": entry.key,
        "entry": asdict(entry),
        "outline": asdict(Outline.of(file)),
    }


@dataclass(frozen=True)
class Findings:
    """What an operator is told of a window that is done."""

    quality: QualityFlag
    health: Health

    @property
    def flags(self) -> list[str]:
        return [str(flag.name).lower() for flag in self.quality]

    @property
    def sentences(self) -> list[str]:
        return [*map("{}: {}".format, self.flags, self.quality.meanings()), *self.health.remarks]


class Index:
    """What a run knows of its stored files. Each method reads a file only if it has changed."""

    def __init__(self, job: Job) -> None:
        self._out, self._path, self._changed = job.out, job.state / "index.json", False
        self._files: dict[str, dict[str, Any]] = {}
        self._binned: dict[tuple[Path, tuple[int, ...]], BinnedFile] = {}
        with suppress(InputError, KeyError, TypeError, AttributeError, ValueError):
            if (record := read_record(self._path)) and record["software_version"] == __version__:
                self._files = {name: dict(entry) for name, entry in record["files"].items()}

    def _recall(self, path: Path, kind: str, read: Callable[[], Any]) -> Any:
        """Return what was read from a file, or read it now.

        A failure to read, which is None or an error, is not remembered.
        """
        name, mark = str(path.relative_to(self._out)), list(stamp(path))
        entry = self._files.get(name, {})
        entry = entry if entry.get("stamp") == mark else {"stamp": mark}
        if kind not in entry and mark and (value := read()) is not None:
            self._files[name] = entry = entry | {kind: value}
            self._changed = True
        return entry.get(kind)

    def learn(self, product: Path, entry: dict[str, Any]) -> None:
        """Remember what `entry_of` gave. Like the rest, it is not believed once the file changes."""
        self._files[str(product.relative_to(self._out))], self._changed = entry, True

    def binned(self, path: Path) -> BinnedFile:
        if (key := (path, stamp(path))) not in self._binned:
            self._binned[key] = BinnedFile(path, self._recall(path, "header", lambda: BinnedFile(path).header))
        return self._binned[key]

    def damage(self, product: Path) -> str:
        """Return why a product cannot be read whole, or "". It is read again only if it has changed."""
        with suppress(OSError):
            return self._recall(product, "damage", lambda: damage_of(product)) or ""
        return ""

    def work_key(self, product: Path) -> str | None:
        return None if self.damage(product) else self._recall(product, "work_key", lambda: stored_key(product))

    def product(self, product: Path) -> ProductEntry | None:
        """Return a product's entry, or None for a file that no run made, or that cannot be read."""
        with suppress(InputError, KeyError, OSError, RuntimeError, ValueError):
            if self.work_key(product) not in (None, "none"):
                return ProductEntry(
                    **self._recall(product, "entry", lambda: asdict(ProductEntry.of(ProductFile(product))))
                )
        return None

    def outline(self, product: Path) -> Outline:
        values = self._recall(product, "outline", lambda: asdict(Outline.of(ProductFile(product))))
        return replace(Outline(**values), path=str(product)) if values else Outline.of(ProductFile(product))

    def findings(self, products: Iterable[Path]) -> dict[str, Findings]:
        """Return them by the products' names. One that cannot be read has none."""
        found = {}
        for product in products:
            with suppress(InputError):
                outline = self.outline(product)
                found[product.name] = Findings(QualityFlag(outline.flags[0]), Health(**outline.health))
        return found

    def storms(self, products: Iterable[Path]) -> list[Announcement]:
        """Return each storm of these products once. One that cannot be read has none."""
        found: list[Announcement] = []
        for product in products:
            with suppress(InputError):
                found += (Announcement(**storm) for storm in self.outline(product).storms)
        return distinct(found)

    def save(self) -> None:
        """Store the index if it has changed. It only saves work, so a failure to write is passed over."""
        if self._changed:
            files = {name: entry for name, entry in self._files.items() if (self._out / name).exists()}
            with suppress(WriteError):
                write_record(self._path, {"software_version": __version__, "files": files}, indent=None)
            self._changed = False
