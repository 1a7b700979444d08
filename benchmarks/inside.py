"""The light that an observer inside the gas sees, beside a Monte Carlo that follows photons back toward the Sun.

The Monte Carlo shares only the gas with the product: its density, and the moments of its Gaussian velocities. An atom
scatters coherently in its own frame. Speeds are in Doppler widths at 1000 K, and lengths in Re.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from numba import njit

from carruthers_tomo import ViewGeom
from carruthers_tomo.physics import Medium, limb_radiance
from carruthers_tomo.physics.transfer.core import FLOOR_RE, thermosphere

_CROSS_SECTION_CM2, _RE_CM = 5.9e-12 / 1000**0.5, 6.371e8
_RADII = 1 + np.geomspace(FLOOR_RE - 1, 99, 2000)
_WING = 3.5
# An observer's place and direction in GSE.
SIGHTS = {
    "geostationary, at noon, looking out": ((6.6, 0, 0), (1, 0, 0)),
    "geostationary, at dusk, past Earth at 2 Re": ((0, 6.6, 0), (0, -0.953, 0.303)),
    "geostationary, by night, looking north": ((-6, 2.75, 0), (0, 0, 1)),
    "7 Re over the pole, past Earth at 3.5 Re": ((0, 0, 7), (0.5, 0, -0.866)),
    "2 Re, at dawn, looking out": ((0, -2, 0), (0, -1, 0)),
    "625 km, at noon, looking up": ((1.098, 0, 0), (1, 0, 0)),
    "625 km, at dusk, level": ((0, 1.098, 0), (0, 0, 1)),
}


@njit
def _row(table: Any, radius: float) -> Any:
    """Return the opacity, the two temperatures and the outflow at a radius."""
    place = math.log((radius - 1) / (_RADII[0] - 1)) / math.log((_RADII[-1] - 1) / (_RADII[0] - 1))
    return table[min(max(round(place * (len(_RADII) - 1)), 0), len(_RADII) - 1)]


@njit
def _march(table: Any, start: Any, ray: Any, speed: float, most: float) -> tuple[float, float]:
    """Return the depth along a ray for atoms of this speed along it, and the distance at which it reaches `most`."""
    depth, distance, along, squared = 0.0, 0.0, start @ ray, start @ start
    radius = math.sqrt(squared)
    while radius < 100:
        step = 0.04 * (radius - 1)
        middle = distance + step / 2
        radius = math.sqrt(squared + middle * (2 * along + middle))
        if radius < _RADII[0]:  # molecular oxygen absorbs the light
            return math.inf, -1.0
        row = _row(table, radius)
        upward = (along + middle) / radius
        variance = row[2] + (row[1] - row[2]) * upward**2
        own = step * row[0] * math.exp(-((speed - row[3] * upward) ** 2) / variance) / math.sqrt(variance)
        if depth + own >= most:
            return most, distance + step * (most - depth) / own
        depth, distance = depth + own, distance + step
    return depth, -1.0


@njit
def _velocity(table: Any, place: Any, ray: Any, speed: float) -> Any:
    """Draw an atom's velocity, given its part along a ray."""
    radius = math.sqrt(place @ place)
    up, (_, radial, across, outflow) = place / radius, _row(table, radius)
    normal = np.random.standard_normal(3) / math.sqrt(2)
    free = math.sqrt(across) * normal + ((math.sqrt(radial) - math.sqrt(across)) * (normal @ up) + outflow) * up
    shared = across * ray + (radial - across) * (up @ ray) * up
    return free + shared * (speed - free @ ray) / (shared @ ray)


@njit
def _sunlight(table: Any, start: Any, first: Any, photons: int) -> Any:
    """Return for each photon the sum, over its scatterings, of the sunlight that reaches the atom."""
    np.random.seed(0)
    sums, sun = np.zeros(photons), np.array([1.0, 0, 0])
    for k in range(photons):
        place, ray, speed = start, first, _WING * (2 * (k + 0.5) / photons - 1)
        weight = -math.expm1(-_march(table, place, ray, speed, math.inf)[0])  # the first scattering is forced
        depth = -math.log1p(-weight * np.random.random())
        distance = _march(table, place, ray, speed, depth)[1]
        while distance >= 0:
            place = place + distance * ray
            velocity = _velocity(table, place, ray, speed)
            sums[k] += (
                weight * (11 / 12 + ray[0] ** 2 / 4) * math.exp(-_march(table, place, sun, velocity[0], math.inf)[0])
            )
            turned = np.random.standard_normal(3)
            turned /= math.sqrt(turned @ turned)
            weight *= 11 / 12 + (turned @ ray) ** 2 / 4
            ray, speed = turned, velocity @ turned
            distance = _march(table, place, ray, speed, np.random.exponential())[1]
    return sums


def differences(names: list[str], photons: int, exobase_cm3: float = 1.6e5) -> np.ndarray:
    """Return (sight, 2): our radiance over the Monte Carlo's less 1, and the Monte Carlo's own 1 sigma."""
    motion, radii = Medium().motion, torch.from_numpy(_RADII)
    opacity = exobase_cm3 * motion.density(radii.log()) * thermosphere(radii) * _CROSS_SECTION_CM2 * _RE_CM
    table = torch.stack([opacity, *motion.at(radii.log())], 1).numpy()
    geom = ViewGeom(*np.array([SIGHTS[name] for name in names], float).swapaxes(0, 1))
    ours = limb_radiance(lambda points: exobase_cm3 * motion.density(points.norm(dim=-1).log()), geom, 1.0).numpy()
    pairs = zip(geom.ray_starts.numpy(), geom.rays.numpy(), strict=True)
    sums = np.array([_sunlight(table, start.copy(), ray.copy(), photons) for start, ray in pairs])
    theirs = 1e-6 * 2 * _WING * sums.mean(1) / (_CROSS_SECTION_CM2 * math.sqrt(math.pi))
    return np.column_stack([ours / theirs - 1, sums.std(1) / sums.mean(1) / photons**0.5])


if __name__ == "__main__":
    for name, (difference, sigma) in zip(SIGHTS, differences(list(SIGHTS), 200_000), strict=True):
        print(f"{name}: {difference:+.1%} +- {sigma:.1%}")
