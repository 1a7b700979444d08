"""Points spread through the product's volume, at which the density's moves are measured."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ...physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..density.basis import Basis

_SPHERES = 12  # on which the points lie in turn


def probe_points() -> Tensor:
    """Return (point, 3), in Re."""
    count = 50 * _SPHERES
    k = torch.arange(count, dtype=torch.float64)
    z = 1 - (2 * k + 1) / count
    azimuth = k * math.pi * (3 - 5**0.5)
    radius = INNER_RE * (PRODUCT_OUTER_RE / INNER_RE) ** (k % _SPHERES / (_SPHERES - 1))
    return radius[:, None] * torch.stack([(1 - z * z).sqrt() * azimuth.cos(), (1 - z * z).sqrt() * azimuth.sin(), z], 1)


class Probes:
    """A basis at the probe points. Its methods take static unknowns, among which the density's come first."""

    def __init__(self, basis: Basis) -> None:
        self._basis = basis
        self._matrix = basis.matrix(probe_points())
        points = probe_points().view(-1, _SPHERES, 3)
        radius = points.norm(dim=2, keepdim=True)
        self._radius_re = radius[0, :, 0].float()
        self._angular = basis.angular(points / radius).permute(2, 1, 0).float()  # (sphere, point, harmonic)

    def density(self, static: Tensor) -> Tensor:
        """Return the density at each point."""
        return self._matrix @ static[: self._basis.size]

    def is_gas(self, static: Tensor) -> bool:
        """Return whether next to none of the density is negative. The transfer means nothing for one that is."""
        density = self.density(static)
        return bool(density.clamp_max(0).norm() < 0.01 * density.norm())

    def sigma(self, factor: Tensor) -> Tensor:
        """Return its 1 sigma, from a factor of the covariance. It is summed by spheres, which takes fewer products."""
        modes = self._basis.on_shells(self._radius_re, factor[: self._basis.size].float())
        return (self._angular @ modes).norm(dim=2).T.flatten().double()
