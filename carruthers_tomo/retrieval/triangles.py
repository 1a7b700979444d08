"""Cholesky factors and their inverses on the CPU, in place.

With AVX-512, OpenBLAS's own routines take nearly twice as long: they solve triangles far more slowly than they multiply
them. So LAPACK does only small blocks on the diagonal here, and products do the rest. All matrices are by columns.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .algebra import call_blas

_BLOCK = 96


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
            call_blas("dtrmm", b"RLTN", *below.shape, 1.0, lapack.dtrtri(corner, lower=True)[0], below)
            call_blas("dsyrk", b"LN", *below.shape, -1.0, below, 1.0, matrix[rest, rest])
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
    call_blas("dtrmm", b"RLNN", *below.shape, -1.0, first, below)
    call_blas("dtrmm", b"LLNN", *below.shape, 1.0, last, below)
