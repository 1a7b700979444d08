"""The basis at quadrature nodes, and its sums along rays: compiled on the CPU, or in torch on any device."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...physics.constants import INNER_RE
from ...physics.harmonics import recurrence
from ...physics.nodes import Nodes
from ...physics.transfer import Gas
from ...projector.jit import use_torch_threads
from . import _kernels
from .basis import Basis

_TORCH_CHUNK_NODES = 100_000


class Design:
    """A basis along rays: its values at the nodes, and its sums over them, which are rows of the design matrix."""

    def __init__(self, basis: Basis, backend: str = "auto") -> None:
        self.basis = basis
        self._may_compile = backend != "torch" and basis.spline_degree == 3 and basis.max_degree > 0
        circle, to_samples = _kernels.circle_samples(len(basis.intervals) - 1)
        steps = recurrence(len(basis.intervals) - 1)
        self._model = basis.refinement, steps, circle, to_samples.T.copy(), basis.max_degree
        self._adjoint_model = basis.refinement.T.copy(), steps, circle, to_samples.copy(), basis.max_degree

    def density(self, nodes: Nodes, coefficients: Tensor) -> Tensor:
        """Return (R, N): the model at each node."""
        basis = self.basis
        table = self._table(coefficients.cpu().numpy(), basis.first_reaching(float(nodes.impact.min())), 0)
        if self._may_compile and nodes.t.is_cpu:
            out = torch.empty_like(nodes.t)
            _kernels.values(self._rays(nodes), table, self._adjoint_model, out.numpy())
            return out.mul_(basis.envelope(nodes.log_radius)) if basis.exponent or basis.scale != 1 else out
        matrix = nodes.t.new_tensor(table).T
        return torch.cat([(radial @ matrix * angular).sum(-1) for _, radial, angular in self._factors(nodes)])

    def gas(self, coefficients: Tensor) -> Gas:
        """Return the model, as a transfer takes it.

        The splines are held inside 3 Re, so only the envelope has to be.
        """

        def held(nodes: Nodes) -> Tensor:
            inside = (nodes.log_radius - math.log(INNER_RE)).clamp_max_(0)
            return self.density(nodes, coefficients).mul_(inside.mul_(self.basis.exponent).exp_())

        return held

    def rows(self, nodes: Nodes, weights: Tensor, first: int = 0) -> Tensor:
        """Return (R, size - first): the weighted sum of each basis function from `first` on."""
        basis = self.basis
        out = nodes.t.new_empty(len(weights), basis.size - first)
        if self._may_compile and nodes.t.is_cpu:
            weighted = weights * basis.envelope(nodes.log_radius) if basis.exponent or basis.scale != 1 else weights
            columns = self._table(np.arange(basis.size) - first, first, -1)
            _kernels.rows(self._rays(nodes), weighted.contiguous().numpy(), (columns, *self._model), out.numpy())
            return out
        for part, radial, angular in self._factors(nodes):
            table = (radial * weights[part, :, None]).mT @ angular
            out[part] = table[:, basis.layout[3, first:], basis.layout[1, first:]]
        return out

    def _rays(self, nodes: Nodes) -> tuple[np.ndarray, ...]:
        """Return the nodes as the compiled kernels take them."""
        use_torch_threads()
        x = (nodes.log_radius - math.log(INNER_RE)).mul_(self.basis.intervals[0] / self.basis.log_span)
        parts = nodes.toward.roll(-1, 1), nodes.along.roll(-1, 1), nodes.impact, nodes.t, x  # the pole is +X
        return tuple(part.contiguous().numpy() for part in parts)

    def _table(self, values: np.ndarray, first: int, fill: int) -> np.ndarray:
        """Return a value for each coefficient from `first` on, laid out by (harmonic, radial function)."""
        basis = self.basis
        table = np.full((len(basis.degree_and_order), len(basis.refinement)), fill, values.dtype)
        table[basis.layout[1, first:], basis.layout[3, first:]] = values[first:]
        return table

    def _factors(self, nodes: Nodes) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Yield runs of the rays, with the splines and the harmonics at their nodes."""
        directions = nodes.points() / nodes.log_radius.exp()[..., None]
        step = max(_TORCH_CHUNK_NODES // nodes.t.shape[1], 1)
        for start in range(0, len(directions), step):
            part = slice(start, start + step)
            angular = self.basis.angular(directions[part]).movedim(0, -1)
            yield part, self.basis.radial(nodes.log_radius[part]), angular
