"""Traced rays, and what an implementation of tracing and projection offers."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from .grid import SphericalGrid


@dataclass(frozen=True)
class Segments:
    """The pieces of consecutive rays, each inside one voxel, in order along each ray (compressed sparse rows)."""

    offsets: Tensor  # (rays + 1,) int64: ray i owns segments offsets[i]:offsets[i + 1]
    voxel: Tensor  # int32, row-major over (r, e, a)
    length: Tensor
    entry: Tensor  # where each begins, measured from the ray's closest approach to the origin; empty unless asked for

    @property
    def nbytes(self) -> int:
        return sum(part.nbytes for part in (self.offsets, self.voxel, self.length, self.entry))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def of(self, rays: slice) -> Segments:
        """Return the segments of some consecutive rays."""
        if rays.stop - rays.start == len(self):
            return self
        offsets = self.offsets[rays.start : rays.stop + 1]
        part = slice(int(offsets[0]), int(offsets[-1]))
        return Segments(offsets - part.start, self.voxel[part], self.length[part], self.entry[part])

    @classmethod
    def joined(cls, parts: list[Segments]) -> Segments:
        """Return the segments of all the parts' rays, in order."""
        if len(parts) == 1:
            return parts[0]
        offsets = torch.cat([parts[0].offsets[:1], *(part.offsets.diff() for part in parts)]).cumsum(0)
        return cls(offsets, *(torch.cat([getattr(p, name) for p in parts]) for name in ("voxel", "length", "entry")))

    def rows(self) -> Tensor:
        """Return the ray of each segment."""
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self.voxel))

    def padded(self, values: Tensor, width: int | None = None) -> Tensor:
        """Return per-segment values as (rays, width), with zeros after each ray's last segment."""
        counts = self.offsets.diff()
        width = int(counts.max()) if width is None else width
        table = values.new_zeros(len(counts), width)
        return table.masked_scatter_(torch.arange(width, device=counts.device) < counts[:, None], values)


class Backend(Protocol):
    """Starts and directions are float64 (n, 3), or (1, 3) where all rays share one."""

    bytes_per_slot: int
    device: torch.device
    joins_chunks: bool  # whether it projects one large chunk faster than several small ones

    def slots(self, starts: Tensor, rays: Tensor, count: int) -> np.ndarray:
        """Return the running sum, from 0, of the working slots that each ray needs."""

    def trace(self, starts: Tensor, rays: Tensor, slots: np.ndarray, entries: bool = False) -> Segments:
        """Return the rays' segments, with where each begins if `entries` are asked for."""

    def project(self, segments: Segments, objects: Tensor, out: Tensor, spare_bytes: int = 0) -> None:
        """Set out (batch, rays) from objects (batch, voxels). With `spare_bytes` it may take several at once."""

    def back_project(self, segments: Segments, images: Tensor, out: Tensor, spare_bytes: int) -> None:
        """Add the adjoint of images (batch, rays) to out (batch, voxels), in at most `spare_bytes` of scratch."""


def cos_sin(angles: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Return the cosines and sines.

    They are exact at multiples of a right angle, so that the equator is a plane and the poles are lines.
    """
    cos, sin = np.cos(angles.numpy()), np.sin(angles.numpy())
    return np.where(abs(cos) < 1e-15, 0.0, cos), np.where(abs(sin) < 1e-15, 0.0, sin)


def is_whole_turn(grid: SphericalGrid) -> bool:
    return float(grid.a_b[-1] - grid.a_b[0]) > 2 * math.pi - 1e-12
