"""What stands behind a density, for its report: the causes of its error, the transfer, the fit and the instrument."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..retrieval.solve import TOLERANCE_SIGMAS
from ..retrieval.terms.base import RAYLEIGH, Cause
from .axes import colour_bar, label, legend_above, panels, plain_numbers, radial_axis


def budget_by_radius(fields: xr.Dataset) -> dict[str, np.ndarray]:
    """Return the median over each shell of sigma and its parts, in percent of the density.

    Only those that the product has.
    """
    names = {"Total": "density_uncertainty"} | {cause.title(): f"density_uncertainty_{cause}" for cause in Cause}
    density = fields["density"].values.clip(1e-3)
    known = {text: name for text, name in names.items() if name in fields and np.isfinite(fields[name]).all()}
    return {text: 100 * np.median(fields[name].values / density, (1, 2)) for text, name in known.items()}


def _draw_budget(ax: Any, fields: xr.Dataset) -> None:
    """Draw each cause's share of the error against the radius."""
    radius = fields["r"].values
    for text, percent in budget_by_radius(fields).items():
        ax.plot(radius, percent, label=text, **({"color": "black", "linewidth": 2} if text == "Total" else {}))
    radial_axis(ax, "Median 1σ (% of the density)")
    ax.set_ylim(bottom=0)
    legend_above(ax)


def _draw_transfer(ax: Any, transfer: xr.Dataset) -> None:
    """Draw how far the radiance departs from a thin gas's, against the impact parameter."""
    impact = transfer["impact"].values
    mean, least, most = (100 * (transfer[f"radiance_ratio{end}"].values - 1) for end in ("", "_least", "_most"))
    ax.axhline(0, color="0.5", linewidth=1)
    ax.plot(impact, mean, color="tab:red", label="Mean round the image")
    ax.fill_between(impact, least, most, color="tab:red", alpha=0.25, linewidth=0, label="Range")
    ax.set_ylim(min(np.nanmin(least) - 1, -1), max(np.nanmax(most) + 1, 1))
    radial_axis(ax, "Radiance / that of thin gas − 1 (%)", x="Impact parameter (Re)")
    legend_above(ax)


def budget(fields: xr.Dataset, transfer: xr.Dataset | None) -> Figure:
    """Draw sigma by cause, and beside it the transfer's correction if there is one."""
    figure, (axes,) = panels(12, 4, 1, 1 if transfer is None else 2)
    _draw_budget(axes[0], fields)
    if transfer is not None:
        _draw_transfer(axes[1], transfer)
    return figure


def rounds(solver: xr.Dataset) -> Figure:
    """Return the cost, the step and the weights of each round of the fit."""
    figure, ((cost, step, weights),) = panels(12, 3.4, 1, 3)
    number = 1 + np.arange(solver.sizes["round"])
    for name, text in (("round_cost", "With the priors"), ("round_chi2", "Residuals")):
        cost.plot(number, solver[name] / solver["round_rays"], "o-", markersize=3, label=text)
    step.plot(number, solver["round_step_sigmas"], "o-", markersize=3, label="Step")
    step.axhline(TOLERANCE_SIGMAS, color="0.5", linestyle="--", linewidth=1, label="Converged")
    for camera, inflation in zip(solver["camera"].values, solver["round_inflation"].values.T, strict=True):
        weights.plot(number, inflation, "o-", markersize=3, label=f" {camera}".replace("$", r"\$"))  # as plain text
    for ax, text in ((cost, "Cost per ray"), (step, "Largest move (σ)"), (weights, "Variance used / stated")):
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, 0.1), max(high, 10))
        plain_numbers(ax.yaxis)
        ax.locator_params("x", integer=True)
        label(ax, "Round", text)
        legend_above(ax)
    return figure


def _draw_map(
    ax: Any, field: xr.DataArray, sigma: xr.DataArray, text: str, title: str, axis_names: tuple[str, str]
) -> None:
    """Draw a fitted field of the instrument, with its median sigma in the title."""
    down, across = (field[name].values for name in field.dims)
    limit = max(float(abs(field).max()), 1e-3)
    mesh = ax.pcolormesh(across, down, field.values, vmin=-limit, vmax=limit, cmap="RdBu_r")
    colour_bar(ax, mesh, text)
    label(ax, *axis_names, f"{title} (median 1σ: {float(sigma.median()):.2g})")


def _draw_haloes(ax: Any, terms: xr.Dataset, names: list[str]) -> None:
    """Draw the share of the light that each camera scatters into haloes of each width."""
    for k, name in enumerate(names):
        width, value, sigma = terms["halo_width"] * 1.08**k, 100 * terms[name], 100 * terms[f"{name}_uncertainty"]
        ax.errorbar(width, value, 2 * sigma, fmt="o", markersize=3, label=name.split("_")[0].upper())
    ax.set_xscale("log")
    plain_numbers(ax.xaxis)
    label(ax, "Width of a halo (pixels)", "Share of the light (%), ±2σ")
    legend_above(ax)


def instrument(terms: xr.Dataset) -> Figure | None:
    """Draw the terms that are maps or curves. Return None if there are none."""
    flats, haloes = ([str(name) for name in terms if str(name).endswith(end)] for end in ("_flat", "_blur_halo"))
    if not (count := len(flats) + bool(haloes) + ("sky" in terms)):
        return None
    rows = (count + 1) // 2
    figure, axes = panels(12, 3.9 * rows, rows, 2, right=1.1, gap=2)
    free = iter(axes.flat)
    for name in flats:
        ax, places = next(free), ("Column (widths of the field)", "Row (widths of the field)")
        percent, sigma = 100 * (terms[name] - 1), 100 * terms[f"{name}_uncertainty"]
        _draw_map(ax, percent, sigma, "Response − 1 (%)", f"{name.split('_')[0].upper()} flat field", places)
        ax.set_aspect("equal")
    if "sky" in terms:
        places = "Ecliptic longitude (°)", "Ecliptic latitude (°)"
        _draw_map(next(free), terms["sky"], terms["sky_uncertainty"], "Less its mean (R)", "Sky", places)
    if haloes:
        _draw_haloes(next(free), terms, haloes)
    for ax in free:
        ax.remove()
    return figure


def instrument_numbers(terms: xr.Dataset) -> list[tuple[str, str, str]]:
    """Return (name, value and 1 sigma, meaning) of the terms that are one number."""
    rows = []
    for name, term in terms.items():
        if not term.ndim and (other := f"{name}_uncertainty") in terms and (sigma := float(terms[other])) > 0:
            digits = max(1 - int(np.floor(np.log10(sigma))), 0)
            unit = " R" * (term.attrs["units"] == RAYLEIGH)
            rows.append((str(name), f"{float(term):z.{digits}f} ± {sigma:.{digits}f}{unit}", term.attrs["long_name"]))
    return rows
