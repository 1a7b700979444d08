"""What a retrieval returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...config import Config
from ...converters.arrays import RE, as_floats
from ...observations import FrameInfo
from ...physics import Medium
from ...physics.constants import INNER_RE
from ..hourly import BASIS, Course
from ..solve import Round
from ..terms.base import Cause
from .correction import Correction
from .estimate import DensityEstimate
from .inner import Exobase, LimbFit
from .kernel import AveragingKernel
from .prediction import Predictor
from .quality import Misfit, QualityFlag
from .reporting import Quantity
from .storms import Storm


@dataclass(frozen=True)
class Calibration:
    """measured = gain * true + background. The first camera's gain is 1 by definition."""

    gain: float = 1.0
    gain_uncertainty: float = 0.0
    background_r: float = 0.0
    background_uncertainty_r: float = 0.0
    variance_inflation: float = 1.0


@dataclass(frozen=True)
class FrameFit:
    """One frame beside the published density."""

    info: FrameInfo
    left_out: str  # why; "" for a frame that was used
    g_factor: float = np.nan
    residual_mean: float = np.nan  # fractions of the fitted radiance
    residual_rms: float = np.nan
    chi2: float = np.nan  # for a used frame, after its own gain and wander
    instrument: list[Quantity] = field(default_factory=list, compare=False)  # those


@dataclass(frozen=True)
class Retrieval:
    """`estimate` is the density at each of `times`; the rest says how far to trust it."""

    estimate: DensityEstimate
    times: np.ndarray
    quality: QualityFlag
    misfit: Misfit
    calibration: dict[str, Calibration]
    # Rayleighs, in the geometry's shape; NaN where a ray was not usable. A storm's stack has the calm gas's.
    fitted: np.ndarray
    rejected_views: np.ndarray
    rejected_rays: int
    used_rays: int
    degrees_of_freedom: float
    coverage_deg: float
    rounds: int
    last_step_sigmas: float
    # For `retrieval.method=paper` these two are None.
    prior_sigma: Callable[[Tensor, Tensor], Tensor] | None = None  # by radius and direction
    predict: Predictor | None = None
    # These are filled in when the input was frames.
    span: tuple[np.datetime64, np.datetime64] | None = None
    frames: list[FrameFit] = field(default_factory=list)
    examples: dict[str, tuple[np.datetime64, np.ndarray, np.ndarray]] = field(default_factory=dict)
    medium: Medium | None = None  # the physics that was used
    # -d(coefficients) / d ln g. It exceeds the coefficients, as denser gas also loses more light. None means equal.
    by_scale: Tensor | None = None
    instrument: list[Quantity] = field(default_factory=list)  # what was fitted beside the density
    lasting_residual: float = np.nan  # that views share, in the worse camera, as a fraction of the radiance
    time_coverage: float = np.nan  # when the input was frames
    # Parts of `estimate.factor`'s covariance, as factors. What they leave is the noise's.
    causes: dict[Cause, Tensor] = field(default_factory=dict)
    config: Config | None = None  # that it was made with
    parents: list[dict[str, Any]] = field(default_factory=list)  # the L1C files of its frames
    g_was_given: bool = False  # with the rays, in place of the configuration's
    correction: Correction | None = None  # what the transfer does to the fitted gas's light
    device: str = "cpu"  # that it was made on
    roll: str = "none"  # what the detectors were taken to turn with: header, sun or raster
    history: tuple[Round, ...] = ()  # of the solver
    kept_jacobian: bool = False  # from an anchor, and not computed in every round
    fallback: str = ""  # why the first way of getting the Jacobian was given up, if it was
    kernel: AveragingKernel | None = None
    course: Course | None = None  # of the change in time. None for the paper's method, and for rays without times
    storms: list[Storm] = field(default_factory=list)
    sun_was_known: bool = False  # g varied with the Sun, so a change of the light is one of the gas
    exobase: Exobase | None = None  # where the limb was fitted
    limb: LimbFit | None = None
    limb_dropped: str = ""  # why its rays were dropped, if they were

    @property
    def hours(self) -> np.ndarray:
        """The times of `hourly`."""
        return self.course.times if self.course else np.empty(0, "M8[ms]")

    @property
    def hourly(self) -> DensityEstimate | None:
        """The density at each of `hours`."""
        return self.estimate.changing(BASIS, self.course.mean, self.course.factor) if self.course else None

    def scale_response(self, radius_re: np.ndarray) -> np.ndarray:
        """Return the fraction by which the mean density on each sphere falls, for each fraction by which g rises."""
        basis, mean = self.estimate.basis, self.estimate.mean
        both = torch.stack([mean if self.by_scale is None else self.by_scale, mean], 1)
        radius = torch.from_numpy(as_floats("radius_re", radius_re, RE))
        moved, density = basis.on_shells(radius, both)[:, 0].T
        response = torch.where(density > 0, moved / density, 1)
        if self.estimate.inner and self.limb and (below := radius < INNER_RE).any():
            response[below] = self.estimate.inner.mean_response(radius[below], self.limb.by_scale)
        return response.abs().numpy()
