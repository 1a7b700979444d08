"""What a kinetic exosphere depends on, and how that varies over the solar cycle, the seasons and the storms."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_OBLIQUITY = math.radians(23.44)
VARIED = 15  # the numbers that `Conditions.at` takes


class Conditions(NamedTuple):
    """One state of the Sun, the thermosphere and the magnetosphere. Rates are in 1/s, and directions in GSE."""

    exobase_kelvin: float = 1000.0  # the mean over the sphere
    day_excess: float = 0.1  # of the temperature, where it is highest
    warmest_rad: float = math.radians(30)  # that place, from noon toward dusk
    density_power: float = -2.5  # of the temperature. At this value no atoms flow sideways (Hodges and Johnson 1968)
    pole: tuple[float, float, float] = (0.0, 0.0, 1.0)  # of Earth's spin, and of its dipole over a day
    g_factor: float = 2e-3
    shadow_re: float = 1.5  # the thick inner gas hides the Sun within this cylinder
    ionisation: float = 1e-7  # by sunlight
    solar_wind: float = 5e-7  # its charge exchange, beyond the magnetopause
    standoff_re: float = 10.5  # of the magnetopause (Shue et al. 1998)
    plasmasphere: float = 1.0  # its density, over the saturated one of Carpenter and Anderson (1992)
    plasmapause_re: float = 4.5
    proton_kelvin: float = 4500.0

    @classmethod
    def at(cls, quantiles: np.ndarray) -> Conditions:
        """Return the conditions at `VARIED` numbers from 0 to 1. If those are uniform, so is the time that they show.

        The rates are known to a factor of two, which is taken for 1.5 sigma.
        """
        cycle, season, activity, hour, power, shadow = quantiles[:6].tolist()
        kelvin, day, g, light, wind, standoff, protons, pause, heat = ndtri(quantiles[6:]).tolist()
        tilt, turn = math.sin(_OBLIQUITY), 2 * math.pi * season
        return cls(
            exobase_kelvin=800 * (1250 / 800) ** cycle * math.exp(0.08 * kelvin),
            day_excess=0.1 * math.exp(0.3 * day),
            warmest_rad=math.radians(15 + 45 * hour),
            density_power=-1.5 - 1.5 * power,
            pole=(tilt * math.cos(turn), tilt * math.sin(turn), math.cos(_OBLIQUITY)),
            g_factor=1.5e-3 * 2**cycle * math.exp(0.1 * g),
            shadow_re=1.2 + 0.8 * shadow,
            ionisation=0.8e-7 * 2 ** (cycle + light / 1.5),
            solar_wind=5e-7 * 2 ** (wind / 1.5),
            standoff_re=10.5 * math.exp(0.08 * standoff),
            plasmasphere=2 ** (protons / 1.5),
            plasmapause_re=5.6 - 0.46 * 5 * activity + 0.3 * pause,  # by Kp, after Carpenter and Anderson (1992)
            proton_kelvin=4500 * math.exp(0.3 * heat),
        )
