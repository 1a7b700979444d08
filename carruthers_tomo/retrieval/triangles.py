"""Cholesky factors and their inverses on the CPU, in place.

With AVX-512, OpenBLAS's own routines take nearly twice as long: they solve triangles far more slowly than they multiply
them. So LAPACK does only small blocks on the diagonal here, and products do the rest. All matrices are by columns.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
from numba.extending import get_cython_function_address
from scipy.linalg import lapack

_BLOCK = 96


@cache
def _routine(name: str) -> Any:
    return ctypes.CFUNCTYPE(None)(get_cython_function_address("scipy.linalg.cython_blas", name))


def _blas(name: str, options: bytes, *arguments: int | float | np.ndarray) -> None:
    """Call a BLAS routine on parts of larger matrices, which SciPy's Python wrappers would copy."""
    pointers: list[Any] = [bytes([letter]) for letter in options]
    for each in arguments:
        if not isinstance(each, np.ndarray):
            pointers.append(ctypes.byref(ctypes.c_double(each) if isinstance(each, float) else ctypes.c_int(each)))
            continue
        if each.dtype != np.float64 or each.strides[0] != each.itemsize:
            raise ValueError("BLAS needs a float64 matrix that is stored by columns")
        stride = max(each.strides[1] // each.itemsize, len(each))  # that of a single column is arbitrary
        pointers += [ctypes.c_void_p(each.ctypes.data), ctypes.byref(ctypes.c_int(stride))]
    _routine(name)(*pointers)


def factorise(matrix: np.ndarray) -> bool:
    """Turn a matrix into the lower triangle L with L L' the matrix, and return whether it was positive definite.

    Only its lower triangle is read.
    """
    for start in range(0, len(matrix), _BLOCK):
        block, rest = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
        corner, failed = lapack.dpotrf(matrix[block, block], lower=True)
        if failed or not np.isfinite(corner.diagonal()).all():
            return False
        matrix[block, block], matrix[block, rest] = corner, 0
        if (below := matrix[rest, block]).size:
            _blas("dtrmm", b"RLTN", *below.shape, 1.0, lapack.dtrtri(corner, lower=True)[0], below)
            _blas("dsyrk", b"LN", *below.shape, -1.0, below, 1.0, matrix[rest, rest])
    return True


def invert(lower: np.ndarray) -> None:
    """Turn a lower triangle into its inverse."""
    if len(lower) <= _BLOCK:
        lower[:] = lapack.dtrtri(lower, lower=True)[0]
        return
    half = len(lower) // 32 * 16
    first, below, last = lower[:half, :half], lower[half:, :half], lower[half:, half:]
    invert(first)
    invert(last)
    _blas("dtrmm", b"RLNN", *below.shape, -1.0, first, below)
    _blas("dtrmm", b"LLNN", *below.shape, 1.0, last, below)
