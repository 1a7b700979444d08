"""Finds a product whose bytes have been damaged."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ..errors import InputError
from ..system.locks import open_netcdf


def _read_all(group: Any) -> None:
    """Read every value, a time step of a grid at once. HDF5 and zlib then check their own sums."""
    group.set_auto_maskandscale(False)
    for variable in group.variables.values():
        for step in range(len(variable)) if variable.ndim > 3 else [...]:
            variable[step]
    for each in group.groups.values():
        _read_all(each)


def damage_of(path: Path) -> str:
    """Return why a file cannot be read whole, or "" if it can. A fault of the disk or of access is raised."""
    try:
        with open_netcdf(path) as dataset:
            _read_all(dataset)
    except (OSError, RuntimeError, AttributeError, UnicodeError) as error:
        if isinstance(error, OSError) and "NetCDF" not in str(error):
            raise
        return f"it is damaged ({getattr(error, 'strerror', None) or error})"
    return ""


def check_whole(path: Path) -> None:
    """Raise an `InputError` that names a damaged product."""
    if damage := damage_of(path):
        raise InputError(f"{path}: {damage}; `run` makes it again")
