"""Numba kernels that survive a fork, and a cache that is damaged or cannot be written."""

from __future__ import annotations

import os
import pickle
import threading
import zlib
from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import wraps
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numba
import numpy as np
import torch
from numba.core import caching, serialize

_forked = False  # from a process whose threads had started: OpenMP cannot be used again
_PACKAGE = __name__.partition(".")[0]
_ONE_CALLER = threading.Lock()


def _after_fork() -> None:
    """Keep a forked child to one thread, if its parent had started Numba's."""
    global _forked
    with suppress(ValueError):  # if they had not
        numba.threading_layer()
        _forked = True
        torch.set_num_threads(1)  # it shares that OpenMP, and would wait for threads that are gone


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def use_torch_threads() -> int:
    """Make Numba follow `torch.set_num_threads`, and return the count."""
    if _forked:
        return 1
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(threads)
    if torch.get_num_threads() != wanted:  # starting Numba's pool resets the OpenMP runtime that the two share
        torch.set_num_threads(wanted)
    return threads


def _takes_several_callers() -> bool:
    """Return whether several threads may run kernels at once.

    Numba's own pool, which it uses without OpenMP or TBB, ends the process if two threads enter it at once.
    """
    try:
        return numba.threading_layer() != "workqueue"
    except ValueError:  # until a pool has started
        return False


def _fingerprint(function: Any, seen: frozenset[Any] = frozenset()) -> int:
    """Return a checksum of what a kernel compiles in: its own file, its constants, and the same of all that it calls.

    Numba itself looks only at the kernel's own file.
    """
    codes, parts = [function.__code__], [Path(function.__code__.co_filename).read_bytes()]
    for code in codes:
        codes += (each for each in code.co_consts if isinstance(each, CodeType))
        for value in map(function.__globals__.get, code.co_names):
            called = getattr(value, "py_func", None) or getattr(value, "_defn", value)  # a kernel or an intrinsic
            if isinstance(called, FunctionType) and called.__module__.startswith(_PACKAGE) and called not in seen:
                parts.append(b"%d" % _fingerprint(called, seen | {function, called}))
            elif isinstance(value, int | float | tuple | np.ndarray):
                parts.append(value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode())
    return zlib.crc32(b" ".join(parts))


class _Checksummed(caching.CompileResultCacheImpl):
    """Damaged machine code would otherwise be run."""

    def reduce(self, compiled: Any) -> tuple[int, bytes]:
        data = serialize.dumps(super().reduce(compiled))
        return zlib.crc32(data), data

    def rebuild(self, context: Any, stored: tuple[int, bytes]) -> Any:
        checksum, data = stored
        if zlib.crc32(data) != checksum:
            raise ValueError("the stored kernel is damaged")
        return super().rebuild(context, pickle.loads(data))


class _ForgivingCache(caching.FunctionCache):
    """Numba's cache, which compiles again where it cannot load and goes on where it cannot save."""

    _impl_class = _Checksummed

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _fingerprint(self._py_func)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that could not be replaced
            super().save_overload(signature, compiled)


def _compiled(function: Any, **options: Any) -> Any:
    """Return the function compiled, with a cache that survives damage."""
    dispatcher = numba.njit(**options)(function)
    with suppress(RuntimeError, OSError):  # no folder can be written
        dispatcher._cache = _ForgivingCache(function)
    return dispatcher


def kernel(parallel: bool = False, **options: Any) -> Callable[[Any], Any]:
    """Compile as `njit` does, with a cache.

    A parallel kernel is called from Python only, and runs on one thread after a fork.
    """

    def decorate(function: Any) -> Any:
        if not parallel:
            return _compiled(function, **options)
        twin = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__)
        twin.__qualname__ = f"{function.__qualname__}_serial"  # the cache tells kernels apart by name, not by options
        threaded, serial = _compiled(function, parallel=True, **options), _compiled(twin, **options)

        @wraps(function)
        def run(*arguments: Any) -> Any:
            if _forked:
                return serial(*arguments)
            with nullcontext() if _takes_several_callers() else _ONE_CALLER:
                return threaded(*arguments)

        return run

    return decorate
