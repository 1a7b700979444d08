"""The density's relative change in one view: a nuisance, so that variation in time is not taken for structure."""

from __future__ import annotations

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ...converters.utc import DAY
from ..density.basis import Basis
from ..density.design import Design
from ..priors import Bounds, Profiles
from .base import Cause, Sight, Term

CALM = 0.004  # whole flight frames of one day scatter by this much, so a calm gas varies by no more
SHELL_WIDTHS = (1.0, 3.0, 10.0)  # of a unit change's size, slope and curvature in radius: a storm may swell one shell
_BASIS = Basis((8, 2, 1))
_LEAST = 2e-4  # the width of a calm view's prior
_RISE_DAYS, _FADE_DAYS = 0.5, 1.5  # of a storm: its gas is gone in a day or two (Zoennchen et al. 2017)
_FALL = 1 / 3  # a fall of the gas counts this much of a rise: each storm in Zoennchen et al. (2017) raised it

_SHELLS_RE = torch.from_numpy(np.geomspace(3, 12, 12))  # over which a change's size is measured
_UNEXPLAINED = 0.1  # of a change: for its finer structure, and for its light's coarse transfer
_NOISE = 0.01  # a change this small is mostly noise


@cache
def _on_shells(basis: Basis) -> np.ndarray:
    return basis.on_shells(_SHELLS_RE, torch.eye(basis.size, dtype=torch.float64)).flatten(0, 1).numpy()


def size_of(basis: Basis, changes: np.ndarray) -> np.ndarray:
    """Return the rms change over the inner exosphere, for each row of coefficients."""
    return np.linalg.norm(changes @ _on_shells(basis).T, axis=1) / len(_SHELLS_RE) ** 0.5


def unexplained(basis: Basis, changes: np.ndarray) -> np.ndarray:
    """Return for each the share of the radiance that it may leave. Without this a storm would bend the calm gas."""
    return _UNEXPLAINED * np.maximum(size_of(basis, changes) - _NOISE, 0)


def expected_sizes(changes: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the width of each view's prior: the most that the changes found in any view may leave at its time.

    A lopsided change that fades looks like structure along the line of sight, seen from a turning view. So the evidence
    cannot find a storm's tail, and would take it for calm gas. A fall is allowed less than a rise, so that where most
    views are disturbed, the lowest set the calm gas's level.
    """
    days = (times[:, None] - times) / DAY
    left = np.exp(-np.maximum(days / _FADE_DAYS, -days / _RISE_DAYS))
    left = np.where(np.isnan(days), np.eye(len(times)), left)
    mean = changes @ _on_shells(_BASIS).reshape(len(_SHELLS_RE), -1, _BASIS.size)[:, 0].mean(0)
    return np.hypot(_LEAST, (left * size_of(_BASIS, changes) * np.where(mean < 0, _FALL, 1)).max(1))


def _bounds(degree: int, symmetric: bool) -> Bounds:
    """Return the prior's bounds for a change of unit size.

    They are generous, since the views of one storm do not average its shape away.
    """
    rms = 0.5 if degree == 2 else 1.0
    return ((rms, rms),) * 3


@cache
def _covariances() -> Tensor:
    """Return those of a smooth change of unit size, and of one that may also swell a single shell."""
    shell = tuple((rms, rms) for rms in SHELL_WIDTHS)
    rough = Profiles(_BASIS, lambda degree, symmetric: _bounds(degree, symmetric) if degree else shell, isotropic=True)
    return torch.linalg.inv(torch.stack([TimeChange.prior.precision({}), rough.precision({})]))


def precision_of(sizes: Tensor, were_found: bool) -> Tensor:
    """Return the prior's precision for changes of these sizes.

    As far as one was found above the noise it may be narrow in radius. Otherwise it would bend the calm gas.
    """
    stormy = were_found * (1 - _NOISE / sizes).clamp_min(0) ** 2
    covariance = torch.tensordot(torch.stack([1 - stormy, stormy], 1), _covariances(), 1)
    return torch.linalg.inv(covariance) / sizes[:, None, None] ** 2


class TimeChange(Term):
    """The change that each view has for itself."""

    name, cause = "change", Cause.STRUCTURE
    basis, prior = _BASIS, Profiles(_BASIS, _bounds, isotropic=True)

    def __init__(self, backend: str) -> None:
        self.design, self._innermost = Design(_BASIS, backend), _BASIS.block(0)[0, :3]

    def columns(self, sight: Sight) -> Tensor:
        """Return the change's columns, through the gas on each ray."""
        return self.design.rows(sight.nodes, sight.slopes.density * sight.scale * sight.density)

    def log_ratio(self, change: Tensor) -> float:
        """Return ln(1 + a) / a, with a the mean change near 3 Re. The diffuse light goes as a power of the density."""
        mean = max(float(change[self._innermost].mean()), -0.9)
        return math.log1p(mean) / mean if mean else 1.0
