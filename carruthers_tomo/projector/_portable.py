"""The back end for any torch device.

It finds every candidate crossing, sorts them, and looks up the voxel at the middle of each interval. A spurious
candidate only splits a segment, and the halves are joined again, so no case needs special care.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ._segments import Segments, cos_sin, is_whole_turn
from ._walk import FACE, ON_AXIS, SLIVER
from .devices import in_halves
from .grid import SphericalGrid

_BYTES_PER_TERM = 16  # of scratch, for each segment and object


class TorchBackend:
    """Traces and projects with torch alone, on any device."""

    bytes_per_slot = 128  # about sixteen float64 arrays are alive at once
    joins_chunks = True

    def __init__(self, grid: SphericalGrid, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self.device = dtype, device
        self._radii2, self._e_b = (grid.r_b**2).to(device), grid.e_b.to(device)
        self._azimuth0, self._a_b = float(grid.a_b[0]), (grid.a_b - grid.a_b[0]).to(device)
        self._whole_turn = is_whole_turn(grid)
        self._cones = [torch.from_numpy(part).to(device) for part in cos_sin(grid.e_b)]
        self._planes = [torch.from_numpy(part).to(device) for part in cos_sin(grid.a_b)]
        self._width = 2 * len(grid.r_b) + 2 * len(grid.e_b) + len(grid.a_b) + 3

    def slots(self, starts: Tensor, rays: Tensor, count: int) -> np.ndarray:
        return np.arange(count + 1) * self._width

    def trace(self, starts: Tensor, rays: Tensor, slots: np.ndarray, entries: bool = False) -> Segments:
        starts, rays = (part.expand(len(slots) - 1, 3) for part in (starts, rays))
        return Segments.joined(list(in_halves(lambda part: self._trace(starts[part], rays[part], entries), len(rays))))

    def _trace(self, starts: Tensor, rays: Tensor, entries: bool) -> Segments:
        """Return some rays' segments, from their sorted crossings of the grid's surfaces."""
        starts, rays = starts.to(self.device), rays.to(self.device)
        d = rays / torch.linalg.vector_norm(rays, dim=1, keepdim=True)
        start = (starts * d).sum(1, keepdim=True)
        p = starts - start * d
        p = p - (p * d).sum(1, keepdim=True) * d
        p = p * (torch.linalg.vector_norm(p, dim=1, keepdim=True) > ON_AXIS * start.abs())
        b2 = (p * p).sum(1, keepdim=True)

        reach = (self._radii2[-1] - b2).clamp_min(0).sqrt()
        t = self._crossings(p, d, b2).nan_to_num_(0.0).clamp_(torch.maximum(start, -reach), reach).sort(1).values
        entry, length = t[:, :-1], t.diff(dim=1)
        voxel = self._voxel_at(p, d, b2, entry + length / 2)
        real = (voxel >= 0) & (length > SLIVER * (t[:, 1:].abs() + b2.sqrt()))

        row = real.nonzero()[:, 0]
        voxel, entry, exit_ = voxel[real], entry[real], t[:, 1:][real]
        opens = torch.ones_like(row, dtype=torch.bool)
        apart = entry[1:] - exit_[:-1] > 100 * SLIVER * reach[row[1:], 0]
        opens[1:] = (row[1:] != row[:-1]) | (voxel[1:] != voxel[:-1]) | apart
        entry, exit_ = entry[opens], exit_[opens.roll(-1)]
        offsets = torch.searchsorted(row[opens], torch.arange(len(d) + 1, device=self.device))
        length = (exit_ - entry).to(self._dtype)
        return Segments(offsets, voxel[opens].int(), length, entry if entries else entry.new_empty(0))

    def _crossings(self, p: Tensor, d: Tensor, b2: Tensor) -> Tensor:
        """Return each ray's distance to every boundary, from its closest approach."""
        (px, py, pz), (dx, dy, dz) = p.split(1, 1), d.split(1, 1)
        spheres = (self._radii2 - b2).clamp_min(0).sqrt()
        cos, sin = self._cones
        b = b2.sqrt()
        u, pole = pz / b, (px * dy - py * dx) / b
        root = ((u * u + dz * dz) * sin**2 - (pole * cos) ** 2).clamp_min(0).sqrt()
        cones = [b * (dz * cos + u * side) / (u * cos - dz * side) for side in (root, -root)]
        cos, sin = self._planes
        planes = (py * cos - px * sin) / (dx * sin - dy * cos)
        axis = -(px * dx + py * dy) / (dx * dx + dy * dy)
        return torch.cat([-spheres, spheres, *cones, planes, axis, torch.zeros_like(b), dz * b2 / pz], 1)

    def _voxel_at(self, p: Tensor, d: Tensor, b2: Tensor, t: Tensor) -> Tensor:
        """Return the voxel at each distance along the rays."""
        x, y, z = (p[:, k, None] + t * d[:, k, None] for k in range(3))
        r2 = b2 + t * t
        elevation = torch.atan2(torch.hypot(x, y), z)
        azimuth = (torch.atan2(y, x) - self._azimuth0 + FACE) % (2 * math.pi)
        inside = (r2 >= self._radii2[0]) & (elevation >= self._e_b[0] - FACE) & (elevation <= self._e_b[-1] + FACE)
        if not self._whole_turn:
            inside &= azimuth <= self._a_b[-1] + 2 * FACE
        voxel = torch.zeros_like(t, dtype=torch.int64)
        for value, boundaries in ((r2, self._radii2), (elevation, self._e_b), (azimuth, self._a_b)):
            voxel = voxel * (len(boundaries) - 1) + torch.bucketize(value, boundaries[1:-1], right=True)
        return voxel.masked_fill_(~inside, -1)

    def project(self, segments: Segments, objects: Tensor, out: Tensor, spare_bytes: int = 0) -> None:
        def gather(group: int | slice, rays: slice) -> None:
            own = segments.of(rays)
            terms = objects[group].index_select(-1, own.voxel).double().mul_(own.length)
            # Unlike atomic sums, these have one order. Its checks would make the host wait for the device.
            out[group, rays].copy_(torch.segment_reduce(terms.t(), "sum", offsets=own.offsets, unsafe=True).t())

        _in_groups(gather, segments, len(objects), spare_bytes)

    def back_project(self, segments: Segments, images: Tensor, out: Tensor, spare_bytes: int) -> None:
        def scatter(group: int | slice, rays: slice) -> None:
            own = segments.of(rays)
            out[group].index_add_(-1, own.voxel, images[group, rays].index_select(-1, own.rows()).mul_(own.length))

        _in_groups(scatter, segments, len(images), spare_bytes)


def _in_groups(step: Callable[[int | slice, slice], None], segments: Segments, objects: int, spare_bytes: int) -> None:
    """Take as many objects at once as there is room for. A step changes nothing until it has all its memory."""
    size = min(max(spare_bytes // (_BYTES_PER_TERM * len(segments.voxel) + 1), 1), objects or 1)
    for first in range(0, objects, size):
        list(in_halves(partial(step, slice(first, first + size) if size > 1 else first), len(segments)))
