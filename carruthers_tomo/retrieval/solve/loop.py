"""The one loop: rounds of Gauss-Newton, each a function from one `Iterate` to the next.

A round predicts the radiances, weighs the rays by their residuals, solves the linear problem while the evidence moves
the priors' widths, and steps. How the Jacobian is got is an object that is passed in.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from .equations import NormalEquations
from .evidence import evidence_step, precisions
from .jacobian import Jacobian, Prediction
from .noise import FLOOR, ROUGH_FLOOR, Weights, weigh
from .normal import solve
from .records import Fit, Iterate, Round, Solved, sigmas_apart

TOLERANCE_SIGMAS = 0.3  # converged: the last step moved the density by less than this everywhere
_LEARNING_ROUNDS = 9  # of a run. After these the weights and priors are held: what still drifts is too flat to matter
_DIVERGING_SIGMAS = 3.0
_FALL = 12.0  # coherence that falls counts this much: higher weights free the priors, which lowers it further
_SOLUTIONS = 2  # of the linear problem in a round, at most
_SETTLED = 1 / 3  # a step of the evidence that changes no weight's logarithm by this much waits for the next round


def run(
    jacobian: Jacobian, now: Iterate, rounds: int, tolerance: float, rays: float = math.inf, rough: bool = False
) -> Iterate:
    """Take at most so many rounds on about so many `rays`, until a step is under `tolerance` sigmas.

    The weights come from the residuals that the last linear problem left. A step's own error of second order is far
    above the noise: taken for a fault, it would lower the weights, and so cause the next large step. Coherence counts
    as far as two rounds in a row show it, and the fit goes on until it has settled. A `rough` model has a higher floor.
    A kept Jacobian is given up if this run's own steps diverge. The first about a new anchor is large anyway.
    """
    views, earlier = jacobian.fit.views, None
    if rays < math.inf:
        views = [view.thinned(max(int(rays / len(views)), 100)) for view in views]
    for done in range(rounds):
        predicted, learning = jacobian.predict(now.state, views, keep=True), done < _LEARNING_ROUNDS
        before, drift = now.solved.weights if now.solved and not rough else None, 0.0
        floors = jacobian.fit.floors(now.state, ROUGH_FLOOR if rough else FLOOR)
        if before is None:
            weights, drift = weigh(views, predicted.radiances, now.excluded, floors), 0.0 if rough else math.inf
        elif learning:
            fitted = jacobian.foreseen(earlier, predicted) if earlier else predicted.radiances
            weights = weigh(views, fitted, now.excluded, floors, before.seen_coherence, now.harmless)
            rise = np.log(weights.seen_coherence / before.coherence)
            drift = max(rise.max() / 2, -_FALL * rise.min())
        earlier = predicted
        now = take_round(jacobian, now, predicted, weights, learning)
        if max(now.step_sigmas, drift) < tolerance or (jacobian.is_kept and done >= 2 and diverges(now)):
            break
    return now


def diverges(now: Iterate) -> bool:
    """Return whether the steps have grown twice in a row, and are large. The first two are large anyway."""
    steps = [each.step_sigmas for each in now.history[2:][-3:]]
    return len(steps) == 3 and steps[0] < steps[1] < steps[2] > _DIVERGING_SIGMAS


def take_round(jacobian: Jacobian, now: Iterate, predicted: Prediction, weights: Weights, learning: bool) -> Iterate:
    """Solve the linear problem with these weights, and step toward its answer.

    While `learning`, the evidence moves the priors. Otherwise they are held.
    """
    fit, equations = jacobian.fit, jacobian.equations(now, predicted, weights)
    now = _solved(fit, now, equations, weights, learning)

    state, posterior = now.state, now.last.posterior
    step = sigmas_apart(fit, now.last, posterior.mean, state)
    # Far from the answer the optical depths make the linear step too bold.
    density = fit.probed(state.static)
    moved_by = fit.probed(posterior.mean.static) - density
    share = min(1.0, float(density.abs().median() / moved_by.abs().median().clamp_min(1e-300)))
    return replace(
        now,
        state=state.toward(posterior.mean, share),
        step_sigmas=math.inf if jacobian.is_linear else step,
        history=(*now.history, _record(now, predicted, weights, step)),
    )


def _solved(fit: Fit, now: Iterate, equations: NormalEquations, weights: Weights, learning: bool) -> Iterate:
    """Solve the equations, each time after a step of the evidence from the solution before."""
    widths, before = now.widths, now.solved.posterior if now.solved else None
    for done in range(_SOLUTIONS):
        if before and learning:
            stepped, moved = evidence_step(fit, widths, before, weights)
            if done and moved < _SETTLED:
                break
            widths = stepped
        priors = precisions(fit, widths)
        before = posterior = solve(equations, now.state, priors)
        if not learning:
            break
    solved = Solved(weights, priors, posterior, fit.probe_sigma(posterior))
    return replace(now, widths=widths, solved=solved)


def _record(now: Iterate, predicted: Prediction, weights: Weights, step_sigmas: float) -> Round:
    """Return a round's line of the history."""
    parts = zip(predicted.views, predicted.radiances, weights.root, strict=True)
    chi2 = sum(float(np.square((view.radiance - radiance) * root).sum()) for view, radiance, root in parts)
    rays = sum(int(np.count_nonzero(root)) for root in weights.root)
    return Round(rays, chi2 + now.last.precisions.cost(now.state), chi2, step_sigmas, weights.inflation)
