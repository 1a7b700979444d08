"""Cuts a geometry's rays into chunks, keeps the segments that fit the budget, and traces the rest again on use."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ._segments import Backend, Segments
from .geometry import ViewGeom

_MAX_CHUNK_BYTES = 2**27
_MAX_BATCH_RAYS = 2**18
_BYTES_PER_RAY = 128  # starts, directions and offsets, and their temporaries


@dataclass(frozen=True)
class _Chunk:
    first: int
    last: int
    kept: Segments | None


class Chunks:
    """Half of the budget holds segments; the rest is room to trace and project in. No chunk spans two `run`s."""

    def __init__(self, geom: ViewGeom, backend: Backend, budget: int, run: int) -> None:
        self._geom, self._backend = geom, backend
        self._chunks: list[_Chunk] = []
        self.kept_bytes = 0
        chunk_slots = min(budget // 16, _MAX_CHUNK_BYTES) // backend.bytes_per_slot
        batch = max(min(budget // 16 // _BYTES_PER_RAY, _MAX_BATCH_RAYS), 1)
        keeping = True
        first, total = 0, math.prod(geom.shape)
        while first < total:
            count = min(batch, run - first % run)
            starts, rays = geom._flat(first, first + count)
            slots = backend.slots(starts, rays, count)
            lo = 0
            while lo < count:
                hi = max(int(np.searchsorted(slots, slots[lo] + chunk_slots, "right")) - 1, lo + 1)
                kept = None
                if keeping:
                    kept = backend.trace(_cut(starts, lo, hi), _cut(rays, lo, hi), slots[lo : hi + 1])
                    keeping = self.kept_bytes + kept.nbytes <= budget // 2
                    self.kept_bytes += kept.nbytes * keeping
                self._chunks.append(_Chunk(first + lo, first + hi, kept if keeping else None))
                lo = hi
            first += count
        self.in_core = keeping

    def __iter__(self) -> Iterator[tuple[slice, Segments]]:
        for chunk in self._chunks:
            yield slice(chunk.first, chunk.last), chunk.kept or self._trace(chunk)

    def _trace(self, chunk: _Chunk) -> Segments:
        starts, rays = self._geom._flat(chunk.first, chunk.last)
        return self._backend.trace(starts, rays, self._backend.slots(starts, rays, chunk.last - chunk.first))


def _cut(vectors: Tensor, lo: int, hi: int) -> Tensor:
    return vectors if len(vectors) == 1 else vectors[lo:hi]
