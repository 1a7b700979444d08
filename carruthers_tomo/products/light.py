"""The part of a product from which its gas's light is worked out: the motion, and the Sun."""

from __future__ import annotations

import tomllib
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..config import Config
from ..converters.utc import milliseconds
from ..physics import Medium
from ..physics.constants import NOMINAL_G_FACTOR
from ..physics.motion import as_departure
from ..retrieval import DensityEstimate
from ..retrieval.configured import medium_of
from ..retrieval.results.light import Illumination
from ..retrieval.terms.motion import motion_sigmas
from .stored import ProductFile


def light_variables(known: Illumination) -> dict[str, tuple[Any, Any]]:
    """Return the variables of the group `light`."""
    variables: dict[str, tuple[Any, Any]] = {
        "sun_time": ("sun_time", milliseconds(known.times)),
        "g_factor": ("sun_time", known.g_factor),
    }
    if known.medium.is_kinetic:
        variables["fitted_exobase_temperature"] = (), known.medium.exobase_kelvin
        variables["fitted_satellite_radius"] = (), known.medium.satellite_radius_re
        variables["thermosphere_factor"] = (), known.thermosphere
    if known.medium.departure:
        variables["motion_departure"] = ("moment", "knot"), np.array(known.medium.departure)
    if known.motion_factor is not None:
        variables["motion_factor"] = ("motion", "inner_mode"), known.motion_factor.float().numpy()
    return variables


def _stated(file: ProductFile) -> tuple[Config, Medium]:
    """Return a product's configuration, and the medium that it then stood for."""
    config = Config.model_validate(tomllib.loads(file.attributes["configuration"]))
    stored = {"velocities": file.velocities} | ({} if file.transfer == "thin" else {"transfer": file.transfer})
    return config, medium_of(config.model_copy(update={"physics": config.physics.model_copy(update=stored)}))


def read_light(file: ProductFile, estimate: DensityEstimate) -> Illumination:
    """Return the light that goes with a product's estimate."""
    config, medium = _stated(file)
    if file.format_version == 1:
        return _of_format_1(file, estimate, config, medium)
    group = file.load("light")
    known = Illumination(medium, group["sun_time"].values.astype("M8[ms]"), group["g_factor"].values)
    if not medium.is_kinetic:
        return known
    medium = replace(
        medium,
        exobase_temperature=float(group["fitted_exobase_temperature"]),
        satellite_radius_re=float(group["fitted_satellite_radius"]),
        departure=as_departure(group["motion_departure"].values) if "motion_departure" in group else (),
    )
    factor = torch.from_numpy(group["motion_factor"].values).double() if estimate.inner else None
    return replace(known, medium=medium, thermosphere=float(group["thermosphere_factor"]), motion_factor=factor)


def _of_format_1(file: ProductFile, estimate: DensityEstimate, config: Config, medium: Medium) -> Illumination:
    """Return what that format holds. It lacks how the motion's error goes with the density's, so sigma is wider."""
    times, g_factor = file.summary["time"].values[:1], np.array([config.physics.g_factor or NOMINAL_G_FACTOR])
    if "frames" in file.groups:
        frames = file.load("frames").dropna("frame", subset=["g_factor"]).sortby("frame_time")
        times, g_factor = frames["frame_time"].values, frames["g_factor"].values
    known = Illumination(medium, times.astype("M8[ms]"), g_factor)
    if not estimate.inner:
        return known
    inner, root = file.load("inner"), file.summary.isel(time=0)
    kelvin, radius = float(root["exobase_temperature"]), float(inner["fitted_satellite_radius"])
    of_kelvin = float(root["exobase_temperature_uncertainty"]) / kelvin
    of_radius = float(inner["fitted_satellite_radius_uncertainty"]) / radius
    sigmas = torch.tensor(motion_sigmas(of_kelvin, of_radius, config.physics.hot_share_uncertainty)[:-1])
    factor = torch.nn.functional.pad(sigmas.double().diag(), (estimate.inner.factor.shape[1], 0))
    medium = replace(medium, exobase_temperature=kelvin, satellite_radius_re=radius)
    return replace(known, medium=medium, motion_factor=factor)
