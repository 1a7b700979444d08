"""An imperfect camera, drawn from a seed. None of it is written in the retrieval's terms.

The sizes are guesses, since the mission has published none.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq
from scipy.interpolate import RectBivariateSpline
from scipy.ndimage import map_coordinates
from scipy.spatial.transform import Rotation

from ..converters.utc import DAY
from ..observations.detector import CAMERAS, Raster, field_rad, pixel_rad
from ..observations.polar import closest_points, polar_rays, sky_axes, unit
from ..physics.constants import INNER_RE
from .readout import Readout, sun_on_raster_rad, turned

Light = Callable[[np.ndarray], np.ndarray]  # Rayleighs along unit GSE rays

# Each is a 1 sigma or an rms.
_OFFSET_PIXELS, _WANDER_PIXELS, _SCALE = 0.35, 0.2, 1e-3
_FLAT, _FRAME_GAIN = 0.01, 0.004
_CORE_PIXELS, _WINGS = 0.9, 0.03  # the second is their share of the light
_SKY_R = (40.0, 80.0, 30.0, 8.0)  # level, dipole, quadrupole, and a dipole that follows the Sun's rotation
_SUN_TURNS = 27 * DAY
_READ = 256  # across the image from which the readout's faults are binned
_GRID = 384  # across the image that is blurred, which is half as wide again as the field


@dataclass(frozen=True)
class Attitude:
    """Of a registered image: Earth is at the centre of the raster, and the boresight a little off it."""

    to_gse: np.ndarray  # from the camera's axes
    focal: float
    centre: np.ndarray
    size: int

    @classmethod
    def draw(cls, camera: str, position_re: np.ndarray, rng: np.random.Generator, shrink: int = 1) -> Attitude:
        """Draw a frame's attitude at random."""
        size, (north, _) = CAMERAS[camera][0] // shrink, sky_axes(position_re)
        nominal = np.column_stack([np.cross(north, unit(position_re)), north, unit(position_re)])
        to_gse = nominal @ Rotation.from_rotvec(rng.normal(size=3) * [0.15, 0.15, 1.0], degrees=True).as_matrix()
        focal, earth = size / 2 / np.tan(field_rad(camera) / 2), to_gse.T @ position_re
        return cls(to_gse, focal, size / 2 - focal * earth[:2] / earth[2], size)

    @property
    def raster(self) -> Raster:
        lens = np.array([[1, 0, -self.centre[0]], [0, 1, -self.centre[1]], [0, 0, self.focal]])
        return Raster(-self.to_gse @ lens, (self.size, self.size))


@dataclass(frozen=True)
class Exposure:
    """When, from where and how a frame is taken."""

    time: np.datetime64
    position_re: np.ndarray
    gcrs_to_gse: np.ndarray
    raster: Raster  # as the header has it
    frames: int = 1  # that it is the mean of
    turn_rad: float = 0.0  # of the detector under the raster


