"""Our radiance beside that of LYAO_RT, the field's standard code, for its spherical gases."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from carruthers_tomo import ViewGeom
from carruthers_tomo.observations.masks import is_limb, is_modelled
from carruthers_tomo.physics import Medium, limb_radiance
from carruthers_tomo.physics.constants import INNER_RE, RE_KM, UNIT_KELVIN
from carruthers_tomo.physics.motion import LOG_RADII, Moments, Motion
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.physics.radiance import Density, as_gas
from carruthers_tomo.physics.transfer import choose_transfer

_TOP_RE, _DISTANCE_RE = 12.79, 230.0  # where its gas ends, and its observer
_CPU = torch.device("cpu")


class _Forgetful(Moments):
    """Velocities along any two directions are uncorrelated, which is complete redistribution."""

    def shared(self, cosine: Tensor, upward: Tensor, other_upward: Tensor) -> Tensor:
        return 0 * super().shared(cosine, upward, other_upward)


class _Redistributing(Motion):
    def at(self, log_radius: Tensor) -> Moments:
        return _Forgetful(*super().at(log_radius))


def moving(table: np.ndarray, like: Medium, redistributes: bool = False) -> Medium:
    """Return a kinetic medium with the core of another, and this `Motion.table` in place of a collisionless one."""

    class Given(Medium):
        motion = (_Redistributing if redistributes else Motion)(
            table, like.motion.log_density, UNIT_KELVIN * table[1, 0]
        )

    return Given()


def _rays(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    off, turn = (np.radians(rows[name])[:, None] for name in ("observer_off_sun_deg", "azimuth_deg"))
    toward, sine = np.hstack([np.cos(off), np.sin(off), 0 * off]), rows["impact_re"][:, None] / _DISTANCE_RE
    aside = np.hstack([np.cos(turn) * np.sin(off), -np.cos(turn) * np.cos(off), np.sin(turn)])
    return _DISTANCE_RE * toward, sine * aside - np.sqrt(1 - sine**2) * toward


def _cases(folder: Path) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
    """Yield each case with its radiances and its profile."""
    cases, profiles, radiances = (
        np.genfromtxt(folder / f"data/lyao_{name}.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
        for name in ("cases", "profiles", "radiances")
    )
    for case in cases:
        yield case, radiances[radiances["case"] == case["case"]], profiles[profiles["case"] == case["case"]]


def _density(profile: np.ndarray) -> Density:
    knots = np.log1p(profile["altitude_km"] / RE_KM)

    def density(points: Tensor) -> Tensor:
        radius = points.norm(dim=-1)
        return torch.from_numpy(np.exp(np.interp(radius.log(), knots, np.log(profile["h_cm3"])))) * (radius < _TOP_RE)

    return density


def _local_motion(profile: np.ndarray) -> np.ndarray:
    """Return the `Motion.table` of its gas, which has one temperature at each radius."""
    local = np.interp(LOG_RADII, np.log1p(profile["altitude_km"] / RE_KM), profile["kelvin_used"]) / UNIT_KELVIN
    return np.array([local, local, 0 * local])


def _errors(rows: np.ndarray, profile: np.ndarray, g_factor: float, medium: Medium) -> np.ndarray:
    density = _density(profile)
    starts, rays = _rays(rows)
    kept = is_modelled(starts, rays)
    tracer = ShellTracer(np.geomspace(INNER_RE, _TOP_RE, 20), _CPU)
    nodes = tracer(torch.from_numpy(starts[kept]), torch.from_numpy(rays[kept]))
    values = density(nodes.points())
    shine = choose_transfer(medium, _CPU).illuminate(as_gas(density)).shine(nodes, values)
    return g_factor * (shine.brightness * values).sum(1).numpy() / rows["total_R"][kept] - 1


def lyao_errors(folder: Path) -> dict[str, np.ndarray]:
    """Ours over its, less 1, for the rays outside our masks. We are given its gas above 3 Re, and keep our own core."""
    found: dict[str, np.ndarray] = {}
    for case, rows, profile in _cases(folder):
        name, kelvin = str(case["case"]), float(case["exobase_K"])
        media = {name: Medium(temperature=kelvin, velocities="isothermal")}
        if name.endswith("kinT"):  # one temperature at each radius, and satellites out to its exopause
            own = Medium(exobase_temperature=kelvin, satellite_radius_re=float(case["exopause_re"]))
            media = {
                f"{name}, given its temperatures": moving(_local_motion(profile), own),
                f"{name}, with our motion": own,
                f"{name}, at rest": media[name],
            }
        found |= {label: _errors(rows, profile, float(case["g_per_s"]), medium) for label, medium in media.items()}
    return found


def lyao_limb_errors(folder: Path, name: str = "T1000_n1e5_sat") -> dict[float, np.ndarray]:
    """Return the mean of the same at each impact of the limb: under our law of scattering, and under its own."""
    case, rows, profile = next(each for each in _cases(folder) if each[0]["case"] == name)
    rows, like = rows[is_limb(*_rays(rows))], Medium(exobase_temperature=float(case["exobase_K"]))
    media = (moving(_local_motion(profile), like, redistributes) for redistributes in (False, True))
    given = _density(profile), ViewGeom(*_rays(rows)), float(case["g_per_s"])
    errors = np.array([limb_radiance(*given, medium).numpy() / rows["total_R"] - 1 for medium in media])
    return {float(impact): errors[:, rows["impact_re"] == impact].mean(1) for impact in np.unique(rows["impact_re"])}
