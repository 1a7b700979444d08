"""What happens to the light, apart from the density itself."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from torch import Tensor

from ..converters.arrays import PLAIN, RE, as_floats
from .albedo import Albedo, bracket
from .constants import INNER_RE, OUTER_RE, RE_CM, UNIT_KELVIN
from .motion import LOG_RADII, Departure, Motion, at_rest, collisionless, departed
from .nodes import Nodes

_CROSS_SECTION_CM2 = 5.9e-12  # at the line's centre, times the square root of the temperature in K
_COLUMN_FALL_OFF = 1.75  # of the gas in each step of ln r


def phase_function(rays: Tensor) -> Tensor:
    """Return the phase function of sunlight scattered once into GSE unit rays. Its mean over all directions is 1."""
    return 11 / 12 + rays[..., 0] ** 2 / 4


_UNITS = {
    "temperature": "K",
    "exobase_temperature": "K",
    "satellite_radius_re": RE,
    "hot_share": PLAIN,
    "hot_temperature": "K",
}


def _number(name: str, value: Any, unit: str) -> float:
    """Return one finite number in this unit, or raise a `ValueError` that names it."""
    number = as_floats(name, value, unit)
    if number.size != 1 or not np.isfinite(number).all():
        raise ValueError(f"{name} must be one finite number, not {value!r}")
    return number.item()


def _field(name: str, value: Any) -> Any:
    """Return a field of a `Medium` in plain numbers."""
    if name == "temperature" and np.iterable(value):
        return tuple((_number("a radius of temperature", r, RE), _number(name, kelvin, "K")) for r, kelvin in value)
    return value if value is None else _number(name, value, _UNITS[name])


@dataclass(frozen=True)
class Medium:
    """The fields mean what the `physics` keys of the same names do, and have the same defaults.

    `departure` has no key. A retrieval sets it, for a motion that is not Chamberlain's.
    """

    optical_depth: bool = True
    temperature: float | tuple[tuple[float, float], ...] = 1000.0  # K, or (Re, K) pairs
    albedo: Albedo | None = None
    transfer: Literal["full", "line_centre"] | None = None
    velocities: Literal["kinetic", "isothermal"] = "kinetic"
    exobase_temperature: float | None = None  # K
    satellite_radius_re: float = 3.2
    hot_share: float = 0.0
    hot_temperature: float = 5000.0  # K
    departure: Departure = field(default=(), repr=False)

    def __post_init__(self) -> None:
        for name in _UNITS:
            object.__setattr__(self, name, _field(name, getattr(self, name)))
        if self.velocities not in ("kinetic", "isothermal"):
            raise ValueError(f"velocities must be 'kinetic' or 'isothermal', not {self.velocities!r}")
        if self.transfer not in (None, "full", "line_centre"):
            raise ValueError(f"transfer must be 'full' or 'line_centre', not {self.transfer!r}")
        if self.model == "full" and self.albedo is not None:
            raise ValueError("full transfer computes the light that an albedo table stands for: give one or the other")
        if self.is_kinetic:
            self._check_motion()

    def _check_motion(self) -> None:
        """Raise a `ValueError` for a kinetic gas whose parameters are out of range."""
        if self.exobase_temperature is None and not isinstance(self.temperature, int | float):
            raise ValueError(
                "a kinetic gas takes no profile of temperature: give exobase_temperature, or velocities='isothermal'"
            )
        limits = (
            ("the exobase's temperature", self.exobase_kelvin, 300, 4000),
            ("satellite_radius_re", self.satellite_radius_re, 0.5, 200),
            ("hot_share", self.hot_share, 0, 1),
            ("hot_temperature", self.hot_temperature, 100, 1e5),
        )
        for name, value, least, most in limits:
            if not least <= value <= most:
                raise ValueError(f"{name} must lie between {least:g} and {most:g}, not {value!r}")

    @property
    def model(self) -> str:
        """full, line_centre or thin."""
        if not self.optical_depth:
            return "thin"
        return self.transfer or ("full" if self.albedo is None else "line_centre")

    @property
    def is_kinetic(self) -> bool:
        """Whether the line follows the atoms' motion, which only full transfer can do."""
        return self.model == "full" and self.velocities == "kinetic"

    @property
    def exobase_kelvin(self) -> float:
        """The temperature from which a kinetic gas starts."""
        return float(self.kelvin_at(np.array(1.0)) if self.exobase_temperature is None else self.exobase_temperature)

    @property
    def motion(self) -> Motion:
        """How the atoms move, in full transfer."""
        if self.velocities == "isothermal":
            return at_rest(tuple(self.kelvin_at(np.exp(LOG_RADII)).tolist()))
        law = collisionless(self.exobase_kelvin, self.satellite_radius_re, self.hot_share, self.hot_temperature)
        return departed(law, self.departure) if self.departure else law

    def kelvin_at(self, radius_re: np.ndarray) -> np.ndarray:
        """Return the temperature at each radius."""
        pairs = [(1.0, self.temperature)] if isinstance(self.temperature, int | float) else self.temperature
        return np.interp(as_floats("radius_re", radius_re, RE), *np.transpose(pairs))

    def opacity_sigma(self, kelvin_sigma: float) -> float:
        """Return the relative error of the depths, which go as 1 / sqrt(T), if all temperatures err together."""
        radius = np.geomspace(INNER_RE, OUTER_RE, 100)
        kelvin_sigma = _number("kelvin_sigma", kelvin_sigma, "K")
        return kelvin_sigma / 2 * float(np.average(1 / self.kelvin_at(radius), weights=radius**-_COLUMN_FALL_OFF))

    def opacity(self, nodes: Nodes) -> Tensor:
        """Return the line-centre optical depth of each node, per cm^-3.

        In full transfer it is for a line of unit width.
        """
        if self.model == "full":
            return nodes.ds * (_CROSS_SECTION_CM2 * RE_CM / UNIT_KELVIN**0.5)
        if isinstance(self.temperature, int | float):
            return nodes.ds * (_CROSS_SECTION_CM2 * RE_CM / self.temperature**0.5)
        radii, kelvins = nodes.t.new_tensor(self.temperature).T.contiguous()
        lower, upper, fraction = bracket(nodes.log_radius.exp(), radii)
        return nodes.ds * (_CROSS_SECTION_CM2 * RE_CM) / kelvins[lower].lerp(kelvins[upper], fraction).sqrt()

    def brightness(self, nodes: Nodes, density: Tensor, sunward_depth: Tensor | None) -> Tensor:
        """Return the Rayleighs that each node sends to the camera, per cm^-3 and for g = 1/s.

        A Rayleigh holds the 4 pi.

        This is the paper's Eq. 16, or without a sunward depth its Eq. 9.
        """
        weight = nodes.ds * (1e-6 * RE_CM * phase_function(nodes.along)[:, None])
        if self.albedo is not None:
            radius = nodes.log_radius.exp()
            weight = weight * self.albedo(radius, (nodes.coordinate(0) / radius).clamp(-1, 1).acos().rad2deg())
        if sunward_depth is not None:
            own = self.opacity(nodes) * density
            # Half of a node's own depth lies in front of it. The bound keeps a wild trial density finite.
            weight = weight * (own / 2 - own.cumsum(1) - sunward_depth).clamp_max(2).exp()
        return weight
