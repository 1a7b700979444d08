"""Checks a caller's rays and radiances at the door, and splits them into views."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...converters.arrays import PER_SECOND, RAYLEIGH, as_floats
from ...converters.labels import aligned
from ...converters.times import as_times
from ...observations.detector import Detector
from ...projector import ViewGeom, ViewGeomCollection
from .collection import Measurements
from .views import View

MAX_VIEWS = 2000
_ASSUMED_NOISE = 0.03  # of the radiance, where no variance is given


def from_rays(
    geom: ViewGeom,
    radiance: Any,
    variance: Any,
    g_factor: Any,
    times: Any = None,
    cameras: Any = None,
    imagers: bool = False,
    detectors: Sequence[Detector] = (),
    limbs: Sequence[View | None] = (),
) -> Measurements:
    """Return the measurements that the arguments of `retrieve_rays` describe.

    A simulation may also know each view's detector and limb.
    """
    geoms = list(geom) if isinstance(geom, ViewGeomCollection) else [geom]
    shape = (len(geoms), *geoms[0].shape)
    variance, g_factor = aligned(variance, radiance), aligned(g_factor, radiance)
    radiance = as_floats("radiance", radiance, RAYLEIGH)
    if radiance.shape != tuple(geom.shape):
        raise ValueError(f"radiance has shape {radiance.shape}, but the geometry has shape {tuple(geom.shape)}")
    if len(geoms) > MAX_VIEWS:
        raise ValueError(f"{len(geoms)} views are more than the limit of {MAX_VIEWS}: stack them in time")
    if variance is None:
        variance = (_ASSUMED_NOISE * np.maximum(abs(radiance), np.nanmedian(abs(radiance)) / 10)) ** 2
    variance = np.broadcast_to(as_floats("variance", variance, f"{RAYLEIGH}2"), geom.shape).reshape(shape)
    g_factor = np.broadcast_to(as_floats("g_factor", g_factor, PER_SECOND), geom.shape).reshape(shape)
    if (variance < 0).any() or (g_factor <= 0).any() or np.isnan(g_factor).all():
        raise ValueError("variance must not be negative, and g_factor must be positive")
    names = np.array(["camera"] * len(geoms) if cameras is None else cameras, str, ndmin=1)
    stamps = np.atleast_1d(as_times("times", [None] * len(geoms) if times is None else times))
    if not len(names) == len(stamps) == len(geoms):
        raise ValueError(f"times and cameras need one entry for each of the {len(geoms)} views")

    radiance = np.where(geom.mask.numpy(), radiance, np.nan).reshape(shape)
    images = [
        replace(
            View.select(0, each.ray_starts.numpy(), each.rays.numpy(), radiance[k], variance[k], g_factor[k]),
            time=stamps[k],
            detector=detectors[k] if detectors else None,
            limb=limbs[k] if limbs else None,
        )
        for k, each in enumerate(geoms)
    ]
    return Measurements.of(images, names.tolist(), tuple(geom.shape), imagers)
