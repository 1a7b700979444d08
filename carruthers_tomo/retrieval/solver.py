"""Gauss-Newton iteration, from a power law to the full posterior.

A rough fit to a sample of the rays finds the radial law, the calibration and the bad views. The full model is then
fitted to a larger sample and last to every ray, so that the costly rounds are few.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..errors import InputError
from ..physics import Medium
from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..progress import track
from .basis import Basis
from .forward import CHANGE_BASIS, ForwardModel, Layout, State
from .noise import FLOOR, Weights, weigh
from .normal import NormalEquations, Posterior, TimePrior, solve
from .prior import (
    GAIN_SIGMA,
    OFFSET_SIGMA_R,
    Prior,
    background_bounds,
    diffuse_bounds,
    quiet_change_bounds,
    storm_change_bounds,
)
from .response import DIFFUSE_BASIS
from .views import View

TOLERANCE_SIGMAS = 0.3  # converged: the last step moved the density by less than this everywhere
MAX_ROUNDS = 12
STORM_MEMORY_HOURS = 24.0
# The data cannot tell the temperature from the transfer's other errors, so the opacity is held at its stated value. It
# is carried as an unknown under this tight prior, whose covariance with the others gives their response to it.
_HELD_OPACITY_SIGMA = 1e-5
_EVIDENCE_STEPS = 4  # in each round
_EVIDENCE_ROUNDS = 4  # after these the weights are held: what still drifts is too flat to matter
_ROUGH = Basis((8, 4, 4), exponent=2.75, scale=1000.0)
_NO_CHANGE = torch.zeros(0, CHANGE_BASIS.size, dtype=torch.float64)


@dataclass(frozen=True)
class Problem:
    views: list[View]
    cameras: int
    knots: int
    storm: bool
    medium: Medium
    max_degree: int
    device: torch.device
    backend: str = "auto"
    opacity_sigma: float = 0.0  # the relative uncertainty of the cross-section


@dataclass(frozen=True)
class Solution:
    model: ForwardModel
    posterior: Posterior
    prior: Prior
    predicted: list[np.ndarray]
    weights: Weights
    degrees_of_freedom: float
    rounds: int
    last_step_sigmas: float
    by_scale: Tensor  # -d(coefficients) / d ln g


def probe_points() -> Tensor:
    """Points spread through the product's volume."""
    count = 600
    k = torch.arange(count, dtype=torch.float64)
    z, azimuth = 1 - (2 * k + 1) / count, k * math.pi * (3 - 5**0.5)
    radius = INNER_RE * (PRODUCT_OUTER_RE / INNER_RE) ** (k % 12 / 11)
    return radius[:, None] * torch.stack([(1 - z * z).sqrt() * azimuth.cos(), (1 - z * z).sqrt() * azimuth.sin(), z], 1)


def _fixed_precision(layout: Layout) -> Tensor:
    """The prior of the static unknowns that follow the density's."""
    precision = torch.zeros(layout.unknowns, layout.unknowns, dtype=torch.float64)
    sigmas = GAIN_SIGMA, OFFSET_SIGMA_R, _HELD_OPACITY_SIGMA
    for part, sigma in zip((layout.gain, layout.offset, layout.opacity), sigmas, strict=True):
        precision.diagonal()[part] = sigma**-2
    if layout.diffuse.stop > layout.diffuse.start:
        precision[layout.diffuse, layout.diffuse] = Prior(DIFFUSE_BASIS, diffuse_bounds).precision()
    return precision[layout.density.stop :, layout.density.stop :]


