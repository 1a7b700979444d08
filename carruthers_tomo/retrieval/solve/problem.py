"""What is to be solved: the views, the terms that explain them, and the settings of the forward model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ...observations.psf import PointSpread
from ...physics import Medium
from ..density.basis import Basis
from ..forward import ForwardModel
from ..forward.gas import GasModel
from ..inputs.views import View
from ..terms.base import HeldSigmas, InstrumentTerm
from ..terms.instrument import instrument_terms
from ..terms.survey import Stated


@dataclass(frozen=True)
class Settings:
    """All that the solver is told besides the views."""

    medium: Medium
    max_degree: int
    point_spreads: Mapping[str, PointSpread]  # by camera
    detectors: Stated
    held_sigmas: HeldSigmas
    device: torch.device
    backend: str


@dataclass(frozen=True)
class Problem:
    """Views with the terms that are to explain them."""

    views: list[View]
    instrument: Sequence[InstrumentTerm]
    settings: Settings

    @classmethod
    def of(cls, views: list[View], settings: Settings, span: np.ndarray | None = None) -> Problem:
        """Choose the terms for these views.

        `span` is the first and last time for the terms, if not those of the views.
        """
        return cls(views, instrument_terms(views, settings.point_spreads, span, settings.detectors), settings)

    def model(self, basis: Basis, rough: bool = False) -> ForwardModel:
        """Return the forward model in a basis. A `rough` one has a quicker transfer."""
        own = self.settings
        gas = GasModel(basis, own.medium, own.device, own.backend, rough)
        return ForwardModel(gas, self.instrument, 1 + max(view.camera for view in self.views))
