"""Draws a gridded field on the three GSE planes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
import xarray as xr
from contourpy import contour_generator
from matplotlib.colors import LogNorm
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from scipy.sparse import csr_array

from ..physics.constants import EXOBASE_RE, INNER_RE, PRODUCT_OUTER_RE
from .axes import colour_bar, label

REQUIRED_ABOVE_CM3 = 25.0  # the mission's requirements hold where the density is at least this
DETERMINED_FROM = 0.5  # of `data_fraction`: the data have at least halved the prior's sigma
_PLANES = ((0, 1), (0, 2), (1, 2))
_PIXELS = (np.arange(200) + 0.5) / 100 - 1  # as shares of the extent


@lru_cache(12)
def _interpolation(axes: tuple[int, int], radii: tuple[float, ...], n_e: int, n_a: int, extent_re: float) -> csr_array:
    """Return (pixel, voxel): the trilinear weights of one plane's pixels. They are NaN outside the grid."""
    xyz = np.zeros((3, len(_PIXELS) ** 2))
    xyz[list(axes)] = np.reshape(np.meshgrid(_PIXELS, _PIXELS), (2, -1)) * extent_re
    radius, shape = np.linalg.norm(xyz, axis=0), (len(radii), n_e, n_a)
    shell, row = np.interp(radius, radii, np.arange(len(radii))), np.arccos(xyz[2] / radius) / np.pi * n_e - 0.5
    where = np.array([shell, row, (np.arctan2(xyz[1], xyz[0]) / (2 * np.pi) + 0.5) * n_a - 0.5])
    corners = np.floor(where).astype(int)[:, :, None] + np.array(list(product((0, 1), repeat=3))).T[:, None]
    weights = (1 - abs(where[..., None] - corners)).prod(0) * np.where(radius <= PRODUCT_OUTER_RE, 1, np.nan)[:, None]
    voxels = np.ravel_multi_index(tuple(corners), shape, ("clip", "clip", "wrap"))
    parts = weights.astype(np.float32).ravel(), voxels.ravel(), np.arange(0, weights.size + 1, 8)
    return csr_array(parts, (len(radius), np.prod(shape)))


def _slice(field: xr.DataArray, axes: tuple[int, int], extent_re: float) -> np.ndarray:
    """Return the field at the pixels of one plane, with NaN outside the grid."""
    matrix = _interpolation(axes, tuple(field["r"].values), *field.shape[1:], extent_re)
    return (matrix @ field.values.ravel()).reshape(len(_PIXELS), -1)


def draw_planes(
    panels: Sequence[Any],
    field: xr.DataArray,
    density: xr.DataArray,
    text: str,
    contour: str = "white",
    extent_re: float = PRODUCT_OUTER_RE,
    **style: Any,
) -> None:
    """Draw `field` in colour on three axes, with the 25 cm^-3 contour of `density`. `style` goes to `imshow`."""
    pixels, limits = _PIXELS * extent_re, (-extent_re, extent_re)
    for ax, axes in zip(panels, _PLANES, strict=True):
        mesh = ax.imshow(
            _slice(field, axes, extent_re), origin="lower", extent=2 * limits, interpolation="nearest", **style
        )
        level = contour_generator(
            pixels, pixels, np.ma.masked_invalid(_slice(density, axes, extent_re)), line_type="Separate"
        )
        for line in level.lines(REQUIRED_ABOVE_CM3):
            ax.add_artist(Line2D(*np.asarray(line).T, color=contour, linewidth=1))
        ax.add_artist(Circle((0, 0), EXOBASE_RE if field["r"][0] < INNER_RE else INNER_RE, color="0.85"))
        ax.add_artist(Circle((0, 0), 1, color="0.35"))
        first, second = ("XYZ"[k] for k in axes)
        ax.locator_params(nbins=3, steps=(1, 2, 5, 10))
        label(ax, f"GSE {first} (Re)", f"GSE {second} (Re)")
    colour_bar(panels[-1], mesh, text)


def over_sphere(density: xr.DataArray) -> xr.DataArray:
    """Return each voxel over the mean of its shell. NaN where the shell is empty."""
    area = np.sin(np.pi * (np.arange(density.shape[1]) + 0.5) / density.shape[1])
    mean = np.average(density.values.mean(2), 1, area)
    return density / np.where(mean > 0, mean, np.nan)[:, None, None]


def hatch_undetermined(panels: Sequence[Any], data_fraction: xr.DataArray, extent_re: float) -> None:
    """Hatch what is mostly from the prior, over what `draw_planes` drew."""
    pixels = _PIXELS * extent_re
    for ax, axes in zip(panels, _PLANES, strict=True):
        share = np.where(np.hypot(pixels, pixels[:, None]) < INNER_RE, np.nan, _slice(data_fraction, axes, extent_re))
        if (share < DETERMINED_FROM).any():
            marked = ax.contourf(pixels, pixels, share, [-1, DETERMINED_FROM], colors="none", hatches=["//"])
            marked.set(edgecolor="0.45", linewidth=0)


def draw_ratio(
    panels: Sequence[Any],
    density: xr.DataArray,
    text: str = "Density / spherical mean",
    extent_re: float = PRODUCT_OUTER_RE,
) -> None:
    """Draw the density over its spherical mean, on one scale for all products, so that they can be compared."""
    ratio = over_sphere(density).clip(0.5)
    draw_planes(panels, ratio, density, text, "black", extent_re, norm=LogNorm(0.5, 2), cmap="RdBu_r")
