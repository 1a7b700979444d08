"""The pieces of work: a file to bin, and a window to retrieve."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..observations import BinnedFile, L1CName
from .job import Job, read_record

# Raise this when a change alters the bins: all stored work then becomes stale.
BINNING_VERSION = 1
# Raise this when L1C files are read differently. All are read again, but only windows whose data differ are redone.
READER_VERSION = 5
SIDECARS = (".png", ".html")


@dataclass(frozen=True, kw_only=True)
class Item:
    """A piece of work. Its `key` is made of all that its result depends on."""

    key: str
    state: str = "due"  # done, due, stale or failed; or skipped, for a window without frames
    reason: str = ""
    runnable: bool = True


@dataclass(frozen=True, kw_only=True)
class FileItem(Item):
    """An L1C file to bin."""

    name: L1CName
    stamp: tuple[int, ...]
    prefix: str  # of its binned file's name; the rest identifies the SPK's positions
    binned: BinnedFile | None = None
    lost: bool = False  # it failed for good, so its windows go ahead without it
    covered: bool = False  # and an older version takes its place

    @property
    def label(self) -> str:
        return self.name.path.name


@dataclass(frozen=True, kw_only=True)
class WindowItem(Item):
    """A window to retrieve."""

    start: np.datetime64
    end: np.datetime64
    product: Path
    binned: tuple[Path, ...] = ()
    missing: list[dict[str, str]] = field(default_factory=list)
    losses: tuple[str, ...] = ()  # the files whose absence holds it back, as its product had their frames
    replaced_folder: Path | None = None  # where the product that it replaces goes

    @property
    def label(self) -> str:
        return self.product.name


def with_failure(job: Job, item: Any) -> Any:
    """Return the item as failed, if a failure of it is on record."""
    if item.state == "done" or not item.runnable or not (failure := read_record(job.failure_path(item.key))):
        return item
    if "not a readable binned file" in failure["reason"]:  # which the first release recorded as permanent
        return item
    lost = {"lost": failure["permanent"]} if isinstance(item, FileItem) else {}
    return replace(item, state="failed", reason=failure["reason"], runnable=not failure["permanent"], **lost)
