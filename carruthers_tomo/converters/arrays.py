"""Numbers. A unit is converted or refused, and a masked value is a missing one."""

from __future__ import annotations

import math
import sys
from typing import Any

import numpy as np

from .labels import in_xyz_order, labelled_unit

# Units, as astropy reads them.
RE = "6371 km"
RAYLEIGH = "R"
PER_SECOND = "1/s"
PER_CM3 = "cm-3"
PLAIN = ""  # only a pure number will do
ANY = "any"  # of a direction, whose length does not count


def as_array(name: str, value: Any, unit: str = PLAIN, masked: float = math.nan) -> np.ndarray:
    """Return anything array-like in `unit`, with `masked` for its missing values. It may share the caller's memory."""
    if isinstance(value, list | tuple):
        return np.array(value if _is_bare(value) else [as_array(name, item, unit, masked) for item in value])
    if hasattr(type(value), "detach"):  # a tensor
        return value.detach().cpu().numpy()
    if value is None or value is getattr(sys.modules.get("pandas"), "NA", None):
        return np.array(masked)
    own = _unit_of(name, value.data if hasattr(type(value), "dims") else value)  # xarray may wrap a quantity
    own = labelled_unit(name, value, unit) if own is None and unit != ANY else own
    data, mask = split_mask(np.asanyarray(value))
    own, data = _unit_of(name, data) if own is None else own, np.asarray(data)
    if data.dtype == object and data.ndim:
        data = as_array(name, data.tolist(), unit if own is None else PLAIN, masked)
    if own is not None:
        data = _converted(name, data, own, unit)
    return np.where(mask, masked, data) if mask.any() else data


def as_floats(name: str, value: Any, unit: str = PLAIN) -> np.ndarray:
    """Return a float64 copy in `unit`, with NaN for what is missing."""
    array = as_array(name, value, unit)
    if array.dtype.kind in "cmM":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}")
    return array.astype(np.float64)


def as_points(name: str, value: Any, unit: str = RE, frame: str = "GSE") -> np.ndarray:
    """Return Cartesian vectors (..., 3) as `as_floats` does. Labelled components count by their names."""
    value, sizes_re = in_xyz_order(name, value, frame)
    points = as_floats(name, value, unit)
    if points.shape[-1:] != (3,):
        raise ValueError(f"{name} must have shape (..., 3), not {points.shape}")
    return points * sizes_re


def split_mask(array: Any) -> tuple[Any, np.ndarray]:
    """Return the values of a NumPy or astropy array, and where they are masked."""
    if hasattr(array, "unmasked"):
        return array.unmasked, np.asarray(array.mask)
    return np.ma.getdata(array), np.asarray(np.ma.getmask(array))


def _is_bare(items: Any) -> bool:
    """Return whether nested lists hold nothing but numbers, which can carry no unit and no mask."""
    return all(_is_bare(i) if isinstance(i, list | tuple) else isinstance(i, float | int | np.generic) for i in items)


def _unit_of(name: str, value: Any) -> Any:
    """Return its astropy unit, or None."""
    if not isinstance(foreign := getattr(value, "units", None), str | None):
        raise ValueError(f"{name} has the unit {foreign}, but only astropy's quantities are converted")
    unit = getattr(value, "unit", None)
    return unit if hasattr(unit, "to") else None


def _converted(name: str, data: np.ndarray, own: Any, unit: str) -> np.ndarray:
    """Return data of their `own` astropy unit in the wanted `unit`."""
    from astropy import units

    try:
        if unit == ANY:
            return np.asarray((data * own).si.value)
        return np.asarray(own.to(units.Unit(unit), data, units.temperature()))
    except (ValueError, TypeError):
        if unit != PLAIN:
            raise ValueError(f"{name} has the unit {own}, which cannot be converted to {unit}") from None
        advice = f" For the physics and the retrieval, lengths are in Re ({RE})." * own.is_equivalent(units.m)
        raise ValueError(f"{name} has the unit {own}, but takes plain numbers.{advice}") from None
