"""The figures of a product."""

from __future__ import annotations

from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..converters.utc import iso
from ..observations.polar import OUTER_RING_RE
from ..physics import zoennchen2015
from ..physics.constants import EXOBASE_RE, INNER_RE, PRODUCT_OUTER_RE
from ..physics.harmonics import harmonic_index
from ..projector import SphericalGrid
from ..retrieval.results.estimate import grid_directions
from ..system.files import atomic
from .axes import (
    band,
    colour_bar,
    label,
    legend_above,
    legend_inside,
    panels,
    radial_axis,
    time_axis,
)
from .health import FOLLOWED
from .planes import draw_planes
from .plots import DENSITY, mark_storms
from .reader import Product
from .series import SERIES_RE, SUBSOLAR_RE, Outline, Series

_SOFTWARE = "carruthers-tomo"
_DIRECTIONS = {"Sunward": (1, 0, 0), "Tailward": (-1, 0, 0), "Dusk": (0, 1, 0), "North": (0, 0, 1)}
_RADII = np.geomspace(INNER_RE, PRODUCT_OUTER_RE, 60)
_CAMERA_STYLE = {"NFI": ("o", "tab:blue"), "WFI": ("s", "tab:orange")}


class Figures:
    """Figures of one time of a product: by default the last, or the densest hour of a storm."""

    def __init__(self, product: Product, series: Series | None = None) -> None:
        """Choose the time to show.

        A `series` that holds the product's times among others takes their place in the time series.
        """
        product.estimate(-1)  # it is kept, and the series then need not read it for its checks
        self.product, self.series = product, series or Series(map(Outline.of, product.files))
        self.time = self.series.shown
        self.index = int(np.searchsorted(product.times, self.time))
        self.file, self.step = product.step(self.index)
        self.fields = product.fields(self.index)

    def _draw_profile(self, ax: Any) -> None:
        """Draw the mean density against the radius, beside the published models."""
        self.product.plot_profiles(ax, self.time)
        grid = SphericalGrid((1, 24, 8))
        weights = grid.e.sin().repeat_interleave(8)
        points = torch.from_numpy(_RADII)[:, None, None] * grid_directions(grid)
        for model, name in (("solar_max", "maximum"), ("solar_min", "minimum")):
            mean = zoennchen2015(points, model) @ weights / weights.sum()
            ax.plot(_RADII, mean.numpy(), "--", linewidth=1, label=f"Zoennchen 2015, solar {name}")
        legend_inside(ax)

    def overview(self) -> Figure:
        """Draw the figure that stands beside a product."""
        figure, (axes,) = panels(15, 4, 1, 3, right=5.2, top=0.3, gap=0.7)
        profile = figure.add_axes((0.77, 0.15, 0.22, 0.7))
        self.product.plot_slices(axes, self.time, "ratio")
        self._draw_profile(profile)
        quality = self.product.quality[self.index]
        flags = f" (flagged: {', '.join(str(flag.name).lower() for flag in quality)})" if quality else ""
        figure.suptitle(
            f"Exospheric hydrogen at {iso(self.time)}{flags}. Contour: 25 cm⁻³. Hatched: mostly from the prior"
        )
        return figure

    def planes(self) -> Figure:
        """Draw the density, its ratio to the mean, its sigma and the data's share, on the three planes."""
        figure, (*rows, bottom) = panels(12, 14.4, 4, 3, right=1.1)
        for axes, quantity in zip(rows, ("density", "ratio", "sigma"), strict=True):
            self.product.plot_slices(axes, self.time, quantity)
        density, fraction = self.fields["density"], self.fields["data_fraction"]
        draw_planes(
            bottom, fraction, density, "Share owed to the data (0 to 1)", "black", vmin=0, vmax=1, cmap="cividis"
        )
        return figure

    def profiles(self) -> Figure:
        """Draw the spherical mean, and four directions over it."""
        figure, ((mean, directed),) = panels(12, 4, 1, 2)
        self._draw_profile(mean)
        self.product.plot_profiles(directed, self.time, _DIRECTIONS, relative=True)
        return figure

    def inner(self) -> Figure | None:
        """Draw maps of the exobase. Return None if the product has no inner gas."""
        if not (estimate := self.product.estimate(self.index)).inner:
            return None
        figure, (maps,) = panels(12, 3.7, 1, 2, right=1, gap=1.9)
        grid = SphericalGrid((1, 24, 48))
        density, sigma = estimate.at(EXOBASE_RE * grid_directions(grid), self.step)
        hours, latitude = 12 + grid.a.numpy() * (12 / np.pi), 90 - np.degrees(grid.e.numpy())
        fields = (density / 1e3, "At 500 km (10³ cm⁻³)", "viridis"), (100 * sigma / density, "1σ (%)", "magma")
        for ax, (values, text, colours) in zip(maps, fields, strict=True):
            colour_bar(ax, ax.pcolormesh(hours, latitude, values.reshape(grid.shape[1:]), cmap=colours), text)
            ax.set(xticks=range(0, 25, 6), yticks=range(-90, 91, 45))
            label(ax, "GSE local time (h)", "GSE latitude (°)")
        return figure

    def harmonics(self) -> Figure:
        """Draw the coefficients of degrees 1 to 3 against radius."""
        estimate, radius = self.product.estimate(self.index), torch.from_numpy(_RADII)
        mean = estimate.basis.on_shells(radius, estimate.mean).numpy()
        sigma = estimate.basis.on_shells(radius, estimate.factor).norm(dim=2).numpy()
        degrees = range(1, min(estimate.basis.max_degree, 3) + 1)
        (figure, (axes,)), level = panels(12, 3.7, 1, len(degrees)), mean[:, 0].clip(1e-3) / 100
        for ax, degree in zip(axes, degrees, strict=True):
            for order in range(-degree, degree + 1):
                k = harmonic_index(degree, order)
                band(ax, _RADII, mean[:, k] / level, sigma[:, k] / level, f"{'m = ' * (order == -degree)}{order}")
            radial_axis(ax, f"Degree {degree} (% of the mean), ±2σ")
            legend_above(ax)
        return figure

    def images(self, core_re: float) -> Figure:
        """Draw an observed stack of each camera, its fit and its residual."""
        examples = self.file.load("examples")
        figure, rows = panels(12, 3.1 * examples.sizes["example"], examples.sizes["example"], 3, right=1, gap=1.8)
        for k, row in enumerate(rows):
            example = examples.isel(example=k)
            camera, observed, fitted = (
                str(example["camera"].values),
                example["observed"].values,
                example["fitted"].values,
            )
            radius = np.geomspace(core_re, OUTER_RING_RE[camera], observed.shape[0] + 1)[:, None]
            angle = np.linspace(0, 2 * np.pi, observed.shape[1] + 1)
            residual = 100 * (observed / np.where(fitted > 0, fitted, np.nan) - 1)  # the paper's grid ends
            limit, top = max(np.nanquantile(abs(residual), 0.98), 1e-3), max(np.nanmax(observed), 10)
            least = np.clip(np.nanquantile(observed, 0.01) / 1.5, top / 1000, top / 2)
            bright = {"norm": LogNorm(least, top), "cmap": "inferno"}
            signed = {"vmin": -limit, "vmax": limit, "cmap": "berlin"}
            pictures = (
                ("observed", observed.clip(least), "R", bright),
                ("fitted", fitted.clip(least), "R", bright),
                ("residual", residual, "%", signed),
            )
            for ax, (name, image, unit, style) in zip(row, pictures, strict=True):
                mesh = ax.pcolormesh(radius * np.sin(angle), radius * np.cos(angle), image, **style)
                if name != "observed":  # which shares the next one's
                    colour_bar(ax, mesh, f"{'Radiance' if unit == 'R' else 'Observed / fitted − 1'} ({unit})")
                title = f"{camera} {name}, {iso(examples['frame_time'].values[k])[:16]}"
                ax.set_aspect("equal")
                label(ax, "Toward dawn (Re)", "Toward ecliptic north (Re)", title)
        return figure

    def geometry(self, frames: xr.Dataset) -> Figure:
        """Draw the orbit, the view's direction and each frame's residual."""
        figure, ((above, sky, residuals),) = panels(12, 3.7, 1, 3, gap=0.95)
        x, y, z = frames["position"].values.T
        above.plot(x, y, ".", label="Spacecraft")
        above.plot(0, 0, "o", color="0.3", label="Earth")
        above.set(aspect="equal", xlim=(-20, 260), ylim=(-130, 130))
        label(above, "GSE X (Re)", "GSE Y (Re)")
        legend_above(above)
        sky.plot(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), ".")
        sky.set(xlim=(-32, 32), ylim=(-12, 12))
        label(sky, "GSE longitude of the view (°)", "GSE latitude (°)")
        used = frames["left_out"].values == ""
        times, mean = frames["frame_time"].values, 100 * frames["residual_mean"].values
        for camera, (marker, colour) in _CAMERA_STYLE.items():
            own = used & (frames["camera"].values == camera)
            residuals.plot(times[own], mean[own], marker, color=colour, markersize=3, label=camera)
        if np.isfinite(mean[~used]).any():
            residuals.plot(times[~used], mean[~used], "x", color="tab:red", label="Rejected")
        time_axis(residuals, "Mean residual of a frame (%)")
        legend_above(residuals)
        return figure

    def hours(self) -> Figure | None:
        """Draw the gas through the window that is shown. Return None if the product has no hours."""
        if not (hourly := self.file.hourly(estimate := self.product.estimate(self.index))):
            return None
        (figure, ((spheres, point),)), times, radii = panels(12, 3.9, 1, 2, gap=1), hourly.times, np.array(SERIES_RE)
        calm = replace(estimate, change=None)
        changes = 100 * (hourly.estimate.shell_means(radii) / calm.shell_means(radii).clip(1e-3) - 1)
        for radius, change in zip(SERIES_RE, changes.T, strict=True):
            spheres.plot(times, change, linewidth=1, label=f"{radius:g} Re")
        time_axis(spheres, "Spherical mean / the calm gas's − 1 (%)")
        mark_storms(spheres, times, [each.storm for each in self.file.announcements()])
        self.product.plot_series(point, SUBSOLAR_RE, times[0], times[-1])
        return figure

    def time_series(self) -> Figure:
        """Draw the mean over a few spheres at each time of a series."""
        (figure, axes), times = panels(12, 6, 2, 2, gap=1), self.series.times
        flagged = np.array([bool(flag) for flag in self.series.quality])
        for k, ax in enumerate(axes.flat):
            value, sigma = self.series.means[:, :, k].T
            ax.errorbar(times, value, 2 * sigma, fmt=".-", linewidth=1, elinewidth=0.5, label="Spherical mean, ±2σ")
            if flagged.any():
                ax.plot(times[flagged], value[flagged], "x", color="tab:red", label="Flagged")
            time_axis(ax, DENSITY, f"{SERIES_RE[k]:g} Re")
        legend_inside(figure.axes[0])
        return figure

    def mission(self) -> Figure:
        """Draw the fit, the cameras and the escape flux of each window, with the storms and the flagged windows."""
        series, (figure, axes) = self.series, panels(12, 8.4, 3, 3, gap=1.05, top=0.4)
        times = np.array([np.mean(each.milliseconds) for each in series.outlines]).astype("M8[ms]")
        flagged = np.array([any(each.flags) for each in series.outlines])
        for ax, (name, text) in zip(axes.flat, FOLLOWED.items(), strict=True):
            value, sigma = np.array([each.values.get(name, [np.nan] * 2) for each in series.health]).T
            ax.errorbar(times, value, sigma, fmt=".-", linewidth=1, elinewidth=0.5, label="±1σ")
            ax.plot(times[flagged], value[flagged], "x", color="tab:red", label="Flagged")
            for k, storm in enumerate(each.storm for each in series.storms):
                ax.axvspan(storm.start, storm.end, color="tab:orange", alpha=0.15, linewidth=0, label="_" * k + "Storm")
            time_axis(ax, "", f"{text}: not estimated" if np.isnan(value).all() else text)
            ax.set_xlim(times[0] - np.ptp(times) // 20, times[-1] + np.ptp(times) // 20)
        figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper center", ncols=3, frameon=False)
        return figure


def png_bytes(figure: Figure) -> bytes:
    """Return the figure as a PNG."""
    figure.savefig(file := BytesIO(), format="png", metadata={"Software": _SOFTWARE}, pil_kwargs={"compress_level": 1})
    return file.getvalue()


def is_our_figure(path: Path) -> bool:
    """Return whether this package wrote a PNG, so that it may be overwritten."""
    with path.open("rb") as file:
        return f"Software\0{_SOFTWARE}".encode() in file.read(1024)


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        partial.write_bytes(png_bytes(figure))
