"""The shape of the hourly change, which is relative to the calm gas, and its prior."""

from __future__ import annotations

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d
from torch import Tensor

from ..density.basis import Basis
from ..priors import Bounds, Profiles
from ..terms.change import CALM, SHELL_WIDTHS, size_of

BASIS = Basis((16, 4, 2))  # its monopole is as fine in radius as the density: a storm may swell one shell
MEMORY_HOURS = 24.0  # a storm's gas is gone in a day or two (Zoennchen et al. 2017)
STORMY = 0.05  # the change's rms over a month like March 2026, with three storms of 9 to 23%
_LEAD_HOURS = 6.0  # the prior widens this long before and after a disturbed hour


def _bounds(degree: int, symmetric: bool) -> Bounds:
    """Return the prior's bounds for a change of unit size.

    Its dipole along the view is not seen, and may be as large as the gas's own.
    """
    if degree == 0:
        return tuple(zip((1, 1, 2), SHELL_WIDTHS, strict=True))
    return ((0.25, 1.0) if degree == 1 else (0.05, 0.5),) * 3


PRIOR = Profiles(BASIS, _bounds, isotropic=True)


def expected_size(changes: np.ndarray, steps_h: np.ndarray, frames_h: np.ndarray) -> np.ndarray:
    """Return the prior's width at each step: the size of the change near it, or of one that a gap may hide."""
    edges = np.concatenate([[-np.inf], np.sort(frames_h), [np.inf]])
    gap_h = np.diff(edges)[np.searchsorted(edges, steps_h) - 1]
    hidden = STORMY * -np.expm1(-np.square(gap_h / MEMORY_HOURS))
    near = maximum_filter1d(size_of(BASIS, changes), 1 + 2 * round(_LEAD_HOURS / (steps_h[1] - steps_h[0])))
    return np.sqrt(CALM**2 + hidden**2 + near**2)


def restated(basis: Basis, changes: Tensor) -> Tensor:
    """Return (coefficient, change): the same changes, which are given so in a coarser basis."""
    radius = BASIS.quadrature()[0]
    return BASIS.fitted(radius, basis.on_shells(radius, changes))


def as_density(basis: Basis, coefficients: Tensor) -> Tensor:
    """Return (density's coefficient, change's): what each function of the change adds to this density."""
    radius, directions, weights = basis.quadrature()
    relative = BASIS.on_shells(radius, torch.eye(BASIS.size, dtype=torch.float64))
    angular = basis.angular(directions)
    density = basis.on_shells(radius, coefficients) @ angular
    return basis.fitted(radius, angular * weights * density[:, None] @ BASIS.angular(directions).T @ relative)
