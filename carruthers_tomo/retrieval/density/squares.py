"""A variance on a sphere is a sum of harmonics of twice the density's degrees, so a few directions fix it in all."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...physics.harmonics import harmonics
from ..algebra import product


class Sampled(NamedTuple):
    """Directions at which to take products of harmonics, and the way from those to the wanted ones."""

    angular: Tensor  # (harmonic, direction)
    steps: tuple[Tensor, ...]  # matrices, applied in turn

    def spread(self, values: Tensor) -> Tensor:
        """Return (row, wanted direction) from (row, direction)."""
        for step in self.steps:
            values = product(values, step.to(values))
        return values


def sampled_squares(max_degree: int, zonal: int, wanted: Tensor) -> Sampled:
    """Return the quicker way to GSE unit vectors (n, 3), for the harmonics of a `Basis` with these degrees."""
    return _sampled(max_degree, zonal, wanted.numpy().tobytes())


@lru_cache(1)
def _sampled(max_degree: int, zonal: int, packed: bytes) -> Sampled:
    """Return it for directions that are packed into a key. A Gauss grid about the Sun line analyses exactly."""
    wanted = torch.tensor(np.frombuffer(packed)).view(-1, 3).roll(-1, -1)
    degree, order = 2 * (max_degree + zonal), 2 * max_degree
    if not 2 * (degree + 1) * (2 * order + 1) < len(wanted) < 20_000:  # past that its table would be too large
        return Sampled(harmonics(wanted, max_degree, zonal), ())
    height, weights = np.polynomial.legendre.leggauss(degree + 1)
    turn = np.sqrt(1 - height**2)[:, None] * np.exp(2j * np.pi * np.arange(2 * order + 1) / (2 * order + 1))
    points = torch.from_numpy(np.stack([turn.real, turn.imag, height[:, None] + 0 * turn.real], -1)).flatten(0, 1)
    shares = torch.from_numpy(weights.repeat(turn.shape[1]) / (2 * turn.shape[1]))
    present = torch.tensor([abs(m) <= order for n in range(degree + 1) for m in range(-n, n + 1)])
    analysis, synthesis = (harmonics(each, degree)[present] for each in (points, wanted))
    return Sampled(harmonics(points, max_degree, zonal), ((analysis * shares).T, synthesis))
