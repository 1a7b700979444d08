"""The Tikhonov prior, whose weights the evidence chooses within bounds.

Each harmonic's radial profile z(ln r) pays the integral of w0 z^2 + 2 w1 (l z')^2 + w2 (l^2 z'')^2, over 4 l. With
equal weights 1 / a^2 that is a Matern-3/2 process of rms a, so the bounds can be stated as fractions of the density,
and keep their meaning on any set of knots.

Radiation pressure shapes the exosphere about the Sun-Earth line, which is also what a view from L1 sees least. So in
each degree the harmonic that is symmetric about that line has weights of its own, and the others share theirs.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..density.basis import Basis
from .protocol import PosteriorSums, Widths

_LENGTH = 0.5  # l above, in ln r
_FIRST = 3.0  # the most that a variance starts at, over its least
_LONGEST_STEP = 4.0

Bounds = tuple[tuple[float, float], ...]  # the least and the most rms of a group, for size, slope and curvature


@dataclass(frozen=True)
class _Group:
    """Harmonics of one degree that share their weights."""

    degree: int
    index: Tensor  # (order, spline)
    penalties: Tensor  # (3, spline, spline)
    lightest: Tensor
    heaviest: Tensor
    start: Tensor

    def precision(self, weights: Tensor) -> Tensor:
        return torch.tensordot(weights, self.penalties, 1)

    @property
    def block(self) -> tuple[Tensor, Tensor]:
        return self.index[:, :, None], self.index[:, None, :]

    def stepped(self, weights: Tensor, outer: Tensor, covariance: Tensor, copies: int) -> Tensor:
        """Return the weights after a Fellner-Schall step.

        Where the data barely see the group that step is far too short, so it is lengthened toward Fisher scoring's.
        Copies may be seen very unequally, and for them that would overshoot.
        """
        block = tuple(index.numpy() for index in self.block)  # on such small matrices NumPy is quicker than torch
        parts = weights.numpy()[:, None, None] * self.penalties.numpy()
        gained = np.linalg.inv(parts.sum(0)) - covariance.numpy()[block] / max(copies, 1)
        seen = parts[:, None] @ gained
        determined, squares = np.einsum("poii->p", seen), np.einsum("poij,poji->p", seen, seen)
        found = np.einsum("pij,oij->p", parts, outer.numpy()[block])
        ratio = np.maximum(copies * determined, 1e-30) / np.maximum(found, 1e-30)
        longer = np.clip(determined / (2 * np.maximum(squares, 1e-30)), 1, _LONGEST_STEP if copies == 1 else 1)
        return weights * torch.from_numpy(np.clip(ratio**longer, 1e-2, 1e2))


class Profiles:
    """A zero-mean prior on a basis's coefficients."""

    def __init__(self, basis: Basis, bounds: Callable[[int, bool], Bounds], isotropic: bool = False) -> None:
        """Lay out the groups. If it is `isotropic`, all orders of a degree share their weights."""
        self._basis, self._groups = basis, []
        for degree, intervals in enumerate(basis.intervals):
            index, step = basis.block(degree), basis.log_span / intervals
            differences = [np.diff(np.eye(index.shape[1]), k, 0) * (_LENGTH / step) ** k for k in range(3)]
            squares = np.array([w * d.T @ d for w, d in zip((1, 2, 1), differences, strict=True)])
            squares *= step / (4 * _LENGTH)
            for k in (0, 1):  # without these the variance would swell at the ends
                squares[k] += differences[k][[0, -1]].T @ differences[k][[0, -1]] / 2
            penalties = torch.from_numpy(squares)
            for symmetric in (True, False):
                orders = index[((torch.arange(len(index)) == len(index) // 2) & (not isotropic)) == symmetric]
                if len(orders):
                    heaviest, lightest = penalties.new_tensor(bounds(degree, symmetric)).T ** -2
                    start = (lightest * heaviest).sqrt().maximum(heaviest / _FIRST)
                    self._groups.append(_Group(degree, orders, len(orders) * penalties, lightest, heaviest, start))

    @property
    def size(self) -> int:
        return self._basis.size

    def widths(self, chosen: Widths) -> Tensor:
        """Return (group, penalty): the weights."""
        return chosen[self] if self in chosen else torch.stack([group.start for group in self._groups])

    def _weighted(self, chosen: Widths) -> list[tuple[_Group, Tensor]]:
        return list(zip(self._groups, self.widths(chosen), strict=True))

    def precision(self, chosen: Widths) -> Tensor:
        matrix = torch.zeros(self._basis.size, self._basis.size, dtype=torch.float64)
        for group, weights in self._weighted(chosen):
            matrix[group.block] = group.precision(weights)
        return matrix

    def moments(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        matrix = torch.zeros(len(factor), len(factor), dtype=torch.float64)
        for group in self._groups:
            matrix[group.block] = ((rows := factor[group.index]) @ rows.mT).double()
        return mean.outer(mean), matrix

    def updated(self, chosen: Widths, sums: PosteriorSums) -> tuple[Tensor, float]:
        """Take one step toward the evidence's maximum."""
        wanted = [
            group.stepped(weights, sums.outer, sums.covariance, sums.copies)
            for group, weights in self._weighted(chosen)
        ]
        # Odd degrees are all but invisible, so structure found in some degrees above 2 is allowed in all of them.
        shares = [
            w / g.heaviest for w, g in zip(wanted, self._groups, strict=True) if g.degree > 2 and len(g.index) > 1
        ]
        share = torch.stack(shares).amin(0).mul(2).clamp_max(1) if shares else 1.0
        bounded = []
        for group, weights in zip(self._groups, wanted, strict=True):
            heaviest = group.heaviest * (share if group.degree > 2 else 1.0)
            bounded.append(weights.minimum(heaviest).maximum(group.lightest))
        new = torch.stack(bounded)
        return new, float((new / self.widths(chosen)).log().abs().max())

    def anisotropy(self, chosen: Widths, radius_re: Tensor, directions: Tensor) -> Tensor:
        """Return (radius, direction): the 1 sigma of the density's departure from its spherical mean, before
        any data.
        """
        radial, angular = self._basis.radial(radius_re.log()), self._basis.angular(directions)
        variance = radial.new_zeros(len(radial), len(directions))
        for group, weights in self._weighted(chosen)[1:]:
            splines = radial[:, self._basis.layout[3, group.index[0].numpy()]]
            orders = angular[self._basis.layout[1, group.index[:, 0].numpy()]]
            by_radius = (splines @ torch.linalg.inv(group.precision(weights)) * splines).sum(1)
            variance += by_radius.outer(orders.square().sum(0))
        return variance.sqrt()
