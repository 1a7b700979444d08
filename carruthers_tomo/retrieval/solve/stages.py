"""From a power law to the full posterior.

A rough fit to a sample of the rays finds the radial law, the calibration and the bad views. The full model is then
fitted to a larger sample and last to every ray, so that the costly rounds are few.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...physics import Medium
from ...physics.constants import INNER_RE
from ..density.basis import Basis
from ..forward import ForwardModel, State
from ..inputs.views import View
from ..priors import Widths
from ..terms.base import Image
from ..terms.picture import Picture
from .evidence import calm_widths, outlying_views
from .jacobian import FreshJacobian
from .loop import run
from .noise import ROUGH_FLOOR, weigh
from .problem import Problem
from .records import Fit, Iterate
from .solution import Solution, conclude, converge

_ROUGH = Basis((8, 4, 4), exponent=2.75, scale=1000.0)
_GUESS_ROUNDS = 4  # of the full model on a sample of the rays: the fit to all of them settles the rest
_MOST_DRIFT = 0.04  # at an end of the span. A window's views see about half of that, and 3% costs it its anchor


def _power_law(model: ForwardModel, views: int) -> State:
    """Return the state whose density is its basis's power law."""
    state = model.zero(views)
    state.static[model.layout[model.gas.density]][model.gas.basis.block(0)[0]] = 1
    return state


def _brightness(problem: Problem) -> float:
    """Return the median radiance of a few rays, over the thin radiance of the rough fit's power law."""
    thin = replace(problem, instrument=[], settings=replace(problem.settings, medium=Medium(False))).model(_ROUGH)
    gas = thin.at(_power_law(thin, len(problem.views))).gas
    few = [view.thinned(50) for view in problem.views[:: max(len(problem.views) // 41, 1)]]
    return float(np.median(np.concatenate([view.radiance / gas.radiance(view) for view in few])))


def _rough_fit(problem: Problem, widths: Widths) -> tuple[Fit, Iterate]:
    """Fit a low order, from the power law with the data's median brightness, and leave out the views that misfit."""
    views = problem.views
    if not (ratio := _brightness(problem)) > 0:
        raise InputError("most of the radiances are zero or negative: there is no signal to invert")
    fit = Fit(problem.model(replace(_ROUGH, scale=_ROUGH.scale * ratio), rough=True), views)
    jacobian = FreshJacobian(fit, guess=True)
    now = Iterate(_power_law(fit.model, len(views)), np.zeros(len(views), bool), widths)
    now, sample = run(jacobian, now, 10, 1.0, 6000, rough=True), [view.thinned(300) for view in views]
    weights = weigh(sample, jacobian.predict(now.state, sample).radiances, now.excluded, ROUGH_FLOOR)
    learnt = {key: value for key, value in now.widths.items() if key not in widths}  # the given ones only started it
    return fit, replace(now, excluded=weights.discordant | outlying_views(fit, now.state.own), widths=learnt)


def full_basis(max_degree: int, exponent: float, scale: float) -> Basis:
    """Return the basis of a product, about a power law."""
    zonal = max_degree // 2  # a geotail is narrow
    intervals = tuple(16 if degree <= 2 else 8 if degree <= 5 else 4 for degree in range(max_degree + zonal + 1))
    return Basis(intervals, exponent, scale, zonal=zonal)


def _restated(old: Basis, coefficients: Tensor, max_degree: int) -> tuple[Basis, Tensor]:
    """Return a density restated in the full basis, under the power law that suits its mean profile."""
    radius = torch.from_numpy(np.geomspace(INNER_RE, old.last_knot_re, 100))
    profiles = old.on_shells(radius, coefficients)
    measured = (radius < 20) & (profiles[:, 0] > 0)
    exponent, scale = old.exponent, old.scale
    if measured.sum() > 10:
        x, y = (radius[measured] / INNER_RE).log().numpy(), profiles[measured, 0].log().numpy()
        exponent = float(np.clip(-np.polyfit(x, y, 1)[0], 1.5, 4.5))
        scale = float(np.exp(np.mean(y + exponent * x)))
    basis = full_basis(max_degree, exponent, scale)
    return basis, basis.fitted(radius, profiles)


def _full_fit(problem: Problem, rough: Fit, end: Iterate) -> tuple[Fit, Iterate]:
    """Return the full model, started from the end of the rough fit."""
    size = rough.model.gas.density.size  # the density comes first, and the other terms are the same in both
    basis, coefficients = _restated(rough.model.gas.basis, end.state.static[:size], problem.settings.max_degree)
    state = replace(end.state, static=torch.cat([coefficients, end.state.static[size:]]))
    return Fit(problem.model(basis), problem.views), Iterate(state, end.excluded, end.widths, history=end.history)


def _drift(fit: Fit, state: State, span: np.ndarray) -> float:
    """Return the share by which the fitted sky would change the mean view at the worse end of a span."""
    scene, own = fit.model.at(state, guess=True), np.zeros(fit.model.own_size)

    def measured(view: View) -> np.ndarray:
        return scene.measure(Image(view, view.radiance, Picture(view, view.radiance)), own)

    def moved(view: View) -> list[float]:
        now = measured(view)
        return [np.median(abs(measured(replace(view, time=end)) - now)) / np.median(abs(now)) for end in span]

    return float(np.mean([moved(view.thinned(100)) for view in fit.views], 0).max())


def sketch(problem: Problem, rays: int, span: np.ndarray) -> tuple[ForwardModel, Iterate]:
    """Fit the full model to a sample of the rays, for use between the two times of `span`.

    One round often does. But the sky may have taken up the rough fit's errors, which it multiplies far from the views.
    """
    views = [view.thinned(max(rays // len(problem.views), 100)) for view in problem.views]
    fit, now = _full_fit(replace(problem, views=views), *_rough_fit(problem, {}))
    for _ in range(_GUESS_ROUNDS):
        now = run(FreshJacobian(fit, guess=True), now, 1, 1.0)
        if _drift(fit, now.state, span) < _MOST_DRIFT:
            break
    return fit.model, now


def invert(problem: Problem) -> Solution:
    """Solve a problem with a Jacobian that is computed afresh in every round."""
    fit, now = _full_fit(problem, *_rough_fit(problem, calm_widths(len(problem.views))))
    jacobian, total = FreshJacobian(fit), sum(map(len, problem.views))
    if total > 30_000:
        now = run(FreshJacobian(fit, guess=True), now, _GUESS_ROUNDS, 1.0, max(12_000, total / 10))
    return conclude(jacobian, converge(jacobian, now), problem.settings.held_sigmas)
