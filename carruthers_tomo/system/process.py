"""Sets up a process of our own for numerical work. A library must not do this to its caller's."""

from __future__ import annotations

import ctypes
import gc
from contextlib import suppress

import psutil

_MALLOC_BYTES = {-1: 2**28, -2: 2**23, -3: 2**25}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
_ROOMY_BYTES = 2.3e9  # leaves room for the next window in the 2.5 GB that a worker is allotted


def tune_memory() -> None:
    """Keep freed memory for the next array, and search for garbage seldom. Call it again after large imports."""
    # Otherwise glibc hands large blocks straight back, and faulting them in again can double a window's time.
    with suppress(AttributeError, OSError, TypeError):
        for option, size in _MALLOC_BYTES.items():
            ctypes.CDLL(None).mallopt(option, size)
    gc.freeze()  # the libraries' millions of objects would be searched several times in each window
    gc.set_threshold(50_000)  # and a figure's, hundreds of times


def give_back_memory() -> None:
    """Return freed memory to the system. The holes in glibc's heap stay resident, and a long run would add to them."""
    gc.collect()
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def tidy_memory() -> None:
    """Free what a window has left. Taking memory back from the system is slow, so it goes there only if it is short."""
    if psutil.Process().memory_info().rss > _ROOMY_BYTES:
        give_back_memory()
    else:
        # The figures hold each other, and with them the product's grids. They are young, so the old need no search.
        gc.collect(1)
