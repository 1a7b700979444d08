"""Trilinear tables that are read along rays: compiled on the CPU, or in torch on any device and under autograd."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import torch
from llvmlite import ir
from numba import njit, prange, types, uint64
from numba.extending import intrinsic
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
            _read(*(each.contiguous().numpy() for each in arguments), (0,) * parts, (0,) * channels, out.numpy())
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


@intrinsic
def _blend(context: Any, flat: Any, corner: Any, steps: Any, across: Any, parts: Any, channels: Any) -> tuple[Any, Any]:
    """Return every part and channel at a place that lies `across` the cell at `corner`, whose edges are `steps` long.

    They are one vector. Given a loop, the compiler gathers them singly, which takes some processors four times as long.
    """
    size = len(parts) * len(channels)

    def generate(target: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, lane = ir.VectorType(target.get_value_type(flat.dtype), size), ir.IntType(32)
        data = target.make_array(flat)(target, builder, arguments[0]).data

        def blended(start: Any, axis: int) -> Any:
            if axis < 0:
                return builder.load(builder.bitcast(builder.gep(data, [start]), vector.as_pointer()), align=1)
            step, share = (builder.extract_value(each, axis) for each in arguments[2:4])
            low, high = blended(start, axis - 1), blended(builder.add(start, step), axis - 1)
            first = builder.insert_element(vector(None), target.cast(builder, share, across.dtype, flat.dtype), lane(0))
            shares = builder.shuffle_vector(first, first, ir.VectorType(lane, size)(None))
            return builder.fadd(low, builder.fmul(shares, builder.fsub(high, low)))

        found = blended(arguments[1], 2)
        values = [builder.extract_element(found, lane(k)) for k in range(size)]
        return target.make_tuple(builder, signature.return_type, values)

    return types.UniTuple(flat.dtype, size)(flat, corner, steps, across, parts, channels), generate


@kernel(parallel=True, nogil=True, fastmath={"contract", "reassoc"}, error_model="numpy")
def _read(values: Any, places: Any, weights: Any, each_part: Any, each_channel: Any, out: Any) -> None:
    """Fill `out` with what `Table.__call__` gives. The tuples' lengths are known to the compiler, which unrolls."""
    nx, ny, nz = values.shape[:3]
    flat, nodes = values.ravel(), places.shape[1]
    for ray in prange(len(places)):
        dz = len(each_part) * len(each_channel)
        steps = uint64(ny * nz * dz), uint64(nz * dz), uint64(dz)
        corners, shares = np.empty(nodes, np.uint64), np.empty((3, nodes))
        for node in range(nodes):
            i, shares[0, node] = _cell(places[ray, node, 0], nx)
            j, shares[1, node] = _cell(places[ray, node, 1], ny)
            k, shares[2, node] = _cell(places[ray, node, 2], nz)
            corners[node] = ((i * ny + j) * nz + k) * dz
        # This loop is kept short, so that several nodes wait for their memory at once.
        for node in range(nodes):
            across = shares[0, node], shares[1, node], shares[2, node]
            mixed = _blend(flat, corners[node], steps, across, each_part, each_channel)
            for channel in range(len(each_channel)):
                total = 0.0
                for part in range(len(each_part)):
                    total += weights[ray, part] * mixed[part * len(each_channel) + channel]
                out[ray, channel, node] = total