class Camera:
    """`size` multiplies every fault. Cameras of one seed see one sky."""

    def __init__(self, name: str, seed: int, size: float = 1.0) -> None:
        rng, stars = np.random.default_rng([seed, 1, list(CAMERAS).index(name)]), np.random.default_rng([seed, 2, 0])
        self.name, self._size = name, size
        self.offset_pixels = size * rng.normal(0, _OFFSET_PIXELS, 2)  # along the columns and rows
        self.scale = size * rng.normal(0, _SCALE)
        self.wing_pixels = 5 * 4 ** rng.uniform()  # the wings fall by e in this
        cycles = np.geomspace(0.5, 6, 40)  # across the field
        self._waves = 2 * np.pi * cycles * unit(rng.normal(size=(len(cycles), 2))).T
        self._phases = rng.uniform(0, 2 * np.pi, len(cycles))
        self._heights = size * _FLAT * 2**0.5 * unit(1 / cycles)
        self._level, self._poles = stars.normal(), unit(stars.normal(size=(3, 3)))
        self.readout = Readout(name, seed, size)

    def turn_rad(self, raster: Raster, position_re: np.ndarray) -> float:
        """Return how far the detector has turned under a raster, if it keeps the Sun in one direction."""
        return sun_on_raster_rad(raster, position_re) + self.readout.rows_rad

    def flat(self, places: np.ndarray) -> np.ndarray:
        """Return the flat field at (..., 2) along the columns and rows from the detector's middle, in widths of the
        field.
        """
        phases = torch.from_numpy(places @ self._waves + self._phases)  # torch's cosine is the quicker
        return 1 + phases.cos_().numpy() @ self._heights

    def sky(self, gcrs_rays: np.ndarray, time: np.datetime64) -> np.ndarray:
        """Return the Rayleighs of the interplanetary glow along some rays."""
        dipole, axis, turning = np.moveaxis(gcrs_rays @ self._poles.T, -1, 0)
        swing = np.sin(2 * np.pi * ((time - np.datetime64(0, "ms")) / _SUN_TURNS))
        shapes = self._level, 3**0.5 * dipole, 5**0.5 * (1.5 * axis**2 - 0.5), 6**0.5 * swing * turning
        return self._size * np.asarray(sum(rms * shape for rms, shape in zip(_SKY_R, shapes, strict=True)))

    def transfer_function(self, cycles_per_pixel: np.ndarray) -> np.ndarray:
        """Return the transfer function of a Gaussian core and exponential wings."""
        k, wings = 2 * np.pi * cycles_per_pixel, self._size * _WINGS
        core = np.exp(-self._size * (_CORE_PIXELS * k) ** 2 / 2)
        return (1 - wings) * core + wings * (1 + (self.wing_pixels * k) ** 2) ** -1.5

    def blur(self, light: Light, position_re: np.ndarray, rays: np.ndarray) -> np.ndarray:
        """Return the Rayleighs that it adds along rays, by convolving an image."""
        distance = np.linalg.norm(position_re)
        step = 1.5 * field_rad(self.name) * distance / _GRID
        east, north = (np.indices((_GRID, _GRID)) - (_GRID - 1) / 2) * step
        image = _drawn(light, position_re, np.hypot(east, north), np.arctan2(east, north) % (2 * np.pi))
        cycles = np.hypot(fftfreq(_GRID, step)[:, None], rfftfreq(_GRID, step)) * pixel_rad(self.name) * distance
        added = irfft2(rfft2(image) * (self.transfer_function(cycles) - 1), image.shape)
        places = closest_points(position_re, rays) @ np.array(sky_axes(position_re)[::-1]).T
        return map_coordinates(added, np.moveaxis(places / step + (_GRID - 1) / 2, -1, 0), mode="nearest")

    def measure(self, light: Light, exposure: Exposure, rays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the Rayleighs without noise, in the pixels whose header puts them along `rays`."""
        raster, wavering = exposure.raster, self._size / exposure.frames**0.5
        width = raster.shape[1]
        places = raster.pixels(rays) / width - 0.5
        offset = (self.offset_pixels + wavering * rng.normal(0, _WANDER_PIXELS, 2)) / CAMERAS[self.name][0]
        pixels = width * (0.5 + (1 + self.scale) * places + offset)
        rays = unit(pixels @ raster.pixel_to_gse[:, :2].T + raster.pixel_to_gse[:, 2])
        arriving = light(rays) + self.blur(light, exposure.position_re, rays)
        arriving += self.sky(rays @ exposure.gcrs_to_gse, exposure.time)
        flat = self.flat(turned(places, exposure.turn_rad))
        return arriving * flat * (1 + wavering * rng.normal(0, _FRAME_GAIN))

    def read_out(self, light: Light, exposure: Exposure, rays: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the Rayleighs that the readout adds along rays."""
        raster, position = exposure.raster, exposure.position_re
        row, column = np.indices((_READ, _READ)) * (raster.shape[1] / _READ)
        closest = closest_points(position, unit(np.stack([column, row, np.ones_like(row)], -1) @ raster.pixel_to_gse.T))
        north, east = (closest @ axis for axis in sky_axes(position))
        image = _drawn(light, position, np.hypot(east, north), np.arctan2(east, north) % (2 * np.pi))
        image[np.hypot(row / raster.shape[1] - 0.5, column / raster.shape[1] - 0.5) > 0.5] = np.nan
        added = self.readout.added(image, exposure.turn_rad, rng, exposure.frames)
        pixels = raster.pixels(rays) * (_READ / raster.shape[1])
        return map_coordinates(added, np.moveaxis(pixels, -1, 0)[::-1], order=1, mode="nearest")


def _drawn(light: Light, position_re: np.ndarray, impact: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Return the light at many places, from splines through few. The core's stand-in has a spline of its own."""
    image, sectors = np.empty_like(impact), 24
    angles = 2 * np.pi / sectors * np.arange(-3, sectors + 4)
    for part, rings in (
        (impact < INNER_RE, np.linspace(0.01, INNER_RE, 5)),
        (impact >= INNER_RE, np.geomspace(INNER_RE, impact.max(), 32)),
    ):
        table = np.log(light(polar_rays(position_re, rings[:, None], angles[3:-4])))
        spline = RectBivariateSpline(rings, angles, np.pad(table, ((0, 0), (3, 4)), "wrap"))
        image[part] = np.exp(spline.ev(impact[part], angle[part]))
    return image


def registered(noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return an image's noise after a shift by part of a pixel, which ties each pixel to its neighbours."""
    for axis, share in enumerate(rng.uniform(size=2)):
        noise = (1 - share) * noise + share * np.roll(noise, 1, axis)
    return noise
