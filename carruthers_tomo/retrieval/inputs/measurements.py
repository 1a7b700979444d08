"""Checks rays and radiances at the door, and splits them into views."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...config.schema import MAX_STORM_DAYS
from ...converters.arrays import PER_SECOND, RAYLEIGH, as_floats
from ...converters.times import as_times
from ...converters.utc import DAY
from ...errors import ConfigError, InputError
from ...observations.detector import CAMERAS, Detector
from ...projector import ViewGeom, ViewGeomCollection
from .views import View

MAX_VIEWS = 2000
_ASSUMED_NOISE = 0.03  # of the radiance, where no variance is given
_FEWEST_RAYS = 100


@dataclass(frozen=True)
class Measurements:
    """The views of one retrieval, and where they lie in the geometry that was given."""

    views: list[View]  # those with usable rays
    members: list[int]  # their places in the geometry
    count: int  # of the geometry's views
    shape: tuple[int, ...]  # the geometry's
    cameras: list[str]
    span: tuple[np.datetime64, np.datetime64]  # the first and last time; NaT if one is not known
    limbs: Sequence[View] = ()  # the rays from 1.15 to 3 Re, each with the number of the view that it is part of

    def with_limbs(self, limbs: Sequence[View | None]) -> Measurements:
        """Return them with the limb of each of the geometry's views that has one.

        They take on their views' detectors.
        """
        pairs = ((view, limbs[member]) for view, member in zip(self.views, self.members, strict=True))
        found = [
            replace(limb, camera=view.camera, number=view.number, time=view.time, detector=view.detector)
            for view, limb in pairs
            if limb
        ]
        return replace(self, limbs=found)

    def with_detectors(self, known: Sequence[Detector | None] | None = None) -> Measurements:
        """Return them with a detector in each view of the mission's cameras.

        `known` has an entry for each of the geometry's.

        A camera that lacks one anywhere gets the nominal attitude throughout, so that its flat field has one meaning.
        """
        views = list(self.views)
        for camera, name in enumerate(self.cameras):
            own = {v.number: known[self.members[v.number]] if known else None for v in views if v.camera == camera}
            if name in CAMERAS and all(views[k].is_distant for k in own):
                nominal = Detector.nominal(name)
                for k, detector in own.items():
                    if detector and not all(own.values()):
                        detector = replace(
                            detector, axes=nominal.axes, earth_rad=nominal.earth_rad, roll_rad=nominal.roll_rad
                        )
                    views[k] = replace(views[k], detector=detector or nominal)
        return replace(self, views=views)


def prepare(
    geom: ViewGeom, radiance: Any, variance: Any, g_factor: Any, times: Any, cameras: Any, storm: bool
) -> Measurements:
    """Check the arguments of `retrieve_rays`, and split them into views."""
    geoms = list(geom) if isinstance(geom, ViewGeomCollection) else [geom]
    shape = (len(geoms), *geoms[0].shape)
    radiance = as_floats("radiance", radiance, RAYLEIGH)
    if radiance.shape != tuple(geom.shape):
        raise ValueError(f"radiance has shape {radiance.shape}, but the geometry has shape {tuple(geom.shape)}")
    if len(geoms) > MAX_VIEWS:
        raise ValueError(f"{len(geoms)} views are more than the limit of {MAX_VIEWS}: stack them in time")
    if variance is None:
        variance = (_ASSUMED_NOISE * np.maximum(abs(radiance), np.nanmedian(abs(radiance)) / 10)) ** 2
    given = as_floats("variance", variance, f"{RAYLEIGH}2"), as_floats("g_factor", g_factor, PER_SECOND)
    variance, g_factor = (np.broadcast_to(each, geom.shape).reshape(shape) for each in given)
    if (variance < 0).any() or (g_factor <= 0).any() or np.isnan(g_factor).all():
        raise ValueError("variance must not be negative, and g_factor must be positive")
    names = np.array(["camera"] * len(geoms) if cameras is None else cameras, str, ndmin=1)
    stamps = np.atleast_1d(as_times("times", [None] * len(geoms) if times is None else times))
    if not len(names) == len(stamps) == len(geoms):
        raise ValueError(f"times and cameras need one entry for each of the {len(geoms)} views")

    images = np.where(geom.mask.numpy(), radiance, np.nan).reshape(shape)
    selected = {
        k: view
        for k, g in enumerate(geoms)
        if len(view := View.select(0, g.ray_starts.numpy(), g.rays.numpy(), images[k], variance[k], g_factor[k]))
    }
    if sum(map(len, selected.values())) < _FEWEST_RAYS:
        raise InputError(f"fewer than {_FEWEST_RAYS} usable rays: the rest are masked, or cross the core or its shadow")
    first, last = stamps.min(), stamps.max()
    if storm and not last - first <= MAX_STORM_DAYS * DAY:
        raise ConfigError(f"storm mode needs the time of every view, and takes at most {MAX_STORM_DAYS} days")
    known = sorted(set(names[list(selected)].tolist()))
    views = [
        replace(view, camera=known.index(names[k]), number=number, time=stamps[k])
        for number, (k, view) in enumerate(selected.items())
    ]
    return Measurements(views, list(selected), len(geoms), tuple(geom.shape), known, (first, last))
