"""The smooth image of the light that arrives in one view. Pointing and blur act through it.

It is fitted to the model's radiances, not the measured ones: a term built from the data could explain their noise.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from ...observations.polar import FALL_OFF
from ...physics.constants import INNER_RE
from ..measurements.views import View

MAX_ORDER = 4  # about Earth
_DEGREE = 6  # in ln(impact)
# Of a view, in the fit. A small sample would err differently in each view, and the solver would take that for signal.
_MOST_RAYS = 20_000
_RIDGE = 1e-7  # keeps the picture smooth across the masked shadow
_REACH = 0.25  # in ln(impact): so far past the rays its slope is continued
ORDERS = np.array([0, *np.repeat(np.arange(1, MAX_ORDER + 1), 2)])
_SINE = (np.arange(len(ORDERS)) % 2 == 0) & (ORDERS > 0)
_PARTNER = np.arange(len(ORDERS)) + np.where(_SINE, -1, ORDERS > 0)


def waves(angle: np.ndarray) -> np.ndarray:
    """Return the waves (..., wave): 1, then the cosine and sine of each order."""
    turned = np.cumprod(np.repeat(np.exp(1j * angle)[..., None], MAX_ORDER, -1), -1)
    return np.concatenate([np.ones((*angle.shape, 1)), turned.view(float)], -1)


@dataclass(frozen=True)
class Curve:
    """The picture's derivatives at some rays, per Re outward from Earth (r) and from north toward east (t)."""

    r: np.ndarray
    t: np.ndarray
    rr: np.ndarray
    rt: np.ndarray
    tt: np.ndarray


class Picture:
    """A view's radiance as a smooth function of impact parameter and angle."""

    def __init__(self, view: View, radiance: np.ndarray) -> None:
        step = -(-len(view) // _MOST_RAYS)
        self._polar, self._radiance = view.polar[::step], radiance[::step]
        self.detector, self.position_re = view.detector, view.starts.mean(0)
        self.log_inner, self.log_outer = float(view.polar[0, 0]), float(view.polar[-1, 0])
        self.of_limb = self.log_inner < math.log(INNER_RE) - 1e-6
        self._half = max(self.log_outer - self.log_inner, 0.1) / 2

    def _scaled(self, log_impact: np.ndarray) -> np.ndarray:
        return (log_impact - self.log_inner) / self._half - 1

    @cached_property
    def _coefficients(self) -> np.ndarray:
        """(derivative, degree, wave), of the radiance with its fall-off taken out."""
        log_impact, turns = self._polar.T
        radial = chebyshev.chebvander(self._scaled(log_impact), _DEGREE)
        design = (radial[:, :, None] * waves(2 * np.pi * turns)[:, None]).reshape(len(turns), -1)
        roughness = np.outer((1 + np.arange(_DEGREE + 1)) ** 2, np.where(ORDERS, 1 + ORDERS**4, 1e-3)).ravel()
        gram = design.T @ design + np.diag(_RIDGE * len(turns) * roughness)
        fitted = np.linalg.solve(gram, (self._radiance * np.exp(FALL_OFF * log_impact)) @ design)
        fitted = fitted.reshape(_DEGREE + 1, -1)
        return np.array([np.pad(chebyshev.chebder(fitted, k, 1 / self._half), ((0, k), (0, 0))) for k in range(3)])

    def profiles(self, impact_re: np.ndarray) -> np.ndarray:
        """Return (..., wave): Rayleighs. Well inside its rays it is level, and well outside it falls as a power."""
        log_impact = np.log(np.maximum(impact_re, math.exp(self.log_inner - _REACH)))
        held = log_impact.clip(self.log_inner, self.log_outer)
        radial = chebyshev.chebvander(self._scaled(held), _DEGREE)
        beyond = (log_impact - held).clip(max=_REACH)[..., None]
        flat = radial @ self._coefficients[0] + beyond * (radial @ self._coefficients[1])
        return flat * np.exp(-FALL_OFF * log_impact)[..., None]

    def curve(self, view: View) -> Curve:
        """Return its derivatives at a view's rays."""
        log_impact, turns = view.polar.T
        held = log_impact.clip(self.log_inner, self.log_outer)
        flat, slope, bend = chebyshev.chebvander(self._scaled(held), _DEGREE) @ self._coefficients
        slope, bend = slope - FALL_OFF * flat, bend - 2 * FALL_OFF * slope + FALL_OFF**2 * flat
        along = waves(2 * np.pi * turns) * np.exp(-(FALL_OFF + 1) * log_impact)[:, None]
        turning, inverse = along[:, _PARTNER] * np.where(_SINE, ORDERS, -ORDERS), np.exp(-log_impact)
        r, t = np.vecdot(slope, along), np.vecdot(flat, turning)
        rr, rt, tt = np.vecdot(bend, along) - r, np.vecdot(slope, turning) - t, r - np.vecdot(flat * ORDERS**2, along)
        return Curve(r, t, rr * inverse, rt * inverse, tt * inverse)
