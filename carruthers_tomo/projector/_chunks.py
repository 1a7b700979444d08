"""Cuts a geometry's rays into chunks, keeps the segments that fit the budget, and traces the rest again on use."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any
from weakref import WeakValueDictionary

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
        self._geom, self.backend, self.budget = geom._frozen(), backend, budget
        self.key = _register(self)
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

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, key=_register(self))

    def replaced(self, segments: Callable[[slice], Segments]) -> Chunks:
        """The same rays with other segments, all of which are kept."""
        other, kept = copy(self), [segments(slice(chunk.first, chunk.last)) for chunk in self._chunks]
        other._chunks = [replace(chunk, kept=own) for chunk, own in zip(self._chunks, kept, strict=True)]
        other.kept_bytes, other.in_core = sum(own.nbytes for own in kept), True
        return other

    def within(self, run: int) -> Iterator[tuple[slice, Segments]]:
        """Cut again where they span two of these runs."""
        for rays, segments in self:
            for first, last in pairwise([rays.start, *range((rays.start // run + 1) * run, rays.stop, run), rays.stop]):
                yield slice(first, last), segments.of(slice(first - rays.start, last - rays.start))

    def __iter__(self) -> Iterator[tuple[slice, Segments]]:
        for chunk in self._chunks:
            yield slice(chunk.first, chunk.last), chunk.kept or self._trace(chunk)

    def _trace(self, chunk: _Chunk) -> Segments:
        starts, rays = self._geom._flat(chunk.first, chunk.last)
        return self.backend.trace(starts, rays, self.backend.slots(starts, rays, chunk.last - chunk.first))


# torch's operators take no Python objects, so they are given a key.
BY_KEY: WeakValueDictionary[str, Chunks] = WeakValueDictionary()


def _register(chunks: Chunks) -> str:
    BY_KEY[key := uuid.uuid4().hex] = chunks
    return key


def _cut(vectors: Tensor, lo: int, hi: int) -> Tensor:
    return vectors if len(vectors) == 1 else vectors[lo:hi]
