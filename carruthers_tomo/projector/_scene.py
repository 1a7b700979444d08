"""3D drawings of grids and view geometries."""

from __future__ import annotations

import math
from typing import Any, ClassVar, Protocol

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.animation import FuncAnimation
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from torch import Tensor

_LINES = 13  # of a wireframe, along each angle


class Grid(Protocol):
    """What a drawing needs of a grid."""

    @property
    def r_b(self) -> Tensor: ...
    @property
    def e_b(self) -> Tensor: ...
    @property
    def a_b(self) -> Tensor: ...


class Rays(Protocol):
    """What a drawing needs of a geometry."""

    _is_series: ClassVar[bool]

    @property
    def shape(self) -> tuple[int, ...]: ...
    def _flat(self, start: int, stop: int) -> tuple[Tensor, ...]: ...


def cartesian(r: Any, e: Any, a: Any) -> np.ndarray:
    return np.stack(np.broadcast_arrays(r * np.sin(e) * np.cos(a), r * np.sin(e) * np.sin(a), r * np.cos(e)), -1)


def _thin(values: np.ndarray, most: int) -> np.ndarray:
    return values[np.unique(np.linspace(0, len(values) - 1, most).round().astype(int))]


def _wireframe(grid: Grid) -> list[np.ndarray]:
    """Return the lines that outline a grid."""
    r_b, e_b, a_b = grid.r_b.numpy(), grid.e_b.numpy(), grid.a_b.numpy()
    e_arc, a_arc = np.linspace(e_b[0], e_b[-1], 40), np.linspace(a_b[0], a_b[-1], 80)
    lines = []
    for r in r_b[[0, -1]]:
        lines += [cartesian(r, e, a_arc) for e in _thin(e_b, _LINES)]
        lines += [cartesian(r, e_arc, a) for a in _thin(a_b, _LINES)]
    return lines + [cartesian(r_b[[0, -1]], e, a) for e in e_b[[0, -1]] for a in a_b[[0, -1]]]


def _sample_rays(geom: Rays, first: int, shape: tuple[int, ...], reach: float) -> np.ndarray:
    """Return (n, 2, 3): the ends of a lattice of one view's rays, each drawn a little past the origin."""
    picks = [_thin(np.arange(n), 25 if len(shape) == 1 else 5) for n in shape]
    indices = np.ravel_multi_index(np.ix_(*picks), shape).ravel() if shape else np.zeros(1, int)
    pairs = [geom._flat(first + int(i), first + int(i) + 1) for i in indices]
    starts, rays = (torch.cat([pair[k] for pair in pairs]).numpy() for k in (0, 1))
    starts, rays = (part[np.isfinite(starts + rays).all(1)] for part in (starts, rays))
    length = float(np.linalg.norm(starts, axis=1).max(initial=0)) + reach or 1.0
    return np.stack([starts, starts + length * rays / np.linalg.norm(rays, axis=1, keepdims=True)], 1)


def draw(grid: Grid | None, geom: Rays | None, ax: Any, path: bool = True) -> Any:
    """Draw the scene, and return the axes, or an animation over the views of a collection."""
    ax = ax or plt.figure().add_subplot(projection="3d")
    points = [np.zeros((1, 3))]
    if grid is not None:
        lines = _wireframe(grid)
        ax.add_collection3d(Line3DCollection(lines, colors="tab:gray", linewidths=0.5), autolim=False)
        points += lines
    result = ax
    if geom is not None:
        animated = geom._is_series
        count, shape = (geom.shape[0], geom.shape[1:]) if animated else (1, geom.shape)
        reach = 0.0 if grid is None else float(grid.r_b[-1])
        views = [_sample_rays(geom, k * math.prod(shape), shape, reach) for k in range(count)]
        points += [view.reshape(-1, 3) for view in views]
        rays = Line3DCollection(views[0], colors="tab:blue", linewidths=0.7)
        ax.add_collection3d(rays, autolim=False)
        (dots,) = ax.plot(*views[0][:, 0].T, ".", color="tab:red")
        if animated:
            if path:
                ax.plot(*np.array([view[:, 0].mean(0) for view in views]).T, color="tab:orange")

            def show(k: int) -> list[Any]:
                rays.set_segments(views[k])
                dots.set_data_3d(*views[k][:, 0].T)
                ax.set_title(f"View {k + 1} of {count}")
                return [rays, dots]

            result = FuncAnimation(ax.figure, show, count, interval=100)
    cloud = np.concatenate(points)
    centre, half = (cloud.max(0) + cloud.min(0)) / 2, np.ptp(cloud, axis=0).max() / 2 or 1.0
    for name, middle in zip("xyz", centre, strict=True):
        ax.set(**{f"{name}lim": (middle - half, middle + half), f"{name}label": name.upper()})
    ax.set_box_aspect((1, 1, 1))
    return result
