"""Argument checks shared by grids, geometries and the operator."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..converters.arrays import PLAIN, as_array, as_floats
from ..converters.labels import in_xyz_order


def as_tensor(value: Any, masked: float = math.nan, name: str = "an array") -> Tensor:
    """Return a tensor as it is, or a copy of anything array-like, in either byte order and with `masked` where it is
    so.
    """
    if isinstance(value, Tensor):
        return value
    plain = as_array(name, value, PLAIN, masked)
    return torch.from_numpy(np.array(plain, plain.dtype.newbyteorder("=")))


def as_float64(name: str, value: Any, unit: str = PLAIN, may_lack: bool = False) -> Tensor:
    """Return a float64 CPU copy of anything array-like. It must be finite, or else missing if it `may_lack` values."""
    try:
        array = as_floats(name, value.double() if isinstance(value, Tensor) else value, unit)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of finite numbers: {error}") from None
    if np.isinf(array).any() if may_lack else not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinity or a masked value")
    return torch.from_numpy(array)


def by_component(name: str, value: Any, unit: str) -> Any:
    """Return Cartesian vectors whose components have names, such as a table's columns, in the order x, y, z."""
    value, sizes_re = in_xyz_order(name, value, "GSE")
    if unit == PLAIN and (sizes_re != 1).any():
        raise ValueError(f"{name} is labelled with a unit, but takes plain numbers. For the physics, lengths are in Re")
    return value


def as_vector(name: str, value: Any, length: int, unit: str = PLAIN) -> Tensor:
    vector = as_float64(name, by_component(name, value, unit) if length == 3 else value, unit)
    if vector.shape != (length,):
        raise ValueError(f"{name} must hold {length} numbers, but has shape {tuple(vector.shape)}")
    return vector


def as_unit(name: str, vectors: Tensor) -> Tensor:
    """Return the vectors at unit length. `name` is for the error if one is zero."""
    largest = vectors.abs().amax(-1, keepdim=True)
    if (largest == 0).any():
        raise ValueError(f"{name} must not hold a zero direction")
    scaled = vectors / largest  # the square of a tiny or huge vector would under- or overflow
    return scaled / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)


def as_shape(value: Any, lengths: tuple[int, ...]) -> tuple[int, ...]:
    """Return positive integers, whose number must be one of `lengths`."""
    try:
        shape = tuple(operator.index(n) for n in value)
    except TypeError:
        shape = ()
    if len(shape) not in lengths or min(shape) < 1:
        raise ValueError(f"shape must be {' or '.join(map(str, lengths))} positive integers, not {value!r}")
    return shape
