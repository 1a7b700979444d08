"""The state vector, and where each term's unknowns lie in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ..terms.base import Term


@dataclass(frozen=True)
class StateVector:
    """The values of the unknowns, in two parts."""

    static: Tensor  # what holds for the whole window, term after term. The model parameters' errors stay at zero
    per_view: Tensor  # (view, unknown): what each view has for itself, of the instrument and then of the change

    def toward(self, other: StateVector, share: float) -> StateVector:
        """Return the state that lies a share of the way to another."""
        return StateVector(self.static.lerp(other.static, share), self.per_view.lerp(other.per_view, share))

    def without_views(self) -> StateVector:
        """Return the state in which no view departs from the calm gas, or from its camera's usual faults."""
        return StateVector(self.static, 0 * self.per_view)


class Layout(dict[Term, slice]):
    """Terms laid end to end."""

    def __init__(self, sizes: Iterable[tuple[Term, int]]) -> None:
        self.size = 0
        for term, size in sizes:
            self[term] = slice(self.size, self.size + size)
            self.size += size
