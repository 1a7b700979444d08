"""Binned views of a known truth, and the score of a retrieval against it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..config import Config
from ..observations import Ephemeris
from ..observations.detector import CAMERAS, Detector, light_places, rays_through
from ..observations.polar import OUTER_RING_RE, polar_rays
from ..physics import Medium
from ..physics.constants import INNER_RE, LIMB_RE, NOMINAL_G_FACTOR
from ..physics.radiance import Density
from ..products.planes import REQUIRED_ABOVE_CM3
from ..projector import SphericalGrid, ViewGeom, ViewGeomCollection
from ..retrieval import Retrieval
from ..retrieval.configured import load_settings, medium_of
from ..retrieval.measurements import View, from_rays
from ..retrieval.results.estimate import grid_directions
from ..retrieval.retrieve import invert
from .camera import Attitude, Camera, Exposure, Light
from .orbit import halo_position_re
from .render import Renderer, WholeRenderer

# Points in a bin, from its centre in its own widths: outward, and round Earth.
_IN_BIN = np.array([(out / 3, round_ / 7) for out in (0, -1, 1) for round_ in (0, -3, -2, -1, 1, 2, 3)]).T
_LIMB_IMPACTS_RE = np.geomspace(LIMB_RE, INNER_RE, 33)[1::2]


@dataclass(frozen=True)
class Experiment:
    """Simulated views, ready to be retrieved."""

    geom: ViewGeomCollection
    radiance: np.ndarray
    variance: float | np.ndarray
    times: np.ndarray
    cameras: list[str]
    g_factor: float
    detectors: Sequence[Detector] = ()  # for each view, where the camera is imperfect
    limbs: Sequence[View | None] = ()  # for each view, where the truth has an inner gas

    def joined(self, other: Experiment) -> Experiment:
        """Return both experiments' views together."""
        both = self, other
        return Experiment(
            ViewGeomCollection(*self.geom, *other.geom),
            np.concatenate([each.radiance for each in both]),
            np.concatenate([np.broadcast_to(each.variance, each.radiance.shape) for each in both]),
            np.concatenate([each.times for each in both]),
            self.cameras + other.cameras,
            self.g_factor,
            [*self.detectors, *other.detectors],
            [*self.limbs, *other.limbs],
        )

    def retrieve(self, config: Config, backend: str = "auto") -> Retrieval:
        """Retrieve the views, with their detectors and their limbs."""
        given = self.geom, self.radiance, self.variance, self.g_factor, self.times, self.cameras
        measurements = from_rays(*given, config.instrument.fit, self.detectors, self.limbs)
        return invert(replace(measurements, g_was_given=True), replace(load_settings(config), backend=backend))


def _photograph(
    camera: Camera,
    light: Light,
    time: np.datetime64,
    bins: np.ndarray,
    frames: int,
    roll: str,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Detector]:
    """Return what a stack of binned frames would hold. `bins` is (point, ring, sector, 3), with their centres first."""
    position, places = halo_position_re(time), light_places(camera.name)
    with Ephemeris() as ephemeris:
        gcrs_to_gse = ephemeris.sky(np.array([time])).gcrs_to_gse[0]
    raster = Attitude.draw(camera.name, position, rng).raster
    raster = replace(raster, body_axis=np.array([1.0, 0, 0])) if roll == "shown" else raster
    turn_rad = 0.0 if roll == "none" else camera.turn_rad(raster, position)
    exposure = Exposure(time, position, gcrs_to_gse, raster, frames, turn_rad)
    cells = rays_through(position, *np.meshgrid(places, places, indexing="ij"))
    both = camera.measure(light, exposure, np.concatenate([bins[0].reshape(-1, 3), cells.reshape(-1, 3)]), rng)
    image, near_earth = np.split(both, [bins[0].size // 3])
    image = image.reshape(bins.shape[1:-1])
    if roll != "none":  # these faults are sharp, so they are averaged over each bin
        image = image + camera.read_out(light, exposure, bins, rng).mean(0)
    detector = Detector.of(camera.name, raster, position, near_earth.reshape(cells.shape[:2]))
    return image, replace(detector, sweep_rad=2 * np.pi / bins.shape[2])


def observe(
    truth_at: Callable[[np.datetime64], Density],
    times: np.ndarray,
    config: Config,
    rng: np.random.Generator,
    snr_db: float = 45.0,
    imperfect: Mapping[str, Camera] | None = None,
    frames: int = 1,
    roll: str = "none",
    inner: bool = False,
    medium: Medium | None = None,
) -> Experiment:
    """Return both cameras' log-polar bins at each time, with white noise `snr_db` below the rms radiance.

    The cameras are perfect unless given. Each view is the mean of `frames`, in which their wander averages down.
    `roll` is as for a `Simulation`. If the truths have an `inner` gas, NFI's limb is observed too. The `medium`
    is by default the configuration's.
    """
    bins, medium, g = config.binning, medium or medium_of(config), config.physics.g_factor or NOMINAL_G_FACTOR
    angle = 2 * np.pi * (np.arange(bins.angular) + 0.5) / bins.angular
    geoms, images, detectors, limbs, shown = [], [], [], [], None
    for time in times:
        position, truth = halo_position_re(time), truth_at(time)
        if truth is not shown:
            shown, render = truth, (WholeRenderer if inner else Renderer)(truth, medium)
        light = render.seen_from(position, g)
        for camera, (_, field_deg) in CAMERAS.items():
            edge = min(OUTER_RING_RE[camera], float(np.linalg.norm(position)) * np.sin(np.radians(field_deg / 2)))
            edges = np.geomspace(bins.core_re, edge, 2 * bins.radial + 1)
            below = _LIMB_IMPACTS_RE[: len(_LIMB_IMPACTS_RE) * (inner and camera == "NFI")]
            impact = np.concatenate([below, edges[1::2]])[:, None]
            rays = polar_rays(position, impact, angle)
            geoms.append(ViewGeom(position, rays[len(below) :]))
            if imperfect:
                out, round_ = _IN_BIN[..., None, None]
                points = polar_rays(position, impact * (edges[2] / edges[0]) ** out, angle + 2 * angle[0] * round_)
                image, detector = _photograph(imperfect[camera], light, time, points, frames, roll, rng)
                detectors.append(detector)
            limb, outer = np.split(image if imperfect else light(rays), [len(below)])
            images.append(outer)
            limbs.append((position, rays[: len(below)], limb))
    variance = float(np.mean(np.square(images))) / 10 ** (snr_db / 10)
    noisy, cameras = rng.normal(images, variance**0.5), [*CAMERAS] * len(times)
    constants = np.array(variance), np.array(g)
    seen = [View.select(0, *ray, rng.normal(y, variance**0.5), *constants, limb=True) for *ray, y in limbs if inner]
    return Experiment(ViewGeomCollection(*geoms), noisy, variance, times.repeat(2), cameras, g, detectors, seen)


def on_grid(truth: Density, grid: SphericalGrid) -> np.ndarray:
    """Return a truth at the centres of a grid's voxels."""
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
        """Score the voxels where the truth is dense enough for the mission's requirement."""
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
