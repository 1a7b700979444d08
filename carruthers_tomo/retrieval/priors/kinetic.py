"""The density's prior: the climatology of kinetic exospheres, with a generic part beside it.

    c = M c0 + E a + g

c0 is the monopole, and M gives it the ensemble's mean shape, so the prior holds at any level of the density. The modes
E have standard normal amplitudes a. The generic part g is a `Profiles` prior, for gases that are unlike the ensemble.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor

from ...physics.climatology import MAX_DEGREE, ZONAL, climatology
from ...physics.motion import KNOTS
from ..density.basis import Basis
from .profiles import Bounds, Profiles
from .protocol import PosteriorSums, Widths

# How much of the ensemble's mean shape a gas has, and the 1 sigma of that, which is the first mode. The published gases
# of Hodges (1994) and Zoennchen et al. (2015) have almost none of it, and LAICA's image (Kameda et al. 2017) has more.
_LIKENESS, _UNLIKENESS = 0.7, 0.6
_TIED = 0.5  # of the motion's variance goes with the shape. In the ensemble all does, but it lacks some processes


class Precision(NamedTuple):
    """P, as the generic part's blocks plus L R' + R L'."""

    blocks: Tensor
    ties: Tensor  # L and R: (2, coefficient, tie)

    def whole(self) -> Tensor:
        """Return it as one matrix."""
        half = self.ties[0] @ self.ties[1].T
        return self.blocks + half + half.T


@lru_cache(8)
def _shapes(basis: Basis) -> tuple[Tensor, Tensor]:
    """Return M (coefficient, monopole's spline) and E (coefficient, mode), in a basis with no power law."""
    known = climatology()
    listed = Basis((1,) * (MAX_DEGREE + ZONAL + 1), zonal=ZONAL).degree_and_order
    same = (listed[:, None] == basis.degree_and_order).all(2)
    radius = basis.quadrature()[0]
    fields = np.concatenate([[_LIKENESS * known.shape, _UNLIKENESS * known.shape], known.shape_by_mode]) @ same
    mean, *modes = torch.from_numpy(CubicSpline(KNOTS, fields, axis=1)(radius.log().numpy()))
    by_monopole = mean[:, :, None] * basis.finest(radius.log())[:, None]
    return basis.fitted(radius, by_monopole), basis.fitted(radius, torch.stack(modes, 2))


class KineticPrior:
    """The evidence moves the widths of its generic part only."""

    def __init__(self, basis: Basis, bounds: Callable[[int, bool], Bounds]) -> None:
        self._basis, self._generic, self._monopole = basis, Profiles(basis, bounds), basis.block(0)[0]
        self._mean, self._modes = _shapes(replace(basis, exponent=0.0, scale=1.0))

    @property
    def size(self) -> int:
        return self._basis.size

    def _of_generic(self, chosen: Widths) -> Widths:
        return {self._generic: chosen[self]} if self in chosen else {}

    def widths(self, chosen: Widths) -> Tensor:
        return self._generic.widths(self._of_generic(chosen))

    def _given_gas(self, blocks: Tensor) -> tuple[Tensor, Tensor]:
        """Return F and V. Given c, the amplitudes are F (V' (c - M c0) + e), with e standard normal."""
        weighted = blocks @ self._modes
        lower = torch.linalg.cholesky(torch.eye(weighted.shape[1]) + self._modes.T @ weighted)
        factor = torch.linalg.inv(lower).T
        return factor, weighted @ factor

    def precision_parts(self, chosen: Widths) -> Precision:
        """Return the precision of c, whatever the amplitudes are."""
        blocks = self._generic.precision(self._of_generic(chosen))
        by_modes = self._given_gas(blocks)[1]
        by_mean = blocks @ self._mean - by_modes @ (by_modes.T @ self._mean)
        monopole = torch.zeros_like(by_mean).index_copy(0, self._monopole, torch.eye(len(self._monopole)).double())
        left = torch.cat([-by_modes / 2, monopole @ (self._mean.T @ by_mean) / 2 - by_mean], 1)
        return Precision(blocks, torch.stack([left, torch.cat([by_modes, monopole], 1)]))

    def precision(self, chosen: Widths) -> Tensor:
        return self.precision_parts(chosen).whole()

    def _split(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return the amplitudes and the generic part of a posterior, each as a column of means and then a factor."""
        own, by_modes = (each.to(factor) for each in self._given_gas(self._generic.precision(self._of_generic(chosen))))
        left = torch.column_stack([mean.to(factor), factor, factor.new_zeros(len(factor), len(own))])
        left -= self._mean.to(factor) @ left[self._monopole]
        amplitudes = own @ (by_modes.T @ left)
        amplitudes[:, -len(own) :] = own
        return amplitudes, left.addmm_(self._modes.to(factor), amplitudes, alpha=-1)

    def departures(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        """Return the motion's departures that go with a posterior of the gas, and a factor of their covariance."""
        known = climatology()
        by_mode = torch.from_numpy(np.vstack([_UNLIKENESS * known.motion, known.motion_by_mode])).T
        tied = _TIED**0.5 * by_mode @ self._split(chosen, mean, factor)[0].double()
        covariance = tied[:, 1:] @ tied[:, 1:].T + (1 - _TIED) * by_mode @ by_mode.T
        return _LIKENESS * torch.from_numpy(known.motion) + tied[:, 0], torch.linalg.cholesky(covariance)

    def moments(self, chosen: Widths, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
        generic = self._split(chosen, mean, factor)[1]
        return self._generic.moments({}, generic[:, 0].double(), generic[:, 1:])

    def updated(self, chosen: Widths, sums: PosteriorSums) -> tuple[Tensor, float]:
        return self._generic.updated(self._of_generic(chosen), sums)

    def anisotropy(self, chosen: Widths, radius_re: Tensor, directions: Tensor) -> Tensor:
        """Return (radius, direction): the 1 sigma of the density's departure from its mean shape, before any data."""
        modes = self._basis.on_shells(radius_re, self._modes).mT.float() @ self._basis.angular(directions).float()
        return self._generic.anisotropy(self._of_generic(chosen), radius_re, directions).hypot(modes.norm(dim=1))
