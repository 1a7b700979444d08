"""The calm fit, from its first round to its whole covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..forward import ForwardModel, Scene
from ..measurements.views import View
from ..priors import Widths
from ..solve import TOLERANCE_SIGMAS, iterate
from ..terms.base import Cause, InstrumentTerm
from ..terms.motion import DEPARTURES, HOT
from .errors import FLOOR, Weights, misfitting, weigh
from .jacobian import Jacobian, LinearisationPoint
from .rounds import CalmIterate, first_round, floors, next_round
from .screening import disturbed_views

_MOST_EXCESS = 3.0  # the rms of an instrument's fitted faults, over the widest that their prior allows


@dataclass(frozen=True)
class Posterior:
    """The static unknowns are `mean` + `factor` e, with e standard normal."""

    mean: Tensor
    factor: Tensor
    by_scale: Tensor  # -d(mean) / d ln g
    # These make up the density's covariance. The first two are factors (coefficient, mode).
    fit_error: Tensor  # by the modes of the last linear problem
    parameter_error: Tensor  # by the errors of the model parameters
    further: Mapping[Cause, Tensor] = field(default_factory=dict)  # covariances that the limb brings
    scale_sigma: float = 0.0  # of ln g, as far as that is in the factor, as its last mode

    def with_scale(self, sigma: float, density: slice) -> Posterior:
        """Return it with an error of ln g, or of the gain that acts as one."""
        mode = sigma * self.by_scale
        further = {**self.further, Cause.INSTRUMENT: mode[density].outer(mode[density])}
        return replace(self, factor=torch.column_stack([self.factor, mode]), further=further, scale_sigma=sigma)


@dataclass(frozen=True)
class CalmFit:
    """The calm gas and the instrument, as the outer rays give them."""

    jacobian: Jacobian  # with the remainders of the calm gas
    end: CalmIterate
    weights: Weights  # that the last residuals call for
    posterior: Posterior
    past_prior: list[InstrumentTerm]  # the faults that came out far past their priors

    @property
    def model(self) -> ForwardModel:
        return self.jacobian.model

    @property
    def views(self) -> list[View]:
        return self.jacobian.views

    @property
    def scene(self) -> Scene:
        """The model where its transfer was last solved."""
        return self.jacobian.renewed or self.jacobian.point.scene


def fit_calm(
    views: list[View],
    point: LinearisationPoint,
    widths: Widths,
    coherence: np.ndarray,
    parameter_sigmas: Mapping[str, Sequence[float]],
) -> CalmFit:
    """Fit every ray, starting from a linearisation point, these widths of the priors and each camera's coherence.

    With little noise, a fit can chase the model's own errors: it runs away, does not settle, or bends a term of the
    instrument far to hide them. Then no residual is harmless, and it begins again with all the coherence that it sees.
    """
    with suppress(torch.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
        jacobian, end = _rounds(views, point, widths, coherence, FLOOR, "Fitting the calm gas")
        if end.move_sigmas < TOLERANCE_SIGMAS and not _past_prior(jacobian.model, end):
            return conclude(jacobian, end, parameter_sigmas)
        del jacobian, end  # two sets of rows would not fit in memory
    return conclude(*_rounds(views, point, widths, np.inf, 0.0, "Fitting again with lower weights"), parameter_sigmas)


def _rounds(
    views: list[View],
    point: LinearisationPoint,
    widths: Widths,
    coherence: np.ndarray | float,
    harmless: float,
    task: str,
) -> tuple[Jacobian, CalmIterate]:
    """Return where a fit from this start ends, and its Jacobian with the remainders of the calm gas there."""
    jacobian = Jacobian(point, views)
    # A round's matrices take over 100 MB, so the first is given no name that would keep it.
    end = iterate(partial(next_round, jacobian, harmless=harmless), _screened(jacobian, widths, coherence), task)
    jacobian.renew(end.state.without_views())
    return jacobian, end


def _screened(jacobian: Jacobian, widths: Widths, coherence: np.ndarray | float) -> CalmIterate:
    """Take the first round from the linearisation point, and find the views that are to be left out."""
    count = len(jacobian.views)
    state = replace(jacobian.model.zero(count), static=jacobian.point.scene.static)
    start = first_round(jacobian, state, widths, np.zeros(count, bool), coherence)
    return replace(start, excluded=disturbed_views(jacobian, start.state))


def _past_prior(model: ForwardModel, end: CalmIterate) -> list[InstrumentTerm]:
    """Return the faults of the instrument that were fitted far past their priors."""
    variance = end.problem.posterior.single_factor.square().sum(1)
    faults = ((term, model.layout[term]) for term in model.instrument if term.is_fault)
    return [
        term
        for term, part in faults
        if term.prior.excess(end.problem.widths, end.state.static[part], variance[part]) > _MOST_EXCESS
    ]


def _parameters(
    model: ForwardModel, end: CalmIterate, parameter_sigmas: Mapping[str, Sequence[float]]
) -> tuple[Tensor, Tensor]:
    """Return the expected error of the model parameters, and a factor of its covariance.

    The motion's departures are those that the climatology has for the shape that was found. The hot share is the
    anchor's, and is unsure by as much as that was moved.
    """
    sigmas = torch.zeros_like(end.state.static)
    for term in (term for term in model.layout if term.size and term.name in parameter_sigmas):
        sigmas[model.layout[term]] = sigmas.new_tensor(parameter_sigmas[term.name])
    expected, motion = torch.zeros_like(sigmas), torch.arange(len(sigmas))[model.layout[model.gas.motion]]
    hot, places = motion[HOT : HOT + 1], motion[DEPARTURES]
    expected[hot] = end.state.static[hot]
    sigmas[hot] = sigmas[hot].hypot(expected[hot])
    factor = sigmas.diag()[model.gas.parameters, model.gas.parameters]
    if sigmas[places].any():
        last, within = end.problem, places - model.gas.parameters.start
        given = last.widths, end.state.static[model.density], last.posterior.single_factor[model.density]
        expected[places], factor[within[:, None], within] = model.gas.density.prior.departures(*given)
    return expected[model.gas.parameters], factor[:, sigmas[model.gas.parameters] > 0]


def conclude(jacobian: Jacobian, end: CalmIterate, parameter_sigmas: Mapping[str, Sequence[float]]) -> CalmFit:
    """Return the fit that ends here, with the errors of the model parameters added to its covariance."""
    model, views, linear = jacobian.model, jacobian.views, end.problem.posterior
    rejected = end.excluded | misfitting(views, end.radiances)
    weights = weigh(views, end.radiances, floors(jacobian, end.state), rejected, end.problem.weights.coherence)

    expected, error = _parameters(model, end, parameter_sigmas)
    by_parameters = linear.by_parameters @ error
    # A lower g is a denser gas with a larger cross-section, and the opacity is the first of the parameters.
    by_scale = linear.by_parameters[:, : model.gas.opacity.size].sum(1)
    by_scale[model.density] += end.state.static[model.density]
    factor = torch.cat([linear.factor, by_parameters], 1)
    mean = end.state.static + linear.by_parameters @ (expected - end.state.static[model.gas.parameters])
    posterior = Posterior(mean, factor, by_scale, linear.factor[model.density], by_parameters[model.density])
    return CalmFit(jacobian, end, weights, posterior, _past_prior(model, end))
