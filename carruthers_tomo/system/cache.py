"""Keeps what is costly to compute, under a key made of all that it was computed from.

Nothing depends on an entry being there: one that is missing, damaged or cannot be written is computed again. Each is a
file of its own, with no index: a cluster's workers share the folder over a network, where SQLite, on which libraries
such as diskcache rest, is not safe.
"""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import time
import uuid
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import torch
from filelock import FileLock

from .process import give_back_memory

T = TypeVar("T")
Arrays = dict[str, np.ndarray]

_MEMORY_BYTES = 440e6  # about what one window reads
_SPARE_DISK_BYTES = 2e9  # are left for the products
_LOCK_SECONDS = 120.0  # a worker that takes longer has probably been stopped
_OURS = re.compile(r"[0-9a-f]{40}\.(npz|lock|[0-9a-f]{8}\.part)")


@cache
def _software() -> bytes:
    """Return a digest of the source. Other code may compute other values."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    versions = f"{np.__version__} {torch.__version__}".encode()
    return hashlib.sha256(b"".join([versions, *(path.read_bytes() for path in sources)])).digest()


def _content(value: Any) -> Iterator[bytes]:
    """Yield bytes that identify a value by its type and content."""
    if isinstance(value, torch.Tensor):
        value = value.cpu().numpy()
    yield f"<{type(value).__name__}".encode()
    if isinstance(value, np.ndarray | np.generic):
        yield from (f"{value.dtype} {value.shape}".encode(), value.tobytes())
    elif value is None or isinstance(value, str | int | float):
        yield repr(value).encode()
    elif hasattr(value, "digest"):
        yield value.digest.encode()
    elif is_dataclass(value):
        yield from _content([getattr(value, field.name) for field in fields(value)])
    elif isinstance(value, Mapping):
        yield from _content(sorted(value.items()))
    elif isinstance(value, list | tuple):
        for each in value:
            yield from _content(each)
    else:
        raise TypeError(f"a {type(value).__name__} cannot be part of a key")
    yield b">"


def content_key(*values: Any) -> str:
    """Return a key made of arrays, plain values, objects with a `digest`, and dataclasses and containers of those."""
    found = hashlib.sha256(_software())
    for part in _content(values):
        found.update(part)
    return found.hexdigest()[:40]


class Cache:
    """In a folder that processes share, with the latest entries also in memory. Without a folder it keeps nothing."""

    def __init__(self, folder: Path | None = None, max_bytes: float = 0.0) -> None:
        self._folder, self._max_bytes = folder, max_bytes
        self._recent: OrderedDict[str, Arrays] = OrderedDict()
        self._recent_bytes = 0
        self._held: dict[str, Any] = {}  # at most one object, by its key

    def get(self, compute: Callable[[], Arrays], *inputs: Any, keep: bool = True) -> Arrays:
        """Return what `compute` gives, which `inputs` must fix. Do not change it. Only with `keep` is it stored."""
        if self._folder is None:
            return compute()
        key = content_key(*inputs)
        path = self._folder / f"{key}.npz"
        if key in self._recent:
            self._recent.move_to_end(key)
            return self._recent[key]
        if (found := _read(path)) is None:
            if not keep:
                return compute()
            with self._turn(path):
                if (found := _read(path)) is None:
                    self._write(path, found := compute())
        self._recent[key] = found
        self._recent_bytes += _size(found)
        while self._recent_bytes > _MEMORY_BYTES:
            self._recent_bytes -= _size(self._recent.popitem(last=False)[1])
        return found

    def hold(self, build: Callable[[], T], save: Callable[[T], Arrays], load: Callable[[Arrays], T], *inputs: Any) -> T:
        """Return what `build` gives, which `inputs` must fix. It is stored by `save`, and the latest stays in memory.

        When one gives way, so does all else in memory, most of which was computed from it.
        """
        if self._folder is None:
            return build()
        key = content_key(*inputs)
        if key not in self._held:
            self.free_memory()  # building sets a process's peak, and leaves holes that later work does not fill
            arrays = self.get(lambda: save(self._held.setdefault(key, build())), *inputs)
            if key not in self._held:
                self._held[key] = load(arrays)
            give_back_memory()
        return cast(T, self._held[key])

    def free_memory(self) -> None:
        """Drop all that is in memory. The entries on disk stay."""
        self._held.clear()
        self._recent.clear()
        self._recent_bytes = 0
        give_back_memory()

    @contextmanager
    def _turn(self, path: Path) -> Iterator[None]:
        """Wait while another process computes the entry. The lock only saves work, so it may fail."""
        lock = FileLock(path.with_suffix(".lock"))
        with suppress(OSError, NotImplementedError):
            if self._max_bytes:
                lock.acquire(_LOCK_SECONDS)
        try:
            yield
        finally:
            with suppress(OSError):
                lock.release()
                path.with_suffix(".lock").unlink()

    def _write(self, path: Path, arrays: Arrays) -> None:
        """Store an entry if there is room, after removing the oldest. A failure to write is passed over."""
        partial, size = path.with_suffix(f".{uuid.uuid4().hex[:8]}.part"), _size(arrays) + 1000 * len(arrays)
        with suppress(OSError):
            try:
                clear(path.parent, self._max_bytes - size)
                if size <= min(self._max_bytes, shutil.disk_usage(path.parent).free - _SPARE_DISK_BYTES):
                    with partial.open("wb") as file:
                        np.savez(file, allow_pickle=False, **arrays)
                    partial.replace(path)
            finally:
                partial.unlink(missing_ok=True)


def clear(folder: Path, leave_bytes: float = 0.0) -> None:
    """Remove what was used longest ago, and what killed processes left. Other people's files stay."""
    entries, total = [], 0
    with suppress(OSError):
        for entry in list(os.scandir(folder)):
            with suppress(FileNotFoundError):
                if match := _OURS.fullmatch(entry.name):
                    stat = entry.stat()
                    if match[1] != "npz" and time.time() - stat.st_mtime > 10 * _LOCK_SECONDS:
                        os.unlink(entry)
                    elif match[1] != "lock":
                        entries.append((stat.st_mtime, stat.st_size, entry.path))
        for _, size, path in sorted(entries, reverse=True):
            if (total := total + size) > leave_bytes:
                Path(path).unlink(missing_ok=True)


def _size(arrays: Arrays) -> int:
    return sum(array.nbytes for array in arrays.values())


def _read(path: Path) -> Arrays | None:
    """Return a stored entry, or None if it is missing or damaged."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            arrays = dict(stored)  # the archive's checksums are verified as it is read
    except Exception:  # damage shows as any of a dozen errors of zipfile and NumPy
        return None
    with suppress(OSError):
        os.utime(path)
    return arrays or None
