"""The back end for any torch device.

It finds every candidate crossing, sorts them, and looks up the voxel at the middle of each interval. A spurious
candidate only splits a segment, and the halves are joined again, so no case needs special care.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
import torch
from torch import Tensor

from ._segments import Segments, cos_sin, is_whole_turn
from ._walk import FACE, ON_AXIS, SLIVER
from .devices import in_halves
from .grid import SphericalGrid


class TorchBackend:
    bytes_per_slot = 128  # about sixteen float64 arrays are alive at once

    def __init__(self, grid: SphericalGrid, dtype: torch.dtype, device: torch.device) -> None:
        self._dtype, self._device = dtype, device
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
        starts, rays = starts.to(self._device), rays.to(self._device)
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
        offsets = torch.searchsorted(row[opens], torch.arange(len(d) + 1, device=self._device))
        length = (exit_ - entry).to(self._dtype)
        return Segments(offsets, voxel[opens].int(), length, entry if entries else entry.new_empty(0))

    def _crossings(self, p: Tensor, d: Tensor, b2: Tensor) -> Tensor:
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

    def project(self, segments: Segments, objects: Tensor, out: Tensor) -> None:
        def gather(own: Segments, rows: Tensor, source: Tensor, image: Tensor) -> None:
            terms = source.index_select(0, own.voxel).double() * own.length
            image.copy_(terms.new_zeros(len(image)).index_add_(0, rows, terms))

        _for_each(gather, segments, objects, out)

    def back_project(self, segments: Segments, images: Tensor, out: Tensor, spare_bytes: int) -> None:
        def scatter(own: Segments, rows: Tensor, target: Tensor, image: Tensor) -> None:
            target.index_add_(0, own.voxel, (image[rows] * own.length).to(target.dtype))

        _for_each(scatter, segments, out, images)


def _for_each(
    step: Callable[[Segments, Tensor, Tensor, Tensor], None], segments: Segments, objects: Tensor, images: Tensor
) -> None:
    """One object at a time, so that none is summed twice when the memory runs out."""

    @lru_cache(1)
    def cut(first: int, last: int) -> tuple[Segments, Tensor]:
        own = segments.of(slice(first, last))
        return own, own.rows()

    def work(k: int, rays: slice) -> None:
        step(*cut(rays.start, rays.stop), objects[k], images[k, rays])

    for k in range(len(objects)):
        list(in_halves(partial(work, k), len(segments)))
