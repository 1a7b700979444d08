"""Polar coordinates about Earth's direction: a ray's impact parameter, and its angle from ecliptic north."""

from __future__ import annotations

import numpy as np

OUTER_RING_RE = {"NFI": 8.0, "WFI": 32.0}  # about the edge of each field
FALL_OFF = 1.75  # radiance goes roughly as this inverse power of the impact parameter


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return (..., 1): the scalar products. A sum along so short an axis would take several times as long."""
    return np.einsum("...i,...i->...", first, second)[..., None]


def unit(vectors: np.ndarray) -> np.ndarray:
    """Return vectors scaled to unit length."""
    return vectors / np.sqrt(_dot(vectors, vectors))


def sky_axes(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return north and east on the sky, for a GSE viewpoint that faces Earth."""
    east = np.cross([0.0, 0.0, 1.0], -position)
    east = unit(np.where(np.linalg.norm(east, axis=-1, keepdims=True) > 0, east, [0.0, 1.0, 0.0]))
    return np.cross(east, unit(position)), east


def sun_angle_rad(position: np.ndarray) -> np.ndarray:
    """Return the Sun's direction in the sky about Earth, from north toward east."""
    north, east = sky_axes(position)
    return np.arctan2(east[..., 0], north[..., 0])


def aim(position: np.ndarray, impact: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Return unit rays from `position` that miss Earth by `impact`, toward `side`."""
    earth = -unit(position)
    side = unit(side - _dot(side, earth) * earth)
    sine = np.minimum(impact[..., None] / np.sqrt(_dot(position, position)), 1)
    return np.sqrt(1 - sine**2) * earth + sine * side


def polar_rays(position: np.ndarray, impact: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return unit rays from a position, by impact parameter and by the angle from north toward east."""
    north, east = sky_axes(position)
    return aim(position, impact, np.cos(angle)[..., None] * north + np.sin(angle)[..., None] * east)


def closest_points(position: np.ndarray, rays: np.ndarray) -> np.ndarray:
    """Return where unit rays pass nearest to Earth's centre."""
    return position - _dot(position, rays) * rays
