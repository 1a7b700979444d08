"""How a camera's raster lies on the sky, and the light near Earth that the bins leave out.

The sky plane's axes are east and north, about Earth's direction. A ray's place in it is its closest approach, in Re.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import map_coordinates

from .polar import aim, sky_axes

CAMERAS = {"NFI": (1024, 3.6), "WFI": (512, 18.0)}  # pixels and degrees across
LIGHT_CELLS = 48  # across the map of the light
LIGHT_REACH_RE = {"NFI": 6.0, "WFI": 12.0}  # half its width
_SAMPLES = 2  # across a cell


def field_rad(camera: str) -> float:
    """Return the angle across a camera's image."""
    return math.radians(CAMERAS[camera][1])


def pixel_rad(camera: str) -> float:
    """Return the angle of a flight pixel, whatever the size of a file's images."""
    return field_rad(camera) / CAMERAS[camera][0]


def light_places(camera: str, count: int = LIGHT_CELLS) -> np.ndarray:
    """Return the centres of the map's cells along either axis, in Re."""
    return LIGHT_REACH_RE[camera] * ((2 * np.arange(count) + 1) / count - 1)


def rays_through(position_re: np.ndarray, east_re: np.ndarray, north_re: np.ndarray) -> np.ndarray:
    """Return unit GSE rays through places in the sky plane, other than Earth's centre."""
    north, east = sky_axes(position_re)
    return aim(position_re, np.hypot(east_re, north_re), east_re[..., None] * east + north_re[..., None] * north)


@dataclass(frozen=True)
class Raster:
    """A frame's attitude."""

    pixel_to_gse: np.ndarray  # (3, 3): takes (col, row, 1) to the pixel's ray, not of unit length
    shape: tuple[int, ...]  # rows and columns
    body_axis: np.ndarray | None = None  # in GSE: one of the spacecraft's own, across the line of sight

    def pixels(self, rays: np.ndarray) -> np.ndarray:
        """Return (..., 2): the column and row that look along GSE rays."""
        places = rays @ np.linalg.inv(self.pixel_to_gse).T
        return places[..., :2] / places[..., 2:]


def map_light(image: np.ndarray, raster: Raster, position_re: np.ndarray, camera: str) -> np.ndarray:
    """Return (east, north): the mean Rayleighs in each cell, core and shadow included. NaN without a valid pixel."""
    places = light_places(camera, LIGHT_CELLS * _SAMPLES)
    pixels = raster.pixels(rays_through(position_re, *np.meshgrid(places, places, indexing="ij")))
    samples = map_coordinates(image, np.moveaxis(pixels, -1, 0)[::-1], order=1, cval=np.nan)
    samples = samples.reshape(LIGHT_CELLS, _SAMPLES, LIGHT_CELLS, _SAMPLES)
    valid = abs(samples) < 1e8  # beyond is a fill value
    with np.errstate(invalid="ignore"):
        return np.where(valid, samples, 0).sum((1, 3)) / valid.sum((1, 3))


def mean_light(maps: Sequence[np.ndarray | None]) -> np.ndarray | None:
    known = [light for light in maps if light is not None]
    with np.errstate(invalid="ignore"):
        return np.nansum(known, 0, float) / np.isfinite(known).sum(0) if known else None


@dataclass(frozen=True)
class Detector:
    """One frame's, or the mean of a stack's."""

    camera: str
    axes: np.ndarray  # (2, 2): the directions of rising column and row, by east and north
    earth_rad: np.ndarray  # Earth's place along those, from the raster's middle
    light: np.ndarray | None = None  # see `map_light`
    frames: int = 1
    roll_rad: float = math.nan  # the direction of the header's `body_axis`, from north toward east
    sweep_rad: float = 0.0  # the angle about Earth that one bin covers on a detector that turns
    coarseness: float = 1.0  # the flight pixels across one pixel of its images

    @classmethod
    def nominal(cls, camera: str) -> Detector:
        """Return the detector to assume where the attitude is not known.

        Registered images have Earth in the middle, and north along an axis.
        """
        return cls(camera, np.eye(2), np.zeros(2))

    @classmethod
    def of(cls, camera: str, raster: Raster, position_re: np.ndarray, light: np.ndarray | None) -> Detector:
        """Work out how a raster lies about Earth, seen from a position."""
        step_re = 1e-3
        ends = raster.pixels(rays_through(position_re, *(step_re * np.array([[1, 0, -1, 0], [0, 1, 0, -1]]))))
        by_angle = (ends[:2] - ends[2:]).T * (np.linalg.norm(position_re) / (2 * step_re))
        per_rad = np.linalg.norm(by_angle, axis=1)
        north, east = sky_axes(position_re)
        roll = math.nan if raster.body_axis is None else math.atan2(raster.body_axis @ east, raster.body_axis @ north)
        earth_rad = (ends.mean(0) - np.divide(raster.shape[::-1], 2)) / per_rad
        coarseness = float(1 / (per_rad.mean() * pixel_rad(camera)))
        return cls(camera, by_angle / per_rad[:, None], earth_rad, light, roll_rad=roll, coarseness=coarseness)

    @classmethod
    def mean(cls, members: Sequence[Detector]) -> Detector:
        """Return the detector of a stack of these frames."""
        axes, earth = (np.mean([getattr(member, name) for member in members], 0) for name in ("axes", "earth_rad"))
        light, roll = (
            mean_light([each.light for each in members]),
            np.unwrap([each.roll_rad for each in members]).mean(),
        )
        coarseness = max(each.coarseness for each in members)
        return cls(members[0].camera, axes, earth, light, len(members), float(roll), coarseness=coarseness)

    def place(self, sky_rad: np.ndarray) -> np.ndarray:
        """Return (..., 2): places along the columns and rows from the raster's middle, in widths of the field."""
        return (self.earth_rad + sky_rad @ self.axes.T) / field_rad(self.camera)
