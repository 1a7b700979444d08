"""Writes synthetic L1C files and their SPK."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from ..config import Config
from ..converters.paths import as_path
from ..converters.times import as_time, as_times
from ..converters.utc import DAY, HOUR, duration, tt_seconds
from ..errors import ConfigError
from ..observations import Ephemeris, FrameInfo
from ..observations.detector import CAMERAS
from ..observations.l1c import SYNTHETIC
from ..observations.polar import unit
from ..observations.spice import write_spk
from ..physics.constants import RE_KM
from ..retrieval.configured import medium_of, sunlight_of
from ..system.files import atomic
from ..system.progress import track
from .camera import Attitude, Camera, Exposure, Light, registered
from .orbit import halo_position_re
from .readout import sun_on_raster_rad
from .render import Renderer, WholeRenderer
from .truths import completed, enhanced, make_truth

SPK_NAME = "carruthers_simulated.bsp"
MAX_VIEWS = 20_000
_ARCHIVE_UNITS = "1e6 photons/s/cm2"  # the Rayleigh
_ROLLS = ("none", "shown", "hidden")
_AXES = {(): (), (2,): ("xy",), (3,): ("xyz",), (4,): ("quaternion",)}


@dataclass(frozen=True)
class Simulation:
    """What `simulate` shows, when, and through what camera."""

    start: np.datetime64
    days: float = 14.0
    views: int = 10  # for each camera, evenly spaced from the start to the end
    model: str = "solar_max"
    shrink: int = 1  # divides the image size; the noise shrinks with it, as in a mean over pixels
    release: int = 2
    seed: int = 0
    storm: float = 0.0  # the peak of a 12-hour enhancement in the middle, as a fraction
    wfi_gain: float = 1.0
    wfi_background: float = 0.0
    stars: int = 0  # in each frame
    faults: float = 0.0  # the size of the camera's: 0 is a perfect one, and 1 our guess at the real one
    cameras: tuple[str, ...] = tuple(CAMERAS)
    roll: str = "none"  # or `shown` or `hidden` in the headers: then the detector turns, and its readout has faults

    def __post_init__(self) -> None:
        object.__setattr__(self, "start", as_time("start", self.start))
        limits = {"days": (0, 1000), "views": (1, MAX_VIEWS), "shrink": (1, 16), "release": (1, 2), "storm": (-0.9, 10)}
        others = {"seed": (0, 2**32), "stars": (0, 10_000), "wfi_gain": (0.1, 10), "faults": (0, 10)}
        for name, (least, most) in (limits | others).items():
            if not least <= getattr(self, name) <= most:
                raise ConfigError(f"{name} must lie between {least} and {most}, not {getattr(self, name)}")
        if not self.cameras or not set(self.cameras) <= set(CAMERAS):
            raise ConfigError(f"cameras must be among {', '.join(CAMERAS)}, not {self.cameras}")
        if self.roll not in _ROLLS:
            raise ConfigError(f"roll must be one of {', '.join(_ROLLS)}, not {self.roll!r}")

    @property
    def times(self) -> np.ndarray:
        """UTC of each view."""
        return self.start + np.array([duration(hours) for hours in np.linspace(0, 24 * self.days, self.views)])

    def enhancement(self, times: Any) -> Any:
        """Return a raised cosine, 12 hours from foot to foot."""
        hours = (as_times("times", times) - self.start) / HOUR - 12 * self.days
        return self.storm * np.cos(np.pi * hours / 12) ** 2 * (abs(hours) < 6)


def simulate(out: str | Path, simulation: Simulation, config: Config | None = None) -> list[Path]:
    """Write the files under `out` and return the L1C ones. `config.physics` sets g and the transfer.

    If that configuration would retrieve the inner gas, the images have its light. Otherwise their core is a stand-in.
    """
    out, config, times = as_path(out), config or Config(), simulation.times
    truth = make_truth(simulation.model, simulation.seed)
    truth, medium = completed(truth, medium_of(config), config.fits_inner, simulation.seed)
    renderer = WholeRenderer if config.fits_inner else Renderer
    knots = np.arange(times[0] - DAY, times[-1] + 2 * DAY, DAY // 4)
    with Ephemeris() as ephemeris:
        sky, knot_sky = ephemeris.sky(times), ephemeris.sky(knots)
    infos = [FrameInfo("", time, "", sun_distance_au=au) for time, au in zip(times, sky.sun_distance_au, strict=True)]
    g, quiet = sunlight_of(config).g_factors(infos), renderer(truth, medium)
    # Release 2 cuts its days in TT.
    seconds = tt_seconds(times)
    clock = (
        times if simulation.release == 1 else np.datetime64("2000-01-01T12", "ms") + (seconds * 1e3).astype("m8[ms]")
    )
    days = [(day, list(members)) for day, members in groupby(range(len(times)), lambda k: clock[k].astype("M8[D]"))]
    files = [(camera, day, members) for day, members in days for camera in simulation.cameras]
    paths = [out / f"CARRUTHERS_GCI-{camera}_L1C_{str(day).replace('-', '')}_v1.3.nc" for camera, day, _ in files]
    for path in paths:
        _refuse_to_replace_data(path)

    for path, (camera, day, members) in track(zip(paths, files, strict=True), "Simulating files", len(paths)):
        with atomic(path) as partial, _create(partial, simulation.release, len(members)) as dataset:
            _write_times(dataset, simulation.release, times[members] - day, seconds[members])
            for place, k in enumerate(members):
                amplitude = float(simulation.enhancement(times[k]))
                render = renderer(enhanced(truth, amplitude), medium) if amplitude else quiet
                rng = np.random.default_rng([simulation.seed, k, camera == "WFI"])
                light = render.seen_from(halo_position_re(times[k]), g[k])
                frame = _frame(camera, times[k], sky.gcrs_to_gse[k], light, simulation, rng)
                _write_frame(dataset, place, frame, simulation.release)

    position_km = np.einsum("nji,nj->ni", knot_sky.gcrs_to_gse, halo_position_re(knots)) * RE_KM
    et = tt_seconds(knots)
    with atomic(out / SPK_NAME) as partial:
        write_spk(partial, config.spice.body_id, knots, np.hstack([position_km, CubicSpline(et, position_km)(et, 1)]))
    return paths


def _refuse_to_replace_data(path: Path) -> None:
    """Raise an error if the path holds a file that the simulator did not write."""
    if path.exists():
        try:
            with netCDF4.Dataset(path) as dataset:
                if getattr(dataset, "comment", "") == SYNTHETIC:
                    return
        except OSError:
            pass
        raise ConfigError(f"{path} exists and is not from this simulator: choose another folder")


def _frame(
    camera: str,
    time: np.datetime64,
    gcrs_to_gse: np.ndarray,
    light: Light,
    simulation: Simulation,
    rng: np.random.Generator,
) -> dict[str, Any]:
    """Return the variables of one frame, with its noise, stars and faults."""
    position_re = halo_position_re(time)
    attitude = Attitude.draw(camera, position_re, rng, simulation.shrink)
    size, raster = attitude.size, attitude.raster
    row, col = np.indices((size, size))
    field = np.hypot(row - size / 2, col - size / 2) <= size / 2 - 1
    rays = unit(np.stack([col[field], row[field], np.ones(field.sum())], 1) @ raster.pixel_to_gse.T)
    image, sigma = np.full((2, size, size), np.nan)
    imperfect = Camera(camera, simulation.seed, simulation.faults)
    turn_rad = 0.0 if simulation.roll == "none" else imperfect.turn_rad(raster, position_re)
    if simulation.faults:
        signal = imperfect.measure(
            light, Exposure(time, position_re, gcrs_to_gse, raster, turn_rad=turn_rad), rays, rng
        )
    else:
        signal = light(rays)
    if simulation.roll != "none":
        image[field] = signal
        signal = signal + imperfect.readout.added(image, turn_rad, rng)[field]
    if camera == "WFI":
        signal = simulation.wfi_gain * signal + simulation.wfi_background
    sigma[field] = np.sqrt(0.6 * abs(signal) + 36) / simulation.shrink  # shot noise and read noise
    signal[rng.integers(0, len(signal), simulation.stars)] += 10 ** rng.uniform(2.7, 4.5, simulation.stars)
    noise = registered(rng.normal(size=field.shape), rng)[field] if simulation.faults else rng.normal(size=len(signal))
    image[field] = signal + sigma[field] * noise
    mounting = Rotation.from_rotvec([90, 0, 20 * (camera == "WFI")], degrees=True)
    if simulation.roll == "shown":
        mounting = mounting * Rotation.from_rotvec([0, 0, -sun_on_raster_rad(raster, position_re)])
    return {
        "images": image,
        "image_uncertainty": sigma,
        "mask_interpolation": np.zeros((size, size), np.int8),
        "spacecraft_position": gcrs_to_gse.T @ position_re * RE_KM,
        "spacecraft_attitude": (Rotation.from_matrix(gcrs_to_gse.T @ attitude.to_gse) * mounting.inv()).as_quat(),
        "cam_attitude": mounting.as_quat(),
        "cam_focal_length": np.full(2, attitude.focal),
        "cam_ctr": attitude.centre,
        "cam_skew": 0.0,
        "t_int": 1800.0 if camera == "NFI" else 3600.0,
        **dict.fromkeys(("flag_stray_light", "flag_moon_shadow", "flag_sep_storm"), np.int8(0)),
    }


def _create(path: Path, release: int, frames: int) -> netCDF4.Dataset:
    """Create an L1C file in the form of a data release, marked as synthetic."""
    dataset = netCDF4.Dataset(path, "w", format="NETCDF4_CLASSIC" if release == 1 else "NETCDF4")
    dataset.comment = SYNTHETIC
    dataset.createDimension("time", frames)
    return dataset


def _write_times(dataset: Any, release: int, of_day: np.ndarray, seconds: np.ndarray) -> None:
    """Write the times as that data release does."""
    if release == 1:
        dataset.createVariable("time", "f8", ("time",))[:] = of_day / np.timedelta64(1, "ms")
        dataset["time"].units = "ms"
        return
    for name in ("time", "epoch"):
        dataset.createVariable(name, "i8", ("time",))[:] = np.round(seconds * 1e3).astype(np.int64) * 1_000_000
        dataset[name].setncatts({"units": "nanoseconds since 2000-01-01T12:00:00", "TIME_SCALE": "TT"})


def _write_frame(dataset: Any, place: int, frame: dict[str, Any], release: int) -> None:
    """Write one frame's variables. The first frame creates them."""
    if place == 0:
        for name, value in frame.items():
            axes = _AXES.get(np.shape(value), ("row", "col"))
            for axis, size in zip(axes, np.shape(value), strict=True):
                if axis not in dataset.dimensions:
                    dataset.createDimension(axis, size)
            dataset.createVariable(name, np.asarray(value).dtype.name, ("time", *axes))
        dataset["images"].setncatts(dict.fromkeys(("units", "UNITS"), _ARCHIVE_UNITS))
        if release == 1:
            dataset.createVariable("mask_fov", "i1", ("row", "col"))[:] = np.isfinite(frame["images"])
    for name, value in frame.items():
        dataset[name][place] = np.nan_to_num(value) if release == 1 else value
