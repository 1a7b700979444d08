"""The normal equations, summed from rows of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..forward import Linearised, State
from ..views import View

_PANEL = 192  # columns multiplied at a time, so that only the lower triangle is computed


class NormalEquations:
    """J'J and J'r, summed on the device from whitened rows, in blocks for the three parts of a `State`."""

    def __init__(self, state: State, columns: int, device: torch.device) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device=device)

        (knots, local), (views, own) = state.change.shape, state.own.shape
        self._grams: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}  # for each set of columns, with its places
        self.static, self.static_rhs = zeros(columns, columns), zeros(columns)
        self.cross, self.change_rhs = zeros(knots, local, columns), zeros(knots, local)
        self.diagonal, self.beside = zeros(knots, local, local), zeros(knots, local, local)  # (k, k) and (k, k + 1)
        self.own, self.own_rhs = zeros(views, own, own), zeros(views, own)
        self.own_static, self.own_change = zeros(views, own, columns), zeros(views, own, local)
        self.knot_weights: dict[int, list[tuple[int, float]]] = {}  # by view

    def add(self, view: View, rows: Linearised, residual: Tensor) -> None:
        first, jacobian, local, own = rows.first, rows.by_static, rows.by_change, rows.by_own
        if rows.places not in self._grams:
            gram = self.static.new_zeros(len(rows.places), len(rows.places))
            self._grams[rows.places] = gram, torch.tensor(rows.places, device=gram.device)
        gram, places = self._grams[rows.places]
        add_gram(gram[first:, first:], jacobian)

        # One pass over the wide matrix serves the residual, the view's own unknowns and the change.
        narrow = torch.cat([residual.to(own.device)[:, None], own, *([] if local is None else [local])], 1)
        by_static, by_narrow = narrow.T @ jacobian, narrow.T @ narrow
        places, mine, change = places[first:], slice(1, 1 + own.shape[1]), slice(1 + own.shape[1], None)
        self.static_rhs.index_add_(0, places, by_static[0])
        self.own_static[view.number].index_add_(1, places, by_static[mine])
        self.own[view.number] += by_narrow[mine, mine]
        self.own_rhs[view.number] += by_narrow[0, mine]
        if local is None:
            return
        self.own_change[view.number] += by_narrow[mine, change]
        self.knot_weights[view.number] = weights = view.knot_weights()
        for knot, weight in weights:
            self.cross[knot].index_add_(1, places, by_static[change], alpha=weight)
            self.diagonal[knot] += weight**2 * by_narrow[change, change]
            self.change_rhs[knot] += weight * by_narrow[0, change]
        if len(weights) == 2:
            self.beside[weights[0][0]] += weights[0][1] * weights[1][1] * by_narrow[change, change]

    def finish(self, fold: Callable[[Tensor], Tensor]) -> None:
        """Bring the sums to the CPU. `fold` takes a last axis of columns to one of static unknowns."""
        while self._grams:
            gram, places = self._grams.popitem()[1]
            self.static[places[:, None], places] += mirrored(gram)
        for name, value in vars(self).items():
            if isinstance(value, Tensor):
                setattr(self, name, value.cpu())
        self.static, self.static_rhs = fold(fold(self.static).T), fold(self.static_rhs)
        self.cross, self.own_static = fold(self.cross), fold(self.own_static)


def add_gram(total: Tensor, rows: Tensor) -> None:
    """Add rows' rows to the lower triangle of `total`."""
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, :stop].addmm_(rows[:, start:stop].T, rows[:, :stop])


def mirrored(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).T
