"""How the atoms of a collisionless exosphere move (Chamberlain 1963), as the moments that set the width of its line.

By Liouville's theorem the velocities at any radius are those of a Maxwellian, on the orbits that are filled. Let v be
the velocity along the radius and w the square of that across it, in thermal units, and L(r) the escape parameter.
An orbit is bound if v^2 + w < L(r). It dips below a radius q if w < (v^2 + L(q) - L(r)) q^2 / (r^2 - q^2).
The integrals over w are closed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import gammainc, roots_sh_legendre
from torch import Tensor

from .constants import ESCAPE_KELVIN, EXOBASE_RE, OUTER_RE, UNIT_KELVIN, UNIT_KM_S

_FADE = 6.0  # a satellite's orbit is filled by 1 / (1 + (perigee / the satellites' radius)^this): no real edge is sharp
_FASTEST = 5.0  # thermal speeds past that of escape
_SOLVED, _TABULATED = 48, 1024  # radii
LOG_RADII = np.linspace(math.log(EXOBASE_RE), math.log(OUTER_RE), _TABULATED)
KNOTS = np.linspace(LOG_RADII[0], LOG_RADII[-1], 31)  # a few of those, for smooth profiles
Departure = tuple[tuple[float, ...], ...]
_Bound = tuple[np.ndarray | float, np.ndarray | float]  # (a, b), for a + b v^2


class Moments(NamedTuple):
    """Of the velocities at some places. The unit of speed is the Doppler width at `UNIT_KELVIN`."""

    radial: Tensor  # the temperature along the radius, over `UNIT_KELVIN`
    transverse: Tensor  # the same across it
    outflow: Tensor

    def line(self, upward: Tensor) -> tuple[Tensor, Tensor]:
        """Return the line's centre and Doppler width, along a direction with this cosine to the radius."""
        return self.outflow * upward, torch.lerp(self.transverse, self.radial, upward * upward).sqrt()

    def shared(self, cosine: Tensor, upward: Tensor, other_upward: Tensor) -> Tensor:
        """Return twice the covariance of the velocities along two directions, with `cosine` between them."""
        return self.transverse * cosine + (self.radial - self.transverse) * upward * other_upward


@dataclass(frozen=True, eq=False)
class Motion:
    """A gas whose velocities are Gaussian, and the same all over a sphere. Its values hold past the table's ends."""

    table: np.ndarray  # (3, radius): the fields of `Moments` at `LOG_RADII`
    log_density: np.ndarray  # (radius,): over the exobase's. The transfer takes it only for the core
    base_kelvin: float  # of the barometric gas below the exobase

    def at(self, log_radius: Tensor) -> Moments:
        """Return the moments at each ln(radius in Re)."""
        return Moments(*_interpolated(self.table, log_radius))

    def density(self, log_radius: Tensor) -> Tensor:
        """Return the density over the exobase's. Below the exobase it is barometric."""
        below = ((-log_radius).exp() - 1 / EXOBASE_RE).clamp_min(0) * (ESCAPE_KELVIN / self.base_kelvin)
        return (_interpolated(self.log_density[None], log_radius)[0] + below).exp()

    def departure_from(self, other: Motion) -> np.ndarray:
        """Return (4, knot): its excess over another in ln(each temperature), the outflow and ln(density)."""
        excess = *np.log(self.table[:2] / other.table[:2]), self.table[2] - other.table[2]
        return CubicSpline(LOG_RADII, [*excess, self.log_density - other.log_density], axis=1)(KNOTS)


def as_departure(table: np.ndarray) -> Departure:
    """Return a table of `Motion.departure_from` in a form that can be a key."""
    return tuple(map(tuple, table.tolist()))


@lru_cache(64)
def departed(motion: Motion, departure: Departure) -> Motion:
    """Return the motion that departs so from another."""
    radial, across, outflow, log_density = CubicSpline(KNOTS, departure, axis=1)(LOG_RADII)
    table = motion.table * np.exp([radial, across, 0 * outflow]) + np.outer([0, 0, 1], outflow)
    return Motion(table, motion.log_density + log_density, motion.base_kelvin)


def _interpolated(rows: np.ndarray, log_radius: Tensor) -> list[Tensor]:
    """Return each row of a table over `LOG_RADII` at these places."""
    place = ((log_radius - LOG_RADII[0]) / (LOG_RADII[1] - LOG_RADII[0])).nan_to_num(0).clamp(0, _TABULATED - 1.000001)
    cell, fraction = place.long().flatten(), place.frac()
    ends = ((row[:-1].index_select(0, cell), row[1:].index_select(0, cell)) for row in log_radius.new_tensor(rows))
    return [torch.lerp(low.view(place.shape), high.view(place.shape), fraction) for low, high in ends]


def _sums(low: np.ndarray, high: np.ndarray, least: _Bound, most: _Bound) -> np.ndarray:
    """Return (4, ...): the Maxwellian's integrals of 1, v, v^2 and w, for v from `low` to `high` and w between two
    bounds.
    """
    place, weight = roots_sh_legendre(24)
    v = low[..., None] + (high - low)[..., None] * place
    first, last = (np.maximum(np.expand_dims(a, -1) + np.expand_dims(b, -1) * v * v, 0) for a, b in (least, most))
    count, across = (gammainc(order, last) - gammainc(order, first) for order in (1, 2))
    share = (high - low)[..., None] * weight * np.exp(-v * v) / math.sqrt(math.pi)
    return (np.array([count, count * v, count * v * v, across]) * share).sum(-1)


