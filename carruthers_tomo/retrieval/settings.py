"""What a retrieval needs besides its measurements: a configuration, with its files read and its device chosen."""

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
from ..projector.devices import first_line, is_device_fault, or_on_cpu
from ..system.cache import Cache, content_key
from .density.basis import Basis
from .forward import ForwardModel
from .forward.gas import GasModel
from .terms.base import InstrumentTerm
from .terms.survey import Stated

T = TypeVar("T")


@dataclass(frozen=True)
class Sunlight:
    """One source of g, or neither for the nominal value."""

    g_factor: float | None = None
    by_time: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # from UTC, and the Sun's distance in AU

    @property
    def is_nominal(self) -> bool:
        return self.g_factor is None and self.by_time is None

    def g_factors(self, infos: Sequence[FrameInfo]) -> np.ndarray:
        """Return g in 1/s for each frame."""
        if self.by_time is None or not infos:
            return np.full(len(infos), self.g_factor or NOMINAL_G_FACTOR)
        return self.by_time(np.array([i.time for i in infos]), np.array([i.sun_distance_au for i in infos]))


@dataclass(frozen=True)
class Settings:
    """The fields after `config` are what its keys stand for."""

    config: Config
    medium: Medium
    sunlight: Sunlight
    point_spreads: Mapping[str, PointSpread]  # by camera
    parameter_sigmas: Mapping[str, Sequence[float]]  # of the model parameters, by the name of their term
    device: torch.device
    backend: str = "auto"
    cache: Cache = field(default_factory=Cache)

    @property
    def detectors(self) -> Stated:
        """What the user says of how the detectors lie."""
        return Stated(self.config.instrument.roll, self.config.instrument.rows_deg)

    @property
    def digest(self) -> str:
        """Identifies all that bears on the fit of given views."""
        physics = self.medium, self.parameter_sigmas, self.config.retrieval.max_degree, self.config.fits_inner
        return content_key(physics, self.point_spreads, self.detectors, self.device.type, self.backend)

    def model(self, basis: Basis, instrument: Sequence[InstrumentTerm], rough: bool = False) -> ForwardModel:
        """Return the forward model in a basis. A `rough` one has a quicker transfer."""
        return ForwardModel(GasModel(basis, self.medium, self.device, self.backend, rough), instrument)

    def on_device(self, work: Callable[[Settings], T]) -> T:
        """Do the work with these settings. If their card fails, start again on the CPU, or else say how to."""
        may_fall_back = self.config.retrieval.device == "auto"
        try:
            return or_on_cpu(lambda device: work(replace(self, device=device)), self.device, may_fall_back)
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError) or not is_device_fault(error):
                raise
            raise TomoError(f"{self.device} failed ({first_line(error)}): set retrieval.device=cpu") from None
