"""What pandas and xarray say of an array: its unit, the names of its components, and its frame."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from .axes import RE_KM, axis_of
from .units import in_rayleighs

_UNIT_KEYS = ("units", "unit")
_FRAME_KEYS = ("frame", "coordinate_system", "coord_sys", "reference_frame")


def _attributes(value: Any, keys: tuple[str, ...]) -> list[str]:
    """Return the texts that an array or a NetCDF variable has under some names, in any case."""
    attributes = value.__dict__ if hasattr(type(value), "ncattrs") else getattr(value, "attrs", None)
    pairs = attributes.items() if isinstance(attributes, Mapping) else ()
    return [str(text).strip() for key, text in pairs if str(key).lower() in keys and str(text).strip()]


def labelled_unit(name: str, value: Any, wanted: str) -> Any:
    """Return the astropy unit of a `units` attribute, or None if there is nothing to convert.

    Where plain numbers are `wanted`, only a length other than Re matters, since it would be taken for Re.
    """
    if not (texts := _attributes(value, _UNIT_KEYS)):
        return None
    from astropy import units

    text, length = texts[0], axis_of(texts[0])
    if length.size_re and not length.unknown and not (wanted.startswith("R") or text == "Mm"):
        return None if length.size_re == 1 and not wanted else units.Unit(length.size_re * RE_KM * units.km)
    if not wanted:
        return None
    squared = re.fullmatch(r"\(?(.*?)\)?(\^|\*\*)?[2²]", text) if wanted == "R2" else None
    if wanted.startswith("R") and (size := in_rayleighs(squared[1] if squared else text)):
        return units.Unit(size * units.R) ** (2 if squared else 1)
    try:
        return units.Unit(re.sub(r"^(atoms?|H|#)?\s*(?=/)", "1", text).replace("degrees", "deg"))
    except ValueError:
        raise ValueError(f"{name} has the units {text!r}, which are not understood: convert it to {wanted}") from None


def _components(value: Any) -> tuple[Any, list[Any]]:
    """Return the value with its labelled components last, and their labels."""
    if hasattr(type(value), "dims"):
        named = (
            c for c in value.coords.values() if c.shape == (3,) and all(isinstance(k, str) for k in c.values.tolist())
        )
        found = sorted(named, key=lambda c: (bool(axis_of(c.values[0]).name), c.dims[0] == value.dims[-1]))
        if found and (axis_of(found[-1].values[0]).name or found[-1].dims[0] == value.dims[-1]):
            return value.transpose(..., found[-1].dims[0]), found[-1].values.tolist()
    elif hasattr(type(value), "iloc"):
        return value, list(value.axes[-1])
    elif fields := getattr(getattr(value, "dtype", None), "names", None):
        return np.stack([value[field] for field in fields], -1), list(fields)
    return value, []


def in_xyz_order(name: str, value: Any, frame: str) -> tuple[Any, np.ndarray]:
    """Return vectors with x, y and z along their last axis, and the Re in the unit that each one's name states."""
    stated = _attributes(value, _FRAME_KEYS)
    value, labels = _components(value)
    axes = [axis_of(label) for label in labels if isinstance(label, str)]
    if axes and (sorted(axis.name for axis in axes) != ["x", "y", "z"] or any(axis.unknown for axis in axes)):
        raise ValueError(f"{name} has the components {labels}: name them as x, y and z, or as x_gsm_km and so on")
    for other in ({text.upper() for text in stated} | {axis.frame for axis in axes}) - {"", frame}:
        raise ValueError(f"{name} is labelled as {other}, but the frame is {frame}: convert it, or give frame=")
    if not axes:
        return value, np.ones(3)
    order, sizes = np.argsort([axis.name for axis in axes]), {axis.size_re for axis in axes if axis.size_re}
    if len(sizes) > 1 or (sizes - {1.0} and (_attributes(value, _UNIT_KEYS) or hasattr(value, "unit"))):
        raise ValueError(f"{name} states its unit more than once: give x, y and z one unit")
    return value.take(order, axis=value.ndim - 1) if hasattr(value, "take") else value[..., order], np.full(
        3, max(sizes, default=1.0)
    )


def aligned(value: Any, like: Any) -> Any:
    """Return an xarray with its dimensions in the order of another's, so that they broadcast by name."""
    if not (hasattr(type(value), "dims") and hasattr(type(like), "dims") and set(value.dims) <= set(like.dims)):
        return value
    return value.expand_dims([dim for dim in like.dims if dim not in value.dims]).transpose(*like.dims)


def times_of(points: Any) -> Any:
    """Return the times that label some points, to broadcast against them, or None."""
    if hasattr(type(points), "dims"):
        points = _components(points)[0]
        found = [c for c in points.coords.values() if c.dtype.kind == "M"]
        return aligned(found[0], points[..., 0]) if len(found) == 1 else None
    index = getattr(points, "index", None) if hasattr(type(points), "columns") else None
    return index if getattr(getattr(index, "dtype", None), "kind", "") == "M" else None
