"""Cuts a geometry's rays into chunks, keeps the segments that fit the budget, and traces the rest again on use."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Protocol
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor

from ._segments import Backend, Segments
from .geometry import ViewGeom
from .geometry.base import is_missing

_MAX_CHUNK_BYTES = 2**27
_MAX_BATCH_RAYS = 2**18
_NOWHERE = (1e30, 0.0, 0.0), (1.0, 0.0, 0.0)  # the start and the direction that stand in for a missing ray
_BYTES_PER_RAY = 128  # starts, directions and offsets, and their temporaries


@dataclass(frozen=True)
class _Chunk:
    """Consecutive rays, with their segments if those are kept."""

    first: int
    last: int
    kept: Segments | None


class Chunks:
    """Half of the budget holds segments; the rest is room to trace and project in.

    A `run` is the rays of one time. Chunks span two only where the back end joins them.
    """

    def __init__(self, geom: ViewGeom, backend: Backend, budget: int, run: int) -> None:
        self._geom, self.backend, self.budget = geom._frozen(), backend, budget
        self.key = register(self)
        self._chunks: list[_Chunk] = []
        self._over_times: dict[tuple[int, int], Segments] = {}
        self.missing: Tensor | None = None  # (rays,), if any ray is
        self.kept_bytes = 0
        chunk_slots = min(budget // 16, _MAX_CHUNK_BYTES) // backend.bytes_per_slot
        batch = max(min(budget // 16 // _BYTES_PER_RAY, _MAX_BATCH_RAYS), 1)
        keeping = True
        first, total = 0, math.prod(geom.shape)
        while first < total:
            count = min(batch, run - first % run)
            starts, rays = self._rays(first, first + count)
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
        if backend.joins_chunks:
            self._join(budget // 8)

    def _rays(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        """Return the rays to trace, and note those that are missing."""
        starts, rays, missing = without_missing(*self._geom._flat(first, last))
        if missing is not None:
            if self.missing is None:
                self.missing = torch.zeros(math.prod(self._geom.shape), dtype=torch.bool, device=self.backend.device)
            self.missing[first:last] = missing.to(self.missing.device)
        return starts, rays

    def apply(self, objects: Tensor, images: Tensor, slices: int, adjoint: bool) -> None:
        """Set `images` from `objects`, or add their adjoint to those. Each time slice has its own share of the rays."""
        voxels = objects.shape[-1] // slices
        for rays, times, segments in self.over_times(images.shape[-1] // slices, voxels):
            volume = _columns(objects, times.start * voxels, times.stop * voxels)
            image = _columns(images, rays.start, rays.stop)
            if adjoint:
                self.backend.back_project(segments, image, volume, self.budget // 8)
            else:
                self.backend.project(segments, volume, image, self.budget // 8)

    def _join(self, most_bytes: int) -> None:
        """Join the kept chunks into as few as can be, since each costs a device some launches."""
        waiting, self._chunks = self._chunks[::-1], []
        while waiting and waiting[-1].kept:
            first, parts, size = waiting[-1].first, list[Segments](), 0
            while waiting and (kept := waiting[-1].kept) and (not parts or size + kept.nbytes <= most_bytes):
                parts, size, last = [*parts, kept], size + kept.nbytes, waiting.pop().last
            self._chunks.append(_Chunk(first, last, Segments.joined(parts)))
        self._chunks += waiting[::-1]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, key=register(self))

    def replaced(self, segments: Callable[[slice], Segments]) -> Chunks:
        """Return the same rays with other segments, all of which are kept."""
        other, kept = copy(self), [segments(slice(chunk.first, chunk.last)) for chunk in self._chunks]
        other._chunks = [replace(chunk, kept=own) for chunk, own in zip(self._chunks, kept, strict=True)]
        other.kept_bytes, other.in_core = sum(own.nbytes for own in kept), True
        other._over_times = {}
        return other

    def within(self, run: int) -> Iterator[tuple[slice, Segments]]:
        """Cut again where they span two of these runs."""
        for rays, segments in self:
            for first, last in pairwise([rays.start, *range((rays.start // run + 1) * run, rays.stop, run), rays.stop]):
                yield slice(first, last), segments.of(slice(first - rays.start, last - rays.start))

    def over_times(self, run: int, voxels: int) -> Iterator[tuple[slice, slice, Segments]]:
        """Yield rays, the times that they see, and their segments, whose voxels are counted through those times."""
        uncut = run == self._chunks[-1].last or (self.backend.joins_chunks and self.in_core)
        for rays, segments in self if uncut else self.within(run):
            times = slice(rays.start // run, (rays.stop - 1) // run + 1)
            if (count := times.stop - times.start) > 1:
                if (key := (rays.start, run)) not in self._over_times:
                    voxel = segments.voxel + (segments.rows() + rays.start % run) // run * voxels
                    self._over_times[key] = replace(segments, voxel=voxel.int() if count * voxels < 2**31 else voxel)
                segments = self._over_times[key]
            yield rays, times, segments

    def __iter__(self) -> Iterator[tuple[slice, Segments]]:
        for chunk in self._chunks:
            yield slice(chunk.first, chunk.last), chunk.kept or self._trace(chunk)

    def _trace(self, chunk: _Chunk) -> Segments:
        starts, rays = self._rays(chunk.first, chunk.last)
        return self.backend.trace(starts, rays, self.backend.slots(starts, rays, chunk.last - chunk.first))


class Rays(Protocol):
    """Rays that can project and back-project."""

    key: str
    missing: Tensor | None

    def apply(self, objects: Tensor, images: Tensor, slices: int, adjoint: bool) -> None:
        """Set `images` from `objects`, or add their adjoint to those."""


# torch's operators take no Python objects, so they are given a key.
BY_KEY: WeakValueDictionary[str, Rays] = WeakValueDictionary()


def register(rays: Rays) -> str:
    BY_KEY[key := uuid.uuid4().hex] = rays
    return key


def without_missing(starts: Tensor, rays: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return rays with one that meets nothing in the place of each that is missing, and which those are."""
    if (missing := is_missing(starts, rays)) is None:
        return starts, rays, None
    start, ray = starts.new_tensor(_NOWHERE)
    return torch.where(missing[:, None], start, starts), torch.where(missing[:, None], ray, rays), missing


def _columns(values: Tensor, first: int, last: int) -> Tensor:
    """Return a view (batch, n) of part of the last axis. Each view costs a microsecond, so none is made in vain."""
    values = values if values.ndim == 2 else values.view(-1, values.shape[-1])
    return values if last - first == values.shape[1] else values[:, first:last]


def _cut(vectors: Tensor, lo: int, hi: int) -> Tensor:
    return vectors if len(vectors) == 1 else vectors[lo:hi]
