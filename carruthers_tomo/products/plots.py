"""The figures that a product draws on a user's axes, and on the report's."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..retrieval import Storm
from ..retrieval.results.estimate import Pair
from .axes import band, legend_above, legend_inside, plain_numbers, radial_axis, time_axis
from .planes import draw_planes, draw_ratio, hatch_undetermined

DENSITY = "H density (cm⁻³)"
QUANTITIES = ("density", "ratio", "sigma")


def new_axes(columns: int, width: float) -> Any:
    """Return the axes of a new figure that pyplot can show."""
    from matplotlib import pyplot

    return pyplot.subplots(1, columns, figsize=(width, 3.8), layout="constrained")[1]


def _whole(fields: xr.Dataset, name: str) -> xr.DataArray:
    """Return a grid with the inner gas's shells below it, if it has those."""
    if f"inner_{name}" not in fields:
        return fields[name]
    return xr.concat([fields[f"inner_{name}"].rename(inner_r="r"), fields[name]], "r")


def slices(axes: Sequence[Any], fields: xr.Dataset, quantity: str, extent_re: float) -> None:
    """Draw one of `QUANTITIES` on the three GSE planes."""
    density = _whole(fields, "density")
    if quantity == "density":
        shown = density.values[density["r"].values <= extent_re * 2**0.5]
        least, most = max(float(np.median(shown[-1])), 0.1), max(float(shown.max()), 10)
        style: dict[str, Any] = {"norm": LogNorm(min(least, most / 10), most), "cmap": "viridis"}
        draw_planes(axes, density.clip(least / 2), density, DENSITY, extent_re=extent_re, **style)
    elif quantity == "ratio":
        draw_ratio(axes, density, extent_re=extent_re)
        hatch_undetermined(axes, fields["data_fraction"], extent_re)
    else:
        relative = 100 * _whole(fields, "density_uncertainty") / density.clip(1e-3)
        most = min(float(np.quantile(relative.values[::4], 0.99)), 100)
        style = {"vmin": 0, "vmax": most, "cmap": "magma"}
        draw_planes(axes, relative, density, "1σ (% of the density)", extent_re=extent_re, **style)


def profiles(
    ax: Any, profile: Callable[[np.ndarray, Any], Pair], lowest_re: float, directions: Mapping[str, Any], relative: bool
) -> None:
    """Draw the spherical mean and the density along some directions, or if `relative` those over that mean."""
    radii = np.geomspace(lowest_re, PRODUCT_OUTER_RE, 60)
    mean = profile(radii, None)
    if not relative:
        band(ax, radii, *mean, "Spherical mean", color="black")
    level = mean[0].clip(1e-3) if relative else 1.0
    for name, direction in directions.items():
        value, sigma = profile(radii, direction)
        band(ax, radii, value / level, sigma / level, name)
    text = "Density / spherical mean" if relative else DENSITY
    radial_axis(ax, f"{text}, ±2σ", inner=lowest_re < INNER_RE)
    if relative:
        legend_above(ax)
    else:
        ax.set_yscale("log")
        plain_numbers(ax.yaxis)
        legend_inside(ax)


def series(ax: Any, times: np.ndarray, hourly: Pair, calm: np.ndarray, storms: Sequence[Storm], place: str) -> None:
    """Draw the density at one place through time, with the calm gas's and the storms."""
    band(ax, times, *hourly, "Hourly, ±2σ", color="black")
    ax.plot(times, calm, color="tab:blue", linestyle="--", linewidth=1, label="Calm gas")
    time_axis(ax, f"H at {place} (cm⁻³)")
    mark_storms(ax, times, storms)


def mark_storms(ax: Any, times: np.ndarray, storms: Sequence[Storm]) -> None:
    """Shade the storms on an axis of these times, and draw the legend."""
    for k, storm in enumerate(storms):
        ax.axvspan(storm.start, storm.end, color="tab:orange", alpha=0.15, linewidth=0, label="_" * k + "Storm")
    if len(times) > 1:
        ax.set_xlim(times[0], times[-1])
    legend_above(ax)
