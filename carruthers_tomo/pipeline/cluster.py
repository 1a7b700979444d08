"""Dask clusters, and the sharing of cores between their workers."""

from __future__ import annotations

import ctypes
import gc
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from urllib.parse import urlsplit

import dask.config
import dask.system
import torch
from distributed import Client, LocalCluster, get_client, get_worker
from threadpoolctl import threadpool_limits

from ..errors import TomoError

_MALLOC_BYTES = {-1: 2**28, -2: 2**26, -3: 2**25}  # M_TRIM_THRESHOLD, M_TOP_PAD and M_MMAP_THRESHOLD
# Dask's own watch on its processes would wake each of them hundreds of times a second.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
}


@contextmanager
def scheduler(address: str | None, workers: int) -> Iterator[str]:
    """The address of the given cluster once it answers, or of a new one of local processes on loopback."""
    with ExitStack() as stack:
        if address is None:
            stack.enter_context(dask.config.set(_UNWATCHED))
            cluster = LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                memory_limit=0,
                preload=[f"{__package__}.flows"],
                silence_logs=logging.CRITICAL,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            Client(address, timeout=10, set_as_default=False).close()
        except (OSError, ValueError):
            raise TomoError(f"no Dask scheduler answers at {address}") from None
        yield address


@cache
def _prepare_process() -> None:
    # Dask has glibc hand freed memory straight back, and faulting it in again doubles a window's time.
    with suppress(AttributeError, OSError, TypeError):
        for option, size in _MALLOC_BYTES.items():
            ctypes.CDLL(None).mallopt(option, size)
    gc.freeze()  # the libraries' millions of objects would be searched for garbage several times in each window
    gc.set_threshold(50_000)  # and a figure's, hundreds of times
    threadpool_limits(1, "blas")  # NumPy's threads only get in the way of torch's


def share_cores() -> None:
    """On a Dask worker, use this worker's share of its machine's cores."""
    _prepare_process()
    try:
        host = urlsplit(get_worker().address).hostname
    except ValueError:
        return
    neighbours = sum(urlsplit(address).hostname == host for address in get_client().nthreads())
    torch.set_num_threads(max(min(dask.system.CPU_COUNT, (os.cpu_count() or 1) // max(neighbours, 1)), 1))