class _Fit:
    """Rounds of Gauss-Newton for one basis."""

    def __init__(self, problem: Problem, basis: Basis, state: State, time: TimePrior, rough: bool = False) -> None:
        """Unknowns that `state` lacks at its end start at zero."""
        self.problem, self.time = problem, time
        self.model = ForwardModel(basis, problem.medium, problem.cameras, problem.device, problem.backend, rough)
        self.state = replace(state, static=pad(state.static, (0, self.model.layout.unknowns - len(state.static))))
        self.fixed_precision = _fixed_precision(self.model.layout)
        self.prior = Prior(basis, background_bounds)
        self.change_prior = Prior(CHANGE_BASIS, storm_change_bounds if problem.storm else quiet_change_bounds)
        self.probes, self.change_probes = basis.matrix(probe_points()), CHANGE_BASIS.matrix(probe_points())
        self.excluded = np.zeros(len(problem.views), bool)
        self.rounds, self.last_step = 0, math.inf
        self.weights: Weights | None = None  # of the last round

    def predict(self, views: list[View], keep: bool = False) -> list[np.ndarray]:
        self.scene = self.model.at(self.state)
        return [self.scene.predict(view, keep=keep) for view in views]

    def weigh(self, views: list[View], predicted: list[np.ndarray], floor: float, **options: Any) -> Weights:
        weights = weigh(views, predicted, self.problem.cameras, floor, **options)
        return replace(weights, discordant=weights.discordant | self.excluded)

    def run(self, rays: float, rounds: int, tolerance: float, floor: float = FLOOR, keep_all: bool = False) -> None:
        views, self.weights = self.problem.views, None
        if rays < math.inf:
            views = [view.thinned(max(int(rays / len(views)), 100)) for view in views]
        for done in range(rounds):
            predicted = self.predict(views, keep=True)
            self.weights = weights = self.weigh(views, predicted, floor, before=self.weights, keep_all=keep_all)
            equations = NormalEquations(self.state, self.problem.device, self.scene.ties)
            self.rounds += 1
            for k in track(np.flatnonzero(~weights.discordant), f"Solving, round {self.rounds}", len(views)):
                residual = torch.from_numpy((views[k].radiance - predicted[k]) * weights.root[k])
                for rows in self.scene.linearise(views[k], weights.root[k]):
                    equations.add(views[k], rows, residual[rows.part])
            equations.finish()
            self._step(equations, weights.coherence, _EVIDENCE_STEPS if done < _EVIDENCE_ROUNDS else 1)
            if self.last_step < tolerance:
                break

    def _step(self, equations: NormalEquations, coherence: float, evidence_steps: int) -> None:
        size, knots = self.model.basis.size, len(self.state.change)
        for steps_left in reversed(range(evidence_steps)):
            precision = self.prior.precision()
            static = torch.block_diag(precision, self.fixed_precision)
            self.posterior = posterior = solve(equations, self.state, static, self.change_prior.precision(), self.time)
            mean, factor = posterior.mean, posterior.factor[:size]
            covariance = factor @ factor.T
            if not steps_left:
                break
            moved = self.prior.update(mean.static[:size].outer(mean.static[:size]), covariance, 1, coherence)
            if knots:
                outer = mean.change.T @ self.time.times(mean.change)
                moved = max(moved, self.change_prior.update(outer, posterior.change_covariance(self.time), knots))
            if moved < 0.1:
                break
        self.degrees_of_freedom = size - float((covariance * precision).sum())

        density, moved_by = (
            self.probes @ self.state.static[:size],
            self.probes @ (mean.static - self.state.static)[:size],
        )
        self.last_step = float((moved_by / (self.probes @ factor).norm(dim=1)).abs().max())
        if knots and self.problem.storm:
            sigma = (posterior.noise.diagonal(dim1=1, dim2=2) + posterior.loading.square().sum(2)).sqrt()
            self.last_step = max(self.last_step, float(((mean.change - self.state.change) / sigma).abs().max()))
        # Far from the answer the optical depths make the linear step too bold.
        share = min(1.0, float(density.abs().median() / moved_by.abs().median().clamp_min(1e-300)))
        self.state = State(self.state.static.lerp(mean.static, share), self.state.change.lerp(mean.change, share))


def _monopole_state(basis: Basis, spline_values: Tensor, calibration: Tensor, change: Tensor) -> State:
    coefficients = torch.zeros(basis.size, dtype=torch.float64)
    coefficients[basis.block(0)[0]] = spline_values
    return State(torch.cat([coefficients, calibration]), change)


