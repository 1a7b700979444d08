"""Which rays the models describe. Rays are unit vectors in GSE, and lengths are in Re."""

from __future__ import annotations

import numpy as np
from numba import njit

from ..physics.constants import INNER_RE, LIMB_RE, OUTER_RE
from ..projector.jit import kernel

Vector = tuple[float, float, float]


@njit(error_model="numpy")
def passes_within(start: Vector, ray: Vector, radius: float) -> bool:
    """Return whether the half-line comes within `radius` of the origin."""
    ahead = max(-(start[0] * ray[0] + start[1] * ray[1] + start[2] * ray[2]), 0.0)
    return start[0] ** 2 + start[1] ** 2 + start[2] ** 2 - ahead**2 < radius**2


@njit(error_model="numpy")
def crosses_shadow(start: Vector, ray: Vector, radius: float) -> bool:
    """Return whether the half-line enters the nightside cylinder, as far as the gas reaches."""
    dx = ray[0] if ray[0] != 0 else 1e-30
    terminator, tail = -start[0] / dx, (-OUTER_RE - start[0]) / dx
    first, last = max(min(terminator, tail), 0.0), max(terminator, tail)
    t = min(max(-(start[1] * ray[1] + start[2] * ray[2]) / (ray[1] ** 2 + ray[2] ** 2 + 1e-300), first), last)
    return first <= last and (start[1] + t * ray[1]) ** 2 + (start[2] + t * ray[2]) ** 2 < radius**2


@kernel()
def _passes_between(starts: np.ndarray, rays: np.ndarray, inner_re: float, outer_re: float) -> np.ndarray:
    """Return True where a ray enters the outer sphere, and misses the inner one and its shadow."""
    out = np.empty(len(rays), np.bool_)
    for k in range(len(rays)):
        start, ray = (starts[k, 0], starts[k, 1], starts[k, 2]), (rays[k, 0], rays[k, 1], rays[k, 2])
        blocked = passes_within(start, ray, inner_re) or crosses_shadow(start, ray, inner_re)
        out[k] = passes_within(start, ray, outer_re) and not blocked
    return out


def is_modelled(starts: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return for each of (n, 3) rays True where one sees gas, and neither the thick core nor its shadow."""
    return _passes_between(starts, rays, INNER_RE, OUTER_RE)


def is_limb(starts: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return for each of (n, 3) rays True where one sees the inner gas, and neither Earth's disc nor its shadow."""
    return _passes_between(starts, rays, LIMB_RE, INNER_RE)
