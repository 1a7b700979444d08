"""Trilinear tables that are read along rays: compiled on the CPU, or in torch on any device and under autograd."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from numba import njit, prange, uint64
from torch import Tensor
from torch.nn.functional import grid_sample, pad

from ..projector.jit import kernel, use_torch_threads


class Table:
    """Values (x, y, z, part, channel) on an even grid. Each ray reads its own weighted sum of the parts."""

    def __init__(self, values: Tensor, backend: str = "auto") -> None:
        self._values, self._may_compile = values.contiguous(), backend != "torch" and values.is_cpu

    @cached_property
    def _channels_first(self) -> Tensor:
        return self._values.flatten(3).permute(3, 2, 1, 0).contiguous()

    def __call__(self, places: Tensor, weights: Tensor | None = None) -> Tensor:
        """Return (R, channel, N) at places (R, N, 3), each from -1 to 1 and held there. `weights` is (R, part)."""
        parts, channels = self._values.shape[3:]
        weights = places.new_ones(len(places), parts) if weights is None else weights
        arguments = self._values, places, weights
        if self._may_compile and not any(each.requires_grad for each in arguments):
            use_torch_threads()
            out = places.new_empty(len(places), channels, places.shape[1])
            _read(*(each.contiguous().numpy() for each in arguments), out.numpy())
            return out
        where, batch = places.reshape(-1, 3), torch.get_num_threads()  # grid_sample only runs a batch in parallel
        padded = pad(where, (0, 0, 0, -len(where) % batch)).view(batch, 1, 1, -1, 3)
        table = self._channels_first.expand(batch, -1, -1, -1, -1)
        found = grid_sample(table, padded, padding_mode="border", align_corners=True).transpose(0, 1).flatten(1)
        found = found[:, : len(where)].reshape(parts, channels, *places.shape[:2])
        return (found * weights.T[:, None, :, None]).sum(0).transpose(0, 1)


@njit(inline="always")
def _cell(place: float, count: int) -> tuple[int, float]:
    """Return the cell that holds a place, and the fraction across it. NaN gives the first."""
    x = min((place + 1) / 2, 1.0) * (count - 1) if place > -1 else 0.0
    cell = min(int(x), count - 2)
    return cell, x - cell


@kernel(parallel=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _read(values: Any, places: Any, weights: Any, out: Any) -> None:
    """Fill `out` with what `Table.__call__` gives."""
    nx, ny, nz, parts, channels = values.shape
    flat, dz = values.ravel(), parts * channels
    dy, dx = uint64(nz * dz), uint64(ny * nz * dz)
    for ray in prange(len(places)):
        pair = np.empty(2 * dz)
        for node in range(places.shape[1]):
            i, u = _cell(places[ray, node, 0], nx)
            j, v = _cell(places[ray, node, 1], ny)
            k, w = _cell(places[ray, node, 2], nz)
            a, b, c, d = (1 - u) * (1 - v), (1 - u) * v, u * (1 - v), u * v
            corner = uint64(((i * ny + j) * nz + k) * dz)
            for m in range(uint64(2 * dz)):  # the two corners along z lie side by side
                p = corner + m
                pair[m] = a * flat[p] + b * flat[p + dy] + c * flat[p + dx] + d * flat[p + dx + dy]
            for channel in range(channels):
                total = 0.0
                for part in range(parts):
                    m = uint64(part * channels + channel)
                    total += weights[ray, part] * (pair[m] + w * (pair[m + uint64(dz)] - pair[m]))
                out[ray, channel, node] = total
