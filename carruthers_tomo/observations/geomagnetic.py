"""The frames that follow Earth's magnetic dipole (Hapgood 1992), and the way from them to GSE.

GSM has +X toward the Sun, and the dipole's northern pole in its XZ plane. SM has +Z along that pole, and GSM's +Y.
"""

from __future__ import annotations

import warnings
from typing import Any

import erfa
import numpy as np

from ..converters.axes import FRAMES
from ..converters.utc import DAY, TT_AHEAD_OF_UTC
from .polar import unit

# The year, and then g11, h11 and g10 in nT, of IGRF-14 (IAGA 2024). The last is its forecast.
_IGRF = np.array(
    [
        (2000, -1728.2, 5186.1, -29619.4),
        (2005, -1669.05, 5077.99, -29554.63),
        (2010, -1586.42, 4944.26, -29496.57),
        (2015, -1501.77, 4795.99, -29441.46),
        (2020, -1451.37, 4653.35, -29403.41),
        (2025, -1410.3, 4545.5, -29350.0),
        (2030, -1360.3, 4438.0, -29287.0),
    ]
)
_J2000 = np.datetime64("2000-01-01T12", "ms")


def as_frame(name: Any) -> str:
    """Return a frame's name in upper case."""
    if not isinstance(name, str) or name.strip().upper() not in FRAMES:
        raise ValueError(f"frame must be one of {', '.join(FRAMES)}, not {name!r}")
    return name.strip().upper()


def dipole_gse(times: np.ndarray) -> np.ndarray:
    """Return (time, 3): the direction of the northern geomagnetic pole. UTC stands for UT1."""
    days = (times - _J2000) / DAY
    years, tt = 2000 + days / 365.25, days + TT_AHEAD_OF_UTC / DAY
    if ((years < _IGRF[0, 0]) | (years > _IGRF[-1, 0])).any():
        warnings.warn(
            "IGRF-14's dipole is held at its value of 2000 or 2030. It moves by 0.05 degrees a year.", stacklevel=2
        )
    pole = -unit(np.stack([np.interp(years, _IGRF[:, 0], column) for column in _IGRF.T[1:]], -1))
    pole = erfa.trxp(erfa.c2t00b(erfa.DJ00, tt, erfa.DJ00, days, 0, 0), pole)
    sun = -unit(erfa.epv00(erfa.DJ00, tt)[0]["p"])
    dusk = unit(np.cross(erfa.ecm06(erfa.DJ00, tt)[:, 2], sun))
    return np.stack([np.vecdot(pole, axis) for axis in (sun, dusk, np.cross(sun, dusk))], -1)


def to_gse(vectors: np.ndarray, times: np.ndarray, frame: str) -> np.ndarray:
    """Return vectors (n, 3) of one of `FRAMES` in GSE. Each has its own UTC time."""
    if frame == "GSE":
        return vectors
    moments, which = np.unique(times, return_inverse=True)
    pole = dipole_gse(moments)
    dusk = unit(np.cross(pole, [1.0, 0, 0]))
    up = pole if frame == "SM" else np.cross([1.0, 0, 0], dusk)
    return np.einsum("na,nai->ni", vectors, np.stack([np.cross(dusk, up), dusk, up], 1)[which])
