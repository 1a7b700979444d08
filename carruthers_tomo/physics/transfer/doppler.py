"""A Doppler line, as a few groups of frequencies. Frequencies x are in Doppler widths, and u = exp(-x^2).

Scattering is coherent in the atom's frame. So x before and after are Gaussian with variance 1/2, and their correlation
is the cosine mu of the scattering angle. Their joint density is that of two independent ones times the sum over k of
mu^k h_k(x) h_k(x'), with orthonormal Hermite polynomials h_k (Mehler's formula). The gas is at rest and the solar line
is flat, so every spectrum is even and only even k count.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite, legendre
from scipy.linalg import eigh
from scipy.special import factorial
from torch import Tensor

SIGHT_GROUPS = 4  # the escape probability is then right to 1e-4 up to a line-centre depth of 3
SPECTRAL_ORDERS = (0, 2)  # the h_k that are kept in the spectrum of the diffuse light on its way to the camera


def orthonormal_hermite(order: int, x: np.ndarray) -> np.ndarray:
    """Return the polynomial h_k, whose mean square over the line is 1."""
    return hermite.hermval(x, [0] * order + [1]) / np.sqrt(2.0**order * factorial(order))


class SightGroups(NamedTuple):
    """The Gauss rule in u, for paths that stay outside the core."""

    opacity: np.ndarray  # (group,): u
    lagrange: np.ndarray  # (group, power): the polynomials in u that are 1 in one group and 0 in the others
    spectra: np.ndarray  # (group, spectral order): each group's share of h_k times the line's profile

    def joint(self, mu: Tensor) -> Tensor:
        """Return (..., group, group): the share of light that is absorbed in one group and emitted in another."""
        power, lagrange = mu.new_tensor(np.arange(len(self.opacity))), mu.new_tensor(self.lagrange)
        moments = ((1 + power).outer(1 + power) - power.outer(power) * mu[..., None, None] ** 2).rsqrt()  # of u^a u'^b
        return lagrange @ moments @ lagrange.T


@cache
def sight_groups() -> SightGroups:
    """Return the Gauss groups of frequency that the first order is summed over."""
    powers = np.add.outer(np.arange(SIGHT_GROUPS), np.arange(SIGHT_GROUPS))
    u = eigh((2 + powers) ** -0.5, (1 + powers) ** -0.5, eigvals_only=True)  # the mean of u^a is 1 / sqrt(1 + a)
    lagrange = np.linalg.inv(np.vander(u, increasing=True)).T
    x, weight = hermite.hermgauss(80)
    shares = lagrange @ np.vander(np.exp(-x * x), SIGHT_GROUPS, increasing=True).T * weight / np.sqrt(np.pi)
    return SightGroups(u, lagrange, shares @ np.array([orthonormal_hermite(k, x) for k in SPECTRAL_ORDERS]).T)


class CoreGroups(NamedTuple):
    """The Gauss rule in x, which reaches the wings by which light leaves the core.

    The leading axis of the matrices is the light's isotropic part, then its quadrupole in direction.
    """

    opacity: np.ndarray  # (group,): u
    redistribution: np.ndarray  # (2, emitted, absorbed): from intensity to source function
    to_spectra: np.ndarray  # (2, spectral order, absorbed): the same, with the source as multiples of h_k


@cache
def core_groups(count: int) -> CoreGroups:
    """Return so many groups of frequency for the diffuse light, with what a scattering does to them."""
    x, weight = (part[count:] for part in hermite.hermgauss(2 * count))
    orders = np.arange(0, 2 * count, 2)
    polynomials = np.array([orthonormal_hermite(k, x) for k in orders.tolist()])
    mu, over_mu = legendre.leggauss(count + 3)
    kernel = (11 / 12 + mu**2 / 4) * over_mu / 2 * mu ** orders[:, None]
    kept = np.array([kernel.sum(1), kernel @ (1.5 * mu**2 - 0.5)])  # what a scattering leaves of each h_k
    to_spectra = kept[..., None] * polynomials * weight / weight.sum()
    return CoreGroups(np.exp(-x * x), polynomials.T @ to_spectra, to_spectra[:, : len(SPECTRAL_ORDERS)])
