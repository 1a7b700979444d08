"""The CPU back end: Numba kernels on as many threads as torch is set to use."""

from __future__ import annotations

import numpy as np
import torch
from numba import njit, prange, uint32, uint64
from torch import Tensor

from ._boundaries import Boundaries
from ._intrinsics import index_pair, prefetch
from ._segments import Segments
from ._walk import walk
from .grid import SphericalGrid
from .jit import kernel, use_torch_threads

# Neighbouring rays share most of their voxels, so the cache is missed in bursts, where a ray first enters a new row of
# them. An object that outgrows the cache is therefore fetched some rays ahead. For a small one that only costs time.
_AHEAD, _CACHED_BYTES = 384, 2**21
_STREAM_AHEAD = 256  # so are the segments themselves, which the processor foresees only within a page


def _shares(offsets: np.ndarray, parts: int) -> np.ndarray:
    """Return ray indices that cut the segments into equal shares."""
    total = int(offsets[-1])
    cuts = offsets.searchsorted([k * total // parts for k in range(parts + 1)])
    cuts[-1] = len(offsets) - 1
    return cuts


class CompiledBackend:
    """Traces and projects with the compiled kernels."""

    device, joins_chunks = torch.device("cpu"), False

    def __init__(self, grid: SphericalGrid, dtype: torch.dtype) -> None:
        self._dtype = np.float64 if dtype == torch.float64 else np.float32
        self.bytes_per_slot = 4 + dtype.itemsize
        *tables, turn, origin = Boundaries.of(grid)
        self._tables, self._constants = tuple(tables), (turn, origin, grid.shape.e * grid.shape.a)

    def _walk(
        self, starts: Tensor, rays: Tensor, parts: np.ndarray, offsets: np.ndarray, size: int | None, entries: bool
    ) -> tuple[np.ndarray, ...]:
        """Return the rays' voxels, lengths and entries. Without a `size`, only count them in `offsets`."""
        room = size or 0
        out = np.empty(room, np.int32), np.empty(room, self._dtype), np.empty(room * entries)
        arrays = np.ascontiguousarray(starts.cpu().numpy()), np.ascontiguousarray(rays.cpu().numpy())
        walk(*arrays, self._tables, self._constants, parts, size is not None, offsets, out)
        return out

    def slots(self, starts: Tensor, rays: Tensor, count: int) -> np.ndarray:
        threads = use_torch_threads()
        bounds = np.zeros(count + 1, np.int64)
        self._walk(starts, rays, np.arange(threads + 1) * count // threads, bounds, None, False)
        return np.cumsum(bounds, out=bounds)

    def trace(self, starts: Tensor, rays: Tensor, slots: np.ndarray, entries: bool = False) -> Segments:
        offsets = slots - slots[0]
        out = self._walk(starts, rays, _shares(offsets, use_torch_threads()), offsets, int(offsets[-1]), entries)
        used = [array[: offsets[-1]] for array in out]
        if len(used[0]) < 0.95 * len(out[0]):  # a wedge: give the unused room back
            used = [array.copy() for array in used]
        return Segments(torch.from_numpy(offsets), *map(torch.from_numpy, used))

    def project(self, segments: Segments, objects: Tensor, out: Tensor, spare_bytes: int = 0) -> None:
        offsets, voxel, length = segments.offsets.numpy(), segments.voxel.numpy(), segments.length.numpy()
        parts = _shares(offsets, use_torch_threads())
        sources, images = objects.numpy(), out.numpy()
        for k in range(len(sources)):  # an array's own iterator ends by an exception, which is slow
            _gather(offsets, voxel, length, parts, sources[k], images[k])

    def back_project(self, segments: Segments, images: Tensor, out: Tensor, spare_bytes: int) -> None:
        offsets, voxel, length = segments.offsets.numpy(), segments.voxel.numpy(), segments.length.numpy()
        size = out.shape[1]
        # Every thread but the first sums into a volume of its own, which only pays when there are enough segments.
        extra = min(use_torch_threads() - 1, spare_bytes // (size * out.element_size()), len(voxel) // (2 * size))
        parts = _shares(offsets, extra + 1)
        private = np.empty((extra, size), out.numpy().dtype)
        for image, target in zip(images.numpy(), out.numpy(), strict=True):
            _scatter(offsets, voxel, length, parts, image, target, private)


@njit(inline="always")
def _fetches_ahead(volume: np.ndarray, voxel: np.ndarray, end: int) -> bool:
    """Return whether to prefetch the voxels of later segments, while working on those up to `end`."""
    return volume.nbytes > _CACHED_BYTES and end + uint64(_AHEAD) <= uint64(len(voxel))


@njit(inline="always")
def _fetch(volume: np.ndarray, voxel: np.ndarray, length: np.ndarray, k: int, with_voxels: bool) -> None:
    """Prefetch for eight segments that lie well after segment `k`."""
    prefetch(length, k + uint64(_STREAM_AHEAD))
    prefetch(voxel, k + uint64(_STREAM_AHEAD + _AHEAD))
    if with_voxels:
        for later in range(_AHEAD, _AHEAD + 8, 2):
            first, second = index_pair(voxel, k + uint64(later))
            prefetch(volume, first)
            prefetch(volume, second)


@kernel(parallel=True, nogil=True, fastmath={"contract"})
def _gather(
    offsets: np.ndarray, voxel: np.ndarray, length: np.ndarray, parts: np.ndarray, source: np.ndarray, out: np.ndarray
) -> None:
    """Sum each ray in four scalar strands. A vector gather is slower, and cannot prefetch."""
    for part in prange(len(parts) - 1):
        for i in range(uint64(parts[part]), uint64(parts[part + 1])):
            k, end = uint64(offsets[i]), uint64(offsets[i + uint64(1)])
            a = b = c = d = 0.0
            with_voxels = _fetches_ahead(source, voxel, end)
            while k + uint64(8) <= end:
                _fetch(source, voxel, length, k, with_voxels)
                for _ in range(2):
                    p, q = index_pair(voxel, k)
                    r, s = index_pair(voxel, k + uint64(2))
                    a, b = a + source[p] * length[k], b + source[q] * length[k + uint64(1)]
                    c, d = c + source[r] * length[k + uint64(2)], d + source[s] * length[k + uint64(3)]
                    k += uint64(4)
            while k < end:
                if with_voxels:
                    prefetch(source, uint32(voxel[k + uint64(_AHEAD)]))
                a, k = a + source[uint32(voxel[k])] * length[k], k + uint64(1)
            out[i] = (a + b) + (c + d)


@kernel(parallel=True, nogil=True, fastmath={"contract"})
def _scatter(
    offsets: np.ndarray,
    voxel: np.ndarray,
    length: np.ndarray,
    parts: np.ndarray,
    image: np.ndarray,
    out: np.ndarray,
    private: np.ndarray,
) -> None:
    """Add each ray's value to its voxels. Each thread but the first sums into a `private` volume."""
    for part in prange(len(parts) - 1):
        target = out
        if part > 0:
            target = private[np.int64(part) - 1]
            for v in range(len(target)):
                target[v] = 0
        for i in range(uint64(parts[part]), uint64(parts[part + 1])):
            value, k, end = image[i], uint64(offsets[i]), uint64(offsets[i + uint64(1)])
            with_voxels = _fetches_ahead(target, voxel, end)
            while k + uint64(8) <= end:
                _fetch(target, voxel, length, k, with_voxels)
                for _ in range(4):
                    p, q = index_pair(voxel, k)
                    target[p] += value * length[k]
                    target[q] += value * length[k + uint64(1)]
                    k += uint64(2)
            while k < end:
                if with_voxels:
                    prefetch(target, uint32(voxel[k + uint64(_AHEAD)]))
                target[uint32(voxel[k])] += value * length[k]
                k += uint64(1)
    for other in range(len(private)):
        for v in prange(len(out)):
            out[v] += private[other, v]
