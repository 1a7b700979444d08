"""Retrieves the gas from a flight image of another mission, PROCYON/LAICA's of 2015-01-09 (Kameda et al. 2017).

Run it as `python -m benchmarks.laica ../shared/data/laica_20150109.csv`.
"""

from __future__ import annotations

import sys
from pathlib import Path

import numpy as np

from carruthers_tomo import ViewGeom
from carruthers_tomo.physics.constants import OUTER_RE, RE_CM
from carruthers_tomo.retrieval import Retrieval, retrieve_rays

G_FACTOR = 2.646e-3  # for that day's 0.008519 W/m^2
OBSERVER_RE = np.array([0.0, 2350.0, 0.0])
PLACES_RE = {"noon": (10, 0, 0), "north": (0, 0, 10), "midnight": (-10, 0, 0)}


def retrieve_image(table: Path, outer_re: float = 30.0) -> Retrieval:
    """Return the default retrieval of the pixels from 4.5 Re out to a radius."""
    sunward, north, radiance, _ = np.loadtxt(table, delimiter=",", skiprows=4).T
    distance = np.hypot(sunward, north)
    used = (distance >= 4.5) & (distance <= outer_re)
    rays = np.column_stack([sunward, 0 * north, north])[used] - OBSERVER_RE
    return retrieve_rays(ViewGeom(OBSERVER_RE, rays), radiance[used], 100**2 + 25 * radiance[used], g_factor=G_FACTOR)


def light_beyond(result: Retrieval, radius_re: float, tangent_re: float) -> float:
    """Return the Rayleighs that the fitted gas beyond a radius, taken as thin, adds to a ray with this tangent."""
    near, far = np.sqrt(np.array([radius_re, OUTER_RE]) ** 2 - tangent_re**2)
    along = np.linspace(near, far, 200)
    density, _ = result.estimate.shell_mean(np.hypot(along, tangent_re).clip(max=OUTER_RE))
    return 1e-6 * G_FACTOR * 11 / 12 * 2 * RE_CM * float(np.trapezoid(np.ravel(density), along))


def main(table: Path) -> None:
    """Print the densities at 10 Re and the fitted background, for two outer edges of the image."""
    for outer_re in (30.0, 20.0):
        result = retrieve_image(table, outer_re)
        camera = result.calibration["camera"]
        print(f"To {outer_re:.0f} Re: {result.used_rays} rays, chi2 {result.misfit.chi2:.2f}, {result.quality!r}")
        density, sigma = map(np.ravel, result.estimate.at(list(PLACES_RE.values())))
        for name, value, error in zip(PLACES_RE, density, sigma, strict=True):
            print(f"  {name} at 10 Re: {value:.1f} +- {error:.1f} /cm3")
        print(f"  background: {camera.background_r:.0f} +- {camera.background_uncertainty_r:.0f} R")
        light = " and ".join(f"{light_beyond(result, 30, tangent):.0f} R at {tangent} Re" for tangent in (5, 20))
        print(f"  the fitted gas beyond 30 Re gives {light}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
