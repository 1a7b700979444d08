"""Pictures. A single image and the losses come back as figures, and a preview has TomoSphero's camera."""

from __future__ import annotations

from typing import Any

import numpy as np
from torch import Tensor

from ..projector import SphericalGrid
from ..projector import plotting as ours
from ..projector.plotting import color_negative, sph2cart

__all__ = ["color_negative", "image_stack", "loss_plot", "preview3d", "sph2cart"]


def image_stack(images: Any, *args: Any, **kwargs: Any) -> Any:
    """Return an animation of images (N, rows, columns), or the figure of one image."""
    if np.ndim(images) != 2:
        return ours.image_stack(images, *args, **kwargs)
    return ours.draw_images(images, *args, **kwargs)[0][0].figure


def loss_plot(losses: dict[Any, list[float]], ax: Any = None, title: str = "Loss") -> Any:
    """Return the figure of the histories that `gd` returns."""
    return ours.loss_plot(losses, ax, title).figure


def preview3d(
    x: Any,
    grid: SphericalGrid,
    shape: tuple[int, int] = (256, 256),
    orbit: bool = True,
    elev: float = 60,
    azim: float = 0,
    device: str = "cpu",
) -> Tensor:
    """Return projections of an object. The object turns by one azimuth bin in each frame."""
    frames = grid.shape.t if grid.dynamic else grid.shape.a
    azim += 45 / grid.shape.a  # an eighth of a bin
    return ours.orbit_views(x, grid, shape, -orbit * frames / grid.shape.a, elev, azim, device, 30)
