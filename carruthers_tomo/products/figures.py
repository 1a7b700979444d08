"""The figures of a product."""

from __future__ import annotations

import io
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from matplotlib import dates
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from ..files import atomic
from ..observations.polar import OUTER_RING_RE
from ..physics import zoennchen2015
from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..physics.harmonics import harmonic_index
from ..projector import SphericalGrid
from ..retrieval.estimate import grid_directions
from ..times import iso
from .planes import draw_planes
from .reader import Product

_DENSITY = "H density (cm⁻³)"
_RADII = np.geomspace(INNER_RE, PRODUCT_OUTER_RE, 60)
_SERIES_RE = (3.5, 5.0, 8.0, 15.0)
_CAMERA_STYLE = {"NFI": ("o", "tab:blue"), "WFI": ("s", "tab:orange")}


def _figure(width: float, height: float) -> Figure:
    return Figure((width, height), dpi=90, layout="constrained")


def _radial_axis(ax: Any, label: str = "Geocentric distance (Re)") -> None:
    ax.set(xscale="log", xlabel=label, xlim=(INNER_RE, PRODUCT_OUTER_RE))
    ax.set_xticks([3, 4, 6, 8, 12, 18, 25], ["3", "4", "6", "8", "12", "18", "25"])
    ax.xaxis.set_minor_locator(NullLocator())
    ax.grid(alpha=0.3)


def _time_axis(ax: Any) -> None:
    locator = dates.AutoDateLocator(maxticks=8, minticks=3)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    ax.set_xlabel("Time (UTC)")
    ax.grid(alpha=0.3)


def _band(ax: Any, x: Any, value: Any, sigma: Any, label: str, **style: Any) -> None:
    (line,) = ax.plot(x, value, label=label, **style)
    ax.fill_between(x, value - 2 * sigma, value + 2 * sigma, color=line.get_color(), alpha=0.25, linewidth=0)


