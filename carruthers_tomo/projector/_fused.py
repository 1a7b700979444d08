"""The fused back end: one launch of a Triton kernel for each projection, with only the rays in memory."""

from __future__ import annotations

import logging
import math
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._boundaries import Boundaries
from ._chunks import Chunks, register, without_missing
from ._compiled import CompiledBackend
from .devices import first_line
from .geometry import ViewGeom
from .grid import SphericalGrid

BLOCK = 64  # it lasts as long as its longest ray, so it is small
OPTIONS = {"num_warps": 2, "maxnreg": 80}  # a thread for each ray, and registers enough not to spill
_INTERPRETED_BLOCK = 2048  # the interpreter's time goes with the number of blocks
_SHARED_FROM = 1024  # rays in a view. With fewer, its start is stored for each of them
_AGREES = {torch.float64: 1e-9, torch.float32: 1e-3}  # of the largest value
_log = logging.getLogger("carruthers_tomo")


class FusedRays:
    """A geometry's rays on the device, with the grid's boundaries."""

    def __init__(self, grid: SphericalGrid, geom: ViewGeom, dtype: torch.dtype, device: torch.device) -> None:
        self.key, self._device = register(self), device
        self._shape, self._diameter = tuple(grid.shape[-3:]), 2 * float(grid.r_b[-1])
        spheres, cones, planes, _, columns, self._turn, origin = Boundaries.of(grid)
        keys = np.concatenate([spheres[0], cones[0], planes[0, : self._turn], [origin]])
        surfaces = np.concatenate([spheres[0], cones[1:].T.ravel(), planes[1:].T.ravel()])
        self._tables = [
            torch.from_numpy(table).to(device, kind)
            for table, kind in ((keys, torch.float64), (surfaces, dtype), (columns.clip(-1), torch.int32))
        ]
        self._count, view = math.prod(geom.shape), math.prod(geom.shape[-2:])
        view = view if view >= _SHARED_FROM else self._count
        self.missing: Tensor | None = None  # (rays,), if any ray is
        parts = []
        for first in range(0, self._count, view):
            starts, rays, missing = without_missing(*geom._flat(first, first + view))
            parts.append((starts.to(device), rays.to(device)))
            if missing is not None:
                self.missing = (
                    torch.zeros(self._count, dtype=torch.bool, device=device) if self.missing is None else self.missing
                )
                self.missing[first : first + view] = missing.to(device)
        self._vectors, self._strides = zip(*(_joined(each, view) for each in zip(*parts, strict=True)), strict=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, key=register(self))

    def apply(self, objects: Tensor, images: Tensor, slices: int, adjoint: bool) -> None:
        """Set `images` from `objects`, or add their adjoint to those. Both are contiguous."""
        if not images.numel():
            return
        if not (adjoint and torch.are_deterministic_algorithms_enabled()):
            self._launch(objects, images, slices, adjoint)
            return
        # Whole numbers add up alike in any order. So do NaN and infinities, which get a launch of their own.
        finite = images.nan_to_num(0.0, 0.0, 0.0).double()
        unit = (finite.abs().sum(-1, keepdim=True) * (self._diameter * 2.0**-62)).clamp_min(1e-300)
        sums = torch.zeros_like(objects, dtype=torch.int64)
        self._launch(sums, finite / unit, slices, True)
        objects += sums * unit
        if not images.isfinite().all():
            self._launch(objects, images.where(~images.isfinite(), 0), slices, True)

    def _launch(self, objects: Tensor, images: Tensor, slices: int, adjoint: bool) -> None:
        from ._fused_kernel import walk

        on_card = self._device.type == "cuda"
        block = BLOCK if on_card else min(_INTERPRETED_BLOCK, 1 << self._count.bit_length())
        blocks = images.numel() // self._count * -(-self._count // block)
        sizes = self._count, *self._strides, self._count // slices, math.prod(self._shape), *self._shape, self._turn
        with torch.cuda.device(self._device) if on_card else np.errstate(all="ignore"):
            walk[blocks,](objects, images, *self._vectors, *self._tables, *sizes, adjoint, block, **OPTIONS)


def _joined(parts: tuple[Tensor, ...], view: int) -> tuple[Tensor, int]:
    """Return all the views' vectors, and how many rays share each."""
    if all(len(part) == 1 for part in parts):
        return torch.cat(parts), view
    return torch.cat([part.expand(view, 3) for part in parts]), 1


@cache
def _fault(device: torch.device, dtype: torch.dtype) -> str:
    """Return why the kernel cannot be trusted on a device, or "" once it has agreed with the CPU on a few rays."""
    rng, grid = np.random.default_rng(0), SphericalGrid((3, 4, 5), size_r=(0.3, 1))
    starts = rng.normal(size=(100, 3))
    geom = ViewGeom(starts, rng.normal(0, 0.4, starts.shape) - starts)
    given = [torch.from_numpy(rng.random((1, size))).to(dtype) for size in (math.prod(grid.shape), len(starts))]
    known = Chunks(geom, CompiledBackend(grid, dtype), 10**8, len(starts))
    try:
        from triton import knobs

        if device.type == "cpu" and not knobs.runtime.interpret:
            return "on the CPU it runs only under TRITON_INTERPRET=1, for tests"
        rays = FusedRays(grid, geom, dtype, device)
        for adjoint in (False, True):
            ours, theirs = ([each.to(place, copy=True) for each in given] for place in (device, "cpu"))
            rays.apply(ours[0], ours[1], 1, adjoint)
            known.apply(theirs[0], theirs[1], 1, adjoint)
            if not all((a.cpu() - b).abs().max() < _AGREES[dtype] * b.max() for a, b in zip(ours, theirs, strict=True)):
                return "it does not agree with the CPU"
    except Exception as error:  # Triton may be absent, lack a compiler, or not know the card
        return first_line(error)
    return ""


def is_fused(name: str, device: torch.device, dtype: torch.dtype) -> bool:
    """Return whether the back end of this name is the fused one. "auto" takes it on a card where it works."""
    if name != "fused" and (name != "auto" or device.type != "cuda"):
        return False
    if (fault := _fault(device, dtype)) and name == "fused":
        raise ValueError(f"backend='fused' cannot be used on {device}: {fault}")
    if fault:
        _log.warning("Using backend='torch', since the fused kernel cannot be used on %s (%s)", device, fault)
    return not fault
