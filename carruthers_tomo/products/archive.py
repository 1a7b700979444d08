"""Copies of products for an ISTP archive: no groups, standard fill values, and standard names."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from ..converters.paths import as_path
from ..converters.utc import compact
from ..errors import ConfigError, InputError
from ..system.files import atomic
from ..system.locks import open_netcdf
from ..system.progress import log, track
from . import istp
from .reader import product_paths
from .stored import COPY_OF, ProductFile

_SECONDS = "seconds since 1970-01-01 00:00:00"  # CDO reads no unit of time that is under a second
_EPOCH, _SECOND = np.datetime64("1970-01-01", "ms"), np.timedelta64(1, "s")
_COMMENT = (
    f"A copy for archiving. The coefficients and their covariance are in the product that {COPY_OF} names. "
    "density_uncertainty leaves out the errors of g and of the absolute calibration, and any bias that the attribute "
    "corrections states."
)


def _file_id(file: ProductFile) -> str:
    """Return the name under which the archive files a product."""
    source, version = (file.attributes.get(key, "") for key in ("Logical_source", "Data_version"))
    name = f"{source}_{compact(file.summary['time'].values[0])}_v{version}".lower()
    if not re.fullmatch(r"\w[\w.+-]{0,200}", name, re.ASCII):
        raise InputError(f"{file.path}: its Logical_source and Data_version do not make a file name ({name!r})")
    return name


def _created(copy: Path) -> str | None:
    """Return when the product of an archive copy was made, or None for any other file."""
    with suppress(OSError, RuntimeError), open_netcdf(copy) as dataset:
        return str(getattr(dataset, "date_created", "")) if COPY_OF in dataset.ncattrs() else None
    return None


def _global_attributes(file: ProductFile, file_id: str) -> dict[str, Any]:
    """Return a copy's global attributes.

    ISTP forbids names that differ only in case, so ours and ACDD's give way to its spellings.
    """
    found = {key: value for key, value in file.attributes.items() if key != "project"}
    found |= {key.capitalize(): found.pop(key, "") for key in ("acknowledgement", "software_version")}
    found |= istp.dates(file.summary["time_bounds"].values)
    names = {"Logical_source": found["Logical_source"].lower(), "Logical_file_id": file_id, "id": file_id}
    found |= {"corrections": file.bias} if file.bias else {}  # an earlier release did not know of every bias
    return found | names | {"comment": _COMMENT, COPY_OF: file.path.name}


def _copy_variable(source: Any, copy: Any, summary: xr.Dataset) -> None:
    """Copy one root variable, with ISTP's attributes and fill values."""
    name, axes, own = source.name, source.dimensions, {key: source.getncattr(key) for key in source.ncattrs()}
    own.pop("_FillValue", None)
    if "comment" in own:  # a global attribute has that name, which would bar a conversion to CDF
        own["VAR_NOTES"] = own.pop("comment")
    is_time = summary[name].dtype.kind == "M" if name in summary.variables else False
    dtype = np.dtype(float) if is_time else source.dtype
    own |= {"units": _SECONDS} if is_time and name != "time_bounds" else {}
    own |= istp.variable_attributes(name, axes, dtype, own)
    own["UNITS"] = " " if own.get("units", "1") == "1" else own["units"]
    if is_time:  # ISTP's unit may have 20 characters, and its origin is an attribute of its own
        own |= {"UNITS": "s", "TIME_BASE": "1970", "FORMAT": "F14.3", "VALIDMAX": own["VALIDMAX"] / 1e3}
    # CF allows no fill value on a coordinate or its bounds.
    fill = None if name in (*axes, "time_bounds") else own["FILLVAL"]
    chunks = (1, *source.shape[1:]) if source.ndim == 4 else None
    target = copy.createVariable(name, dtype, axes, "zlib", complevel=3, fill_value=fill, chunksizes=chunks)
    target.setncatts(own)
    for part in range(len(source)) if chunks else [slice(None)]:
        values = (summary[name].values - _EPOCH) / _SECOND if is_time else source[part]
        target[part] = values if fill is None else np.where(np.isnan(values), fill, values)


def _copy(file: ProductFile, path: Path) -> None:
    """Write a product's root group as an archive copy."""
    with file.kept_open() as source, atomic(path) as partial, netCDF4.Dataset(partial, "w") as copy:
        source.set_auto_mask(False)
        if strange := set(source.variables) - set(istp.VARIABLES):
            raise InputError(f"{file.path}: no ISTP attributes are known for {', '.join(sorted(strange))}")
        copy.setncatts(_global_attributes(file, path.stem))
        for name, axis in source.dimensions.items():
            copy.createDimension(name, None if name == "time" else len(axis))
        for variable in source.variables.values():
            _copy_variable(variable, copy, file.summary)


def write_archive(source: str | Path | Iterable[str | Path], out: str | Path) -> list[Path]:
    """Write a copy of each product in the folder `out`, and return their paths. Only earlier copies are replaced."""
    out, planned = as_path(out), dict[Path, ProductFile]()
    for file in map(ProductFile, product_paths(source)):
        file.verify()
        path = out / f"{_file_id(file)}.nc"
        if out.resolve() == file.path.parent.resolve():
            raise ConfigError(f"{out} holds the products themselves: give the copies a folder of their own")
        if path in planned:
            raise InputError(f"{planned[path].path} and {file.path} would both be {path.name}: archive them apart")
        if path.exists() and (created := _created(path)) != file.attributes["date_created"]:
            if created is None:
                raise ConfigError(f"{path} exists and is not an archive copy of ours: move it away")
            log.warning(
                "%s is of an earlier making, under the same Data_version: if it was delivered, raise product.version",
                path,
            )
        planned[path] = file
    for path, file in track(planned.items(), "Copying products", len(planned)):
        _copy(file, path)
    return list(planned)
