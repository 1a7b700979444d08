"""A fit's answer, with the errors of what it held added to its covariance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..terms.base import Cause, HeldSigmas
from .causes import covariance_by_cause, square_root
from .evidence import fault_exceeds_prior
from .jacobian import Jacobian, Prediction
from .loop import TOLERANCE_SIGMAS, run
from .noise import Weights, weigh
from .normal import Posterior
from .records import Iterate

MAX_ROUNDS = 12
_AIM_SIGMAS = 2 / 3 * TOLERANCE_SIGMAS  # so that two fits from different starts agree within the tolerance


@dataclass(frozen=True)
class Solution:
    """The end of a fit, with its whole covariance."""

    end: Iterate
    predicted: Prediction  # on every ray
    weights: Weights  # that those residuals call for
    posterior: Posterior
    errors: Tensor  # (coefficient, mode): the density's error, by the modes of the last round's posterior
    held: Tensor  # the same by the errors of what the fit held
    held_left: Tensor  # what the limb leaves of those
    by_scale: Tensor  # -d(static unknowns) / d ln g
    fault_exceeds_prior: bool
    kept_jacobian: bool
    fallback: str = ""  # why the first way of getting the Jacobian was given up, if it was
    further: dict[Cause, Tensor] = field(default_factory=dict)  # covariances of the density that the limb brings

    def causes(self) -> dict[Cause, Tensor]:
        """Return factors of the parts of the density's covariance."""
        last = self.end.last
        parts = covariance_by_cause(self.predicted.scene.model, last.posterior, last.precisions, self.errors)
        parts[Cause.TRANSFER] += self.held_left @ self.held_left.T
        return {cause: square_root(part + self.further.get(cause, 0)) for cause, part in parts.items()}


def converge(jacobian: Jacobian, now: Iterate) -> Iterate:
    """Fit every ray, until the steps are small or the rounds are spent.

    With little noise, a term of the instrument can bend far to hide the model's errors. Then no residual is harmless.
    """
    now = run(jacobian, now, MAX_ROUNDS, _AIM_SIGMAS)
    if now.harmless and fault_exceeds_prior(jacobian.fit, now):
        return run(jacobian, replace(now, harmless=0.0), MAX_ROUNDS, _AIM_SIGMAS)
    return now


def conclude(jacobian: Jacobian, end: Iterate, held_sigmas: HeldSigmas) -> Solution:
    """Return the solution at the end of a fit."""
    fit = jacobian.fit
    predicted = jacobian.predict(end.state, fit.views)
    weights = weigh(fit.views, predicted.radiances, end.excluded, fit.floors(end.state), end.last.weights.coherence)
    gas, density, posterior = fit.model.gas, fit.density, Posterior(end.state, end.last.posterior.factor)
    factor, by_scale = posterior.factor[density], torch.zeros_like(end.state.static)
    by_scale[density] = end.state.static[density]
    if gas.opacity.size:  # a lower g is a denser gas with a larger cross-section
        by_scale = by_scale + posterior.factor @ posterior.response(gas.layout[gas.opacity].start)
    held = [
        sigma * posterior.response(unknown)
        for term, part in gas.layout.items()
        for unknown, sigma in zip(range(part.start, part.stop), held_sigmas.get(term.name, ()), strict=False)
    ]
    if held:
        posterior = posterior.widened(torch.stack(held, 1))
    added = posterior.factor[density, factor.shape[1] :]
    exceeds = fault_exceeds_prior(fit, end)
    return Solution(end, predicted, weights, posterior, factor, added, added, by_scale, exceeds, jacobian.is_kept)
