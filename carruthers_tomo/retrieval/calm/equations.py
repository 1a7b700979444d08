"""The normal equations, summed from the views' rows of the Jacobian."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import combinations_with_replacement, pairwise

import numpy as np
import torch
from torch import Tensor

from ..algebra import add_gram
from ..forward import StateVector
from .jacobian import Jacobian
from .view_jacobian import triangle

_SAME_WEIGHT = 0.05  # in K' W K, a ray's 1 / sigma that is this near its view's median is taken to be that
_BATCH_ROWS = 2000


@dataclass(frozen=True)
class NormalEquations:
    """K' W K and K' W (y - F), on the device, in blocks for the two parts of the state vector."""

    static: Tensor  # of which only the upper triangle counts
    per_view: Tensor  # (view, unknown, unknown)
    coupling: Tensor  # (view, its own unknown, static unknown)
    gradient: StateVector


def normal_equations(jacobian: Jacobian, radiances: list[np.ndarray], root: list[np.ndarray]) -> NormalEquations:
    """Return them where the model gives these radiances, for weights that are the squares of `root`.

    Each view's stored sums are scaled. Only the rays whose weight is out of line are summed again.
    """
    model = jacobian.model
    zeros = partial(torch.zeros, dtype=torch.float64, device=model.gas.device)
    views, unknowns, size = len(jacobian.views), model.view_size, model.layout.size
    found = NormalEquations(
        zeros(size, size),
        zeros(views, unknowns, unknowns),
        zeros(views, unknowns, size),
        StateVector(zeros(size), zeros(views, unknowns)),
    )

    def uploaded(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(model.gas.device)

    for camera, chain in enumerate(model.chains):
        places = chain.unknowns.to(model.gas.device)
        count = len(places)
        gram = zeros(count, count)
        stored = torch.zeros(len(triangle(count)), dtype=torch.float64)
        pending: list[tuple[Tensor, Tensor]] = []
        for view in (view for view in jacobian.views if view.camera == camera):
            k = view.number
            each = jacobian.by_view[k]
            gradient = uploaded(each.transposed_times((view.radiance - radiances[k]) * root[k] ** 2))
            found.gradient.static.index_add_(0, places, gradient[:count])
            found.gradient.per_view[k] = gradient[count:]

            scale = root[k] * each.sigma
            usual = 0.0
            products = zeros(unknowns, count + unknowns)
            if each.gram is not None and each.view_products is not None:
                usual = float(np.median(scale))
                stored.add_(torch.from_numpy(each.gram), alpha=usual**2)
                products.add_(uploaded(each.view_products), alpha=usual**2)
            odd = np.flatnonzero(abs(scale - usual) > _SAME_WEIGHT * usual)
            for rays in np.split(odd, range(_BATCH_ROWS, len(odd), _BATCH_ROWS)):
                rows = uploaded(each.rows[rays]).double()
                excess = uploaded(scale[rays] ** 2 - usual**2)
                products.addmm_(rows[:, count:].T * excess, rows)
                pending.append((rows[:, :count], excess))
                if sum(len(excess) for _, excess in pending) > _BATCH_ROWS:
                    _add_weighted(gram, pending)
            found.coupling[k].index_copy_(1, places, products[:, :count])
            found.per_view[k] = products[:, count:]
        _add_weighted(gram, pending)
        gram.put_(triangle(count).to(gram.device), stored.to(gram.device), accumulate=True)
        for (rows_here, rows_there), (here, there) in combinations_with_replacement(_runs(chain.unknowns), 2):
            found.static[rows_there, there] += gram[rows_here, here]
    return found


def _runs(places: Tensor) -> list[tuple[slice, slice]]:
    """Return each run of consecutive rising places, as a slice of them and as the slice that it stands for."""
    ends = [0, *(np.flatnonzero(np.diff(places.numpy()) != 1) + 1).tolist(), len(places)]
    return [
        (slice(start, stop), slice(int(places[start]), int(places[stop - 1]) + 1)) for start, stop in pairwise(ends)
    ]


def _add_weighted(gram: Tensor, pending: list[tuple[Tensor, Tensor]]) -> None:
    """Add the products of rows by their weights, which may be negative, and empty the list."""
    if pending:
        rows, weights = (torch.cat(part) for part in zip(*pending, strict=True))
        pending.clear()
        for sign in (-1, 1):
            if (chosen := weights * sign > 0).any():
                add_gram(gram, rows[chosen] * weights[chosen, None].abs().sqrt(), sign)
