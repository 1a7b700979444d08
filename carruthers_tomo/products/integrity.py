"""Finds a product whose parts no longer belong together, as after NCO, CDO or xarray has joined, cut or averaged it.

Such tools work on the root's variables, and copy or drop the groups, from which `Product` answers.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..converters.utc import HOUR
from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..retrieval import DensityEstimate

_SPACE = ("r", "colatitude", "azimuth")


class Altered(Exception):
    """Its message says what is out of order."""


def check_times(summary: xr.Dataset, model: Any) -> None:
    """Check that the root has the times for which the `model` group has coefficients."""
    if [summary[name].dims for name in ("time", "time_bounds", "quality_flag")] != [
        ("time",),
        ("time", "bound"),
        ("time",),
    ]:
        raise Altered("its time axis has been changed")
    hourly = "hour" in model.dimensions
    steps, count = len(model.dimensions["hour"]) if hourly else 1, summary.sizes["time"]
    if count != steps:
        raise Altered(f"it has {count} times but coefficients for {steps}, so it was joined or cut")
    bounds, times = (summary[name].values.astype("M8[ms]") for name in ("time_bounds", "time"))
    if (np.diff(times) != HOUR).any() or not ((bounds[:, 0] <= times) & (times <= bounds[:, -1])).all():
        raise Altered("its times are out of order")


def check_hours(hours: np.ndarray, count: int, whole: bool) -> None:
    """Check that the hourly change has all its hours, in order, and `whole` coefficients."""
    if not whole or len(hours) != count or (np.diff(hours) <= np.timedelta64(0, "ms")).any():
        raise Altered("its group retrieval/hourly has been cut or joined")


def check_grid(root: xr.Dataset, sizes: Mapping[str, int]) -> None:
    """Check that the root has the whole grid of its configuration, in order."""
    if root["density"].dims != ("time", *_SPACE):
        raise Altered("the axes of its density have been changed")
    edges = (INNER_RE, PRODUCT_OUTER_RE), (0, 180), (-180, 180)
    for name, size, (first, last) in zip(
        _SPACE, (sizes["radial"], sizes["colatitude"], sizes["azimuth"]), edges, strict=True
    ):
        centres = (np.geomspace if name == "r" else np.linspace)(first, last, 2 * size + 1)[1::2]
        if root[name].shape != centres.shape or not np.allclose(root[name], centres, atol=1e-4):
            raise Altered(f"its grid has been cut or changed along {name}")


def check_values(root: xr.Dataset, estimate: DensityEstimate) -> None:
    """Check that the coefficients are whole, and give the last time's density and sigma where the root still
    has those.
    """
    change, modes = estimate.change, estimate.factor.shape[-1]
    whole = estimate.mean.shape == estimate.factor.shape[:-1] == (estimate.basis.size,) and modes >= estimate.basis.size
    if change:
        hours, size = len(change.mean), change.basis.size
        shapes = change.mean.shape, change.loading.shape, change.factor.shape
        whole = whole and shapes == ((hours, size), (hours, size, modes), (hours, size, size))
    if not whole:
        raise Altered("its coefficients have been cut")
    _check_grid_values(root, estimate, "")


def check_inner(root: xr.Dataset, estimate: DensityEstimate) -> None:
    """Check the same for the gas below 3 Re."""
    _check_grid_values(root, estimate, "inner_")


def _check_grid_values(root: xr.Dataset, estimate: DensityEstimate, prefix: str) -> None:
    """Compare the variables that are still on a grid with the estimate, at a few voxels."""
    space, both = (prefix + "r", *_SPACE[1:]), (prefix + "density", prefix + "density_uncertainty")
    names = [name for name in both if name in root and set(root[name].dims) == {"time", *space}]
    if not names or not set(space) <= set(root.coords):
        return
    few = root[names].isel({"time": -1} | {axis: slice(None, None, root.sizes[axis] // 2 or 1) for axis in space})
    r, e, a = np.meshgrid(few[space[0]], np.radians(few["colatitude"]), np.radians(few["azimuth"]), indexing="ij")
    points = r[..., None] * np.stack([np.sin(e) * np.cos(a), np.sin(e) * np.sin(a), np.cos(e)], -1)
    density, sigma = estimate.at(points, root.sizes["time"] - 1)
    # Each with its limit, which is some ten times its rounding in the file.
    for name, (given, limit) in zip(both, ((density, 1e-6 * (density + sigma)), (sigma, 5e-4 * sigma)), strict=True):
        if name in names and (abs(few[name].transpose(*space).values - given) > limit).any():
            raise Altered(f"its {name} is not what its coefficients give, so it was averaged, packed or recomputed")
