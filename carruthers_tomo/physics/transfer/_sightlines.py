"""The compiled twin of `sightlines._portable`. Each inner loop runs over a ray's nodes, so that it vectorises."""

from __future__ import annotations

from typing import Any

import numpy as np
from numba import njit, prange

from ...projector.jit import kernel

ORDERS = 7  # of the h_k in an emitted spectrum. More change the radiance by 0.005%, or 0.03% in the densest gas
RISE = np.sqrt(2 / np.arange(1, ORDERS + 1))  # h_(k+1) = RISE[k] x h_k - FALL[k] h_(k-1)
FALL = np.sqrt(np.arange(ORDERS) / np.arange(1, ORDERS + 1))
LEAST_DEPTH = -2.0  # keeps a wild trial density finite
_BLOCK = 16  # rays that share their scratch arrays
_FAST = {"nsz", "arcp", "contract"}
_helper = njit(fastmath=_FAST, error_model="numpy", _nrt=False)


@njit(inline="always", fastmath=_FAST)
def _exp(x: float) -> float:
    """Return exp(x), within 1e-11 for x up to 2. Unlike the library's, it vectorises."""
    y = max(x, -30.0) / 32
    square = y * y
    low, high = 1 + y + square * (1 / 2 + y / 6), 1 / 24 + y / 120 + square * (1 / 720 + y / 5040)
    value = low + square * square * high
    for _ in range(5):
        value *= value
    return value


@_helper
def _fill(values: Any, value: float) -> None:
    for n in range(len(values)):
        values[n] = value


@_helper
def _add_product(first: Any, second: Any, total: Any) -> None:
    for n in range(len(total)):
        total[n] += first[n] * second[n]


@_helper
def _scatter(light: Any, correlation: Any, phase: float, projection: Any, kept: Any, spectrum: Any) -> None:
    """Set `spectrum` to what is emitted of sunlight with these values in its groups."""
    _fill(kept, phase)
    for k in range(ORDERS):
        order = spectrum[k]
        _fill(order, 0.0)
        for group in range(len(light)):
            values, factor = light[group], projection[k, group]
            for n in range(len(order)):
                order[n] += factor * values[n]
        for n in range(len(order)):
            order[n] *= kept[n]
            kept[n] *= correlation[n]


@_helper
def _lose(velocity: float, span: float, centre: Any, depth: Any, work: Any, shares: Any) -> None:
    """Take one velocity's loss from a ray's shares."""
    inverse, offset, line, passed, before, now = work[0], work[1], work[2], work[3], work[4], work[5]
    for n in range(len(depth)):
        offset[n] = (velocity - centre[n]) * inverse[n]
    for n in range(len(depth)):
        line[n] = _exp(-offset[n] * offset[n]) * inverse[n]
    total = 0.0
    for n in range(len(depth)):
        own = depth[n] * line[n]
        passed[n] = total + own / 2
        total += own
    for n in range(len(depth)):
        passed[n] = _exp(-max(passed[n], LEAST_DEPTH))
    for n in range(len(depth)):
        before[n], now[n] = 0.0, span * line[n] * (passed[n] - 1)
    for k in range(ORDERS):
        share, rise, fall = shares[k], RISE[k], FALL[k]
        for n in range(len(depth)):
            share[n] += now[n]
            before[n] = rise * offset[n] * now[n] - fall * before[n]
        before, now = now, before


@_helper
def _shade(span: float, depth: Any, emitted: Any, work: Any, shading: Any) -> None:
    """Add to a ray's shading, at the velocity that `_lose` last had."""
    offset, line, passed, before, now, arriving = work[1], work[2], work[3], work[4], work[5], work[6]
    for n in range(len(depth)):
        now[n] = span * line[n] * passed[n] * depth[n]
    _fill(before, 0.0)
    _fill(arriving, 0.0)
    for k in range(ORDERS):
        amount, rise, fall = emitted[k], RISE[k], FALL[k]
        for n in range(len(depth)):
            arriving[n] += amount[n] * now[n]
            before[n] = rise * offset[n] * now[n] - fall * before[n]
        before, now = now, before
    total = 0.0
    for n in range(len(depth) - 1, -1, -1):
        shading[n] += line[n] * (total + arriving[n] / 2)
        total += arriving[n]


@_helper
def _one_ray(i: int, lines: Any, projection: Any, scratch: Any, out: Any) -> None:
    """Fill ray i of `out`."""
    centre, width, depth, correlation, sunward, glow, phase, velocity, span = lines
    work, lit, emitted, shares = scratch
    nodes, slopes = depth.shape[1], len(out) > 1
    for group in range(len(lit)):
        light, tau = lit[group], sunward[i, group]
        for n in range(nodes):
            light[n] = _exp(-tau[n])
    _scatter(lit, correlation[i], phase[i], projection, work[0], emitted)
    for k in range(glow.shape[1]):
        order, diffuse = emitted[2 * k], glow[i, k]
        for n in range(nodes):
            order[n] += diffuse[n]
    for n in range(nodes):
        work[0, n] = 1 / width[i, n]
    for k in range(ORDERS):
        _fill(shares[k], 0.0 if k else 1.0)
    for part in range(len(out)):
        _fill(out[part, i], 0.0)
    for group in range(velocity.shape[1]):
        _lose(velocity[i, group], span[i, group], centre[i], depth[i], work, shares)
        if slopes:
            _shade(span[i, group], depth[i], emitted, work, out[3, i])
    for k in range(ORDERS):
        _add_product(emitted[k], shares[k], out[0, i])
    if not slopes:
        return
    for k in range(glow.shape[1]):
        _add_product(glow[i, k], shares[2 * k], out[1, i])
    for group in range(len(lit)):
        light, tau = lit[group], sunward[i, group]
        for n in range(nodes):
            light[n] *= -tau[n]
    _scatter(lit, correlation[i], phase[i], projection, work[0], emitted)
    for k in range(ORDERS):
        _add_product(emitted[k], shares[k], out[2, i])


@kernel(parallel=True, nogil=True, fastmath=_FAST, error_model="numpy")
def along_rays(
    centre: Any,
    width: Any,
    depth: Any,
    correlation: Any,
    sunward: Any,
    glow: Any,
    phase: Any,
    velocity: Any,
    span: Any,
    projection: Any,
    out: Any,
) -> None:
    """Fill `out` from the fields of `Sightlines`, with the first of `Seen`, or with all."""
    rays, nodes = depth.shape
    for block in prange(-(-rays // _BLOCK)):
        work, lit = np.empty((7, nodes)), np.empty((sunward.shape[1], nodes))
        scratch = work, lit, np.empty((ORDERS, nodes)), np.empty((ORDERS, nodes))
        lines = centre, width, depth, correlation, sunward, glow, phase, velocity, span
        for i in range(block * _BLOCK, min((block + 1) * _BLOCK, rays)):
            _one_ray(i, lines, projection, scratch, out)
