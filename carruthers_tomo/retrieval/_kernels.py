"""Compiled evaluation of the basis along rays, and its adjoint.

Seen from Earth a ray sweeps a great circle, on which a harmonic of degree l is a trigonometric polynomial of the
parity of l. So the harmonics are needed at only L + 1 points of each ray, however many nodes it has.
"""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import numpy as np
from numba import njit, prange, uint64

_FAST = {"nsz", "arcp", "contract", "reassoc", "nnan", "ninf"}
_helper = njit(fastmath=_FAST, error_model="numpy", _nrt=False)
_kernel = njit(parallel=True, cache=True, nogil=True, fastmath=_FAST, error_model="numpy")


@cache
def circle_samples(max_degree: int) -> tuple[np.ndarray, np.ndarray]:
    """(cos, sin) of the sample angles, and the map from (1, cos a, sin a, cos 2a, ...) to weights on the samples.

    The map's columns are the samples for even degrees, then those for odd ones.
    """
    count = max_degree + 1
    angle, term = np.pi * np.arange(count) / count, np.arange(2 * max_degree + 1)
    multiple = (term + 1) // 2
    values = np.where(term % 2 == 1, np.cos(multiple * angle[:, None]), np.sin(multiple * angle[:, None]))
    values[:, 0] = 1
    weights = np.hstack([np.linalg.pinv(values * (multiple % 2 == parity), rcond=1e-10) for parity in (0, 1)])
    return np.array([np.cos(angle), np.sin(angle)]), np.ascontiguousarray(weights)


@_helper
def _sample_harmonics(toward: Any, along: Any, circle: Any, recurrence: Any, work: Any, out: Any) -> None:
    count = circle.shape[1]
    for s in range(count):
        for axis in range(3):
            work[axis, s] = circle[0, s] * toward[axis] + circle[1, s] * along[axis]
        work[3, s], work[4, s] = 1.0, 0.0
    for m in range(count):
        for s in range(count):
            work[5, s], work[6, s] = recurrence[0, m, m], 0.0
        for n in range(m, count):
            a, b, plus, minus = recurrence[0, n, m], recurrence[1, n, m], uint64(n * n + n + m), uint64(n * n + n - m)
            for s in range(count):
                value = work[5, s]
                if n > m:
                    work[6, s], value = value, a * work[2, s] * value - b * work[6, s]
                    work[5, s] = value
                out[minus, s] = value * work[4, s]
                out[plus, s] = value * work[3, s]
        for s in range(count):
            cos, sin = work[3, s], work[4, s]
            work[3, s], work[4, s] = cos * work[0, s] - sin * work[1, s], sin * work[0, s] + cos * work[1, s]


@_helper
def _node_terms(impact: float, t: Any, x: Any, cell: Any, splines: Any, trig: Any, intervals: int) -> None:
    """For all of a ray's nodes at once: the knot interval, its four splines, and (1, cos a, sin a, cos 2a, ...)."""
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


@njit(inline="always")
def _scratch(nodes: int, count: int, refinement: np.ndarray) -> tuple[np.ndarray, ...]:
    radial, splines = refinement.shape
    return (
        np.empty(nodes, np.uint64),
        np.empty((4, nodes)),
        np.empty((2 * count - 1, nodes)),
        np.empty((7, count)),
        np.empty((count * count, count)),
        np.empty((splines, 2 * count - 1)),
        np.empty((splines, 2 * count)),
        np.empty((radial, 2 * count)),
    )


@_kernel
def rows(rays: tuple[np.ndarray, ...], weight: np.ndarray, model: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    """out[ray, p] = sum over nodes of weight times basis function p. `model` may list just a trailing run of them."""
    toward, along, impact, t, x = rays
    layout, refinement, recurrence, circle, to_samples = model
    count, blocks = circle.shape[1], (len(t) + 31) // 32
    for block in prange(blocks):
        cell, splines, trig, work, harmonic, moments, fine, radial = _scratch(t.shape[1], count, refinement)
        for i in range(block, len(t), blocks):
            _sample_harmonics(toward[i], along[i], circle, recurrence, work, harmonic)
            _node_terms(impact[i, 0], t[i], x[i], cell, splines, trig, len(moments) - 3)
            moments.fill(0)
            for n in range(t.shape[1]):
                w, j = weight[i, n], cell[n]
                if w != 0:
                    w0, w1, w2, w3 = w * splines[0, n], w * splines[1, n], w * splines[2, n], w * splines[3, n]
                    for k in range(len(trig)):
                        term = trig[k, n]
                        moments[j, k] += w0 * term
                        moments[j + uint64(1), k] += w1 * term
                        moments[j + uint64(2), k] += w2 * term
                        moments[j + uint64(3), k] += w3 * term
            _product(moments, to_samples, fine)
            _product(refinement, fine, radial)
            for p in range(layout.shape[1]):
                first, h, j = uint64(layout[0, p] % 2 * count), uint64(layout[1, p]), uint64(layout[3, p])
                total = 0.0
                for s in range(count):
                    total += radial[j, first + uint64(s)] * harmonic[h, s]
                out[i, p] = total


@_kernel
def values(rays: tuple[np.ndarray, ...], c: np.ndarray, model: tuple[np.ndarray, ...], out: np.ndarray) -> None:
    """out[ray, node] = the model with coefficients c, without its envelope."""
    toward, along, impact, t, x = rays
    layout, refinement, recurrence, circle, to_samples = model
    count, blocks = circle.shape[1], (len(t) + 31) // 32
    from_radial, from_samples = np.ascontiguousarray(refinement.T), np.ascontiguousarray(to_samples.T)
    for block in prange(blocks):
        cell, splines, trig, work, harmonic, moments, fine, radial = _scratch(t.shape[1], count, refinement)
        for i in range(block, len(t), blocks):
            _sample_harmonics(toward[i], along[i], circle, recurrence, work, harmonic)
            _node_terms(impact[i, 0], t[i], x[i], cell, splines, trig, len(moments) - 3)
            radial.fill(0)
            for p in range(layout.shape[1]):
                first, h, j = uint64(layout[0, p] % 2 * count), uint64(layout[1, p]), uint64(layout[3, p])
                weight = c[p]
                for s in range(count):
                    radial[j, first + uint64(s)] += weight * harmonic[h, s]
            _product(from_radial, radial, fine)
            _product(fine, from_samples, moments)
            for n in range(t.shape[1]):
                j, total = cell[n], 0.0
                w0, w1, w2, w3 = splines[0, n], splines[1, n], splines[2, n], splines[3, n]
                for k in range(len(trig)):
                    near = w0 * moments[j, k] + w1 * moments[j + uint64(1), k]
                    total += trig[k, n] * (near + w2 * moments[j + uint64(2), k] + w3 * moments[j + uint64(3), k])
                out[i, n] = total


@_helper
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """A small matrix product that skips the zeros of `left`."""
    for i in range(out.shape[0]):
        for k in range(out.shape[1]):
            out[i, k] = 0
        for j in range(left.shape[1]):
            factor = left[i, j]
            if factor != 0:
                for k in range(out.shape[1]):
                    out[i, k] += factor * right[j, k]
