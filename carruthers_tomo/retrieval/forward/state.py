"""The values of the unknowns, and where each term's lie."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from torch import Tensor

from ..terms.base import Term


@dataclass(frozen=True)
class State:
    """The state vector, in its two parts."""

    static: Tensor  # what holds for the whole window, term after term
    own: Tensor  # (view, unknown): what each view has for itself, of the instrument and then of the change in time

    def toward(self, other: State, share: float) -> State:
        """Return the state that lies a share of the way to another."""
        return State(self.static.lerp(other.static, share), self.own.lerp(other.own, share))


class Layout(dict[Term, slice]):
    """Terms laid end to end."""

    def __init__(self, sizes: Iterable[tuple[Term, int]]) -> None:
        self.size = 0
        for term, size in sizes:
            self[term] = slice(self.size, self.size + size)
            self.size += size
