"""The Tikhonov prior, whose weights the evidence chooses within bounds.

Each degree's radial profiles z(ln r) pay the integral of w0 z^2 + 2 w1 (l z')^2 + w2 (l^2 z'')^2, over 4 l. With equal
weights 1 / a^2 that is a Matern-3/2 process of rms a, so the bounds can be stated as fractions of the density, and
keep their meaning on any set of knots.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .basis import Basis

_LENGTH = 0.5  # l above, in ln r
GAIN_SIGMA = 0.3
OFFSET_SIGMA_R = 200.0

Bounds = tuple[tuple[float, float], ...]  # the least and the most rms, for size, slope and curvature


def background_bounds(degree: int) -> Bounds:
    """The least is what the data may never rule out, because they do not see most of it; the most stops a chase."""
    if degree == 0:
        return (10, 10), (0.3, 3), (0.05, 3)
    least, most = (0.15, 0.4) if degree == 1 else (0.04 * (2 / degree) ** 2, 0.2 * (2 / degree) ** 1.5)
    return ((least, most),) * 3


def change_bounds(degree: int, storm: bool) -> Bounds:
    """In quiet time the change is a nuisance that may vanish. In a storm it must stay open across a gap."""
    if storm:
        return ((0.03, 0.5), (0.01, 0.5), (0.01, 0.5)) if degree == 0 else ((0.002, 0.2),) * 3
    return ((2e-4, 0.3),) * 3


@dataclass
class _Degree:
    index: Tensor  # (order, spline)
    penalties: Tensor  # (3, spline, spline)
    lightest: Tensor
    heaviest: Tensor
    weights: Tensor

    @property
    def precision(self) -> Tensor:
        return torch.tensordot(self.weights, self.penalties, 1)


class Prior:
    """A zero-mean prior on a basis's coefficients, the same for every order of a degree."""

    def __init__(self, basis: Basis, bounds: list[Bounds]) -> None:
        self._basis, self._degrees = basis, []
        for degree, limits in enumerate(bounds):
            index, step = basis.block(degree), basis.log_span / basis.intervals[degree]
            differences = [np.diff(np.eye(index.shape[1]), k, 0) * (_LENGTH / step) ** k for k in range(3)]
            # A degree's rms is shared among its orders.
            scale = len(index) * step / (4 * _LENGTH)
            penalties = torch.from_numpy(np.array([w * d.T @ d for w, d in zip((1, 2, 1), differences, strict=True)]))
            heaviest, lightest = torch.tensor(limits, dtype=torch.float64).T ** -2
            self._degrees.append(_Degree(index, scale * penalties, lightest, heaviest, (lightest * heaviest).sqrt()))

    def precision(self) -> Tensor:
        matrix = torch.zeros(self._basis.size, self._basis.size, dtype=torch.float64)
        for degree in self._degrees:
            matrix[degree.index[:, :, None], degree.index[:, None, :]] = degree.precision
        return matrix

    def update(self, outer: Tensor, covariance: Tensor, copies: int = 1) -> float:
        """One Fellner-Schall step toward the evidence's maximum. Returns the largest change of a log weight.

        `outer` is x x' of the posterior mean; it and `covariance` are summed over `copies` independent vectors.
        """
        moved = 0.0
        for degree in self._degrees:
            blocks = degree.index[:, :, None], degree.index[:, None, :]
            before = torch.linalg.inv(degree.precision) * len(degree.index) * copies
            explained = (degree.penalties * (before - covariance[blocks].sum(0))).sum((1, 2))
            found = (degree.penalties * outer[blocks].sum(0)).sum((1, 2))
            ratio = (explained.clamp_min(1e-30) / found.clamp_min(1e-30)).clamp(1e-2, 1e2)
            weights = (degree.weights * ratio).clamp(degree.lightest, degree.heaviest)
            moved = max(moved, float((weights / degree.weights).log().abs().max()))
            degree.weights = weights
        return moved

    def rms(self) -> np.ndarray:
        """(degree, 3): the weights, each as the rms that it stands for."""
        return np.array([degree.weights.numpy() ** -0.5 for degree in self._degrees])

    def anisotropy(self, radius_re: Tensor) -> Tensor:
        """The 1 sigma of the density's departure from its spherical mean, before any data."""
        radial = self._basis.radial(radius_re.log())
        variance = torch.zeros_like(radius_re)
        for degree in self._degrees[1:]:
            splines = radial[:, self._basis.layout[3, degree.index[0].numpy()]]
            variance += len(degree.index) * (splines @ torch.linalg.inv(degree.precision) * splines).sum(1)
        return variance.sqrt()
