"""What the solver asks of a prior."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple, Protocol

from torch import Tensor


class PosteriorSums(NamedTuple):
    """What the evidence's step reads of the posterior of a prior's unknowns x, summed over independent copies."""

    outer: Tensor  # x x' of the mean
    covariance: Tensor
    copies: int = 1
    inflation: float = 1.0  # the factor by which correlated residuals have raised the noise's variance


class Prior(Protocol):
    """A Gaussian a priori of zero mean, whose widths the evidence may move."""

    @property
    def size(self) -> int: ...

    def widths(self, chosen: Widths) -> Tensor:
        """Return its widths, in a form of its own: those among the `chosen`, or else its first ones."""

    def precision(self, chosen: Widths) -> Tensor:
        """Return the inverse of its covariance."""

    def moments(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return as much of a posterior's `outer` and `covariance` as `updated` reads. The rest is zero."""

    def updated(self, chosen: Widths, sums: PosteriorSums) -> tuple[Tensor, float]:
        """Return its widths after one step toward the evidence's maximum, and the largest change of a log variance."""


Widths = Mapping[object, Tensor]  # by prior. A prior never changes: a fit holds the widths that the evidence chose
