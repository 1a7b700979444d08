"""The compiled tracer.

A ray is measured from its closest approach to the origin, p, which keeps precision for distant starts. Along it,
radius and elevation each turn at most once and azimuth never does. So the boundaries that it crosses follow, already
in order, from the cells of its ends and turning points, and three such lists merge without a sort. Every loop has a
length fixed beforehand, and every crossing is clamped between its neighbours: no ray can fail to end.

Angles are compared through "keys", cheap monotonic stand-ins that keep their precision at the poles.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from numba import njit, prange, uint64

from .jit import kernel

OUTSIDE = -(2**40)  # added to a voxel number, it marks a segment outside a wedge
FACE = 1e-14  # a ray this near a wedge's face, in radians, is inside
SLIVER = 2e-15  # a segment this short, for its distance from the origin, is rounding
ON_AXIS = 1e-15  # a ray that misses the origin by this fraction of its start's distance hits it
_TINY = 1e-300
KEY, COS, SIN = 0, 1, 2  # rows of an angle table
_FAST = {"nsz", "arcp", "contract", "nnan"}

_inline = njit(inline="always", error_model="numpy", fastmath=_FAST)


@_inline
def _elevation_key(x: float, y: float, z: float) -> float:
    return -z / (abs(z) + math.sqrt(x * x + y * y) + _TINY)


@_inline
def _azimuth_key(x: float, y: float, origin: float) -> float:
    """Return an azimuth's key: four to a turn, within [0, 4) from `origin`."""
    key = y / (abs(x) + abs(y) + _TINY)
    key = (2.0 - key if x < 0 else key) - origin
    return key + 4.0 if key < 0 else key


@_inline
def _below(table: np.ndarray, count: int, value: float) -> int:
    """Return how many of the table's first `count` keys are at most `value`."""
    base = 0
    while count > 1:
        half = count >> 1
        base += half * (table[0, uint64(base + half - 1)] <= value)
        count -= half
    return base + (table[0, uint64(base)] <= value)


@njit(error_model="numpy", fastmath=_FAST, _nrt=False)
def _walk(
    ray: tuple[float, ...], grid: tuple[Any, ...], fill: bool, scratch: tuple[Any, ...], out: tuple[Any, ...], at: int
) -> int:
    """Write one ray's segments from index `at`, and return the next index. Without `fill`, only bound their count."""
    sx, sy, sz, dx, dy, dz = ray
    spheres, cones, planes, cone_voxel, plane_voxel, turn, origin, shell_stride = grid
    times, voxels = scratch
    out_voxel, out_length, out_entry = out
    n_spheres, n_cones = spheres.shape[1], cones.shape[1]

    norm = math.sqrt(dx * dx + dy * dy + dz * dz)
    dx, dy, dz = dx / norm, dy / norm, dz / norm
    start = sx * dx + sy * dy + sz * dz
    px, py, pz = sx - start * dx, sy - start * dy, sz - start * dz
    left = px * dx + py * dy + pz * dz
    px, py, pz = px - left * dx, py - left * dy, pz - left * dz
    b2 = px * px + py * py + pz * pz
    if b2 <= (ON_AXIS * start) ** 2:
        px = py = pz = b2 = 0.0
    if b2 >= spheres[0, n_spheres - 1]:
        return at
    b = math.sqrt(b2)
    reach = math.sqrt(spheres[0, n_spheres - 1] - b2)
    hollow = b2 < spheres[0, 0]
    hole = math.sqrt(spheres[0, 0] - b2) if hollow else 0.0
    lowest = max(_below(spheres, n_spheres, b2) - 1, 0)

    spin = px * dy - py * dx
    flat2 = dx * dx + dy * dy
    u = pz / b if b > 0 else 0.0
    tilt2, pole2 = u * u + dz * dz, (spin * spin / b2 if b > 0 else flat2)
    t_turn = dz * b2 / pz if pz != 0 else 2 * reach

    for span in range(2 if hollow else 1):
        ta = max(start, hole if span else -reach)
        tb = -hole if hollow and not span else reach
        if ta >= tb:
            continue

        # Spheres: inward to the lowest shell, then outward.
        top = n_spheres - 2
        first = top if ta == -reach else min(max(_below(spheres, n_spheres, b2 + ta * ta) - 1, lowest), top)
        inward = first - lowest if ta < 0 else 0
        outward = top - (first - inward) if tb > 0 else 0
        total = inward + outward + 1
        if fill:
            for k in range(inward):
                times[0, uint64(k)] = max(-math.sqrt(spheres[0, uint64(first - k)] - b2), ta)
                voxels[0, uint64(k)] = (first - k) * shell_stride
            shell = first - inward
            for k in range(outward):
                times[0, uint64(inward + k)] = max(math.sqrt(spheres[0, uint64(shell + k + 1)] - b2), ta)
                voxels[0, uint64(inward + k)] = (shell + k) * shell_stride
            times[0, inward + outward], voxels[0, inward + outward] = tb, (shell + outward) * shell_stride

        # Cones: one or two monotonic pieces. `cell` counts the cones at or above the point.
        t0 = ta if b > 0 or ta != 0 else tb
        cell = _below(cones, n_cones, _elevation_key(px + t0 * dx, py + t0 * dy, pz + t0 * dz))
        n, t0 = 0, ta
        for piece in range(0 if ta < t_turn < tb else 1, 2):
            t1 = tb if piece else t_turn
            end = _below(cones, n_cones, _elevation_key(px + t1 * dx, py + t1 * dy, pz + t1 * dz))
            step, count = (1 if end > cell else -1), abs(end - cell)
            if fill:
                for k in range(count):
                    j = uint64(cell + step * k - (step < 0))
                    c, s = cones[COS, j], cones[SIN, j]
                    root = step * math.sqrt(max(tilt2 * s * s - pole2 * c * c, 0.0))
                    t0 = min(max(b * (dz * c + u * root) / (abs(u * c - dz * root) + 1e-150), t0), t1)
                    times[1, uint64(n + k)], voxels[1, uint64(n + k)] = t0, cone_voxel[uint64(cell + step * k)]
            n, cell, t0 = n + count, end, t1
        total += n
        if fill:
            times[1, n], voxels[1, n] = tb, cone_voxel[cell]

        # Half-planes: less than half a turn, one way. The table repeats for three turns, so the seam is not special.
        if flat2 < 1e-40 or turn == 1:
            cell = end = turn + _below(planes, turn, _azimuth_key(px, py, origin)) - 1
            t_axis = offset = 0.0
        else:
            t_axis, offset = -(px * dx + py * dy) / flat2, spin / flat2
            before, after = ta - t_axis, tb - t_axis
            if offset == 0:
                before, after = (1.0 if before >= 0 else -1.0), (1.0 if after > 0 else -1.0)
            key0 = _azimuth_key(offset * dy + before * dx, before * dy - offset * dx, origin)
            key1 = _azimuth_key(offset * dy + after * dx, after * dy - offset * dx, origin)
            cell, end = turn + _below(planes, turn, key0) - 1, turn + _below(planes, turn, key1) - 1
            swept = key1 - key0 if spin >= 0 else key0 - key1
            if -1 <= swept < 0 or swept > 3:  # rounding put the end behind the start
                end = cell
            elif swept < 0:
                end += turn if spin >= 0 else -turn
        step, n = (1 if end > cell else -1), abs(end - cell)
        total += n
        if not fill:
            at += total
            continue
        t0, offset = ta, abs(offset)
        for k in range(n):
            j = uint64(cell + step * k + (step > 0))
            c, s = planes[COS, j], planes[SIN, j]
            t0 = min(max(t_axis + offset * (dx * c + dy * s) / (abs(dx * s - dy * c) + 1e-150), t0), tb)
            times[2, uint64(k)], voxels[2, uint64(k)] = t0, plane_voxel[uint64(cell + step * k)]
        times[2, n], voxels[2, n] = tb, plane_voxel[end]

        # Merge. Each list ends with tb, so a list that runs past its end does so on the last step.
        i0 = i1 = i2 = uint64(0)
        t0 = ta
        for _ in range(total):
            ts, tc, tp = times[0, i0], times[1, i1], times[2, i2]
            t1 = min(ts, min(tc, tp))
            voxel = voxels[0, i0] + voxels[1, i1] + voxels[2, i2]
            out_voxel[uint64(at)], out_length[uint64(at)] = voxel, t1 - t0
            if len(out_entry):
                out_entry[uint64(at)] = t0
            at += (voxel >= 0) & (t1 - t0 > SLIVER * (abs(t1) + b))
            if t1 >= tb:
                break
            i0 += uint64((ts <= tc) & (ts <= tp))
            i1 += uint64((tc <= ts) & (tc <= tp))
            i2 += uint64((tp <= ts) & (tp <= tc))
            t0 = t1
    return at


