"""The density on a sphere of points, as ParaView reads it."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from pyevtk.hl import gridToVTK

from ...physics.constants import PRODUCT_OUTER_RE

_SHAPE = 64, 46, 61  # radii, colatitudes and azimuths. The last two include both ends, so the sphere has no gap


def write(
    path: Path, density: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]], lowest_re: float, title: str
) -> None:
    """Write a structured grid of GSE points in Re. The title is the name of its one field."""
    axes = np.geomspace(lowest_re, PRODUCT_OUTER_RE, _SHAPE[0]), np.linspace(0, np.pi, _SHAPE[1])
    radius, colatitude, azimuth = np.meshgrid(*axes, np.linspace(-np.pi, np.pi, _SHAPE[2]), indexing="ij")
    across = radius * np.sin(colatitude)
    x, y, z = across * np.cos(azimuth), across * np.sin(azimuth), radius * np.cos(colatitude)
    value, sigma = (each.astype(np.float32) for each in density(np.stack([x, y, z], -1)))
    fields = {"density": value, "density_uncertainty": sigma, "radius": radius.astype(np.float32)}
    written = Path(gridToVTK(str(path), x, y, z, pointData=fields, fieldData={title: np.ones(1)}))
    written.replace(path)  # the library adds its own suffix
