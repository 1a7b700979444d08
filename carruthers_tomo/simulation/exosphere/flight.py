"""Launches atoms from the exobase and from the plasmasphere, and smooths what they leave into a gas."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import BSpline, make_lsq_spline
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from ...physics import Medium
from ...physics.climatology import MAX_DEGREE, ZONAL
from ...physics.constants import EXOBASE_RE, UNIT_KELVIN, UNIT_KM_S
from ...physics.harmonics import harmonics
from ...physics.motion import LOG_RADII, Motion, as_departure, collisionless
from .conditions import Conditions
from .orbits import (
    BANDS,
    GRAVITY,
    PLASMASPHERE_RE,
    SECONDS,
    SECTORS,
    SHELLS,
    SPEED_STEP,
    SPEEDS,
    Tally,
    exchange_rate,
    follow,
)

_SPIN = 7.292e-5 * SECONDS  # of Earth, with which the thermosphere and the plasmasphere turn
_HOT_SHARES = (2, 8)  # each generation of hot atoms has so many times fewer test atoms than the exobase
_EDGES = np.linspace(LOG_RADII[0], LOG_RADII[-1], SHELLS + 1)
_CENTRES = (_EDGES[1:] + _EDGES[:-1]) / 2
_KNOTS = np.pad(np.linspace(_EDGES[0], _EDGES[-1], 11), 3, "edge")
_BAND_EDGES = np.linspace(0, np.pi, BANDS + 1)
_SOLID = -np.diff(np.cos(_BAND_EDGES))[:, None] / (2 * SECTORS)  # the share of a sphere in each cell of a band
_VOLUMES = 4 * np.pi / 3 * np.diff(np.exp(3 * _EDGES))
_LEAST = 0.05  # of its sphere's mean. Far out the harmonics cannot follow the tail, and ring


@dataclass(frozen=True, eq=False)
class FlownGas:
    """A kinetic exosphere in one state of the Sun and Earth. Call it for the density at GSE points."""

    conditions: Conditions
    motion: Motion  # its `log_density` is the mean over spheres
    shape: BSpline  # from ln r to the harmonics of the density over that mean
    escape_speed: float  # in cm/s: the whole flux that escapes, over the exobase's density
    exobase_cm3: float = 1.0  # the mean over that sphere

    def moving(self, medium: Medium) -> Medium:
        """Return a medium with this gas's motion."""
        law = replace(medium, exobase_temperature=self.conditions.exobase_kelvin)
        return replace(law, departure=as_departure(self.motion.departure_from(law.motion)))

    @cached_property
    def _shapes(self) -> Tensor:
        return torch.from_numpy(self.shape(LOG_RADII))

    def __call__(self, points_re: Tensor) -> Tensor:
        radius = points_re.norm(dim=-1)
        log_radius = radius.log().clamp(LOG_RADII[0], LOG_RADII[-1])
        place = ((log_radius - LOG_RADII[0]) / (LOG_RADII[1] - LOG_RADII[0])).clamp(0, len(LOG_RADII) - 1.000001)
        angular = harmonics((points_re / radius[..., None]).roll(-1, -1), MAX_DEGREE, ZONAL).movedim(0, -1)
        below, above = (torch.linalg.vecdot(self._shapes[place.long() + k], angular) for k in (0, 1))
        return self.exobase_cm3 * self.motion.density(log_radius) * below.lerp(above, place.frac()).clamp_min(_LEAST)


