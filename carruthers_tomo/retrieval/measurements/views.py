"""Measurements as the solver takes them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...observations.detector import Detector, pixel_rad
from ...observations.masks import is_limb, is_modelled
from ...observations.polar import closest_points, sky_axes
from ...physics.constants import OUTER_RE
from ...system.cache import content_key
from .frames import Stack

PIECE_RAYS = 2500
_PER_RAY = ("index", "starts", "rays", "radiance", "variance", "g_factor", "polar")
_NO_TIME = np.datetime64("NaT", "ms")


@dataclass(frozen=True, eq=False)
class View:
    """The usable rays of one camera at one time, sorted by impact parameter."""

    camera: int
    index: np.ndarray  # of each ray in the image that it came from
    starts: np.ndarray
    rays: np.ndarray
    radiance: np.ndarray
    variance: np.ndarray
    g_factor: np.ndarray
    polar: np.ndarray  # (n, 2): ln(impact), and the angle about Earth in turns
    shape: tuple[int, ...]  # of that image
    image: int = 0  # that image's place among those that were given, of which some may have no usable ray
    number: int = 0  # its place among the views
    time: np.datetime64 = _NO_TIME
    detector: Detector | None = None  # for an imager whose faults are fitted
    lag_days: np.ndarray | float = 0.0  # of each ray after `time`, where they are of several frames
    limb: View | None = None  # the same image's rays from 1.15 to 3 Re
    stack: Stack | None = None  # if the image is a mean of frames

    @classmethod
    def select(cls, camera: int, starts: np.ndarray, rays: np.ndarray, *values: np.ndarray, limb: bool = False) -> View:
        """Make a view from an image's rays and its radiance, variance and g, all broadcastable to the radiance's shape.

        It takes the rays of the outer gas, or else those of the `limb`.
        """
        shape, wanted = values[0].shape, is_limb if limb else is_modelled
        starts, rays = (np.array(np.broadcast_to(part, (*shape, 3)), float).reshape(-1, 3) for part in (starts, rays))
        radiance, variance, g_factor = (np.broadcast_to(part, shape).ravel() for part in values)
        index = np.flatnonzero(np.isfinite([radiance, variance, g_factor]).all(0) & wanted(starts, rays))
        closest = closest_points(starts[index], rays[index])
        up, across = ((closest * axis).sum(1) for axis in sky_axes(starts[index]))
        impact = np.maximum(np.linalg.norm(closest, axis=1), 1)
        # Rays are sampled by their places, so the machine's rounding must not order those of one ring.
        order = np.argsort(impact.round(9), kind="stable")
        polar = np.stack([np.log(impact), np.arctan2(across, up) / (2 * np.pi) % 1], 1)[order]
        index = index[order]
        chosen = starts[index], rays[index], radiance[index], variance[index], g_factor[index]
        return cls(camera, index, *chosen, polar, shape)

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def digest(self) -> str:
        """Identifies what was measured, whichever window holds it."""
        return content_key(self.camera, self.time, self.detector, [getattr(self, name) for name in _PER_RAY])

    @property
    def is_shared(self) -> bool:
        """Whether other windows are likely to hold the same view."""
        return self.stack is not None and self.stack.is_shared

    def thinned(self, most: int) -> View:
        """Return at most so many of the rays."""
        return self if len(self) <= most else self.of(self.spread_places(most))

    def spread_places(self, most: int) -> np.ndarray:
        """Return the places of at most so many rays, spread over the image and the same on every run."""
        return np.sort(np.random.default_rng(len(self)).choice(len(self), min(most, len(self)), replace=False))

    def of(self, rays: np.ndarray | slice) -> View:
        """Return the view of some of its rays."""
        arrays: dict[str, Any] = {name: getattr(self, name)[rays] for name in _PER_RAY}
        if isinstance(self.lag_days, np.ndarray):
            arrays["lag_days"] = self.lag_days[rays]
        return replace(self, **arrays)

    @cached_property
    def pieces(self) -> list[tuple[slice, View]]:
        """Runs of its rays, few enough to be worked on at once."""
        count = -(-len(self) // PIECE_RAYS)
        parts = (slice(k * len(self) // count, (k + 1) * len(self) // count) for k in range(count))
        return [(part, self.of(part)) for part in parts]

    @cached_property
    def sky_re(self) -> np.ndarray:
        """(n, 2): each ray's place in the sky plane, by east and north."""
        angle = 2 * np.pi * self.polar[:, 1]
        return np.exp(self.polar[:, :1]) * np.stack([np.sin(angle), np.cos(angle)], 1)

    @cached_property
    def distance_re(self) -> float:
        return float(np.linalg.norm(self.starts.mean(0)))

    @property
    def is_distant(self) -> bool:
        """Whether its rays start outside the gas, within a few degrees of each other."""
        return self.distance_re > OUTER_RE and float(np.ptp(self.starts, axis=0).max()) < 0.1 * self.distance_re

    @cached_property
    def fit_variance(self) -> np.ndarray:
        """The stated variance, with the error of taking an imager's pixel for a point.

        That is about (its width / impact)^2 of the light. It matters beside the core, where the light is steep. The fit
        would take it for gas and leave no residual, so the error model cannot find it.
        """
        if self.detector is None or not len(self):
            return self.variance
        share = (self.detector.coarseness * self.pixel_re) ** 2 * np.exp(-2 * self.polar[:, 0])
        return self.variance + (share * self.radiance) ** 2

    @property
    def pixel_re(self) -> float:
        """The width of an imager's pixel at Earth."""
        assert self.detector is not None
        return self.distance_re * pixel_rad(self.detector.camera)
