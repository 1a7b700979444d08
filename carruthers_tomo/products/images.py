"""One L1C frame, and the image that a product's gas and instrument give for it."""

from __future__ import annotations

import tomllib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from scipy.interpolate import RectBivariateSpline

from ..config import Config
from ..converters.times import as_times
from ..converters.utc import DAY, iso
from ..errors import InputError
from ..observations import Ephemeris, L1CFile
from ..observations.binning import Bins, bin_frame
from ..observations.detector import Detector, Raster
from ..observations.masks import is_limb, is_modelled
from ..observations.polar import OUTER_RING_RE, closest_points, unit
from ..physics.constants import RE_KM
from ..retrieval.measurements import View
from ..retrieval.terms.base import Image
from ..retrieval.terms.blur import Blur
from ..retrieval.terms.mounting import Mounting, sun_rad
from ..retrieval.terms.picture import Picture
from ..retrieval.terms.pointing import Pointing
from ..retrieval.terms.readout import Readout
from ..retrieval.terms.sky import ecliptic_places
from .reader import Product
from .stored import ProductFile

_SAME_FRAME = np.timedelta64(1, "s")


@dataclass(frozen=True)
class BinnedImage:
    """Arrays over (ring, sector), in Rayleighs, with NaN where a bin is empty. `rays` are unit vectors in GSE."""

    rays: np.ndarray
    observed: np.ndarray
    modelled: np.ndarray

    @property
    def residual(self) -> np.ndarray:
        """Observed over modelled, less 1."""
        return self.observed / self.modelled - 1


@dataclass(frozen=True)
class FrameImage:
    """One frame as the retrieval sees it.

    Args:
        camera, time, position_re: of the frame; the position is in GSE.
        radiance, masked: its pixels in Rayleighs, and those that no bin may use.
        outer, limb: its bins beyond 3 Re, and NFI's within. Without a product, `modelled` is NaN.
        left_out: why the product did not use the frame, or "".
    """

    camera: str
    time: np.datetime64
    position_re: np.ndarray
    radiance: np.ndarray
    masked: np.ndarray
    outer: BinnedImage
    limb: BinnedImage | None
    left_out: str
    raster: Raster


class _Instrument:
    """A product's fitted terms for one frame, in the order in which light meets them."""

    def __init__(self, file: ProductFile, camera: str, time: np.datetime64) -> None:
        self._camera, self._roll = camera.lower(), file.attributes.get("detector_roll", "raster")
        self._static = file.load("instrument") if "instrument" in file.groups else xr.Dataset()
        self.frame = xr.Dataset()
        if "frames" in file.groups:
            frames = file.load("frames")
            same = (frames["camera"].values == camera) & (abs(frames["frame_time"].values - time) < _SAME_FRAME)
            self.frame = frames.isel(frame=int(same.argmax())) if same.any() else self.frame

    def _value(self, name: str, usual: Any = 0.0) -> np.ndarray:
        """Return a term of the frame or of its camera, or the `usual` value if it has none."""
        found = self.frame.get(name, self._static.get(f"{self._camera}_{name}", usual))
        return np.where(np.isnan(found), usual, found)

    def _sky(self, view: View) -> np.ndarray | float:
        if "sky" not in self._static:
            return 0.0
        sky = self._static.get("sky_by_day", self._static["sky"])
        places = ecliptic_places(view, float(sky["ecliptic_longitude"].mean()))
        at = {axis: xr.DataArray(places[axis].clip(*sky[axis].values[[0, -1]]), dims="ray") for axis in sky.dims}
        return sky.interp(at).values

    def _flat(self, view: View, mounting: Mounting) -> np.ndarray | float:
        if (flat := self._static.get(f"{self._camera}_flat")) is None:
            return 1.0
        column, row = mounting.places(view).T
        return RectBivariateSpline(flat["row"], flat["column"], flat.values).ev(row, column)

    def measure(self, view: View, light: np.ndarray) -> np.ndarray:
        """Return what the camera makes of the light along a view's rays."""
        value, image = self._value, Image(view, light, Picture(view, light))
        assert view.detector
        on_body = value("sun_on_body", np.degrees(sun_rad(view) - view.detector.roll_rad))
        roll = self._roll if self._roll in ("header", "sun") else "raster"
        mounting = Mounting(roll, float(np.radians(value("rows_angle"))), float(np.radians(on_body)))

        offsets = np.array([value(f"pointing_{axis}") for axis in ("column", "row", "scale")])
        wander = np.array([value(f"wander_{axis}") for axis in ("column", "row")])
        image = replace(image, radiance=Pointing(0).apply(image, offsets, wander))
        blur = Blur(0)
        light = blur.apply(image, np.append(value("blur_core"), value("blur_halo", np.zeros(blur.size - 1))), wander)
        light = value("gain", 1.0) * (light + self._sky(view)) + value("background") + value("frame_background")
        image = replace(image, radiance=light * self._flat(view, mounting) * value("frame_gain", 1.0))
        if f"{self._camera}_stripes" not in self._static:
            return image.radiance
        return Readout(0, mounting).apply(
            image, np.append(value("row_sag"), value("stripes")), value("half_step")[None]
        )


