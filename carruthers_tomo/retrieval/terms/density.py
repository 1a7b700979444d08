"""The density of the calm gas, which the change in time multiplies."""

from __future__ import annotations

from torch import Tensor

from ..density.basis import Basis
from ..density.design import Design
from ..priors import Bounds, KineticPrior
from .base import Cause, Sight, Term


def _bounds(degree: int, symmetric: bool) -> Bounds:
    """Return the bounds of the prior's generic part.

    The least keeps unseen terms in the error bars; the most stops the fit from chasing what it cannot represent.
    """
    if degree == 0:
        return (10, 10), (0.1, 3), (0.02, 3)
    if degree <= 2:  # published models hold 10 to 25% in each of these
        least = (0.2 if degree == 1 else 0.15) if symmetric else 0.1 / degree
        return ((least, 3 * least),) * 3
    least = (0.012 if symmetric else 0.01) * (3 / degree) ** 1.5
    return ((least, (3 if symmetric else 15) * least),) * 3


class Density(Term):
    """The coefficients of the calm gas."""

    name, cause = "density", Cause.STRUCTURE
    prior: KineticPrior

    def __init__(self, basis: Basis, backend: str) -> None:
        self.basis, self.design, self.prior = basis, Design(basis, backend), KineticPrior(basis, _bounds)

    def columns(self, sight: Sight, first: int) -> Tensor:
        """Return the columns from coefficient `first` on, through the gas on each ray."""
        return self.design.rows(sight.nodes, sight.slopes.density * sight.scale, first)
