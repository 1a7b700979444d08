"""A Kalman smoother in information form. Each knot is tied only to the next, so the cost is linear in their number."""

from __future__ import annotations

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor


class Smoothed(NamedTuple):
    """The posterior at the knots."""

    mean: Tensor  # (knot, unknown)
    covariance: Tensor  # (knot, unknown, unknown)
    beside: Tensor  # the covariance of each knot with the next
    moments: Tensor  # the mean's outer product and the covariance, summed under the prior's precision in time

    def mean_of(self, knot: Tensor, early: Tensor, late: Tensor) -> Tensor:
        """Return the means of some sums, each of a `knot` and the next with these weights."""
        return early[:, None] * self.mean[knot] + late[:, None] * self.mean[knot + 1]

    def covariance_of(self, knot: Tensor, early: Tensor, late: Tensor) -> Tensor:
        """Return the covariances of such sums."""
        early, late, shared = early[:, None, None], late[:, None, None], self.beside[knot]
        total = self.covariance[knot].mul_(early**2).addcmul_(self.covariance[knot + 1], late**2)
        return total.addcmul_(shared + shared.mT, early * late)


class MarkovChain:
    """The normal equations of unknowns at evenly spaced steps, which are interpolated linearly between them.

    Only the steps that measurements touch need be knots. The prior bridges the others exactly.
    """

    def __init__(self, precision: Tensor, widths: Tensor, step: float, knots: Tensor) -> None:
        """Start from a Markov prior: `precision` over each step's squared width, and steps `step` memories apart.

        The `knots` are rising numbers of steps, with the first and the last among them.
        """
        self._precision, self._step, self._knots, kept = precision, step, knots, math.exp(-step)
        added = torch.cat([widths[:1] ** 2, (1 - kept**2) * widths[1:].maximum(widths[:-1]) ** 2])
        self._variance = widths.new_tensor([*accumulate(added.tolist(), lambda old, new: kept**2 * old + new)])
        left, variance = self._link(knots[:-1], knots[1:])
        diagonal = 1 / torch.cat([added[:1], variance]) + torch.cat([left**2 / variance, widths.new_zeros(1)])
        self._in_time = diagonal, -left / variance
        self._diagonal, self._beside = ((each[:, None, None] * precision).cpu().numpy() for each in self._in_time)
        self._rhs = np.zeros((len(knots), len(precision)))

    def _link(self, early: Tensor, late: Tensor) -> tuple[Tensor, Tensor]:
        """Return the share of a value at one step that is left at a later one, and the variance added meanwhile."""
        left = (self._step * (early - late).double()).exp()
        return left, self._variance[late] - left**2 * self._variance[early]

    def _bridges(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Return for each step its knot, its weights on that knot and the next, and the variance that those leave."""
        steps = torch.arange(len(self._variance), device=self._knots.device)
        knot = (torch.searchsorted(self._knots, steps, right=True) - 1).clamp_max(len(self._knots) - 2)
        (before, since), (after, until) = self._link(self._knots[knot], steps), self._link(steps, self._knots[knot + 1])
        whole = until + after**2 * since
        return knot, before * until / whole, after * since / whole, since * until / whole

    def means(self, found: Smoothed) -> Tensor:
        """Return (step, unknown): the mean at every step."""
        return found.mean_of(*self._bridges()[:3])

    def covariances(self, found: Smoothed) -> Tensor:
        """Return the covariance at every step."""
        *weights, variance = self._bridges()
        return found.covariance_of(*weights) + variance[:, None, None] * torch.linalg.inv(self._precision)

    def cross_covariances(self, found: Smoothed) -> Tensor:
        """Return the covariance of every step but the last with the next."""
        knot, early, late, _ = (each[:-1] for each in self._bridges())
        steps = torch.arange(len(knot), device=knot.device)
        first, last = self._knots[knot], self._knots[knot + 1]
        (before, since), (after, until) = self._link(first, steps + 1), self._link(steps + 1, last)
        whole = until + after**2 * since
        bridged = self._link(first, steps)[1] * math.exp(-self._step) * until / whole
        early, late, next_early, next_late, bridged = (
            each[:, None, None] for each in (early, late, before * until / whole, after * since / whole, bridged)
        )
        shared = found.beside[knot]
        with_first = early * found.covariance[knot] + late * shared.mT
        with_last = early * shared + late * found.covariance[knot + 1]
        return with_first * next_early + with_last * next_late + bridged * torch.linalg.inv(self._precision)

    def add(self, knot: Tensor, share: Tensor, matrix: Tensor, rhs: Tensor) -> None:
        """Add the normal equations of some measurements, each a `share` of the way from its `knot` to the next."""
        for k, late, gram, gradient in zip(*(each.cpu().numpy() for each in (knot, share, matrix, rhs)), strict=True):
            for place, weight in ((k, 1 - late), (k + 1, late)):
                self._diagonal[place] += weight**2 * gram
                self._rhs[place] += weight * gradient
            self._beside[k] += late * (1 - late) * gram

    def solve(self) -> Smoothed:
        """Sweep forward and back. The equations are lost."""
        if not _sweep(*(equations := (self._rhs, self._diagonal, self._beside))):
            raise torch.linalg.LinAlgError("the hourly change's equations are not positive definite")
        mean, covariance, beside = (torch.from_numpy(each).to(self._knots.device) for each in equations)
        same, next_ = self._in_time
        alone = torch.stack([mean.T * same @ mean, torch.tensordot(same, covariance, 1)])
        pairs = torch.stack([mean[:-1].T * next_ @ mean[1:], torch.tensordot(next_, beside, 1)])
        return Smoothed(mean, covariance, beside, alone + pairs + pairs.mT)


def _sweep(mean: np.ndarray, covariance: np.ndarray, beside: np.ndarray) -> bool:
    """Turn a chain's equations into its posterior, and return whether they have one.

    The steps are small and follow each other, so they suit the CPU.
    """
    for k in range(len(mean)):
        root, failed = lapack.dpotrf(covariance[k].T)
        if failed or not np.isfinite(root[-1, -1]):
            return False
        factor = lapack.dtrtri(root, overwrite_c=True)[0]
        covariance[k] = inverse = factor @ factor.T
        mean[k] = inverse @ mean[k]
        if k < len(beside):
            gain = inverse @ beside[k]
            covariance[k + 1] -= beside[k].T @ gain
            mean[k + 1] -= mean[k] @ beside[k]
            beside[k] = gain
    for k in reversed(range(len(beside))):
        mean[k] -= beside[k] @ mean[k + 1]
        shared = -beside[k] @ covariance[k + 1]
        covariance[k] -= shared @ beside[k].T
        beside[k] = shared
    return True
