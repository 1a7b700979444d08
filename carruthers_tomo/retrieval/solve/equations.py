"""The normal equations, summed from rows of the Jacobian."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations_with_replacement, pairwise

import torch
from torch import Tensor

from ..algebra import add_gram, mirrored
from ..forward import Linearised, State
from ..inputs.views import View


def _runs(places: tuple[int, ...]) -> list[tuple[slice, slice]]:
    """Return each run of consecutive places: where it lies among them, and what it covers."""
    starts = [k for k, place in enumerate(places) if not k or place != places[k - 1] + 1]
    return [(slice(a, b), slice(places[a], places[a] + b - a)) for a, b in pairwise([*starts, len(places)])]


class NormalEquations:
    """J'J and J'r, summed on the device from whitened rows, in blocks for the two parts of a `State`."""

    def __init__(self, state: State, columns: int, device: torch.device) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device=device)

        views, own = state.own.shape
        self._grams: dict[tuple[int, ...], tuple[Tensor, Tensor]] = {}  # for each set of columns, with its places
        self.static, self.static_rhs = zeros(columns, columns), zeros(columns)
        self.own, self.own_static, self.own_rhs = zeros(views, own, own), zeros(views, own, columns), zeros(views, own)

    def gram(self, places: tuple[int, ...]) -> Tensor:
        """Return the sum so far for some rising static columns. Only its upper triangle counts."""
        if places not in self._grams:
            zeros = self.static.new_zeros(len(places), len(places))
            self._grams[places] = zeros, torch.tensor(places, device=zeros.device)
        return self._grams[places][0]

    def add(self, view: View, rows: Linearised, residual: Tensor) -> None:
        """Add some whitened rows of one view, with their residuals."""
        add_gram(self.gram(rows.places)[rows.first :, rows.first :], rows.by_static)
        # One pass over the wide matrix serves the residual and the view's own unknowns.
        narrow = torch.cat([residual.to(rows.by_own.device)[:, None], rows.by_own], 1)
        products = torch.cat([narrow.T @ rows.by_static, narrow.T @ rows.by_own], 1)
        self.add_narrow(view, self._grams[rows.places][1][rows.first :], products[0], products[1:])

    def add_narrow(self, view: View, places: Tensor, gradient: Tensor, products: Tensor) -> None:
        """Add J'r, and the rows of J'J for the view's own unknowns. Columns are `places`, and then those unknowns."""
        self.static_rhs.index_add_(0, places, gradient[: len(places)])
        self.own_static[view.number].index_add_(1, places, products[:, : len(places)])
        self.own[view.number] += products[:, len(places) :]
        self.own_rhs[view.number] += gradient[len(places) :]

    def finish(self, fold: Callable[[Tensor], Tensor] | None = None) -> None:
        """Gather the sums in `static`, of which only the upper triangle counts.

        `fold` takes a last axis of columns to one of static unknowns, if they are not that already.
        """
        while self._grams:
            places, (gram, _) = self._grams.popitem()
            for (rows, to_rows), (columns, to_columns) in combinations_with_replacement(_runs(places), 2):
                self.static[to_rows, to_columns] += gram[rows, columns]
        if fold:
            self.static, self.static_rhs = fold(fold(mirrored(self.static)).T), fold(self.static_rhs)
            self.own_static = fold(self.own_static)
