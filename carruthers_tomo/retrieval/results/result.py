"""What a retrieval returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ...config import Config
from ...converters.arrays import RE, as_floats
from ...physics import Medium
from ...physics.constants import INNER_RE
from ..calm import Round
from ..hourly import BASIS, HourlyFit
from ..measurements import Measurements
from ..measurements.collection import Span
from ..settings import Settings
from .diagnostics import Calibration, Diagnostics
from .estimate import DensityEstimate
from .frames import FrameFit
from .inner import Exobase, LimbSummary
from .light import Illumination
from .quality import Misfit, QualityFlag
from .reporting import Quantity
from .residuals import Residuals
from .storms import Storm


@dataclass(frozen=True)
class Retrieval:
    """A density, and how far to trust it.

    Args:
        estimate: the calm gas, or in storm mode the gas at each hour.
        times: those of the estimate.
        quality: the flags that are raised.
        poor_fit: the causes of that flag.
        span: the start and end of the window, if the input was frames.
        frames: each frame's residuals and own faults, or why it was left out.
        time_coverage: the share of the window that is near a frame.
        storms: the disturbed times.
        exobase: its density, temperature and escape flux, where the limb was fitted.
        limb: the rays, residual and rounds of that fit.
        limb_dropped: why the limb's rays were dropped, if they were.
    """

    estimate: DensityEstimate
    times: np.ndarray
    quality: QualityFlag
    poor_fit: list[str]
    span: Span | None
    frames: list[FrameFit]
    time_coverage: float
    storms: list[Storm]
    exobase: Exobase | None
    limb: LimbSummary | None
    limb_dropped: str
    measurements: Measurements
    settings: Settings
    residuals: Residuals
    diagnostics: Diagnostics
    illumination: Illumination
    change: HourlyFit | None  # None for the paper's method, and for rays without times

    @property
    def hours(self) -> np.ndarray:
        """The times of `hourly`."""
        return self.change.times if self.change else np.empty(0, "M8[ms]")

    @property
    def hourly(self) -> DensityEstimate | None:
        """The density at each of `hours`."""
        return self.estimate.changing(BASIS, self.change.mean, self.change.factor) if self.change else None

    @property
    def misfit(self) -> Misfit:
        """Its chi2, and the shares that are unexplained and rejected."""
        return self.residuals.misfit

    @property
    def fitted(self) -> np.ndarray:
        """Rayleighs in the geometry's shape; NaN where a ray was not usable."""
        return self.residuals.fitted

    @property
    def rejected_views(self) -> np.ndarray:
        """Which of the geometry's views were left out."""
        return self.residuals.rejected_views

    @property
    def rejected_rays(self) -> int:
        """The outliers in the other views."""
        return self.residuals.rejected_rays

    @property
    def used_rays(self) -> int:
        """The rays that counted."""
        return self.residuals.used_rays

    @property
    def coverage_deg(self) -> float:
        """The angle through which the view turned."""
        return self.residuals.coverage_deg

    @property
    def examples(self) -> dict[str, tuple[np.datetime64, np.ndarray, np.ndarray]]:
        """One stack of each camera: its time, and its observed and fitted image."""
        return self.residuals.examples

    @property
    def calibration(self) -> dict[str, Calibration]:
        """Each camera's gain and background."""
        return self.diagnostics.calibration

    @property
    def instrument(self) -> list[Quantity]:
        """All that was fitted beside the density."""
        return self.diagnostics.instrument

    @property
    def large_faults(self) -> list[str]:
        """The camera and the term of each fault that came out large."""
        return self.diagnostics.large_faults

    @property
    def roll(self) -> str:
        """What the detectors were taken to turn with."""
        return self.diagnostics.roll

    @property
    def degrees_of_freedom(self) -> float:
        """How many coefficients the data fix."""
        return self.diagnostics.degrees_of_freedom

    @property
    def lasting_residual(self) -> float:
        """The share of the radiance by which views misfit alike."""
        return self.diagnostics.lasting_residual

    @property
    def history(self) -> tuple[Round, ...]:
        """Each round of the calm fit."""
        return self.diagnostics.history

    @property
    def rounds(self) -> int:
        """Their number."""
        return len(self.history) or 1

    @property
    def last_step_sigmas(self) -> float:
        """How far the last moved the density."""
        return self.history[-1].step_sigmas if self.history else 0.0

    @property
    def config(self) -> Config:
        """The configuration that it was made with."""
        return self.settings.config

    @property
    def medium(self) -> Medium:
        """The physics that was used."""
        return self.settings.medium

    @property
    def device(self) -> str:
        """The processor that was used."""
        return str(self.settings.device)

    @property
    def parents(self) -> list[dict[str, Any]]:
        """The L1C files of its frames."""
        return [file.parent for file in dict.fromkeys(frame.file for frame in self.measurements.frames)]

    @property
    def sun_was_known(self) -> bool:
        """Whether g varied with the Sun, so that a change of the light is one of the gas."""
        return self.measurements.follows_sun

    def scale_response(self, radius_re: np.ndarray) -> np.ndarray:
        """Return the fraction by which the mean density on each sphere falls, for each fraction by which g rises."""
        mean, by_scale = self.estimate.mean, self.diagnostics.by_scale
        both = torch.stack([mean if by_scale is None else by_scale, mean], 1)
        radius = torch.from_numpy(as_floats("radius_re", radius_re, RE))
        moved, density = self.estimate.basis.on_shells(radius, both)[:, 0].T
        response = torch.where(density > 0, moved / density, 1)
        if self.estimate.inner and self.limb and (below := radius < INNER_RE).any():
            response[below] = self.estimate.inner.mean_response(radius[below], self.limb.by_scale)
        return response.abs().numpy()
