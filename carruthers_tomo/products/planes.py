"""Draws a gridded field on the three GSE planes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import map_coordinates

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE

REQUIRED_ABOVE_CM3 = 25.0  # the mission's requirements hold where the density is at least this
_PLANES = ((0, 1), (0, 2), (1, 2))


def _slice(field: xr.DataArray, axes: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    shells = np.unique(np.linspace(0, len(field) - 1, 50).round().astype(int))
    radius, angle = np.meshgrid(field["r"].values[shells], np.linspace(0, 2 * np.pi, 121), indexing="ij")
    xyz = np.zeros((3, *radius.shape))
    xyz[list(axes)] = np.cos(angle), np.sin(angle)
    _, n_e, n_a = field.shape
    shell = np.broadcast_to(shells[:, None], radius.shape)
    where = shell, np.arccos(xyz[2]) / np.pi * n_e - 0.5, (np.arctan2(xyz[1], xyz[0]) / (2 * np.pi) + 0.5) * n_a + 0.5
    values = map_coordinates(np.pad(field.values, ((0, 0), (0, 0), (1, 1)), "wrap"), where, order=1, mode="nearest")
    return radius * np.cos(angle), radius * np.sin(angle), values


def draw_planes(
    panels: Sequence[Any], field: xr.DataArray, density: xr.DataArray, label: str, contour: str = "white", **style: Any
) -> None:
    """`field` in colour on three axes, with the 25 cm^-3 contour of `density`. `style` goes to `pcolormesh`."""
    for ax, axes in zip(panels, _PLANES, strict=True):
        mesh = ax.pcolormesh(*_slice(field, axes), shading="gouraud", rasterized=True, **style)
        u, v, level = _slice(density, axes)
        if level.min() < REQUIRED_ABOVE_CM3 < level.max():
            ax.contour(u, v, level, [REQUIRED_ABOVE_CM3], colors=contour, linewidths=1)
        angle = np.linspace(0, 2 * np.pi, 60)
        ax.fill(INNER_RE * np.cos(angle), INNER_RE * np.sin(angle), color="0.85")
        ax.fill(np.cos(angle), np.sin(angle), color="0.35")
        first, second = ("XYZ"[k] for k in axes)
        limits = -PRODUCT_OUTER_RE, PRODUCT_OUTER_RE
        ax.set(aspect="equal", xlim=limits, ylim=limits, xlabel=f"GSE {first} (Re)", ylabel=f"GSE {second} (Re)")
    panels[0].figure.colorbar(mesh, ax=list(panels), label=label, shrink=0.85, pad=0.015)
