"""A plain Monte Carlo of sunlight in spherical gas, which checks the solver for the diffuse light.

Scattering is isotropic, with complete redistribution. It shares no code with the product.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

_WING = 3.2  # Doppler widths of sunlight on each side
_ZENITHS = 18


@njit
def _scatterings(photons: int, edges: Any, opacity: Any) -> Any:
    """Counts by (first or later, shell, zenith angle). The lowest shell's floor is black."""
    np.random.seed(0)
    counts = np.zeros((2, len(opacity), _ZENITHS))
    for _ in range(photons):
        y = edges[-1] * math.sqrt(np.random.random())
        x, z, dx, dy, dz = math.sqrt(edges[-1] ** 2 - y * y), 0.0, -1.0, 0.0, 0.0
        frequency, shell, later = _WING * np.random.random(), len(opacity) - 1, 0
        while True:
            depth, start = np.random.exponential() * math.exp(frequency**2), x * dx + y * dy + z * dz
            t, impact_squared = start, max(x * x + y * y + z * z - start * start, 0.0)
            while 0 <= shell < len(opacity):
                step = -1 if t < 0 and impact_squared < edges[shell] ** 2 else 1
                leave = step * math.sqrt(max(edges[shell + (step > 0)] ** 2 - impact_squared, 0.0))
                if (leave - t) * opacity[shell] > depth:
                    t += depth / opacity[shell]
                    break
                depth, t, shell = depth - (leave - t) * opacity[shell], leave, shell + step
            if not 0 <= shell < len(opacity):
                break
            x, y, z = x + (t - start) * dx, y + (t - start) * dy, z + (t - start) * dz
            counts[later, shell, min(int(math.atan2(math.hypot(y, z), x) / math.pi * _ZENITHS), _ZENITHS - 1)] += 1
            dx, turn = 2 * np.random.random() - 1, 2 * math.pi * np.random.random()
            dy, dz = math.sqrt(1 - dx * dx) * math.cos(turn), math.sqrt(1 - dx * dx) * math.sin(turn)
            frequency, later = np.random.randn() / math.sqrt(2), 1
    return counts


def source_functions(
    opacity: Callable[[np.ndarray], np.ndarray], top_re: float, photons: int
) -> Callable[[float, float], np.ndarray]:
    """From the line-centre depth per Re at any radius: the single and the multiple source function over the density.

    They are means within 5% of a radius in Re, and within 10 degrees of a zenith angle that is a multiple of 10.
    """
    edges = 0.9 + np.geomspace(0.1 + 110 / 6371, top_re - 0.9, 241)
    middles, zeniths = (edges[1:] + edges[:-1]) / 2, np.linspace(0, 180, _ZENITHS + 1)
    counts = _scatterings(photons, edges, opacity(middles))
    volumes = 2 * np.pi / 3 * np.outer(np.diff(edges**3), -np.diff(np.cos(np.radians(zeniths))))
    if_thin = opacity(middles)[:, None] * volumes * np.sqrt(np.pi) * photons / (np.pi * top_re**2 * 2 * _WING)

    def near(radius_re: float, zenith_deg: float) -> np.ndarray:
        chosen = np.outer(abs(np.log(middles / radius_re)) < 0.05, abs(zeniths[:-1] + 5 - zenith_deg) < 10)
        return counts[:, chosen].sum(1) / if_thin[chosen].sum()

    return near
