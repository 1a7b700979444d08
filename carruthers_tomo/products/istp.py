"""The attributes that the ISTP guidelines ask for."""

from __future__ import annotations

import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

VARIABLES = tomllib.loads(Path(__file__).with_name("istp.toml").read_text())
_BOUNDS = "Start and end of the window, or of the hour of a storm series (UTC)"  # CF has it inherit time's long_name


def standard_fill(dtype: np.dtype) -> Any:
    return dtype.type(-1e31 if dtype.kind == "f" else np.iinfo(dtype).min)


def variable_attributes(
    name: str, dimensions: Sequence[str], dtype: np.dtype, own: Mapping[str, Any], float_fill: Any = None
) -> dict[str, Any]:
    """Return the ISTP attributes of a root variable whose CF attributes are `own`."""
    kind, text, units, form, least, most = VARIABLES[name]
    found = {
        "CATDESC": _BOUNDS if name == "time_bounds" else own["long_name"],
        "FIELDNAM": name,
        "VAR_TYPE": kind,
        "LABLAXIS": text,
        "UNITS": units,
        "FORMAT": form,
        "FILLVAL": dtype.type(float_fill) if dtype.kind == "f" and float_fill is not None else standard_fill(dtype),
        "VALIDMIN": dtype.type(least),
        "VALIDMAX": dtype.type(most),
    }
    found |= {f"DEPEND_{k}": axis for k, axis in enumerate(dimensions) if axis != name and axis in VARIABLES}
    if kind == "data":  # ISTP has no display for a spherical grid
        found["DISPLAY_TYPE"] = "time_series" if len(dimensions) == 1 else "no_plot"
    if f"{name}_uncertainty" in VARIABLES:
        found |= dict.fromkeys(("DELTA_PLUS_VAR", "DELTA_MINUS_VAR"), f"{name}_uncertainty")
    if name in ("time", "time_bounds"):
        found |= {"TIME_BASE": "1970", "TIME_SCALE": "UTC"}
    return found


def dates(bounds: np.ndarray) -> dict[str, str]:
    """Return the attributes of date, from the times' bounds (time, 2)."""
    first, last = (str(np.datetime64(time, "s")) for time in (bounds[0, 0], bounds[-1, 1]))
    return {"Date_Start": first, "Date_End": last}
