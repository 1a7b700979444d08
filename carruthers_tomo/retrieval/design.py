"""The basis at quadrature nodes, and its sums along rays: compiled on the CPU, or in torch on any device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ..physics.constants import INNER_RE
from ..physics.harmonics import harmonics, recurrence
from ..physics.nodes import Nodes
from ..projector._compiled import use_torch_threads
from . import _kernels
from .basis import Basis

_TORCH_CHUNK_NODES = 100_000


class Design:
    def __init__(self, basis: Basis, backend: str = "auto") -> None:
        self.basis = basis
        self._may_compile = backend != "torch" and basis.spline_degree == 3 and basis.max_degree > 0

    def density(self, nodes: Nodes, coefficients: Tensor) -> Tensor:
        """(R, N): the model at each node."""
        basis = self.basis
        if self._may_compile and nodes.t.is_cpu:
            first = basis.first_reaching(float(nodes.impact.min()))
            out = torch.empty_like(nodes.t)
            _kernels.values(self._rays(nodes), coefficients[first:].numpy(), self._model(first), out.numpy())
            return out.mul_(basis.envelope(nodes.log_radius)) if basis.exponent or basis.scale != 1 else out
        table = nodes.t.new_zeros(len(basis.refinement), (basis.max_degree + 1) ** 2)
        table[basis.layout[3], basis.layout[1]] = coefficients.to(table.device)
        return torch.cat([(radial @ table * angular).sum(-1) for _, radial, angular in self._factors(nodes)])

    def rows(self, nodes: Nodes, weights: Tensor, first: int = 0, spare: int = 0) -> Tensor:
        """(R, size - first + spare): the weighted sum of each basis function from `first` on, then unset columns."""
        basis = self.basis
        out = nodes.t.new_empty(len(weights), basis.size - first + spare)
        if self._may_compile and nodes.t.is_cpu:
            weighted = weights * basis.envelope(nodes.log_radius) if basis.exponent or basis.scale != 1 else weights
            _kernels.rows(self._rays(nodes), weighted.contiguous().numpy(), self._model(first), out.numpy())
            return out
        for part, radial, angular in self._factors(nodes):
            table = (radial * weights[part, :, None]).mT @ angular
            out[part, : basis.size - first] = table[:, basis.layout[3, first:], basis.layout[1, first:]]
        return out

    def _rays(self, nodes: Nodes) -> tuple[np.ndarray, ...]:
        use_torch_threads()
        x = (nodes.log_radius - math.log(INNER_RE)).mul_(self.basis.intervals[0] / self.basis.log_span)
        return tuple(part.contiguous().numpy() for part in (nodes.toward, nodes.along, nodes.impact, nodes.t, x))

    def _model(self, first: int) -> tuple[np.ndarray, ...]:
        basis = self.basis
        layout = np.ascontiguousarray(basis.layout[:, first:])
        return layout, basis.refinement, recurrence(basis.max_degree), *_kernels.circle_samples(basis.max_degree)

    def _factors(self, nodes: Nodes) -> Iterator[tuple[slice, Tensor, Tensor]]:
        directions = nodes.points() / nodes.log_radius.exp()[..., None]
        step = max(_TORCH_CHUNK_NODES // nodes.t.shape[1], 1)
        for start in range(0, len(directions), step):
            part = slice(start, start + step)
            angular = harmonics(directions[part], self.basis.max_degree).movedim(0, -1)
            yield part, self.basis.radial(nodes.log_radius[part]), angular
