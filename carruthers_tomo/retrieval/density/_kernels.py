"""Compiled evaluation of the basis along rays, and its adjoint.

Seen from Earth a ray sweeps a great circle, on which a harmonic of degree l is a trigonometric polynomial of the
parity of l. So the harmonics are needed at only L + 1 points of each ray, however many nodes it has.
Rays go through in blocks, side by side along the last axis, so that the inner loops are long enough to vectorise.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numba import njit, prange, uint64

from ...projector.jit import kernel

_LANES = 32
_FAST = {"nsz", "arcp", "contract", "reassoc", "nnan", "ninf"}
_helper = njit(fastmath=_FAST, error_model="numpy", _nrt=False)
_kernel = kernel(parallel=True, nogil=True, fastmath=_FAST, error_model="numpy")


@cache
def circle_samples(max_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Return (cos, sin) of the sample angles, and the map from (1, cos a, sin a, cos 2a, ...) to weights on the
    samples.

    The map's columns are the samples for even degrees, then those for odd ones.
    """
    count = max_degree + 1
    angle, term = np.pi * np.arange(count) / count, np.arange(2 * max_degree + 1)
    multiple = (term + 1) // 2
    values = np.where(term % 2 == 1, np.cos(multiple * angle[:, None]), np.sin(multiple * angle[:, None]))
    values[:, 0] = 1
    weights = np.hstack([np.linalg.pinv(values * (multiple % 2 == parity), rcond=1e-10) for parity in (0, 1)])
    return np.array([np.cos(angle), np.sin(angle)]), np.where(abs(weights) > 1e-13, weights, 0)


@_helper
def _start_harmonics(toward: Any, along: Any, circle: Any, first: int, work: Any) -> None:
    """Start the rows of `work`, each (sample, lane): x, y, z, the real and imaginary (x + iy)^m, two Legendre
    terms, Y.
    """
    for axis in range(3):
        for s in range(circle.shape[1]):
            for lane in range(_LANES):
                i = min(first + lane, len(toward) - 1)
                work[axis, s * _LANES + lane] = circle[0, s] * toward[i, axis] + circle[1, s] * along[i, axis]


@_helper
def _next_harmonic(n: int, m: int, recurrence: Any, work: Any) -> None:
    """Step `work` to degree n and order m, from (n - 1, m), or from order m - 1 when n is m."""
    x, y, z, cos, sin, now, before = work[0], work[1], work[2], work[3], work[4], work[5], work[6]
    a, b = recurrence[0, n, m], recurrence[1, n, m]
    if n > m:
        for k in range(len(x)):
            now[k], before[k] = a * z[k] * now[k] - b * before[k], now[k]
        return
    for k in range(len(x)):
        now[k], before[k] = a, 0.0
        cos[k], sin[k] = (cos[k] * x[k] - sin[k] * y[k], sin[k] * x[k] + cos[k] * y[k]) if m else (1.0, 0.0)


@_helper
def _index(n: int, m: int, degree: int) -> int:
    """Return a harmonic's place. Past `degree` there is one harmonic to a degree."""
    return n * n + n + m if n <= degree else degree * (degree + 1) + n


@_helper
def _multiply(left: Any, right: Any, out: Any) -> None:
    for k in range(len(out)):
        out[k] = left[k] * right[k]


@_helper
def _product(left: Any, right: Any, out: Any) -> None:
    """Take a matrix product that skips the zeros of `left`."""
    for i in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[i, k] = 0
        for j in range(left.shape[1]):
            factor = left[i, j]
            if factor != 0:
                for k in range(out.shape[1]):
                    out[i, k] += factor * right[j, k]


@_helper
def _node_terms(impact: float, t: Any, x: Any, cell: Any, splines: Any, trig: Any, intervals: int) -> None:
    """Set, for all of a ray's nodes at once, the knot interval, its four splines, and (1, cos a, sin a, cos
    2a, ...).
    """
    for n in range(len(t)):
        place = min(max(x[n], 0.0), intervals - 1e-12)
        cell[n] = int(place)
        f = place - int(place)
        splines[0, n], splines[3, n] = (1 - f) ** 3 / 6, f**3 / 6
        splines[1, n], splines[2, n] = (4 + f * f * (3 * f - 6)) / 6, (1 + 3 * f * (1 + f - f * f)) / 6
    for n in range(len(t)):
        inverse = 1 / math.sqrt(impact * impact + t[n] * t[n])
        trig[0, n], trig[1, n], trig[2, n] = 1.0, impact * inverse, t[n] * inverse
    for k in range(3, len(trig), 2):
        cos, sin, cos0, sin0, cos1, sin1 = trig[k], trig[k + 1], trig[k - 2], trig[k - 1], trig[1], trig[2]
        for n in range(len(t)):
            cos[n] = cos0[n] * cos1[n] - sin0[n] * sin1[n]
        for n in range(len(t)):
            sin[n] = sin0[n] * cos1[n] + cos0[n] * sin1[n]


