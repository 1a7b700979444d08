"""What a retrieval needs besides its measurements, as values."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
import torch

from ..config import Config
from ..errors import TomoError
from ..observations import FrameInfo
from ..observations.psf import PointSpread
from ..physics import Medium
from ..physics.constants import NOMINAL_G_FACTOR
from ..projector import SphericalGrid
from ..projector.devices import first_line, is_device_fault, or_on_cpu
from ..system.cache import Cache
from .solve import Settings
from .terms.base import HeldSigmas
from .terms.survey import Stated

T = TypeVar("T")


@dataclass(frozen=True)
class Sunlight:
    """One source of g, or neither for the nominal value."""

    g_factor: float | None = None
    by_time: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # from UTC, and the Sun's distance in AU

    def g_factors(self, infos: Sequence[FrameInfo]) -> np.ndarray:
        """Return g in 1/s for each frame."""
        if self.by_time is None or not infos:
            return np.full(len(infos), self.g_factor or NOMINAL_G_FACTOR)
        return self.by_time(np.array([i.time for i in infos]), np.array([i.sun_distance_au for i in infos]))


@dataclass(frozen=True)
class Paper:
    """The settings of the paper's Eq. 10."""

    grid: SphericalGrid
    weight: float


@dataclass(frozen=True)
class Setup:
    """A configuration with its files read and its device chosen."""

    medium: Medium
    sunlight: Sunlight
    device: torch.device
    storm: bool
    max_degree: int
    include_flagged: bool
    held_sigmas: HeldSigmas
    fit_instrument: bool
    point_spreads: Mapping[str, PointSpread]  # by camera
    detectors: Stated
    paper: Paper | None = None  # in place of the Bayesian method
    fit_inner: bool = False
    backend: str = "auto"
    cache: Cache = field(default_factory=Cache)
    config: Config | None = None  # that it was made from, for the record only
    may_fall_back: bool = False  # to the CPU, if the device fails

    @property
    def settings(self) -> Settings:
        """What the solver needs of it."""
        return Settings(
            self.medium,
            self.max_degree,
            self.point_spreads,
            self.detectors,
            self.held_sigmas,
            self.device,
            self.backend,
        )

    def on_device(self, work: Callable[[Setup], T]) -> T:
        """Do the work with this setup. If its card fails, start again on the CPU, or else say how to."""
        try:
            return or_on_cpu(lambda device: work(replace(self, device=device)), self.device, self.may_fall_back)
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or not is_device_fault(error):
                raise
            raise TomoError(f"{self.device} failed ({first_line(error)}): set retrieval.device=cpu") from None
