"""Independent unknowns, in bands that each share one width."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .protocol import PosteriorSums, Widths

# The typical width counts as this many measured values, so that a band which the data cannot see keeps it.
_TYPICAL_WEIGHT = 0.5
_LEAST_MEASURED = 0.5  # a value that the data barely see also takes up the model's own small errors
_OPEN = 20.0  # times `most`. A fault of that size has left the range in which its term is linear


@dataclass(frozen=True)
class Band:
    """Each of `size` unknowns has a 1 sigma from `least` to `most`.

    A band that can come out `large` is open: `most` is only what we expect of a camera, and the data may widen it.
    """

    size: int
    least: float
    typical: float
    most: float
    large: float = math.inf  # past this width a product names the fault

    @property
    def widest(self) -> float:
        return self.most * (_OPEN if self.large < math.inf else 1)

    @classmethod
    def fixed(cls, size: int, sigma: float) -> Band:
        return cls(size, sigma, sigma, sigma)


class Bands:
    """A prior of independent unknowns."""

    def __init__(self, *bands: Band) -> None:
        self._bands = bands
        self._member = torch.from_numpy(np.repeat(np.arange(len(bands)), [band.size for band in bands]).astype(int))
        self._typical = torch.tensor([band.typical for band in bands], dtype=torch.float64)

    @property
    def size(self) -> int:
        return len(self._member)

    @property
    def most(self) -> Tensor:
        """That of each unknown."""
        return self._typical.new_tensor([band.most for band in self._bands])[self._member]

    def widths(self, chosen: Widths) -> Tensor:
        return chosen.get(self, self._typical)

    def excess(self, chosen: Widths, values: Tensor, variance: Tensor) -> float:
        """Return the largest rms of a band's values, over the widest that it may be.

        The prior shrinks fitted values, by the more the larger their `variance`, and that is allowed for. Each band is
        given one more value, of zero, since a lone one is often large by luck.
        """
        measured = (1 - variance * self.precision(chosen).diagonal()).clamp_min(_LEAST_MEASURED)
        pairs = zip(self._bands, (values / measured.sqrt()).split([band.size for band in self._bands]), strict=True)
        return max((float(own.norm()) / (band.size + 1) ** 0.5 / band.widest for band, own in pairs), default=0.0)

    def precision(self, chosen: Widths) -> Tensor:
        return (self.widths(chosen) ** -2)[self._member].diag()

    def moments(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        return mean.square().diag(), factor.square().sum(1).double().diag()

    def large(self, chosen: Widths) -> bool:
        """Return whether the data have widened a band until it is large."""
        pairs = zip(self._bands, self.widths(chosen).tolist(), strict=True)
        return any(width > band.large for band, width in pairs)

    def updated(self, chosen: Widths, sums: PosteriorSums) -> tuple[Tensor, float]:
        """Take MacKay's step: the sum of squares over the number of values that the data determine.

        Correlated residuals narrow a band toward its typical width, since the evidence would widen it to chase them.
        """
        widths = self.widths(chosen).clone()
        change = 0.0
        for k, band in enumerate(self._bands):
            members = self._member == k
            before = float(widths[k])
            determined = max(band.size * sums.copies - float(sums.covariance.diagonal()[members].sum()) / before**2, 0)
            squares = float(sums.outer.diagonal()[members].sum()) + _TYPICAL_WEIGHT * band.typical**2
            widest = max(band.widest / sums.inflation**0.5, band.typical)
            widths[k] = sigma = min(max((squares / (determined + _TYPICAL_WEIGHT)) ** 0.5, band.least), widest)
            change = max(change, 2 * abs(math.log(sigma / before)))
        return widths, change