def _nearest_frame(file: L1CFile, time: Any) -> int:
    """Return the index of the sound frame that is nearest to a time, or of the first."""
    sound = [k for k in np.argsort(file.times) if not file.fault(k)]
    if not sound:
        raise InputError(f"{file.name.path}: it has no frame with a time and a position")
    apart = abs(file.times[sound] - (file.times[sound[0]] if time is None else as_times("time", time)))
    if not apart.min() < DAY:
        first, last = (iso(file.times[sound[k]]) for k in (0, -1))
        raise InputError(f"{file.name.path}: its frames run from {first} to {last}, far from the time asked for")
    return int(sound[apart.argmin()])


def _masked(rays: np.ndarray, position: np.ndarray, moon_re: np.ndarray, camera: str, config: Config) -> np.ndarray:
    """Return which pixels look at the core, the shadow, the Moon or past the last ring."""
    flat, settings = np.ascontiguousarray(rays.reshape(-1, 3)), config.binning
    starts = np.tile(position, (len(flat), 1))
    impact, from_moon = (np.linalg.norm(closest_points(at, flat), axis=1) for at in (position, position - moon_re))
    seen = is_modelled(starts, flat) & (impact > settings.core_re) & (impact < OUTER_RING_RE[camera])
    seen |= is_limb(starts, flat) & (camera == "NFI")
    return (~seen | (from_moon < settings.moon_re)).reshape(rays.shape[:2])


def frame_image(path: str | Path, time: Any = None, product: Product | None = None) -> FrameImage:
    """Return the frame of an L1C file that is nearest to a time, with a product's model of it."""
    with L1CFile(path) as l1c, Ephemeris() as ephemeris:
        frame, position_km = l1c.frame(index := _nearest_frame(l1c, time)), l1c.position_km[index]
        sky = ephemeris.sky(l1c.times[index : index + 1])
    to_gse, moon_re, config, instrument = sky.gcrs_to_gse[0], sky.moon_km[0] / RE_KM, Config(), None
    position, left_out = to_gse @ position_km / RE_KM, ""
    if product:
        if not product.span[0] <= frame.time <= product.span[1]:
            raise InputError(
                f"the frame of {iso(frame.time)} lies outside the product, {' to '.join(map(iso, product.span))}"
            )
        file = product.step(product.nearest(frame.time))[0]
        config, instrument = (
            Config.model_validate(tomllib.loads(file.attributes["configuration"])),
            _Instrument(file, frame.camera, frame.time),
        )
        position = instrument.frame["position"].values if "position" in instrument.frame else position
        left_out = instrument.frame["left_out"].item() if instrument.frame else "it is not among the product's frames"
    bins = bin_frame(frame, position, to_gse, moon_re, config.binning)
    if bins.raster is None:
        raise InputError(f"{path}: the frame of {iso(frame.time)} has no valid pixel near Earth")
    detector = Detector.of(frame.camera, bins.raster, position, bins.light)

    def compared(own: Bins, limb: bool) -> BinnedImage:
        rays, modelled = unit(own.rays), np.full(own.radiance.shape, np.nan)
        view = View.select(0, position, rays, own.radiance, own.variance, np.array(1.0), limb=limb)
        if (
            product
            and instrument
            and len(view)
            and (not limb or np.isfinite(product.density([2.0, 0, 0], frame.time)[0]))
        ):
            view = replace(view, time=frame.time, detector=replace(detector, sweep_rad=2 * np.pi / rays.shape[1]))
            modelled.flat[view.index] = instrument.measure(view, product.radiance(position, view.rays, frame.time)[0])
        return BinnedImage(rays, own.radiance, modelled)

    masked = _masked(frame.rays() @ to_gse.T, position, moon_re, frame.camera, config) | np.isnan(frame.radiance)
    parts = compared(bins, False), compared(bins.limb, True) if bins.limb else None
    return FrameImage(frame.camera, frame.time, position, frame.radiance, masked, *parts, left_out, bins.raster)
