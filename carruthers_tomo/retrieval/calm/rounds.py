"""One round of the calm fit: it weighs the rays, moves the priors' widths, solves the linear problem, and steps.

The weights come from the residuals that the last linear problem left. A step's own error of second order is far above
the noise: taken for a fault, it would lower the weights, and so cause the next large step.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from ..forward import StateVector
from ..priors import Widths
from ..solve import TOLERANCE_SIGMAS, in_sigmas
from ..terms.change import unexplained
from .a_priori import level_held, precisions, stepped_widths
from .equations import NormalEquations, normal_equations
from .errors import FLOOR, ROUGH_FLOOR, Weights, misfitting, weigh
from .jacobian import Jacobian
from .posterior import LinearPosterior, Precisions, solve

_LAG = 1 / 3  # the remainders of a move of the density move the answer by under this share of it
_SLOWING_SIGMAS = 1.0  # while the steps are longer, new remainders would be stale at once
_LEARNING_ROUNDS = 16  # the weights and priors are then held. Coherence that feeds on itself takes 12 to settle
_FALL = 12.0  # coherence that falls counts this much: higher weights free the priors, which lowers it further
_SETTLED = 1 / 3  # a step of the evidence that changes no variance's logarithm by this much waits for the next round


@dataclass(frozen=True)
class Round:
    """One line of a fit's history."""

    rays: int  # that it fitted
    cost: float  # the objective at its start, under its own weights and priors
    chi2: float  # the part of that from the residuals
    step_sigmas: float  # the most that its step moved the density
    inflation: np.ndarray  # for each camera: the variance used over the variance stated
    linearisations: int  # so far


@dataclass(frozen=True)
class LinearProblem:
    """The weights and priors of one round, and its answer."""

    weights: Weights
    widths: Widths
    precisions: Precisions
    posterior: LinearPosterior


@dataclass(frozen=True)
class CalmIterate:
    """All that the calm fit knows after a round."""

    state: StateVector
    radiances: list[np.ndarray]  # at that state, as the round's linear problem gave them
    excluded: np.ndarray  # the views that are left out for good
    problem: LinearProblem
    sigma: Tensor  # of the density at the probe points
    history: tuple[Round, ...]
    move_sigmas: float = math.inf  # its step, or how far its weights or its remainders are from settling


def floors(jacobian: Jacobian, state: StateVector) -> np.ndarray:
    """Return the share of each view's radiance that the model may err by."""
    gas = jacobian.model.gas
    of_change = unexplained(gas.change.basis, state.per_view[:, jacobian.model.change].numpy())
    return np.hypot(ROUGH_FLOOR if gas.rough else FLOOR, of_change)


def first_round(
    jacobian: Jacobian, state: StateVector, widths: Widths, excluded: np.ndarray, coherence: np.ndarray | float = 1.0
) -> CalmIterate:
    """Take a round that rejects no further view, and holds the priors. Until they are fitted, good views may misfit.

    `coherence` is what an earlier fit found. Without it, a fault would be chased far before the weights fell.
    """
    radiances = jacobian.radiances(state)
    weights = weigh(jacobian.views, radiances, floors(jacobian, state), excluded, coherence)
    equations = normal_equations(jacobian, radiances, weights.root)
    return _step(jacobian, state, radiances, _solved(jacobian, state, equations, weights, widths), (), excluded)


def next_round(jacobian: Jacobian, now: CalmIterate, harmless: float = FLOOR) -> CalmIterate:
    """Take a further round, after linearising again if the state has moved."""
    is_slowing = now.history[-1].step_sigmas < _SLOWING_SIGMAS
    jacobian.follow(now.state, is_slowing)
    lag = _LAG * jacobian.lag_sigmas(now.state, now.sigma)
    if is_slowing and lag > TOLERANCE_SIGMAS:
        jacobian.renew(now.state)
        lag = 0.0
    radiances = jacobian.radiances(now.state)
    learning = len(now.history) < _LEARNING_ROUNDS
    weights, drift = _reweighed(jacobian, now, harmless) if learning else (now.problem.weights, 0.0)
    equations = normal_equations(jacobian, radiances, weights.root)

    def stepped(last: LinearProblem) -> tuple[Widths, float]:
        if not learning:
            return last.widths, 0.0
        return stepped_widths(jacobian.model, jacobian.views, last.widths, last.posterior, weights)

    problem = _solved(jacobian, now.state, equations, weights, stepped(now.problem)[0])
    widths, change = stepped(problem)
    if change >= _SETTLED:
        del problem  # its matrices take over 100 MB
        problem = _solved(jacobian, now.state, equations, weights, widths)
    found = _step(jacobian, now.state, radiances, problem, now.history, now.excluded)
    return replace(found, move_sigmas=max(found.history[-1].step_sigmas, drift, lag))


def _reweighed(jacobian: Jacobian, now: CalmIterate, harmless: float) -> tuple[Weights, float]:
    """Return the next round's weights, and how far their coherence is from settling, as if it were a step in sigmas.

    Coherence counts as far as two rounds in a row show it. A rough model's residuals have it whatever the camera does.
    """
    before, rough = now.problem.weights, jacobian.model.gas.rough
    rejected = now.excluded | misfitting(jacobian.views, now.radiances)
    most = before.coherence if rough or len(now.history) == 1 else before.seen_coherence
    weights = weigh(jacobian.views, now.radiances, floors(jacobian, now.state), rejected, most, harmless)
    rise = np.log(weights.seen_coherence / before.coherence)
    return weights, 0.0 if rough else max(rise.max() / 2, -_FALL * rise.min())


def _solved(
    jacobian: Jacobian, state: StateVector, equations: NormalEquations, weights: Weights, widths: Widths
) -> LinearProblem:
    priors = precisions(jacobian.model, jacobian.views, widths)
    equations = level_held(jacobian.model, jacobian.views, state, equations, priors)
    return LinearProblem(weights, widths, priors, solve(equations, state, priors, jacobian.model.gas.parameters))


def _step(
    jacobian: Jacobian,
    state: StateVector,
    radiances: list[np.ndarray],
    problem: LinearProblem,
    history: tuple[Round, ...],
    excluded: np.ndarray,
) -> CalmIterate:
    """Go from a state with these radiances toward the linear problem's answer."""
    probes, answer, root = jacobian.probes, problem.posterior.mean, problem.weights.root
    step = probes.density(answer.static - state.static)
    # Far from the answer the optical depths make the linear step too bold.
    share = min(1.0, float(probes.density(state.static).abs().median() / step.abs().median().clamp_min(1e-300)))
    stepped = state.toward(answer, share)
    before = jacobian.added(state)
    linear = [y + (new - old).sum(0) for y, old, new in zip(radiances, before, jacobian.added(stepped), strict=True)]

    sigma = probes.sigma(problem.posterior.single_factor)
    parts = zip(jacobian.views, radiances, root, strict=True)
    chi2 = sum(float(np.square((view.radiance - y) * each).sum()) for view, y, each in parts)
    line = Round(
        rays=sum(int(np.count_nonzero(each)) for each in root),
        cost=chi2 + problem.precisions.cost(state),
        chi2=chi2,
        step_sigmas=in_sigmas(step, sigma),
        inflation=problem.weights.inflation,
        linearisations=jacobian.linearisations,
    )
    return CalmIterate(stepped, linear, excluded, problem, sigma, (*history, line))