def _cone(well: np.ndarray, ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bound on w, as (a, b), of orbits that dip below `ratio` times the radius; and the v at which they
    escape.
    """
    slope = ratio**2 / np.maximum(1 - ratio**2, 1e-12)
    return well * ratio / (1 + ratio), slope, np.sqrt(well * (1 - ratio))


def _bound(well: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return `_sums` over the bound orbits that dip below `ratio` times the radius. As many atoms fall as rise."""
    level, slope, corner = _cone(well, ratio)
    none, escape = (0.0, 0.0), (well, -1.0)
    rising = _sums(0 * corner, corner, none, (level, slope)) + _sums(corner, np.sqrt(well) + 0 * corner, none, escape)
    return (rising.T * [2, 0, 2, 2]).T


def _escaping(well: np.ndarray, ratio: np.ndarray) -> np.ndarray:
    """Return `_sums` over the orbits that leave from `ratio` times the radius, never to return."""
    level, slope, corner = _cone(well, ratio)
    level = np.where(ratio < 1, level, np.inf)
    bounds, fast = ((well, -1.0), (level, slope)), np.sqrt(well)
    return _sums(corner, fast, *bounds) + _sums(fast, fast + _FASTEST, *bounds)


def _population(radius_re: np.ndarray, kelvin: float, satellite_radius_re: float) -> np.ndarray:
    """Return (4, radius): the density over the exobase's, and its products with the mean v, v^2 and w in the common
    unit.
    """
    well, lowest = ESCAPE_KELVIN / kelvin / radius_re, np.minimum(EXOBASE_RE / radius_re, 1)

    def filled(ratio: np.ndarray) -> np.ndarray:
        return 1 / (1 + (ratio * radius_re[:, None] / satellite_radius_re) ** _FADE)

    # The fading edge is a mixture of sharp ones: below the exobase, between that and the radius, and above the radius.
    place, weight = roots_sh_legendre(32)
    ratio = lowest[:, None] ** place
    chance = _FADE * filled(ratio) * (1 - filled(ratio)) * weight * -np.log(lowest)[:, None]
    ratio = np.column_stack([lowest, ratio, np.ones_like(lowest)])
    chance = np.column_stack([1 - filled(ratio[:, :1]), chance, filled(ratio[:, -1:])])
    sums = (_bound(well[:, None], ratio) * chance).sum(-1) + _escaping(well, lowest)
    speed = math.sqrt(kelvin / UNIT_KELVIN)
    return sums * np.exp(well - ESCAPE_KELVIN / kelvin / EXOBASE_RE) * speed ** np.array([0, 1, 2, 2])[:, None]


def jeans_flux(exobase_cm3: float, exobase_kelvin: float) -> float:
    """Return the atoms that escape through each cm^2 of a Maxwellian exobase in a second."""
    well, speed = ESCAPE_KELVIN / exobase_kelvin / EXOBASE_RE, 1e5 * UNIT_KM_S * math.sqrt(exobase_kelvin / UNIT_KELVIN)
    return exobase_cm3 * speed * (1 + well) * math.exp(-well) / (2 * math.sqrt(math.pi))


@lru_cache(256)
def collisionless(exobase_kelvin: float, satellite_radius_re: float, hot_share: float, hot_kelvin: float) -> Motion:
    """Return the motion of ballistic, escaping and satellite atoms, of which `hot_share` leave the exobase at
    `hot_kelvin`.
    """
    root = np.sqrt(LOG_RADII - LOG_RADII[0])  # the moments are smooth in this, even at the exobase
    knots = np.linspace(0, root[-1], _SOLVED)
    radius = EXOBASE_RE * np.exp(knots**2)
    populations = (1 - hot_share, exobase_kelvin), (hot_share, hot_kelvin)
    parts = [share * _population(radius, kelvin, satellite_radius_re) for share, kelvin in populations if share]
    density, flow, radial, across = np.sum(parts, 0)
    flow = flow / density
    solved = np.log([2 * (radial / density - flow**2), across / density, flow, density / density[0]])
    smooth = CubicSpline(knots, solved, axis=1)(root)
    return Motion(np.exp(smooth[:3]), smooth[3], UNIT_KELVIN * math.exp(smooth[1, 0]))


@lru_cache(16)
def at_rest(kelvins: tuple[float, ...]) -> Motion:
    """Return the motion of a gas with no flow, and one temperature at each of `LOG_RADII`.

    Those say how wide its line is, and not how it thickens: its core is barometric at `UNIT_KELVIN`.
    """
    width = np.array(kelvins) / UNIT_KELVIN
    barometric = ESCAPE_KELVIN / UNIT_KELVIN * (np.exp(-LOG_RADII) - 1 / EXOBASE_RE)
    return Motion(np.array([width, width, 0 * width]), barometric, UNIT_KELVIN)
