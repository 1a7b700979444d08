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


@dataclass(frozen=True)
class Band:
    """Each of `size` unknowns has a 1 sigma from `least` to `most`."""

    size: int
    least: float
    typical: float
    most: float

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
        """The widest 1 sigma that each unknown may have."""
        return self._typical.new_tensor([band.most for band in self._bands])[self._member]

    def widths(self, chosen: Widths) -> Tensor:
        return chosen.get(self, self._typical)

    def excess(self, chosen: Widths, values: Tensor, variance: Tensor) -> float:
        """Return the largest rms of a band's values, over the most that it may have.

        The prior shrinks fitted values, by the more the larger their `variance`, and that is allowed for. Each band is
        given one more value, of zero, since a lone one is often large by luck.
        """
        measured = (1 - variance * self.precision(chosen).diagonal()).clamp_min(_LEAST_MEASURED)
        bands = (values / (self.most * measured.sqrt())).split([band.size for band in self._bands])
        return max((float(band.norm()) / (len(band) + 1) ** 0.5 for band in bands), default=0.0)

    def precision(self, chosen: Widths) -> Tensor:
        return (self.widths(chosen) ** -2)[self._member].diag()

    def covariance(self, factor: Tensor) -> Tensor:
        return factor.square().sum(1).double().diag()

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
            widest = max(band.most / sums.inflation**0.5, band.typical)
            widths[k] = sigma = min(max((squares / (determined + _TYPICAL_WEIGHT)) ** 0.5, band.least), widest)
            change = max(change, 2 * abs(math.log(sigma / before)))
        return widths, change
