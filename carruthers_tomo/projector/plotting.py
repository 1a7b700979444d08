"""Pictures of measurements, objects and losses."""

from __future__ import annotations

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.animation import ArtistAnimation
from torch import Tensor

from ._checks import as_float64, as_tensor
from ._scene import cartesian
from .geometry import ConeCircGeom, ConeRectGeom, ViewGeom, ViewGeomCollection
from .grid import SphericalGrid
from .loss import Loss
from .operator import Operator
from .raytracer import sph2cart as sph2cart


def image_stack(
    images: Any,
    geom: ViewGeom | None = None,
    ax: Any = None,
    colorbar: bool = False,
    polar: bool | None = None,
    title: str | None = None,
    **kwargs: Any,
) -> ArtistAnimation:
    """Animate images (N, rows, columns), or show one, on a common colour scale.

    `geom` labels the axes in degrees, and makes the plot polar for a `ConeCircGeom`. `kwargs` go to matplotlib.
    """
    frames = draw_images(images, geom, ax, colorbar, polar, title, **kwargs)
    return ArtistAnimation(frames[0][0].figure, frames, interval=100)


def draw_images(
    images: Any,
    geom: ViewGeom | None = None,
    ax: Any = None,
    colorbar: bool = False,
    polar: bool | None = None,
    title: str | None = None,
    **kwargs: Any,
) -> list[list[Any]]:
    """Return the artists of each frame of `image_stack`."""
    stack = as_tensor(images).detach().cpu().numpy()
    stack = stack[None] if stack.ndim == 2 else stack
    if stack.ndim != 3 and stack.shape[3:] not in ((3,), (4,)):
        raise ValueError(f"images must have shape (N, rows, columns) or (rows, columns), not {stack.shape}")
    view = geom[0] if isinstance(geom, ViewGeomCollection) else geom
    polar = isinstance(view, ConeCircGeom) if polar is None else polar
    ax = ax or plt.figure().add_subplot(projection="polar" if polar else None)
    if "norm" not in kwargs:
        kwargs = {"vmin": np.nanmin(stack), "vmax": np.nanmax(stack), **kwargs}
    if polar:
        theta, rings = np.linspace(0, 2 * np.pi, stack.shape[2]), np.arange(stack.shape[1]) + 0.5
        if isinstance(view, ConeCircGeom):
            rings = np.degrees(np.arctan(view.r.numpy()))
            ax.yaxis.set_major_formatter("{x:g}°")
        frames = [[ax.pcolormesh(theta, rings, image, shading="nearest", **kwargs)] for image in stack]
        ax.set_ylim(bottom=0)
    else:
        if isinstance(view, ConeRectGeom) and view.fov.all():
            high, wide = (view.fov / 2).tolist()
            kwargs = {"extent": (-wide, wide, -high, high), **kwargs}
            ax.set(xlabel="Angle (degrees)", ylabel="Angle (degrees)")
        frames = [[ax.imshow(image, **kwargs)] for image in stack]
    if colorbar:
        ax.figure.colorbar(frames[0][0], ax=ax)
    if title is not None:
        ax.set_title(title)
    return frames


def color_negative(x: Any) -> Tensor:
    """Add a last axis of colours, with positive values in the red and the size of negative ones in the green."""
    x = as_tensor(x)
    return torch.stack([x.clamp_min(0), (-x).clamp_min(0), torch.zeros_like(x)], -1)


def preview3d(
    x: Any,
    grid: SphericalGrid,
    shape: tuple[int, int] = (256, 256),
    orbit: bool = True,
    elev: float = 60,
    azim: float = 0,
    device: str = "cpu",
) -> Tensor:
    """Return projections of an object from a camera that circles it, for `image_stack`.

    There is a frame for each time of a dynamic grid, or each azimuth of a static one. `elev` is the camera's angle
    from +Z and `azim` its first azimuth, in degrees. A last axis of colour channels is kept.
    """
    return orbit_views(x, grid, shape, int(orbit), elev, azim, device, 2.1 * math.degrees(math.asin(1 / 4)))


def orbit_views(
    x: Any, grid: SphericalGrid, shape: tuple[int, int], turns: float, elev: float, azim: float, device: str, fov: float
) -> Tensor:
    """Return `preview3d`, with the camera's turns about +Z and its field of view in degrees."""
    x, elev, azim = as_tensor(x), float(as_float64("elev", elev, "deg")), float(as_float64("azim", azim, "deg"))
    channels = x.ndim == len(grid.shape) + 1
    count = grid.shape.t if grid.dynamic else grid.shape.a
    angles = math.radians(azim) + turns * np.arange(count) * 2 * math.pi / count
    positions = cartesian(4 * float(grid.r_b[-1]), math.radians(elev), angles)
    geom = ViewGeomCollection(*(ConeRectGeom(shape, pos, fov=(fov, fov)) for pos in positions))
    operator = Operator(grid, geom, ftype=torch.float32, device=device, memory_budget="500MB")
    return operator(x.movedim(-1, 0)).movedim(0, -1) if channels else operator(x)


def loss_plot(losses: dict[Loss, list[float]], ax: Any = None, title: str = "Loss") -> Any:
    """Draw the histories that `gd` returns, and return the axes."""
    ax = ax or plt.figure().add_subplot()
    for term, history in losses.items():
        known = np.flatnonzero(~np.isnan(history))  # a term may have a value only now and then
        ax.plot(known, np.take(history, known), "-" if term.kind == "fidelity" else "--", label=repr(term))
    ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="Iteration", ylabel="Loss", title=title)
    ax.legend()
    return ax
