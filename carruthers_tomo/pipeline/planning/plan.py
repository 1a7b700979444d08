"""Works out what is done and what is due.

There is no ledger to fall out of step with the files: each piece of work has a key made of its inputs, the settings
that affect it and the algorithm's version, and it is done when an output with that key exists.
"""

from __future__ import annotations

from collections.abc import Set
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...converters.utc import iso
from ..items import FileItem, WindowItem
from ..job import Job
from ..store.index import Index
from ..store.inventory import Inventory, named
from .inputs import plan_files
from .windows import plan_windows


@dataclass(frozen=True)
class Plan:
    """The state of every file and window of a job."""

    files: list[FileItem]
    windows: list[WindowItem]
    outdated: list[Path] = field(default_factory=list)  # products of other settings, which are to leave the folder

    @classmethod
    def of(cls, job: Job, arriving: Set[Path] = frozenset()) -> Plan:
        """Make the plan, without writing anything."""
        files = plan_files(job, arriving, index := Index(job))
        return cls(files, *Inventory(job, index, files).guard(plan_windows(job, files, index)))

    @property
    def items(self) -> list[FileItem | WindowItem]:
        return [*self.files, *self.windows]

    @property
    def has_work(self) -> bool:
        return any(item.runnable for item in self.items) or bool(self.outdated)

    @property
    def loss(self) -> str:
        """What is missing from the inputs, and what to do; empty if no product is held back for it."""
        if not (held := [window for window in self.windows if window.losses]):
            return ""
        return (
            f"Over a fifth of the frames are gone from {len(held)} window{'s' * (len(held) > 1)}, whose products are "
            f"kept. Missing: {named(sorted({name for window in held for name in window.losses}), 40)}. "
            "Bring the files back, or run once with --accept-loss."
        )

    @property
    def failures(self) -> list[str]:
        failed = (item for item in self.items if item.state == "failed" and not getattr(item, "losses", ()))
        return list(dict.fromkeys(item.reason for item in failed)) + [self.loss] * bool(self.loss)

    def summary(self) -> str:
        """Return the count of files and windows in each state, as a line of text."""

        def counts(items: list[Any]) -> str:
            states = [item.state for item in items]
            found = (s for s in ("done", "due", "stale", "failed", "skipped") if s in states)
            return ", ".join(f"{states.count(state)} {state}" for state in found) or "none"

        return f"Files: {counts(self.files)}. Windows: {counts(self.windows)}."

    def as_json(self) -> dict[str, Any]:
        """Return what `status --json` prints."""

        def common(item: FileItem | WindowItem) -> dict[str, str]:
            return {"name": item.label, "state": item.state, "reason": item.reason}

        return {
            "format_version": 1,
            "files": [common(file) | {"path": str(file.name.path)} for file in self.files],
            "windows": [
                common(w) | {"path": str(w.product), "start": iso(w.start), "end": iso(w.end)} for w in self.windows
            ],
        }
