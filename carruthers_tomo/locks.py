"""Tells a NetCDF file that a writer holds from a corrupt one, for which HDF5 gives the same error."""

from __future__ import annotations

import sys
import time
from pathlib import Path

import netCDF4

from .errors import InputError
from .progress import log

WAIT_SECONDS = 10.0


def is_locked(path: Path) -> bool:
    """Whether a program holds the exclusive `flock` that HDF5 takes to write. Windows refuses the file by itself."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def open_netcdf(path: Path) -> netCDF4.Dataset:
    """Open a file to read, after a short wait for its writer. If that stays, the error's cause marks it as passing."""
    deadline = time.monotonic() + WAIT_SECONDS
    if is_locked(path):
        log.info("Waiting for another program to close %s", path)
    while True:
        if not is_locked(path):
            try:
                return netCDF4.Dataset(path)
            except OSError:
                if not is_locked(path):
                    raise
        if time.monotonic() > deadline:
            problem = "locked by a program that has it open for writing; close it there and try again"
            raise InputError(f"{path}: {problem}") from BlockingIOError()
        time.sleep(0.1)
