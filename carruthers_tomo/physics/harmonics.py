"""Real spherical harmonics about +Z with a mean square of 1 and no Condon-Shortley sign. Order < 0 is a sine."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
from torch import Tensor


def harmonic_index(degree: int, order: int) -> int:
    """Return the place of a degree and order among the harmonics."""
    return degree * (degree + 1) + order


@cache
def recurrence(max_degree: int) -> np.ndarray:
    """Return (a, b)[l, m] of P_lm = a z P_(l-1)m - b P_(l-2)m, with P_mm = a[m, m].

    The factor sin^m is left out of P.
    """
    table = np.zeros((2, max_degree + 1, max_degree + 1))
    for m in range(max_degree + 1):
        table[0, m, m] = 1 if m == 0 else table[0, m - 1, m - 1] * np.sqrt((2 * m + 1) / (2 * m) * (1 + (m == 1)))
        for n in range(m + 1, max_degree + 1):
            table[0, n, m] = np.sqrt((4 * n * n - 1) / (n * n - m * m))
            table[1, n, m] = table[0, n, m] / table[0, n - 1, m] if n > m + 1 else 0
    return table


def harmonics(directions: Tensor, max_degree: int, zonal: int = 0) -> Tensor:
    """Return (harmonic, ...) at unit vectors (..., 3), followed by order 0 alone of `zonal` further degrees.

    SciPy's harmonics are complex, and run on the CPU only.
    """
    a, b = recurrence(max_degree + zonal).tolist()
    x, y, z = (part.contiguous() for part in directions.unbind(-1))
    values = [z] * ((max_degree + 1) ** 2 + zonal)
    cos, sin = torch.ones_like(z), torch.zeros_like(z)
    for m in range(max_degree + 1):
        before: Tensor | float = 0.0
        legendre: Tensor | float = a[m][m]
        for n in range(m, max_degree + 1 + (0 if m else zonal)):
            if n > m:
                before, legendre = legendre, a[n][m] * legendre * z - b[n][m] * before
            values[harmonic_index(n, m) if n <= max_degree else n - max_degree - zonal - 1] = legendre * cos
            if m:
                values[harmonic_index(n, -m)] = legendre * sin
        if m < max_degree:
            cos, sin = cos * x - sin * y, sin * x + cos * y
    return torch.stack(values)
