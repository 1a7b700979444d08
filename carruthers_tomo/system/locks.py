"""Tells a corrupt NetCDF file from one that a writer holds, or whose disk has no locks. HDF5's error is the same."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import netCDF4

from ..errors import InputError
from .progress import log

WAIT_SECONDS = 10.0
NO_LOCKS = "its disk has no file locks: set HDF5_USE_FILE_LOCKING=FALSE before Python starts"


@contextmanager
def read_lock(path: Path) -> Iterator[OSError | None]:
    """Keep HDF5's writers out of a file, as its own readers do. Yields the refusal, if the lock is not to be had.

    Windows refuses a file that is being written by itself.
    """
    with ExitStack() as stack:
        refusal = None
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError):  # a file that cannot be opened is for its reader to report
                file = stack.enter_context(open(path, "rb"))
                try:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                except OSError as error:
                    refusal = error
        yield refusal


def is_locked(path: Path) -> bool:
    """Return whether a program holds the exclusive `flock` that HDF5 takes to write."""
    with read_lock(path) as refusal:
        return isinstance(refusal, BlockingIOError)


def lacks_locks(path: Path) -> bool:
    """Return whether a file's disk cannot lock it, as with some mounts of NFS and Lustre."""
    with read_lock(path) as refusal:
        return refusal is not None and not isinstance(refusal, BlockingIOError)


def stops_hdf5(path: Path) -> bool:
    """Return whether HDF5 will refuse a file for want of a lock."""
    return os.environ.get("HDF5_USE_FILE_LOCKING") not in ("FALSE", "0") and lacks_locks(path)


def open_netcdf(path: Path) -> netCDF4.Dataset:
    """Open a file to read, after a short wait for its writer. If that stays, the error's cause marks it as passing."""
    deadline = time.monotonic() + WAIT_SECONDS
    if is_locked(path):
        log.info("Waiting for another program to close %s", path)
    while True:
        if not is_locked(path):
            try:
                return netCDF4.Dataset(path)
            except OSError as error:
                if stops_hdf5(path):
                    raise InputError(f"{path}: {NO_LOCKS}") from error
                if not is_locked(path):
                    raise
        if time.monotonic() > deadline:
            problem = "locked by a program that has it open for writing; close it there and try again"
            raise InputError(f"{path}: {problem}") from BlockingIOError()
        time.sleep(0.1)
