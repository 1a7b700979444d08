"""Products of large matrices, each by the quickest library.

On one thread NumPy's BLAS is up to half again as fast as torch's, and SciPy's can skip the zeros of a triangle. Torch
serves a card, and several threads. BLAS stores by columns, so it is given each upper triangle as a lower one.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
import torch
from numba.extending import get_cython_function_address
from scipy.linalg import blas, lapack
from torch import Tensor

_PANEL = 192  # columns that torch multiplies at a time, so that only the upper triangle is computed


@cache
def _routine(name: str) -> Any:
    return ctypes.CFUNCTYPE(None)(get_cython_function_address("scipy.linalg.cython_blas", name))


def _call_blas(name: str, options: bytes, *arguments: int | float | np.ndarray) -> None:
    """Call a BLAS routine on parts of larger matrices, which SciPy's Python wrappers would copy."""
    pointers: list[Any] = [bytes([letter]) for letter in options]
    for each in arguments:
        if not isinstance(each, np.ndarray):
            pointers.append(ctypes.byref(ctypes.c_double(each) if isinstance(each, float) else ctypes.c_int(each)))
            continue
        stride = each.strides[1] // each.itemsize if each.shape[1] > 1 else len(each)
        if each.dtype != np.float64 or (len(each) > 1 and each.strides[0] != each.itemsize) or stride < len(each):
            raise ValueError("BLAS needs a float64 matrix that is stored by columns")
        pointers += [ctypes.c_void_p(each.ctypes.data), ctypes.byref(ctypes.c_int(stride))]
    _routine(name)(*pointers)


def _on_one_thread(matrix: Tensor) -> bool:
    return matrix.is_cpu and torch.get_num_threads() == 1


def product(first: Tensor, second: Tensor) -> Tensor:
    """Return `first @ second`. That of a matrix and its own transpose takes half the work."""
    return torch.from_numpy(first.numpy() @ second.numpy()) if _on_one_thread(first) else first @ second


def single_product(first: Tensor, second: Tensor) -> Tensor:
    """Return `first @ second` in single precision, which takes half the time."""
    return product(first.float(), second.float())


def times_upper(rows: Tensor, upper: Tensor) -> Tensor:
    """Return `rows @ upper` on the CPU in single precision, for an upper triangle."""
    if not rows.numel():
        return rows.float()
    return torch.from_numpy(blas.strmm(1.0, upper.numpy().T, rows.float().numpy().T, lower=True).T)


def upper_times(upper: Tensor, columns: Tensor) -> Tensor:
    """Return `upper @ columns` on the CPU in double precision, for an upper triangle."""
    return torch.from_numpy(blas.dtrmm(1.0, upper.numpy().T, columns.numpy(), lower=True, trans_a=True))


def add_gram(total: Tensor, rows: Tensor, sign: int = 1) -> None:
    """Add `rows.T @ rows` to the upper triangle of `total`."""
    if _on_one_thread(total) and total.stride(1) == 1 and rows.numel():
        columns = (rows if rows.stride(1) == 1 and rows.stride(0) else rows.contiguous()).double().numpy().T
        _call_blas("dsyrk", b"LN", *columns.shape, float(sign), columns, 1.0, total.numpy().T)
        return
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, start:].addmm_(rows[:, start:stop].T, rows[:, start:], alpha=sign)


def cholesky_root(upper: Tensor) -> Tensor:
    """Return the upper triangle R, with R' R the symmetric matrix that has this upper triangle. That may be lost."""
    if not _on_one_thread(upper):
        return torch.linalg.cholesky(upper.mT).mT
    lower, failed = lapack.dpotrf(upper.numpy().T, lower=True, overwrite_a=True)
    if failed or not np.isfinite(lower[-1, -1]):
        raise torch.linalg.LinAlgError("the matrix is not positive definite")
    return torch.from_numpy(lower.T)


def mirrored(upper: Tensor) -> Tensor:
    """Return the symmetric matrix that has this upper triangle."""
    return upper.triu().add_(upper.triu(1).T)
