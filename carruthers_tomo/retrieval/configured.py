"""The edge of the retrieval: turns a configuration, and the files that it names, into values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch

from ..config import Config
from ..config.schema import KINETIC_KEYS, MOTION_KEYS, changed
from ..converters.times import as_limits
from ..errors import ConfigError
from ..observations import BinnedFile
from ..observations.psf import read_psf
from ..observations.solar import read_solar_flux
from ..physics import Medium
from ..physics.albedo import read_albedo
from ..projector import ViewGeom
from ..projector.devices import as_device
from ..system.progress import log
from .frames import dated_by_data, invert_frames
from .inputs.measurements import prepare
from .paper import product_grid
from .rays import choose_g, invert_rays
from .results.result import Retrieval
from .setup import Paper, Setup, Sunlight
from .terms.base import HeldSigmas
from .terms.motion import MotionError, motion_sigmas
from .terms.survey import Stated
from .terms.transfer import Opacity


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


def _held_sigmas(config: Config, medium: Medium) -> HeldSigmas:
    """Return the 1 sigma of the parameters that the outer fit holds."""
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


def load_setup(config: Config) -> Setup:
    """Return the setup. This fails at once if the device or a file that the configuration names is unusable."""
    device, medium, chosen = retrieval_device(config), medium_of(config), config.retrieval
    if config.physics.albedo and config.physics.optical_depth:
        log.warning(
            "physics.albedo is used with line-centre extinction. The mission's table already holds the sunward loss "
            "(tau1), which is then counted twice: remove the table to get full transfer"
        )
    stated = [key for key in KINETIC_KEYS if getattr(config.physics, key) != getattr(Config().physics, key)]
    if stated and not medium.is_kinetic:
        log.warning("physics.%s has no effect without full transfer and physics.velocities=kinetic", stated[0])
    return Setup(
        medium,
        sunlight_of(config),
        device,
        storm=chosen.mode == "storm",
        max_degree=chosen.max_degree,
        include_flagged=chosen.include_flagged,
        held_sigmas=_held_sigmas(config, medium),
        fit_instrument=config.instrument.fit,
        point_spreads={camera: read_psf(path) for camera, path in config.instrument.psf_files.items() if path},
        detectors=Stated(config.instrument.roll, config.instrument.rows_deg),
        paper=Paper(product_grid(config), chosen.paper_lambda) if chosen.method == "paper" else None,
        fit_inner=config.fits_inner,
        config=config,
        may_fall_back=chosen.device == "auto",
    )


def retrieve_frames(
    files: Sequence[BinnedFile],
    config: Config | None = None,
    start: Any = None,
    end: Any = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    return dated_by_data(invert_frames(files, load_setup(config or Config()), *as_limits(start, end)))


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
    setup = replace(load_setup(config), backend=backend)
    given, (g_factor, flags) = g_factor is not None, choose_g(g_factor, setup.sunlight)
    data = prepare(geom, radiance, variance, g_factor, times, cameras, setup.storm)
    data = data.with_detectors() if setup.fit_instrument else data
    return replace(setup.on_device(lambda own: invert_rays(data, own, flags)), g_was_given=given)