@_inline
def _ray(starts: np.ndarray, rays: np.ndarray, index: int) -> tuple[float, ...]:
    i, j = min(index, len(starts) - 1), min(index, len(rays) - 1)
    return starts[i, 0], starts[i, 1], starts[i, 2], rays[j, 0], rays[j, 1], rays[j, 2]


@kernel(parallel=True, nogil=True)
def walk(
    starts: np.ndarray,
    rays: np.ndarray,
    tables: tuple[np.ndarray, ...],
    constants: tuple[int, float, int],
    parts: np.ndarray,
    fill: bool,
    offsets: np.ndarray,
    out: tuple[np.ndarray, ...],
) -> None:
    """Trace rays [parts[k], parts[k + 1]) on thread k.

    Without `fill`, offsets[i + 1] becomes a bound on ray i's segments. With it, `offsets` comes in as the running sum
    of those bounds and leaves as that of the true counts, with the segments packed into `out`.
    """
    spheres, cones, planes, cone_voxel, plane_voxel = tables
    turn, origin, shell_stride = constants
    voxel, length, entry = out
    longest = 2 * max(spheres.shape[1], cones.shape[1], turn) + 2
    begins = offsets[parts]
    for part in prange(len(parts) - 1):
        scratch = np.empty((3, longest)), np.empty((3, longest), np.int64)
        grid = spheres, cones, planes, cone_voxel, plane_voxel, turn, origin, shell_stride
        at = begins[part]
        for i in range(parts[part], parts[part + 1]):
            at = _walk(_ray(starts, rays, i), grid, fill, scratch, (voxel, length, entry), at if fill else 0)
            offsets[i + 1] = at
    if fill:  # close the gaps that ties and wedges left between the threads' shares
        for part in range(1, len(parts) - 1):
            first, last = parts[part], parts[part + 1]
            to, source = offsets[first], begins[part]
            if last > first and to < source:
                count = offsets[last] - source
                _shift(voxel, to, source, count)
                _shift(length, to, source, count)
                _shift(entry, to, source, count if len(entry) else 0)
                for i in range(first, last):
                    offsets[i + 1] -= source - to


@njit(_nrt=False)
def _shift(array: np.ndarray, to: int, source: int, count: int) -> None:
    for k in range(count):
        array[uint64(to + k)] = array[uint64(source + k)]
