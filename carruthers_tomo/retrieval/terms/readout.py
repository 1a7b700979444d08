"""Faults of the detector's readout: rows that sag, two halves with their own levels, and striped columns.

The mission team sees all three in raw frames. L1C may have none left, so the evidence can close each prior.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import map_coordinates

from ...observations.detector import LIGHT_CELLS, LIGHT_REACH_RE, field_rad
from ..measurements.views import View
from ..priors import Band, Bands
from .base import RAYLEIGH, Derivatives, Image, InstrumentTerm, Report
from .mounting import Mounting
from .picture import Picture, waves

SAG = Band(1, 1e-4, 0.003, 0.03)  # of a row's mean. Raw frames have about 1%
HALVES = Band(1, 0.05, 3.0, 60.0)  # Rayleighs
STRIPE_KNOTS = 48  # across each half. Finer stripes average out in a bin, or count as noise
STRIPES = Band(2 * STRIPE_KNOTS, 0.02, 1.0, 20.0)  # Rayleighs
_ACROSS_BIN = np.linspace(-0.4, 0.4, 5)  # of its sweep
_GRID = np.sinh(np.linspace(-3, 3, 61)) / (2 * np.sinh(3))  # across the field, and finest where the core is


def swept_places(mounting: Mounting, view: View) -> np.ndarray:
    """Return (point, ray, 2): the detector's places along the arc that each bin covers. These faults are sharp."""
    assert view.detector is not None
    angle = 2 * np.pi * view.polar[:, 1] + view.detector.sweep_rad * _ACROSS_BIN[:, None]
    return mounting.places(view, np.exp(view.polar[:, :1]) * np.stack([np.sin(angle), np.cos(angle)], -1))


def row_means(mounting: Mounting, view: View, picture: Picture) -> np.ndarray:
    """Return the mean Rayleighs of the rows at `_GRID`. The core's light comes from the measured map."""
    detector = view.detector
    assert detector is not None
    places = np.stack(np.meshgrid(_GRID, _GRID), -1)
    offset = places - mounting.places(view, np.zeros(2))
    sky_re = offset @ np.linalg.inv(mounting.axes(view)).T * (field_rad(detector.camera) * view.distance_re)
    light = np.vecdot(picture.profiles(np.linalg.norm(sky_re, axis=-1)), waves(np.arctan2(*np.moveaxis(sky_re, -1, 0))))
    if detector.light is not None:
        cells = (sky_re / LIGHT_REACH_RE[detector.camera] + 1) * (LIGHT_CELLS / 2) - 0.5
        measured = map_coordinates(detector.light, np.moveaxis(cells, -1, 0), order=1, cval=np.nan)
        light = np.where(np.isfinite(measured), measured, light)
    edge = np.sqrt(0.25 - _GRID[:, None] ** 2 + 1e-12)  # the field is round
    lit = ((edge - abs(_GRID)) / np.gradient(_GRID) + 0.5).clip(0, 1)
    return (light * lit) @ np.gradient(_GRID)


def sag_pattern(means: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return what a sag of 1 adds to each ray, from `row_means` and the rows of `swept_places`."""
    return -np.interp(rows, _GRID, means).mean(0)


def upper_share(rows: np.ndarray) -> np.ndarray:
    """Return the part of each ray's bin that lies in the half of rising rows."""
    first, last = rows[0], rows[-1]
    return (0.5 + (first + last) / 2 / np.maximum(abs(last - first) / np.ptp(_ACROSS_BIN), 1e-9)).clip(0, 1)


def stripe_patterns(places: np.ndarray) -> np.ndarray:
    """Return (ray, unknown): linear splines along the columns, for the lower half and then the upper."""
    count, rays = places.shape[:2]
    knot = ((places[..., 0] + 0.5) * (STRIPE_KNOTS - 1)).clip(0, STRIPE_KNOTS - 1.000001)
    index = knot.astype(int) + STRIPE_KNOTS * ((places[..., 1] > 0) + 2 * np.arange(rays))
    sums = (np.bincount((index + k).ravel(), abs(1 - k - knot % 1).ravel(), rays * STRIPES.size) for k in (0, 1))
    return (next(sums) + next(sums)).reshape(rays, -1) / count


class Readout(InstrumentTerm):
    """The unknowns are the sag, and then the stripes. Each view has the step between the halves for itself."""

    name = "readout"

    def __init__(self, camera: int, mounting: Mounting) -> None:
        self.camera, self._mounting = camera, mounting
        self.prior, self.view_prior = Bands(SAG, STRIPES), Bands(HALVES)

    def _columns(self, image: Image) -> tuple[np.ndarray, np.ndarray]:
        """Return the Rayleighs that a unit of each static unknown adds, and those of the halves' step."""
        if self not in image.kept:
            places = swept_places(self._mounting, image.view)
            sag = sag_pattern(row_means(self._mounting, image.view, image.picture), places[..., 1])
            halves = upper_share(places[..., 1])[:, None] - 0.5
            image.kept[self] = np.column_stack([sag, stripe_patterns(places)]), halves
        return image.kept[self]

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        static, halves = self._columns(image)
        return image.radiance + static @ values + halves @ per_view

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(*self._columns(image))

    def reports(self) -> Iterator[Report]:
        eye, meaning = np.eye(self.size), "Direction of the detector's rows from the Sun's, from north toward east"
        yield Report("rows_angle", meaning, "degree", 0 * eye[0], float(np.degrees(self._mounting.rows_rad)))
        if self._mounting.roll == "header":
            meaning, angle = "Mean direction of the Sun from the spacecraft's axis", self._mounting.sun_on_body_rad
            yield Report("sun_on_body", meaning, "degree", 0 * eye[0], float(np.degrees(angle)))
        yield Report("row_sag", "Share of its mean by which each row reads low", "1", eye[0])
        axes = {"half": np.array([-1, 1]), "stripe_column": np.linspace(-0.5, 0.5, STRIPE_KNOTS)}
        meaning = "Level of the columns in each half of the detector, by place in widths of the field"
        yield Report("stripes", meaning, RAYLEIGH, eye[1:].reshape(2, STRIPE_KNOTS, -1), axes=axes)

    def view_reports(self) -> Iterator[Report]:
        yield Report("half_step", "The frame's level in the half of rising rows, over the other", RAYLEIGH, np.ones(1))
