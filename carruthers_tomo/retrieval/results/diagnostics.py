"""What stands behind a fitted density: the instrument, the solver's rounds, and the analysis of its error."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..calm import CalmFit, Posterior, Round, causes
from ..terms.base import Cause
from ..terms.flat import Flat
from .correction import Correction, transfer_correction
from .estimate import DensityEstimate
from .kernel import AveragingKernel
from .reporting import Quantity, quantities


@dataclass(frozen=True)
class Calibration:
    """measured = gain * true + background. The first camera's gain is 1 by definition."""

    gain: float = 1.0
    gain_uncertainty: float = 0.0
    background_r: float = 0.0
    background_uncertainty_r: float = 0.0
    variance_inflation: float = 1.0


@dataclass(frozen=True)
class Diagnostics:
    """The paper's method has only the first two."""

    calibration: dict[str, Calibration]
    degrees_of_freedom: float
    instrument: list[Quantity] = field(default_factory=list)
    roll: str = "none"
    history: tuple[Round, ...] = ()
    lasting_residual: float = np.nan
    kernel: AveragingKernel | None = None
    prior_sigma: Callable[[Tensor, Tensor], Tensor] | None = None  # by radius and direction
    # -d(coefficients) / d ln g. It exceeds the coefficients, as denser gas also loses more light. None means equal.
    by_scale: Tensor | None = None
    # Parts of the estimate's covariance, as factors. What they leave is the noise's.
    causes: dict[Cause, Tensor] = field(default_factory=dict)
    correction: Correction | None = None  # what the transfer does to the fitted gas's light
    large_faults: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, calm: CalmFit, posterior: Posterior, estimate: DensityEstimate, cameras: list[str]) -> Diagnostics:
        """Return those of a calm fit, whose `posterior` and `estimate` the limb may have narrowed."""
        model, last = calm.model, calm.end.problem
        instrument = quantities(model.layout, posterior, calm.views, cameras)
        named = {
            (each.camera, each.name): (float(each.value), float(each.sigma)) for each in instrument if not each.axes
        }
        of_scale = posterior.scale_sigma * posterior.by_scale[model.density]
        held = (torch.column_stack([each.parameter_error, of_scale]) for each in (calm.posterior, posterior))
        kernel = AveragingKernel(model.gas.density.prior.precision_parts(last.widths), *held)
        return cls(
            calibration={
                name: Calibration(*named[name, "gain"], *named[name, "background"], last.weights.inflation[k])
                for k, name in enumerate(cameras)
            },
            degrees_of_freedom=float(kernel.degrees_of_freedom(estimate).sum()),
            instrument=instrument,
            roll=next((term.mounting.roll for term in model.instrument if isinstance(term, Flat)), "none"),
            history=calm.end.history,
            lasting_residual=calm.weights.lasting_residual,
            kernel=kernel,
            prior_sigma=partial(model.gas.density.prior.anisotropy, last.widths),
            by_scale=posterior.by_scale[model.density],
            causes=causes(calm, posterior),
            correction=transfer_correction(calm.scene, calm.views, estimate),
            large_faults=[
                f"{cameras[term.camera or 0]}'s {term.label}"
                for term in model.instrument
                if term.prior.large(last.widths) or term.view_prior.large(last.widths)
            ],
        )
