"""Tells a file that has arrived from one that is still being copied."""

from __future__ import annotations

import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

from ...system.files import stamp
from ...system.locks import is_locked

_RECENT_SECONDS = 3600


def _open_for_writing() -> set[str]:
    """Return the paths that any visible process has open for writing."""
    found: set[str] = set()
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            found.update(file.path for file in process.open_files() if getattr(file, "mode", "r") != "r")
    return found


def still_arriving(paths: Sequence[Path], settle_seconds: float) -> set[Path]:
    """Return the files that change within `settle_seconds` of their last change, or that a process is writing."""
    before = {path: stamp(path) for path in paths}
    ages = {path: max(time.time() - mark[2] / 1e9, 0) for path, mark in before.items() if mark}
    recent = [path for path, age in ages.items() if age < _RECENT_SECONDS]
    if not recent:
        return set(filter(is_locked, paths))
    time.sleep(max(settle_seconds - min(ages.values()), 0))
    writing = _open_for_writing()
    changing = {path for path in recent if stamp(path) != before[path] or str(path.resolve()) in writing}
    return changing | set(filter(is_locked, paths))
