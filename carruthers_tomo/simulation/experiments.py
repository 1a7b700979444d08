"""Binned views of a known truth, and the score of a retrieval against it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..config import Config
from ..observations.detector import CAMERAS
from ..observations.polar import OUTER_RING_RE, polar_rays
from ..physics.constants import NOMINAL_G_FACTOR
from ..physics.radiance import Density
from ..products.planes import REQUIRED_ABOVE_CM3
from ..projector import SphericalGrid, ViewGeom, ViewGeomCollection
from ..retrieval import Retrieval, retrieve_rays
from ..retrieval.configured import medium_of
from ..retrieval.estimate import grid_directions
from .orbit import halo_position_re
from .render import Renderer


@dataclass(frozen=True)
class Experiment:
    geom: ViewGeomCollection
    radiance: np.ndarray
    variance: float
    times: np.ndarray
    cameras: list[str]
    g_factor: float

    def retrieve(self, config: Config, backend: str = "auto") -> Retrieval:
        known = {"times": self.times, "cameras": self.cameras, "g_factor": self.g_factor}
        return retrieve_rays(self.geom, self.radiance, self.variance, config=config, backend=backend, **known)


def observe(
    truth_at: Callable[[np.datetime64], Density],
    times: np.ndarray,
    config: Config,
    rng: np.random.Generator,
    snr_db: float = 45.0,
) -> Experiment:
    """Both cameras' log-polar bins at each time, with white noise `snr_db` below the rms radiance."""
    bins, medium, g = config.binning, medium_of(config), config.physics.g_factor or NOMINAL_G_FACTOR
    angle = 2 * np.pi * (np.arange(bins.angular) + 0.5) / bins.angular
    geoms, images, shown = [], [], None
    for time in times:
        position, truth = halo_position_re(time), truth_at(time)
        if truth is not shown:
            shown, render = truth, Renderer(truth, medium)
        for camera, (_, field_deg) in CAMERAS.items():
            edge = min(OUTER_RING_RE[camera], float(np.linalg.norm(position)) * np.sin(np.radians(field_deg / 2)))
            impact = np.geomspace(bins.core_re, edge, 2 * bins.radial + 1)[1::2, None]
            rays = polar_rays(position, impact, angle)
            geoms.append(ViewGeom(position, rays))
            images.append(render(position, rays, g))
    variance = float(np.mean(np.square(images))) / 10 ** (snr_db / 10)
    noisy = rng.normal(images, variance**0.5)
    return Experiment(ViewGeomCollection(*geoms), noisy, variance, times.repeat(2), [*CAMERAS] * len(times), g)


def on_grid(truth: Density, grid: SphericalGrid) -> np.ndarray:
    return truth(grid.r[:, None, None] * grid_directions(grid)).numpy().reshape(grid.shape)


@dataclass(frozen=True)
class Score:
    """Fractions, over the voxels where the truth is 25 cm^-3 or more."""

    worst: float
    median: float
    within_2_sigma: float
    median_sigma: float
    voxels: int

    @classmethod
    def of(cls, density: np.ndarray, sigma: np.ndarray, truth: np.ndarray) -> Score:
        counted = truth >= REQUIRED_ABOVE_CM3
        error, spread = abs(density / truth - 1)[counted], (sigma / truth)[counted]
        values = error.max(), np.median(error), np.mean(error <= 2 * spread), np.median(spread)
        worst, median, within, typical = map(float, values)
        return cls(worst, median, within, typical, int(counted.sum()))

    def __str__(self) -> str:
        return (
            f"worst voxel {self.worst:.1%}, median {self.median:.1%}, "
            f"within 2 sigma {self.within_2_sigma:.1%}, median sigma {self.median_sigma:.1%}"
        )