class Figures:
    """Figures of one time of a product: by default the last, or the densest hour of a storm."""

    def __init__(self, product: Product) -> None:
        self.product = product
        steps = range(len(product.times))
        self.series = np.array([product.estimate(k).shell_mean(_SERIES_RE, product.step(k)[1]) for k in steps])
        storm = product.files[-1].attributes["retrieval_mode"] == "storm"
        self.index = int(self.series[:, 0, 1].argmax()) if storm else steps[-1]
        self.time = product.times[self.index]
        self.file, self.step = product.step(self.index)
        with self.file.open() as root:
            self.fields = root.isel(time=self.step).load()

    def _draw_density(self, panels: Any) -> None:
        density = self.fields["density"]
        top = max(float(density.max()), 10)
        draw_planes(panels, density.clip(top / 2000), density, _DENSITY, norm=LogNorm(top / 2000, top), cmap="viridis")

    def _draw_profile(self, ax: Any) -> None:
        _band(ax, _RADII, *self.product.profile(_RADII, time=self.time), "Retrieved, ±2σ", color="black")
        grid = SphericalGrid((1, 24, 8))
        weights = grid.e.sin().repeat_interleave(8)
        points = torch.from_numpy(_RADII)[:, None, None] * grid_directions(grid)
        for model, name in (("solar_max", "maximum"), ("solar_min", "minimum")):
            mean = zoennchen2015(points, model) @ weights / weights.sum()
            ax.plot(_RADII, mean.numpy(), "--", linewidth=1, label=f"Zoennchen 2015, solar {name}")
        _radial_axis(ax)
        ax.set(yscale="log", ylabel="Spherical mean (cm⁻³)")
        ax.legend(fontsize=8)

    def overview(self) -> Figure:
        figure = _figure(15, 4)
        *panels, profile = figure.subplots(1, 4)
        self._draw_density(panels)
        self._draw_profile(profile)
        quality = self.product.quality[self.index]
        flags = f" (flagged: {', '.join(str(flag.name).lower() for flag in quality)})" if quality else ""
        figure.suptitle(f"Exospheric hydrogen at {iso(self.time)}{flags}. White contour: 25 cm⁻³")
        return figure

    def planes(self) -> Figure:
        figure = _figure(12, 10)
        top, middle, bottom = figure.subplots(3, 3)
        density = self.fields["density"]
        self._draw_density(top)
        relative = 100 * self.fields["density_uncertainty"] / density.clip(1e-3)
        most = min(float(relative.quantile(0.999)), 100)
        draw_planes(middle, relative, density, "1σ (% of the density)", vmin=0, vmax=most, cmap="magma")
        fraction = self.fields["data_fraction"]
        draw_planes(
            bottom, fraction, density, "Share owed to the data (0 to 1)", "black", vmin=0, vmax=1, cmap="cividis"
        )
        return figure

    def profiles(self) -> Figure:
        figure = _figure(12, 4)
        mean, directed = figure.subplots(1, 2)
        self._draw_profile(mean)
        level = self.product.profile(_RADII, time=self.time)[0].clip(1e-3)
        for name, direction in {
            "Sunward": (1, 0, 0),
            "Tailward": (-1, 0, 0),
            "Dusk": (0, 1, 0),
            "North": (0, 0, 1),
        }.items():
            value, sigma = self.product.profile(_RADII, direction, self.time)
            _band(directed, _RADII, value / level, sigma / level, name)
        _radial_axis(directed)
        directed.set_ylabel("Density / spherical mean (ratio), ±2σ")
        directed.legend(fontsize=8)
        return figure

    def harmonics(self) -> Figure:
        estimate, radius = self.product.estimate(self.index), torch.from_numpy(_RADII)
        mean = estimate.basis.on_shells(radius, estimate.mean).numpy()
        sigma = estimate.basis.on_shells(radius, estimate.factor).norm(dim=2).numpy()
        degrees = range(1, min(estimate.basis.max_degree, 3) + 1)
        figure, level = _figure(12, 3.6), mean[:, 0].clip(1e-3) / 100
        for ax, degree in zip(figure.subplots(1, len(degrees), squeeze=False)[0], degrees, strict=True):
            for order in range(-degree, degree + 1):
                k = harmonic_index(degree, order)
                _band(ax, _RADII, mean[:, k] / level, sigma[:, k] / level, f"m = {order}")
            _radial_axis(ax)
            ax.set(title=f"Degree {degree}", ylabel="Coefficient (% of the mean), ±2σ")
            ax.legend(fontsize=7, ncols=2)
        return figure

    def images(self, core_re: float) -> Figure:
        examples = self.file.load("examples")
        figure = _figure(12, 3.4 * examples.sizes["example"])
        for k, row in enumerate(figure.subplots(examples.sizes["example"], 3, squeeze=False)):
            example = examples.isel(example=k)
            camera, observed, fitted = (
                str(example["camera"].values),
                example["observed"].values,
                example["fitted"].values,
            )
            radius = np.geomspace(core_re, OUTER_RING_RE[camera], observed.shape[0] + 1)[:, None]
            angle = np.linspace(0, 2 * np.pi, observed.shape[1] + 1)
            residual = 100 * (observed / fitted - 1)
            limit, top = max(np.nanquantile(abs(residual), 0.98), 1e-3), max(np.nanmax(observed), 10)
            bright = {"vmin": 0, "vmax": top, "cmap": "inferno"}
            signed = {"vmin": -limit, "vmax": limit, "cmap": "berlin"}
            panels = (
                ("observed", observed, "R", bright),
                ("fitted", fitted, "R", bright),
                ("residual", residual, "%", signed),
            )
            for ax, (name, image, unit, style) in zip(row, panels, strict=True):
                mesh = ax.pcolormesh(radius * np.sin(angle), radius * np.cos(angle), image, **style)
                figure.colorbar(mesh, ax=ax, label=f"{'Radiance' if unit == 'R' else 'Observed / fitted − 1'} ({unit})")
                title = f"{camera} {name}, {iso(examples['frame_time'].values[k])[:16]}"
                ax.set(aspect="equal", xlabel="Toward dawn (Re)", ylabel="Toward ecliptic north (Re)")
                ax.set_title(title, fontsize=10)
        return figure

    def geometry(self, frames: xr.Dataset) -> Figure:
        figure = _figure(12, 3.6)
        above, sky, residuals = figure.subplots(1, 3, width_ratios=(1, 1, 1.5))
        x, y, z = frames["position"].values.T
        above.plot(x, y, ".", label="Spacecraft")
        above.plot(0, 0, "o", color="0.3", label="Earth")
        above.set(aspect="equal", xlabel="GSE X (Re)", ylabel="GSE Y (Re)", xlim=(-20, 260), ylim=(-130, 130))
        above.legend(fontsize=8)
        sky.plot(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))), ".")
        sky.set(xlabel="GSE longitude of the view (°)", ylabel="GSE latitude (°)", xlim=(-32, 32), ylim=(-12, 12))
        sky.grid(alpha=0.3)
        used = frames["left_out"].values == ""
        times, mean = frames["frame_time"].values, 100 * frames["residual_mean"].values
        for camera, (marker, colour) in _CAMERA_STYLE.items():
            own = used & (frames["camera"].values == camera)
            residuals.plot(times[own], mean[own], marker, color=colour, markersize=3, label=camera)
        if np.isfinite(mean[~used]).any():
            residuals.plot(times[~used], mean[~used], "x", color="tab:red", label="Rejected")
        residuals.set_ylabel("Mean residual of a frame (%)")
        _time_axis(residuals)
        residuals.legend(fontsize=8)
        return figure

    def time_series(self) -> Figure:
        figure, times = _figure(12, 6), self.product.times
        flagged = np.array([bool(flag) for flag in self.product.quality])
        for k, ax in enumerate(figure.subplots(2, 2, sharex=True).flat):
            value, sigma = self.series[:, :, k].T
            ax.errorbar(times, value, 2 * sigma, fmt=".-", linewidth=1, elinewidth=0.5, label="Spherical mean, ±2σ")
            if flagged.any():
                ax.plot(times[flagged], value[flagged], "x", color="tab:red", label="Flagged")
            if len(times) == 1:
                ax.set_xlim(times[0] - np.timedelta64(1, "D"), times[0] + np.timedelta64(1, "D"))
            ax.set(title=f"{_SERIES_RE[k]:g} Re", ylabel=_DENSITY)
            _time_axis(ax)
        figure.axes[0].legend(fontsize=8)
        return figure


def png_bytes(figure: Figure) -> bytes:
    """Drawn once: `savefig` would draw a figure with a layout engine twice."""
    buffer = io.BytesIO()
    FigureCanvasAgg(figure).print_png(buffer)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    with atomic(path) as partial:
        partial.write_bytes(png_bytes(figure))
