"""Atomic writes and content digests."""

from __future__ import annotations

import errno
import hashlib
import json
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..errors import WriteError
from .locks import NO_LOCKS, stops_hdf5

_PROBE_BYTES = 2**24  # more than HDF5 writes at once
PARTIAL = ".partial"


def _is_full(partial: Path) -> bool:
    """Return whether the disk or the user's quota takes no more of a file. HDF5 does not pass on that cause."""
    try:
        with partial.open("ab") as file:
            file.write(os.urandom(_PROBE_BYTES))
            os.fsync(file.fileno())
    except OSError as error:
        return error.errno in (errno.ENOSPC, errno.EDQUOT)
    return False


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a hidden name to write to. It becomes `path` only if the block ends well and the bytes are on disk."""
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except (OSError, RuntimeError) as error:  # netCDF4 reports a full disk as RuntimeError("NetCDF: HDF error")
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        cause = getattr(error, "strerror", None) or str(error)
        cause = NO_LOCKS if stops_hdf5(partial) else cause
        cause = "the disk is full" if _is_full(partial) else cause
        raise WriteError(f"cannot write {path}: {cause}") from None
    finally:
        with suppress(OSError):
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", errors="backslashreplace")


def stamp(path: Path) -> tuple[int, ...]:
    """Return a mark that changes whenever the file does, even if a copy keeps its size and modification time.

    It is empty if it is gone.
    """
    try:
        stat = path.stat()
    except OSError:
        return ()
    return stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns


def file_digest(path: Path) -> str:
    """Return the SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(*values: Any) -> str:
    """Return a short, stable key for JSON-like values."""
    return hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode()).hexdigest()[:20]


def check_writable(path: Path) -> None:
    """Fail before the work, and not after it, if the result could not be saved."""
    existing = next(folder for folder in path.absolute().parents if folder.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        raise WriteError(f"cannot write {path}: {existing} is not a writable folder")