def _storm_prior(knots: int, views: list[View], brightness: list[np.ndarray]) -> TimePrior:
    """The background is the density at an hour of median brightness.

    A lasting change and a denser background are the same gas, and with both free the fit would wander between them.
    """
    camera = np.bincount([view.camera for view in views]).argmax()
    ranked = sorted(
        (np.median(b), view.knot) for view, b in zip(views, brightness, strict=True) if view.camera == camera
    )
    return TimePrior.markov(knots, math.exp(-1 / STORM_MEMORY_HOURS)).anchored(round(ranked[(len(ranked) - 1) // 2][1]))


def _rough_fit(problem: Problem) -> _Fit:
    """A low-order fit, started from the power law with the data's median brightness."""
    calibration = torch.zeros(2 * problem.cameras, dtype=torch.float64)
    state = _monopole_state(_ROUGH, calibration.new_ones(1), calibration, _NO_CHANGE)
    thin = ForwardModel(_ROUGH, Medium(False), problem.cameras, problem.device, problem.backend).at(state)
    sample = [view.thinned(50) for view in problem.views[:: max(len(problem.views) // 41, 1)]]
    ratios = [view.radiance / thin.predict(view) for view in sample]
    ratio, time = float(np.median(np.concatenate(ratios))), TimePrior.markov(0, 0.0)
    if not ratio > 0:
        raise InputError("most of the radiances are zero or negative: there is no signal to invert")
    if problem.storm:
        state = replace(state, change=_NO_CHANGE.new_zeros(problem.knots, CHANGE_BASIS.size))
        time = _storm_prior(problem.knots, sample, ratios)
    fit = _Fit(problem, replace(_ROUGH, scale=_ROUGH.scale * ratio), state, time, rough=True)
    fit.run(6000, 10, 1.0, floor=0.01, keep_all=problem.storm)  # until it is fitted, a storm's peak disagrees too
    sample = [view.thinned(300) for view in problem.views]
    fit.excluded = fit.weigh(sample, fit.predict(sample), 0.01).discordant
    return fit


def _full_fit(problem: Problem, rough: _Fit) -> _Fit:
    """The rough fit restated in the full basis, under the power law that suits its mean profile."""
    old, state = rough.model.basis, rough.state
    radius = torch.from_numpy(np.geomspace(INNER_RE, old.last_knot_re, 100))
    profiles = old.on_shells(radius, state.static[: old.size])
    measured = (radius < 20) & (profiles[:, 0] > 0)
    exponent, scale = old.exponent, old.scale
    if measured.sum() > 10:
        x, y = (radius[measured] / INNER_RE).log().numpy(), profiles[measured, 0].log().numpy()
        exponent = float(np.clip(-np.polyfit(x, y, 1)[0], 1.5, 4.5))
        scale = float(np.exp(np.mean(y + exponent * x)))
    zonal = problem.max_degree // 2  # a geotail is narrow
    intervals = tuple(
        16 if degree <= 2 else 8 if degree <= 5 else 4 for degree in range(problem.max_degree + zonal + 1)
    )
    basis = Basis(intervals, exponent, scale, zonal=zonal)
    splines = basis.radial(radius.log())[:, : intervals[0] + 3] / basis.envelope(radius.log())[:, None]
    fitted = torch.linalg.lstsq(splines, profiles / basis.envelope(radius.log())[:, None], driver="gels").solution
    static = torch.cat([fitted.new_zeros(basis.size), state.static[old.size :]])
    for degree in range(min(old.max_degree, basis.max_degree) + 1):
        static[basis.block(degree)] = fitted[:, degree**2 : (degree + 1) ** 2].T
    change = state.change if problem.storm else _NO_CHANGE.new_zeros(problem.knots, CHANGE_BASIS.size)
    time = rough.time if problem.storm else TimePrior.markov(problem.knots, 0.0)
    fit = _Fit(problem, basis, State(static, change), time)
    fit.excluded, fit.rounds = rough.excluded, rough.rounds
    return fit


def invert(problem: Problem) -> Solution:
    try:
        fit = _full_fit(problem, _rough_fit(problem))
        total = sum(map(len, problem.views))
        if total > 30_000:
            fit.run(max(12_000, total / 10), 3, 1.0)
        fit.run(math.inf, MAX_ROUNDS, TOLERANCE_SIGMAS)
    except torch.linalg.LinAlgError:
        raise InputError("no density explains these radiances: check their units, the pointing and g") from None
    predicted = fit.predict(problem.views)
    weights = fit.weigh(problem.views, predicted, FLOOR, before=fit.weights)
    posterior, layout = replace(fit.posterior, mean=fit.state), fit.model.layout
    by_scale = posterior.mean.static[layout.density]
    if fit.model.transfer.shadows:
        by_opacity, change_by_opacity = posterior.response(layout.opacity.start)
        by_scale = by_scale + by_opacity[layout.density]  # a lower g is a denser gas with a larger cross-section
        posterior = posterior.widened(problem.opacity_sigma * by_opacity, problem.opacity_sigma * change_by_opacity)
    return Solution(
        fit.model, posterior, fit.prior, predicted, weights, fit.degrees_of_freedom, fit.rounds, fit.last_step, by_scale
    )
