"""Follows test atoms, and counts where they stay and how they move.

Lengths are in Re, and speeds in the thermal speed at `UNIT_KELVIN`. The steps are those of the time-transformed
leapfrog (Mikkola and Aarseth 2002), which keeps the energy of an eccentric orbit for thousands of turns.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...physics.constants import ESCAPE_KELVIN, EXOBASE_RE, OUTER_RE, RE_KM, UNIT_KELVIN, UNIT_KM_S
from ...projector.jit import kernel
from .conditions import Conditions

GRAVITY = ESCAPE_KELVIN / UNIT_KELVIN / 2  # G M
SECONDS = RE_KM / UNIT_KM_S  # in the unit of time
SHELLS, BANDS, SECTORS = 72, 48, 24  # in ln r, in the angle from the Sun, and round the Sun line
SPEEDS, SPEED_STEP = 300, 0.04  # the bins of one component of the velocity, about zero
PLASMASPHERE_RE = 7.0  # no protons count beyond this
_RECOIL = 326e-5 / UNIT_KM_S  # from a photon of Lyman-alpha
_EXCHANGE_CM3_S = 5e-9  # for each proton, at thermal speeds
_PAUSE_WIDTH_RE = 0.2
_FLARING = 0.58  # of the magnetopause
_STEP = 0.1  # in radians of a circular orbit
_MOST_STEPS = 200_000  # a low satellite takes years for these
_FAR_RE = 30.0  # the steps of an atom that escapes are shortened, so as to be no longer than that here
_LOG_SPAN = math.log(OUTER_RE / EXOBASE_RE)
_GOLDEN = math.pi * (3 - 5**0.5)


class Tally(NamedTuple):
    """Sums over the atoms of their rate of launch, times the time that they spend in each bin."""

    atoms: np.ndarray  # (shell, band, sector)
    velocities: np.ndarray  # (along or across the radius, shell, speed)
    lost: np.ndarray  # (1,): the rate at which they leave for good, or are ionised


@kernel(fastmath=True)
def exchange_rate(x: Any, y: Any, z: Any, conditions: Conditions) -> Any:
    """Return how often an atom trades places with a proton of the plasmasphere, in 1/s."""
    square = x * x + y * y + z * z
    north = x * conditions.pole[0] + y * conditions.pole[1] + z * conditions.pole[2]
    shell = np.minimum(square**1.5 / (square - north * north + 1e-9), 2 * PLASMASPHERE_RE)  # McIlwain's L
    inside = 1 / (1 + np.exp((shell - conditions.plasmapause_re) / _PAUSE_WIDTH_RE))
    return _EXCHANGE_CM3_S * conditions.plasmasphere * inside * np.exp(math.log(10) * (3.9043 - 0.3145 * shell))


@kernel(fastmath=True, nogil=True)
def follow(starts: np.ndarray, conditions: Conditions, tally: Tally) -> None:
    """Add each atom's flight to the tally.

    A row of `starts` is a place, a velocity, a rate of launch, and two numbers from 0 to 1: the share of a whole step
    that the first is, and the chance of survival at which the atom is lost.
    """
    push = _RECOIL * conditions.g_factor * SECONDS
    across_cos = np.cos(_GOLDEN * np.arange(256))
    for atom in range(len(starts)):
        x, y, z, u, v, w, weight, share, chance = starts[atom]
        left = -math.log(chance)
        r = math.sqrt(x * x + y * y + z * z)
        binding = GRAVITY / r - (u * u + v * v + w * w) / 2
        falling = False
        for count in range(atom, atom + _MOST_STEPS):
            scale = share * _STEP * GRAVITY / math.sqrt(1 + max(-2 * binding, 0.0) * (_FAR_RE / GRAVITY))
            depth = (u * u + v * v + w * w) / 2 + binding  # G M / r, from the speed
            half = scale / (2 * depth * math.sqrt(depth))
            x, y, z = x + half * u, y + half * v, z + half * w
            r = math.sqrt(x * x + y * y + z * z)
            if r < EXOBASE_RE:
                break
            if r >= OUTER_RE:
                tally.lost[0] += weight
                break
            dt = scale * (r / GRAVITY) * math.sqrt(r / GRAVITY)
            pull = -GRAVITY / (r * r * r) * dt / 2
            recoil = -push * dt / 2 if x > 0 or y * y + z * z > conditions.shadow_re**2 else 0.0
            du, dv, dw = pull * x + recoil, pull * y, pull * z
            u, v, w = u + du, v + dv, w + dw
            binding -= 2 * recoil * u

            # A step can pass over a perigee that is just below the exobase. The angular momentum and energy show it.
            upward = (u * x + v * y + w * z) / r
            level = max(u * u + v * v + w * w - upward * upward, 0.0)  # the square of the speed across the radius
            if falling and upward > 0 and level * r * r < 2 * EXOBASE_RE * (GRAVITY - binding * EXOBASE_RE):
                break
            falling = upward < 0

            shell = min(int(math.log(r / EXOBASE_RE) * (SHELLS / _LOG_SPAN)), SHELLS - 1)
            band = min(int(math.acos(max(min(x / r, 1.0), -1.0)) * (BANDS / math.pi)), BANDS - 1)
            sector = min(int((math.atan2(z, y) + math.pi) * (SECTORS / 2 / math.pi)), SECTORS - 1)
            across = math.sqrt(level) * across_cos[count & 255]
            tally.atoms[shell, band, sector] += weight * dt
            tally.velocities[0, shell, min(max(int(upward / SPEED_STEP + SPEEDS / 2), 0), SPEEDS - 1)] += weight * dt
            tally.velocities[1, shell, min(max(int(across / SPEED_STEP + SPEEDS / 2), 0), SPEEDS - 1)] += weight * dt

            ionised = conditions.ionisation
            if r > conditions.standoff_re and r * ((1 + x / r) / 2 + 1e-9) ** _FLARING > conditions.standoff_re:
                ionised += conditions.solar_wind
            tally.lost[0] += weight * dt * SECONDS * ionised
            left -= dt * SECONDS * (ionised + (exchange_rate(x, y, z, conditions) if r < PLASMASPHERE_RE else 0.0))

            u, v, w = u + du, v + dv, w + dw
            depth = (u * u + v * v + w * w) / 2 + binding
            half = scale / (2 * depth * math.sqrt(depth))
            x, y, z = x + half * u, y + half * v, z + half * w
            share = 1.0
            if left <= 0:
                break
