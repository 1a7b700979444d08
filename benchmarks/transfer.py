"""`python -m benchmarks.transfer FOLDER` gives the figures of docs/transfer.md from the reference material there."""

from __future__ import annotations

import importlib
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.time import Time
from scipy.optimize import brentq
from torch import Tensor

from carruthers_tomo import ViewGeom
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations.masks import is_limb, is_modelled
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, limb_radiance, radiance, zoennchen2015
from carruthers_tomo.physics.constants import RE_KM
from carruthers_tomo.physics.motion import LOG_RADII
from carruthers_tomo.physics.radiance import Density
from carruthers_tomo.physics.transfer.diffuse import Diffuse
from carruthers_tomo.physics.transfer.mesh import FINE, Mesh, radial_splines
from carruthers_tomo.physics.transfer.modes import solar_harmonics
from carruthers_tomo.physics.transfer.spectra import Spectra
from carruthers_tomo.physics.transfer.spheres import Spheres
from carruthers_tomo.simulation.orbit import halo_position_re

from .lyao import lyao_errors, lyao_limb_errors, moving
from .monte_carlo import source_functions
from .motion_prior import published_motions

Profile = Callable[[Tensor], Tensor]  # cm^-3 at radii in Re
Sources = Callable[[float, float], np.ndarray]  # at a radius in Re and a zenith angle in degrees
CPU = torch.device("cpu")
PLACES = {"middle": "2026-12-31T12:00", "end": "2026-11-17T12:00"}  # of the swing
GASES = [  # the reference's name, a factor on its density, and K
    *[("solar-max", 1, 1000), ("solar-max", 2, 1000), ("solstice-180", 1, 1000), ("equinox-80", 1, 1000)],
    *[("solar-max", factor, kelvin) for factor in (0.25, 4) for kelvin in (600, 1500)],
]
EXOSPHERES = {  # the reference's fields. At 3 Re they are 3.5, 1.8 and 0.23 times the solar-maximum model
    "cold and dense": {"exobase_cm3": 1.9e6, "exobase_kelvin": 700, "satellites_re": 4.0},
    "default": {"exobase_cm3": 1.6e5},
    "hot and thin": {"exobase_cm3": 7e3, "exobase_kelvin": 1400, "satellites_re": 2.5, "hot_share": 0.02},
}


def reference_modules(folder: Path, *names: str) -> list[Any]:
    sys.dont_write_bytecode = True
    sys.path.append(str(folder / "reference"))
    return [importlib.import_module(name) for name in names]


def modelled_rays(start: np.ndarray, limb: bool = False) -> np.ndarray:
    """Return log-polar rays outside the masks: from 3 to 30 Re, or those of the `limb`."""
    impacts = np.geomspace(1.16, 2.98, 40) if limb else np.geomspace(3.02, 30, 40)
    rays = polar_rays(start, impacts[:, None], np.arange(48) * np.pi / 24).reshape(-1, 3)
    return rays[(is_limb if limb else is_modelled)(np.tile(start, (len(rays), 1)), rays)]


def radiance_errors(folder: Path, gas: tuple[str, float, float], place: str, photons: int = 1_500_000) -> np.ndarray:
    """Our radiance over the isothermal Monte Carlo's, less 1."""
    hodges, flight, monte_carlo = reference_modules(folder, "hodges", "make_flight", "transfer")
    (name, factor, kelvin), start = gas, flight.viewpoint(Time(PLACES[place]))
    truth, rays = hodges.truth(name), modelled_rays(start)
    light = monte_carlo.Geocorona(lambda x: factor * truth(x), start[None], kelvin, None, photons, 0)
    expected = flight.Flight(lambda x: factor * truth(x), light, ()).geocorona(start, rays)
    medium, geom = Medium(temperature=kelvin, velocities="isothermal"), ViewGeom(start, rays)
    return radiance(lambda x: factor * torch.from_numpy(truth(x.numpy())), geom, 2e-3, medium).numpy() / expected - 1


def kinetic_errors(folder: Path, fields: Any, place: str, photons: int = 1_500_000) -> list[np.ndarray]:
    """Return the same for the kinetic Monte Carlo: given its motion, and with our own motion for the same parameters.

    The first two are of the rays beyond 3 Re, and the last two of the limb's.
    """
    exosphere, flight, monte_carlo = reference_modules(folder, "exosphere", "make_flight", "kinetic")
    gas, start = exosphere.Exosphere(**fields), flight.viewpoint(Time(PLACES[place]))
    light = monte_carlo.KineticGeocorona(gas, start + np.array([[0, 0, 0], [0, 0.01, 0]]), photons)  # it needs two
    own = Medium(
        exobase_temperature=gas.exobase_kelvin,
        satellite_radius_re=gas.satellites_re,
        hot_share=gas.hot_share,
        hot_temperature=gas.hot_kelvin,
    )
    given = moving(gas.motion(np.exp(LOG_RADII)).T, own)
    errors = []
    for ours, rays in ((radiance, modelled_rays(start)), (limb_radiance, modelled_rays(start, limb=True))):
        expected, geom = flight.Flight(gas, light, ()).geocorona(start, rays), ViewGeom(start, rays)
        found = (ours(lambda x: torch.from_numpy(gas(x.numpy())), geom, 2e-3, medium) for medium in (given, own))
        errors += [each.numpy() / expected - 1 for each in found]
    return errors


