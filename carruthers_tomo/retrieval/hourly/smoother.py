"""A Kalman smoother in information form. Each knot is tied only to the next, so the cost is linear in their number."""

from __future__ import annotations

import math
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


class Chain:
    """The normal equations of unknowns at evenly spaced knots, which are interpolated linearly between them."""

    def __init__(self, precision: Tensor, widths: Tensor, step: float) -> None:
        """Start from a Markov prior: `precision` over each knot's squared width, and knots `step` memories apart."""
        kept = math.exp(-step)
        links = 1 / ((1 - kept**2) * widths[1:].maximum(widths[:-1]) ** 2)
        diagonal = torch.cat([widths[:1] ** -2, links]) + torch.cat([kept**2 * links, widths.new_zeros(1)])
        self._in_time = diagonal, -kept * links
        self._diagonal, self._beside = (each[:, None, None] * precision for each in self._in_time)
        self._rhs = precision.new_zeros(len(widths), len(precision))

    def add(self, knot: Tensor, share: Tensor, matrix: Tensor, rhs: Tensor) -> None:
        """Add the normal equations of some measurements, each a `share` of the way from its `knot` to the next."""
        for place, weight in ((knot, 1 - share), (knot + 1, share)):
            self._diagonal.index_add_(0, place, weight[:, None, None] ** 2 * matrix)
            self._rhs.index_add_(0, place, weight[:, None] * rhs)
        self._beside.index_add_(0, knot, (share * (1 - share))[:, None, None] * matrix)

    def solve(self) -> Smoothed:
        """Sweep forward and back. The equations are lost."""
        equations = [each.cpu() for each in (self._rhs, self._diagonal, self._beside)]
        if not _sweep(*(each.numpy() for each in equations)):
            raise torch.linalg.LinAlgError("the hourly change's equations are not positive definite")
        mean, covariance, beside = (each.to(self._rhs.device) for each in equations)
        own, next_ = self._in_time
        alone = torch.stack([mean.T * own @ mean, torch.tensordot(own, covariance, 1)])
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
            pull = inverse @ beside[k]
            covariance[k + 1] -= beside[k].T @ pull
            mean[k + 1] -= mean[k] @ beside[k]
            beside[k] = pull
    for k in reversed(range(len(beside))):
        mean[k] -= beside[k] @ mean[k + 1]
        shared = -beside[k] @ covariance[k + 1]
        covariance[k] -= shared @ beside[k].T
        beside[k] = shared
    return True


def between(found: Smoothed, knot: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the covariance at places between knots."""
    late, shared = share[:, None, None], found.beside[knot]
    covariance = (1 - late) ** 2 * found.covariance[knot] + late**2 * found.covariance[knot + 1]
    mean = found.mean[knot].lerp(found.mean[knot + 1], share[:, None])
    return mean, covariance + late * (1 - late) * (shared + shared.mT)
