"""Draws one frame, and beside it a product's model and the residual."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.figure import Figure
from scipy.spatial import KDTree

from ..converters.utc import iso
from ..observations.polar import polar_rays, sun_angle_rad
from .axes import colour_bar, label, panels
from .images import FrameImage

_RINGS_RE = {"NFI": (1, 3, 5, 7), "WFI": (1, 10, 20, 30)}
_MOST_PIXELS = 400  # across a panel of bins


def _mark(ax: Any, image: FrameImage, colour: str) -> None:
    """Draw Earth, rings of impact parameter, and the Sun's direction."""
    rings, sun = np.array(_RINGS_RE[image.camera], float), sun_angle_rad(image.position_re)

    def pixels(impact: Any, angle: Any) -> np.ndarray:
        return image.raster.pixels(polar_rays(image.position_re, np.asarray(impact), np.asarray(angle)))

    for radius in rings:
        ax.plot(
            *pixels([radius], np.linspace(0, 2 * np.pi, 120)).T, color=colour, linewidth=1.4 if radius == 1 else 0.5
        )
        if radius > 1:
            ax.annotate(f"{radius:g} Re", pixels(radius, sun + np.pi / 2), color=colour, fontsize="small")
    tail, head = pixels(rings[-1] * np.array([0.55, 0.9]), sun)
    ax.annotate(
        "Sun", head, tail, color=colour, ha="center", va="center", arrowprops={"arrowstyle": "->", "color": colour}
    )
    rows, columns = image.radiance.shape
    ax.set(xlim=(-0.5, columns - 0.5), ylim=(rows - 0.5, -0.5))


def _painted(image: FrameImage, *names: str) -> list[np.ndarray]:
    """Return fields of the bins on a raster, where each pixel that is not masked shows its nearest bin."""
    parts = [each for each in (image.outer, image.limb) if each]
    filled = np.concatenate([np.isfinite(each.observed).ravel() for each in parts])
    places = image.raster.pixels(np.concatenate([each.rays.reshape(-1, 3) for each in parts])[filled])
    step = -(-len(image.masked) // _MOST_PIXELS)
    rows, columns = np.indices(image.masked.shape)[:, ::step, ::step]
    nearest = KDTree(places).query(np.stack([columns, rows], -1))[1]
    fields = (np.concatenate([getattr(each, name).ravel() for each in parts])[filled] for name in names)
    return [np.where(image.masked[::step, ::step], np.nan, field[nearest]) for field in fields]


def draw_frame(image: FrameImage) -> Figure:
    """Draw the frame with what is masked. If it has a model, draw that and the residual too."""
    has_model = bool(np.isfinite(image.outer.modelled).any())
    figure, (axes,) = panels(
        17 if has_model else 7.4, 5.3 if has_model else 6.6, 1, 3 if has_model else 1, 1.1, 0.3, 1.8
    )
    most = max(float(np.nanquantile(image.radiance, 0.9999)), 10)
    least = float(np.clip(np.nanquantile(image.outer.observed, 0.02) / 1.5, most / 3000, most / 2))
    rows, columns = image.radiance.shape
    bright = {"norm": LogNorm(least, most), "cmap": "inferno"}
    pictures: list[tuple[str, np.ndarray, str, dict[str, Any]]] = [
        ("Observed. Blue: masked", image.radiance.clip(least), "Radiance (R)", bright)
    ]
    if has_model:
        modelled, residual = _painted(image, "modelled", "residual")
        limit = max(100 * float(np.nanquantile(abs(residual), 0.95)), 1e-3)
        title = f"Residual of the bins: median size {np.nanmedian(abs(image.outer.residual)):.2%} beyond 3 Re"
        pictures.append(("Modelled, through the instrument", modelled.clip(least), "Radiance (R)", bright))
        pictures.append(
            (title, 100 * residual, "Observed / modelled − 1 (%)", {"vmin": -limit, "vmax": limit, "cmap": "RdBu_r"})
        )
    for ax, (title, values, text, style) in zip(axes, pictures, strict=True):
        ax.set_facecolor("0.6")
        colour_bar(
            ax,
            ax.imshow(values, extent=(-0.5, columns - 0.5, rows - 0.5, -0.5), interpolation="nearest", **style),
            text,
        )
        _mark(ax, image, "white" if style is bright else "black")
        label(ax, "Column", "Row", title)
    axes[0].imshow(
        np.where(image.masked, 1, np.nan), cmap=ListedColormap(["tab:blue"]), alpha=0.45, interpolation="nearest"
    )
    figure.suptitle(
        f"{image.camera} at {iso(image.time)}" + f". Left out: {image.left_out}" * bool(image.left_out),
        parse_math=False,
    )
    return figure
