"""What the solver asks of a prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol

from torch import Tensor


class Prior(Protocol):
    """A Gaussian a priori of zero mean, whose widths the evidence may move."""

    @property
    def size(self) -> int: ...

    def widths(self, moved: Widths) -> Tensor:
        """Return its own widths, in a form of its own: those among `moved`, or else its first ones."""

    def precision(self, moved: Widths) -> Tensor:
        """Return the inverse of its covariance."""

    def covariance(self, factor: Tensor) -> Tensor:
        """Return as much of a factor's product with its transpose as `updated` reads. The rest is zero."""

    def updated(
        self, moved: Widths, outer: Tensor, covariance: Tensor, copies: int = 1, coherence: float = 1.0
    ) -> tuple[Tensor, float]:
        """Return its widths after one step toward the evidence's maximum, and the largest change of a log weight.

        `outer` is x x' of the posterior mean; it and `covariance` are summed over `copies` independent vectors.
        `coherence` is the factor by which correlated residuals have raised the noise's variance.
        """


Widths = Mapping[object, Tensor]  # by prior. A prior never changes: a fit holds the widths that the evidence chose
