"""Argument checks shared by grids, geometries and the operator."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, masked: float = math.nan) -> Tensor:
    """A tensor as it is, or a copy of anything array-like, in either byte order and with `masked` where it is so."""
    if isinstance(value, Tensor):
        return value
    array = np.ma.asarray(value if isinstance(value, list | tuple) else np.asanyarray(value))
    plain = np.where(array.mask, masked, array.data) if np.ma.is_masked(array) else array.data
    return torch.from_numpy(np.array(plain, plain.dtype.newbyteorder("=")))


def as_float64(name: str, value: Any) -> Tensor:
    """A finite float64 CPU copy of anything array-like, tuples of scalar tensors included."""
    try:
        if isinstance(value, Tensor):
            tensor = value.detach().to("cpu", torch.float64, copy=True)
        elif isinstance(value, list | tuple) and any(isinstance(item, Tensor) for item in value):
            tensor = torch.stack([as_float64(name, item) for item in value])
        else:
            tensor = as_tensor(np.ma.asarray(value, np.float64))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must be an array of finite numbers: {error}") from None
    if not np.isfinite(tensor.numpy()).all():
        raise ValueError(f"{name} must be finite, but holds NaN, infinity or a masked value")
    return tensor


def as_vector(name: str, value: Any, length: int) -> Tensor:
    vector = as_float64(name, value)
    if vector.shape != (length,):
        raise ValueError(f"{name} must hold {length} numbers, but has shape {tuple(vector.shape)}")
    return vector


def as_unit(name: str, vectors: Tensor) -> Tensor:
    largest = vectors.abs().amax(-1, keepdim=True)
    if (largest == 0).any():
        raise ValueError(f"{name} must not hold a zero direction")
    scaled = vectors / largest  # the square of a tiny or huge vector would under- or overflow
    return scaled / torch.linalg.vector_norm(scaled, dim=-1, keepdim=True)


def as_shape(value: Any, lengths: tuple[int, ...]) -> tuple[int, ...]:
    try:
        shape = tuple(operator.index(n) for n in value)
    except TypeError:
        shape = ()
    if len(shape) not in lengths or min(shape) < 1:
        raise ValueError(f"shape must be {' or '.join(map(str, lengths))} positive integers, not {value!r}")
    return shape