@_helper
def _rows_block(first: int, rays: Any, weight: Any, model: Any, scratch: Any, out: Any) -> None:
    """Do `rows` for the block of rays that starts at `first`."""
    toward, along, impact, t, x = rays
    columns, refinement, recurrence, circle, to_samples, degree = model
    cell, splines, trig, work, of_ray, moments, fine, flat_fine, radial, total = scratch
    count, lanes = circle.shape[1], min(_LANES, len(t) - first)
    for lane in range(lanes):
        i = first + lane
        _node_terms(impact[i, 0], t[i], x[i], cell, splines, trig, len(of_ray) - 3)
        for n in range(t.shape[1]):
            w, j = weight[i, n], cell[n]
            w0, w1, w2, w3 = w * splines[0, n], w * splines[1, n], w * splines[2, n], w * splines[3, n]
            for k in range(len(trig)):
                term = trig[k, n]
                of_ray[j, k] += w0 * term
                of_ray[j + uint64(1), k] += w1 * term
                of_ray[j + uint64(2), k] += w2 * term
                of_ray[j + uint64(3), k] += w3 * term
        for j in range(len(of_ray)):
            for k in range(len(trig)):
                moments[j, k, lane], of_ray[j, k] = of_ray[j, k], 0.0
    for j in range(len(of_ray)):
        _product(to_samples, moments[j], fine[j])
    _product(refinement, flat_fine, radial)

    _start_harmonics(toward, along, circle, first, work)
    harmonic = work[7]
    for m in range(degree + 1):
        for n in range(m, degree + 1 if m else count):
            _next_harmonic(n, m, recurrence, work)
            for sine in range(2 if m else 1):
                _multiply(work[5], work[3 + sine], harmonic)
                for j in range(len(radial)):
                    column = columns[_index(n, -m if sine else m, degree), j]
                    if column >= 0:
                        for s in range(count):
                            here, there = uint64(s * _LANES), uint64((n % 2 * count + s) * _LANES)
                            for lane in range(uint64(len(total))):
                                total[lane] += radial[j, there + lane] * harmonic[here + lane]
                        for lane in range(lanes):
                            out[uint64(first + lane), uint64(column)], total[lane] = total[lane], 0.0


@_helper
def _values_block(first: int, rays: Any, table: Any, model: Any, scratch: Any, out: Any) -> None:
    """Do `values` for the block of rays that starts at `first`."""
    toward, along, impact, t, x = rays
    from_radial, recurrence, circle, from_samples, degree = model
    cell, splines, trig, work, of_ray, moments, fine, flat_fine, radial, _ = scratch
    count = circle.shape[1]
    _start_harmonics(toward, along, circle, first, work)
    harmonic = work[7]
    for m in range(degree + 1):
        for n in range(m, degree + 1 if m else count):
            _next_harmonic(n, m, recurrence, work)
            there = uint64(n % 2 * count * _LANES)
            for sine in range(2 if m else 1):
                _multiply(work[5], work[3 + sine], harmonic)
                for j in range(len(radial)):
                    c = table[_index(n, -m if sine else m, degree), j]
                    if c != 0:
                        for k in range(uint64(len(harmonic))):
                            radial[j, there + k] += c * harmonic[k]
    _product(from_radial, radial, flat_fine)
    for j in range(len(of_ray)):
        _product(from_samples, fine[j], moments[j])

    for lane in range(min(_LANES, len(t) - first)):
        i = first + lane
        _node_terms(impact[i, 0], t[i], x[i], cell, splines, trig, len(of_ray) - 3)
        for j in range(len(of_ray)):
            for k in range(len(trig)):
                of_ray[j, k] = moments[j, k, lane]
        for n in range(t.shape[1]):
            j = cell[n]
            v0 = v1 = v2 = v3 = 0.0
            for k in range(len(trig)):
                term = trig[k, n]
                v0, v1 = v0 + term * of_ray[j, k], v1 + term * of_ray[j + uint64(1), k]
                v2, v3 = v2 + term * of_ray[j + uint64(2), k], v3 + term * of_ray[j + uint64(3), k]
            out[i, n] = v0 * splines[0, n] + v1 * splines[1, n] + v2 * splines[2, n] + v3 * splines[3, n]


@njit
def _scratch(nodes: int, count: int, radial: int, splines: int) -> tuple[np.ndarray, ...]:
    """Return the working arrays of one block of rays."""
    fine = np.empty((splines, 2 * count, _LANES))
    return (
        np.empty(nodes, np.uint64),
        np.empty((4, nodes)),
        np.empty((2 * count - 1, nodes)),
        np.empty((8, count * _LANES)),
        np.zeros((splines, 2 * count - 1)),
        np.zeros((splines, 2 * count - 1, _LANES)),
        fine,
        fine.reshape(splines, 2 * count * _LANES),
        np.zeros((radial, 2 * count * _LANES)),
        np.zeros(_LANES),
    )


@_kernel
def rows(rays: tuple[np.ndarray, ...], weight: np.ndarray, model: tuple[Any, ...], out: np.ndarray) -> None:
    """Set out[ray, columns[harmonic, radial]] = the sum over nodes of weight times that function, where
    columns >= 0.
    """
    toward, along, impact, t, x = rays
    columns, refinement, recurrence, circle, to_samples, degree = model
    for block in prange(-(-len(t) // _LANES)):
        scratch = _scratch(t.shape[1], circle.shape[1], refinement.shape[0], refinement.shape[1])
        parts = columns, refinement, recurrence, circle, to_samples, degree
        _rows_block(np.int64(block) * _LANES, (toward, along, impact, t, x), weight, parts, scratch, out)


@_kernel
def values(rays: tuple[np.ndarray, ...], table: np.ndarray, model: tuple[Any, ...], out: np.ndarray) -> None:
    """Set out[ray, node] = the model with coefficients table[harmonic, radial], without its envelope."""
    toward, along, impact, t, x = rays
    from_radial, recurrence, circle, from_samples, degree = model
    for block in prange(-(-len(t) // _LANES)):
        scratch = _scratch(t.shape[1], circle.shape[1], from_radial.shape[1], from_radial.shape[0])
        parts = from_radial, recurrence, circle, from_samples, degree
        _values_block(np.int64(block) * _LANES, (toward, along, impact, t, x), table, parts, scratch, out)