def fly(conditions: Conditions, seed: int = 0, atoms: int = 2**18) -> FlownGas:
    """Return the gas of some conditions, from so many test atoms, which is a power of 2."""
    rng = np.random.default_rng(seed)
    tallies = [_tally(_from_exobase(conditions, _quantiles(atoms, rng)), conditions)]
    for fewer in _HOT_SHARES:
        hot = _from_plasmasphere(conditions, tallies[-1].atoms, _quantiles(atoms // fewer, rng))
        tallies.append(_tally(hot, conditions))
    return _smoothed(conditions, Tally(*(np.sum(each, 0) for each in zip(*tallies, strict=True))))


def _quantiles(count: int, rng: np.random.Generator) -> np.ndarray:
    """Return (8, atom): numbers between 0 and 1 that are spread more evenly than random ones."""
    return qmc.Sobol(8, rng=rng).random(count).T.clip(1e-9, 1 - 1e-9)


def _tally(starts: np.ndarray, conditions: Conditions) -> Tally:
    tally = Tally(np.zeros((SHELLS, BANDS, SECTORS)), np.zeros((2, SHELLS, SPEEDS)), np.zeros(1))
    follow(starts, conditions, tally)
    return tally


def _directions(sunward: np.ndarray, turn_rad: np.ndarray) -> np.ndarray:
    """Return unit vectors (..., 3), from their cosine to the Sun and their angle from +Y toward +Z."""
    across = np.sqrt(1 - sunward**2)
    return np.stack(np.broadcast_arrays(sunward, across * np.cos(turn_rad), across * np.sin(turn_rad)), -1)


def _from_exobase(conditions: Conditions, quantiles: np.ndarray) -> np.ndarray:
    """Return the starts of a Maxwellian's flux. Most are near the speed of escape, as those fill the outer gas."""
    up = _directions(2 * quantiles[1] - 1, 2 * np.pi * quantiles[2])
    warmest = np.array([math.cos(conditions.warmest_rad), math.sin(conditions.warmest_rad), 0])
    warmth = 1 + conditions.day_excess * up @ warmest
    density = warmth**conditions.density_power
    thermal = conditions.exobase_kelvin / UNIT_KELVIN * warmth  # the square of the thermal speed

    edges = np.linspace(0, 3, 601)  # of the energy, over that of escape
    middles = (edges[1:] + edges[:-1]) / 2
    drawn = np.exp(-3 * np.maximum(middles - 1, 0)) / (abs(middles - 1) + 0.15)
    drawn /= drawn.sum()
    energy = np.interp(quantiles[0], np.append(0, drawn.cumsum()), edges)
    square = energy * (escape := 2 * GRAVITY / EXOBASE_RE)
    chance = drawn[np.searchsorted(edges, energy) - 1] / (escape * edges[1])
    flux = density / density.mean() * square * np.exp(-square / thermal) / (2 * math.sqrt(math.pi) * thermal**1.5)

    # The vertical plus a random unit vector is distributed as the cosine, which is how a flux leaves a surface.
    heading = up + _directions(2 * quantiles[3] - 1, 2 * np.pi * quantiles[4])
    velocity = heading * (np.sqrt(square) / np.linalg.norm(heading, axis=1))[:, None]
    rate = flux / chance * 4 * np.pi * EXOBASE_RE**2 / len(up)
    return _starts(conditions, EXOBASE_RE * up, velocity, rate, quantiles)


def _from_plasmasphere(conditions: Conditions, atoms: np.ndarray, quantiles: np.ndarray) -> np.ndarray:
    """Return the starts of the protons that take the electrons of some `atoms` of a tally."""
    span = math.log(PLASMASPHERE_RE / EXOBASE_RE)
    radius = EXOBASE_RE * np.exp(span * quantiles[0])
    sunward = 2 * quantiles[1] - 1
    place = radius[:, None] * _directions(sunward, 2 * np.pi * (quantiles[2] - 0.5))
    shell, band = np.searchsorted(_EDGES, np.log(radius)) - 1, np.searchsorted(_BAND_EDGES, np.arccos(sunward)) - 1
    density = (atoms / _VOLUMES[:, None, None] / _SOLID)[shell, band, (quantiles[2] * SECTORS).astype(int)]
    born = density * exchange_rate(*place.T.copy(), conditions) * SECONDS
    velocity = ndtri(quantiles[3:6].T) * math.sqrt(conditions.proton_kelvin / UNIT_KELVIN / 2)
    starts = _starts(conditions, place, velocity, born * 4 * np.pi * radius**3 * span / len(radius), quantiles)
    return starts[born > 1e-6 * born.mean()]


def _starts(
    conditions: Conditions, place: np.ndarray, velocity: np.ndarray, rate: np.ndarray, quantiles: np.ndarray
) -> np.ndarray:
    """Return the rows that `follow` takes, for velocities in the frame that turns with Earth."""
    return np.column_stack([place, velocity + _SPIN * np.cross(conditions.pole, place), rate, *quantiles[6:]])


def _smoothed(conditions: Conditions, tally: Tally) -> FlownGas:
    """Return the gas of a tally. Its mean and motion are smoothed as ratios to Chamberlain's, which has their edge."""

    def spline(values: np.ndarray) -> BSpline:
        return make_lsq_spline(_CENTRES, values, _KNOTS)

    law = collisionless(conditions.exobase_kelvin, 3.0, 0.0, UNIT_KELVIN)
    fine = torch.from_numpy(_EDGES[:-1, None] + (_EDGES[1] - _EDGES[0]) * (np.arange(16) + 0.5) / 16)
    expected = 4 * np.pi * (_EDGES[1] - _EDGES[0]) * (law.density(fine) * (3 * fine).exp()).mean(1).numpy()
    in_shell = tally.atoms.sum((1, 2))
    log_density = law.log_density + spline(np.log(in_shell / expected))(LOG_RADII)

    # The line is no Gaussian. The one that stands for it absorbs as much of its own light, so has the same mean square.
    shares = tally.velocities / in_shell[:, None]
    widths = (SPEED_STEP / np.square(shares).sum(2)) ** 2 / (2 * np.pi)
    outflow = shares[0] @ (SPEED_STEP * (np.arange(SPEEDS) + 0.5 - SPEEDS / 2))
    known = np.array([each.numpy() for each in law.at(torch.from_numpy(_CENTRES))])
    table = np.vstack(
        [
            law.table[:2] * np.exp(spline(np.log(widths / known[:2]).T)(LOG_RADII).T),
            law.table[2] + spline(outflow - known[2])(LOG_RADII),
        ]
    )

    turns = 2 * np.pi * ((np.arange(SECTORS) + 0.5) / SECTORS - 0.5)
    cells = _directions(np.cos((_BAND_EDGES[1:] + _BAND_EDGES[:-1]) / 2)[:, None], turns)
    root = np.sqrt(np.broadcast_to(_SOLID, cells.shape[:2])).ravel()
    angular = harmonics(torch.from_numpy(cells).roll(-1, -1), MAX_DEGREE, ZONAL).flatten(1).numpy()
    ratios = (tally.atoms / in_shell[:, None, None] / _SOLID).reshape(SHELLS, -1)
    shapes = np.linalg.lstsq((angular * root).T, (ratios * root).T)[0].T

    flux = tally.lost[0] * 1e5 * UNIT_KM_S / (4 * np.pi * EXOBASE_RE**2) * math.exp(-log_density[0])
    motion = Motion(table, log_density - log_density[0], conditions.exobase_kelvin)
    return FlownGas(conditions, motion, spline(shapes / shapes[:, :1]), float(flux))
