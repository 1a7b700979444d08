"""Dask clusters, and the sharing of cores and cards between their workers."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from urllib.parse import urlsplit

import dask.config
import torch
from distributed import Client, LocalCluster, get_client, get_worker
from threadpoolctl import threadpool_limits

from ...errors import ConfigError, TomoError
from ...projector.devices import as_device
from ...system.machine import allotment, usable_cores
from ...system.process import tune_memory

_ALLOTMENTS = "carruthers-tomo allotments"  # a key of the scheduler's metadata
# Dask's own watch on its processes would wake each of them hundreds of times a second.
_UNWATCHED = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def _device_fault(device: str) -> str:
    """Return why this process cannot use a device, or nothing if it can."""
    try:
        as_device(device)
    except ValueError as error:
        return str(error)
    return ""


@contextmanager
def scheduler(address: str | None, workers: int, device: str = "auto") -> Iterator[str]:
    """Yield the address of the given cluster once it answers, or of a new one of local processes on loopback.

    A card that is asked for by name is tried on the workers that have joined. Later ones try it in their first window.
    """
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
            client = Client(address, timeout=10, set_as_default=False)
        except (OSError, ValueError):
            raise TomoError(f"no Dask scheduler answers at {address}") from None
        with client:
            for worker, fault in (client.run(_device_fault, device) if device.startswith("cuda") else {}).items():
                if fault:
                    raise ConfigError(f"retrieval.device: on the worker at {worker}, {fault}")
        yield address


@cache
def _prepare_process() -> None:
    """Set this process's allocator, garbage collector and threads for a long series of windows."""
    tune_memory()
    threadpool_limits(1, "blas")  # NumPy's threads only get in the way of torch's


def share_machine(device: str) -> None:
    """Take a Dask worker's share of the cores, and the next of the machine's cards in turn."""
    _prepare_process()
    try:
        own, client = get_worker().address, get_client()
    except ValueError:
        return
    neighbours = sorted(each for each in client.nthreads() if urlsplit(each).hostname == urlsplit(own).hostname)
    # Workers in separate batch jobs have cores of their own. One that has not said which is taken to share ours.
    client.set_metadata([_ALLOTMENTS, own], cores := allotment())
    known = client.get_metadata(_ALLOTMENTS)
    sharing = sum(known.get(each, cores) == cores for each in neighbours)
    torch.set_num_threads(max(usable_cores() // max(sharing, 1), 1))
    if device in ("auto", "cuda") and torch.cuda.device_count() > 1 and own in neighbours:
        with suppress(RuntimeError):  # a card that cannot be used is reported when it is tried
            torch.cuda.set_device(neighbours.index(own) % torch.cuda.device_count())
