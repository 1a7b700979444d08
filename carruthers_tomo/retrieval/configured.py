"""The edge of the retrieval: turns a configuration, and the files that it names, into values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ..config import Config
from ..config.schema import KINETIC_KEYS, MAX_STORM_DAYS, MOTION_KEYS, changed
from ..converters.times import as_limits
from ..converters.utc import DAY
from ..errors import ConfigError
from ..observations import BinnedFile
from ..observations.psf import read_psf
from ..observations.solar import read_solar_flux
from ..physics import Medium
from ..physics.albedo import read_albedo
from ..physics.constants import NOMINAL_G_FACTOR
from ..projector import ViewGeom
from ..projector.devices import as_device
from ..system.machine import free_bytes
from ..system.progress import log
from .measurements import Measurements, from_rays
from .results.assembly import dated_by_data
from .results.result import Retrieval
from .retrieve import invert, invert_frames
from .settings import Settings, Sunlight
from .terms.motion import MotionError, motion_sigmas
from .terms.transfer import Opacity

_BYTES_PER_RAY = 6000  # of its row of the Jacobian, which the fit holds


def retrieval_device(config: Config) -> torch.device:
    """Return the configured device, or raise a `ConfigError` if it cannot be used."""
    try:
        return as_device(config.retrieval.device)
    except ValueError as error:
        raise ConfigError(f"retrieval.device: {error}") from None


def medium_of(config: Config) -> Medium:
    """Return the physics that a configuration states, with its albedo table read."""
    physics = config.physics
    motion = {key: getattr(physics, key) for key in ("velocities", *MOTION_KEYS)}
    if physics.albedo:
        return Medium(physics.optical_depth, physics.temperature, read_albedo(physics.albedo), "line_centre", **motion)
    return Medium(physics.optical_depth, physics.temperature, transfer=physics.transfer, **motion)


def _parameter_sigmas(config: Config, medium: Medium) -> dict[str, list[float]]:
    """Return the 1 sigma of the model parameters, which the calm fit holds."""
    physics = config.physics
    if not medium.is_kinetic:
        return {Opacity.name: [medium.opacity_sigma(physics.temperature_uncertainty)]}
    relative = physics.temperature_uncertainty / medium.exobase_kelvin
    return {
        MotionError.name: motion_sigmas(relative, physics.satellite_radius_uncertainty, physics.hot_share_uncertainty)
    }


def sunlight_of(config: Config) -> Sunlight:
    """Return the source of g, with its irradiance table read."""
    flux = config.physics.solar_flux
    return Sunlight(config.physics.g_factor, read_solar_flux(flux).g_factor if flux else None)


def load_settings(config: Config) -> Settings:
    """Return the settings. This fails at once if the device or a file that the configuration names is unusable."""
    device = retrieval_device(config)
    medium = medium_of(config)
    if config.physics.albedo and config.physics.optical_depth:
        log.warning(
            "physics.albedo is used with line-centre extinction. The mission's table already holds the sunward loss "
            "(tau1), which is then counted twice: remove the table to get full transfer"
        )
    stated = [key for key in KINETIC_KEYS if getattr(config.physics, key) != getattr(Config().physics, key)]
    if stated and not medium.is_kinetic:
        log.warning("physics.%s has no effect without full transfer and physics.velocities=kinetic", stated[0])
    if medium.is_kinetic and medium.exobase_temperature and medium.temperature != Medium().temperature:
        log.warning("physics.temperature has no effect on a kinetic gas that has a physics.exobase_temperature")
    point_spreads = {camera: read_psf(path) for camera, path in config.instrument.psf_files.items() if path}
    return Settings(config, medium, sunlight_of(config), point_spreads, _parameter_sigmas(config, medium), device)


def retrieve_frames(
    files: Sequence[BinnedFile],
    config: Config | None = None,
    start: Any = None,
    end: Any = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    return dated_by_data(invert_frames(files, load_settings(config or Config()), *as_limits(start, end)))


def retrieve_rays(
    geom: ViewGeom,
    radiance: Any,
    variance: Any = None,
    *,
    config: Config | None = None,
    times: Any = None,
    cameras: Any = None,
    g_factor: Any = None,
    backend: str = "auto",
) -> Retrieval:
    """Retrieve the density from radiances along rays in GSE and Re. Rays may start inside the exosphere.

    Args:
        geom: a collection has a view for each member; anything else is one view. Masked rays are left out, as are
            those with a missing radiance, variance or g, and those through the core or its shadow.
        radiance: Rayleighs, in the geometry's shape.
        variance: of the radiances. Without it they are taken to be good to 3%. Either way the weights' scale comes
            from the residuals.
        times: UTC of each view; needed in storm mode.
        cameras: a name for each view. Each camera gets a background, and a gain relative to the first by name.
            NFI and WFI, if each view is from one place outside the gas, also get the instrument's other terms.
        g_factor: 1/s, broadcastable to the radiances; by default `physics.g_factor`, or else a nominal value.
        backend: "torch" runs the GPU's code on any device.
    """
    config = config or Config()
    if config.physics.solar_flux is not None:
        if g_factor is None:
            raise ConfigError("physics.solar_flux applies to frames; give retrieve_rays a g_factor")
        config = changed(config, "physics", solar_flux=None)
    settings = replace(load_settings(config), backend=backend)
    g_was_given = g_factor is not None
    g_factor = g_factor if g_was_given else config.physics.g_factor or NOMINAL_G_FACTOR
    measurements = from_rays(geom, radiance, variance, g_factor, times, cameras, config.instrument.fit)
    _check_size(measurements, config)
    return invert(replace(measurements, g_was_given=g_was_given), settings)


def _check_size(measurements: Measurements, config: Config) -> None:
    """Refuse a caller's views if their hours could not be written, or if their Jacobian would not fit in memory."""
    first, last = measurements.span
    if config.retrieval.mode == "storm" and not last - first <= MAX_STORM_DAYS * DAY:
        raise ConfigError(f"storm mode needs the time of every view, and takes at most {MAX_STORM_DAYS} days")
    rays = sum(map(len, measurements.views))
    if config.retrieval.method != "paper" and rays * _BYTES_PER_RAY > (free := free_bytes()):
        raise ValueError(
            f"{rays} rays need {rays * _BYTES_PER_RAY / 1e9:.1f} GB of memory, and {free / 1e9:.1f} GB are free: "
            "average neighbouring pixels"
        )