def solved_sources(profile: Profile, kelvin: float) -> Callable[[float, float], float]:
    """Our source of multiple scattering over the density, under the Monte Carlo's law.

    That is isotropic scattering with complete redistribution, which keeps nothing of the light but its mean.
    """
    medium, mesh = Medium(temperature=kelvin, velocities="isothermal"), Mesh(FINE, CPU, profile)

    class Forgetful(Spectra):
        def __init__(self) -> None:
            super().__init__(mesh, medium.motion)
            self._kept[1:] = self._kept[:, 1:] = self._kept[..., 1:] = 0

    solved = Diffuse(mesh, Spheres(mesh, medium).opacity(lambda nodes: profile(nodes.log_radius.exp())), Forgetful())

    def at(radius_re: float, zenith_deg: float) -> float:
        zenith = np.radians(zenith_deg)
        angular = solar_harmonics(torch.tensor([[np.cos(zenith), np.sin(zenith), 0]]), FINE.max_degree)[:, 0]
        radial = radial_splines(np.array([float(radius_re)]), FINE)[0]
        return float(angular @ solved.source(solved.scattered)[:, 0, :, 0] @ radial)

    return at


def simulated_sources(profile: Profile, kelvin: float, top_re: float, photons: int) -> Sources:
    per_atom = 5.9e-12 / kelvin**0.5 * RE_KM * 1e5
    return source_functions(lambda radius: per_atom * profile(torch.from_numpy(radius)).numpy(), top_re, photons)


def annulus_rayleighs(density: Density, time: np.datetime64, g_factor: float, medium: Medium) -> float:
    """The mean over the image between impact parameters of 4.5 and 5.5 Re, from the analytic orbit."""
    start, impact = halo_position_re(time), np.linspace(4.55, 5.45, 10)
    geom = ViewGeom(start, polar_rays(start, impact[:, None], np.arange(48) * np.pi / 24))
    return float(np.average(radiance(density, geom, g_factor, medium).mean(1), weights=impact))


def flight_factor(measured_r: float, time: np.datetime64, g_factor: float, medium: Medium) -> float:
    """The factor on the solar-maximum density that gives the measured annulus."""

    def excess(factor: float) -> float:
        return annulus_rayleighs(lambda x: factor * zoennchen2015(x), time, g_factor, medium) - measured_r

    return brentq(excess, 0.5, 5, xtol=1e-3)


def _spread(errors: np.ndarray) -> str:
    return f"{np.sqrt(np.mean(errors**2)):.2%}, {abs(errors).max():.2%}"


def main(folder: Path) -> None:
    print("The motion that fits published profiles: the exobase's temperature, the satellites' radius, the hot share")
    for name, medium in published_motions(folder).items():
        print(f"  {name}: {medium.exobase_kelvin:.0f} K, {medium.satellite_radius_re:.2f} Re, {medium.hot_share:.2%}")

    print("Radiance over LYAO_RT's: mean, rms and worst")
    for name, errors in lyao_errors(folder).items():
        print(f"  {name}: {errors.mean():+.2%}, {_spread(errors)}", flush=True)

    print("The same at the limb, by impact parameter: under our law of scattering, and under its own")
    for impact, (ours, its) in lyao_limb_errors(folder).items():
        print(f"  {impact:g} Re: {ours:+.1%}, {its:+.1%}")

    measured = 1e3 * np.loadtxt(folder / "data/wfi_annulus_20260315.csv", delimiter=",", skiprows=1)[:, 1].mean()
    day = np.datetime64("2026-03-15T12", "ms")
    print(f"The factor on the solar-maximum density for {measured:.0f} R, from {halo_position_re(day).round()} Re")
    for g in (2e-3, 2.3e-3, 2.6e-3):
        print(f"  g = {g:g}: {flight_factor(measured, day, g, Medium()):.2f}")
    print(f"  thin, g = 0.002: {flight_factor(measured, day, 2e-3, Medium(False)):.2f}")
    around = [flight_factor(measured, day + 22 * k * DAY, 2e-3, Medium()) for k in range(8)]
    print(f"  from eight places round the orbit, g = 0.002: {min(around):.2f} to {max(around):.2f}")

    print("Radiance against the kinetic Monte Carlo, given its motion and with ours, beyond 3 Re and then at the limb")
    for name, exosphere in EXOSPHERES.items():
        for place in PLACES:
            print(f"  {name}, {place}:", "; ".join(map(_spread, kinetic_errors(folder, exosphere, place))), flush=True)

    print("Radiance against the isothermal Monte Carlo: rms and worst")
    for gas in GASES:
        found = (f"{place} {_spread(radiance_errors(folder, gas, place))}" for place in PLACES)
        print("  {} x {:g} at {:g} K: ".format(*gas) + "; ".join(found), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
