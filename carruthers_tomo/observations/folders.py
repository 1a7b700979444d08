"""The files in a user's folder, at any depth."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path

from ..errors import InputError


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name in ("lost+found", "@eaDir", "#recycle", "#snapshot", "__MACOSX")


def check_exists(path: Path) -> None:
    """Raise an `InputError` for a path that is missing, or is a broken link."""
    if path.is_symlink() and not path.exists():
        raise InputError(f"{path}: a link to {os.readlink(path)}, which is not there; is its disk mounted?")
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")


def files_in(folder: Path) -> Iterator[Path]:
    """Return the files in a folder, at any depth.

    Hidden ones are skipped and links are followed. A dangling link may stand for data, so it is an error.
    """

    def fail(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    seen = {os.path.realpath(folder)}
    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        fresh: dict[str, str] = {}
        for name in sorted(name for name in folders if not _is_hidden(name)):
            if (real := os.path.realpath(Path(root, name))) not in seen:
                fresh.setdefault(real, name)
        seen |= fresh.keys()
        folders[:] = fresh.values()
        for path in (Path(root, name) for name in sorted(names) if not _is_hidden(name)):
            if path.is_symlink():
                check_exists(path)
            yield path
