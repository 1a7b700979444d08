"""Draws a gridded field on the three GSE planes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from scipy.ndimage import map_coordinates

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from .canvas import colour_bar, label

REQUIRED_ABOVE_CM3 = 25.0  # the mission's requirements hold where the density is at least this
DETERMINED_FROM = 0.5  # of `data_fraction`: the data have at least halved the prior's sigma
_PLANES = ((0, 1), (0, 2), (1, 2))
_PIXELS = ((np.arange(200) + 0.5) / 100 - 1) * PRODUCT_OUTER_RE
_LIMITS = -PRODUCT_OUTER_RE, PRODUCT_OUTER_RE


@lru_cache(6)
def _places(axes: tuple[int, int], radii: tuple[float, ...], n_e: int, n_a: int) -> tuple[np.ndarray, np.ndarray]:
    """Of one plane's pixels among the voxels, and whether they are inside the grid."""
    xyz = np.zeros((3, len(_PIXELS), len(_PIXELS)))
    xyz[list(axes)] = np.meshgrid(_PIXELS, _PIXELS)
    radius = np.linalg.norm(xyz, axis=0)
    where = (
        np.interp(radius, radii, np.arange(len(radii))),
        np.arccos(xyz[2] / radius) / np.pi * n_e - 0.5,
        (np.arctan2(xyz[1], xyz[0]) / (2 * np.pi) + 0.5) * n_a + 0.5,
    )
    return np.array(where), radius <= PRODUCT_OUTER_RE


def _slice(field: xr.DataArray, axes: tuple[int, int]) -> np.ndarray:
    """The field at the pixels of one plane; NaN outside the grid."""
    where, inside = _places(axes, tuple(field["r"].values), *field.shape[1:])
    values = map_coordinates(np.pad(field.values, ((0, 0), (0, 0), (1, 1)), "wrap"), where, order=1, mode="nearest")
    return np.where(inside, values, np.nan)


def draw_planes(
    panels: Sequence[Any], field: xr.DataArray, density: xr.DataArray, text: str, contour: str = "white", **style: Any
) -> None:
    """`field` in colour on three axes, with the 25 cm^-3 contour of `density`. `style` goes to `imshow`."""
    for ax, axes in zip(panels, _PLANES, strict=True):
        mesh = ax.imshow(_slice(field, axes), origin="lower", extent=2 * _LIMITS, interpolation="nearest", **style)
        level = _slice(density, axes)
        if np.nanmin(level) < REQUIRED_ABOVE_CM3 < np.nanmax(level):
            ax.contour(_PIXELS, _PIXELS, level, [REQUIRED_ABOVE_CM3], colors=contour, linewidths=1)
        angle = np.linspace(0, 2 * np.pi, 60)
        ax.fill(INNER_RE * np.cos(angle), INNER_RE * np.sin(angle), color="0.85")
        ax.fill(np.cos(angle), np.sin(angle), color="0.35")
        first, second = ("XYZ"[k] for k in axes)
        ax.set_xticks((-20, 0, 20))
        ax.set_yticks((-20, 0, 20))
        label(ax, f"GSE {first} (Re)", f"GSE {second} (Re)", digits=3)
    colour_bar(panels[-1], mesh, text)


def over_sphere(density: xr.DataArray) -> xr.DataArray:
    """Each voxel over the mean of its shell. NaN where the shell is empty."""
    area = np.sin(np.pi * (np.arange(density.shape[1]) + 0.5) / density.shape[1])
    mean = np.average(density.values.mean(2), 1, area)
    return density / np.where(mean > 0, mean, np.nan)[:, None, None]


def hatch_undetermined(panels: Sequence[Any], data_fraction: xr.DataArray) -> None:
    """Over what `draw_planes` drew."""
    for ax, axes in zip(panels, _PLANES, strict=True):
        share = np.where(np.hypot(_PIXELS, _PIXELS[:, None]) < INNER_RE, np.nan, _slice(data_fraction, axes))
        if (share < DETERMINED_FROM).any():
            marked = ax.contourf(_PIXELS, _PIXELS, share, [-1, DETERMINED_FROM], colors="none", hatches=["//"])
            marked.set(edgecolor="0.45", linewidth=0)


def draw_ratio(panels: Sequence[Any], density: xr.DataArray, text: str = "Density / spherical mean") -> None:
    """On one scale for all products, so that they can be compared."""
    draw_planes(panels, over_sphere(density).clip(0.5), density, text, "black", norm=LogNorm(0.5, 2), cmap="RdBu_r")
