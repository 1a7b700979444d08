"""What the solver asks of a prior."""

from __future__ import annotations

from typing import Protocol

from torch import Tensor


class Prior(Protocol):
    @property
    def size(self) -> int: ...

    @property
    def widths(self) -> Tensor:
        """What `update` changes, in a form of its own."""

    @widths.setter
    def widths(self, values: Tensor) -> None: ...

    def precision(self) -> Tensor: ...

    def update(self, outer: Tensor, covariance: Tensor, copies: int = 1, coherence: float = 1.0) -> float:
        """One step toward the evidence's maximum. Returns the largest change of a log weight.

        `outer` is x x' of the posterior mean; it and `covariance` are summed over `copies` independent vectors.
        `coherence` is the factor by which correlated residuals have raised the noise's variance.
        """
