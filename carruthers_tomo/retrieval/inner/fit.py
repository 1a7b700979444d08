"""Gauss-Newton on the whole state, in the form that solves for the limb's few rays (Rodgers 2000, Eq. 5.10).

The state vector is the outer fit's static unknowns, the inner coefficients and the thermosphere. The collisionless law
enters as further measurements, of the mean profile's departure from it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...physics import Medium
from ...progress import track
from ..density.inner import InnerBasis
from ..inputs.views import View
from ..solve import Solution
from ..terms.base import Cause
from ..terms.motion import STEPS
from .errors import Errors
from .forward import Gas, LimbModel
from .prior import LAW_RE, THERMOSPHERE_SIGMA, first_guess, inner_factor, law_by_motion, law_covariance, log_law
from .rays import LimbRays, sample_limbs

_MOST_ROUNDS, _EVIDENCE_STEPS = 12, 3
_TOLERANCE_SIGMAS = 1.0  # no function of the state moved by more in the last step. The next would be a third of it
_STALE, _LONGEST_STEP = 0.4, 1.0  # moves of ln(density): the differences are taken again, and a step is cut short
_MOST_EXCESS = 3.0  # of any sum of squares over its degrees of freedom, with the errors as wide as they may be
_MOST_OUTLIERS = 0.2


class LimbMisfit(Exception):
    """The limb's rays cannot be fitted. The message says why."""


@dataclass(frozen=True)
class InnerSolution:
    """The inner coefficients, and then the steps of `moved`. Their factor has the modes of the outer solution's."""

    basis: InnerBasis
    mean: Tensor
    factor: Tensor
    by_scale: Tensor  # -d(mean) / d ln g
    medium: Medium  # with the fitted motion
    rays: int
    residual_rms: float  # as a fraction of the radiance
    rounds: int


@dataclass(frozen=True)
class _Linear:
    """The problem about one state. Its rows are the rays, and then the spheres of the law."""

    light: Tensor  # as it is measured
    residual: Tensor
    jacobian: Tensor  # (row, unknown)
    prior_modes: Tensor  # the a priori state, which the inner gas moves by its light on the outer


class _Problem:
    """The state is `origin` + `factor` x, and the modes x are standard normal a priori."""

    def __init__(self, rays: LimbRays, solution: Solution, medium: Medium) -> None:
        model, posterior = solution.predicted.scene.model, solution.posterior
        self.rays, self.static, self.basis = rays, model.layout.size, InnerBasis(model.gas.basis)
        self.model = LimbModel(self.basis, medium, rays.starts, rays.rays)
        self.origin = torch.cat([posterior.mean.static, first_guess(self.basis, medium), rays.gain.new_zeros(1)])
        thermosphere = rays.gain.new_full((1, 1), THERMOSPHERE_SIGMA)
        self.factor = torch.block_diag(posterior.factor, inner_factor(self.basis), thermosphere)
        places, layout = torch.arange(len(self.origin)), model.layout
        motion = places[layout[model.gas.motion]][: len(STEPS)]
        self.places = Gas(places[layout[model.gas.density]], places[self.static : -1], motion, places[-1:])
        diffuse, last = layout[model.gas.diffuse], solution.end.last
        self._by_core = last.posterior.factor[diffuse].T @ last.precisions.static[diffuse, diffuse]

    def gas(self, state: Tensor) -> Gas:
        return Gas(*(state[part] for part in self.places))

    def linearised(self, state: Tensor, differences: Tensor) -> _Linear:
        rays, gas, model = self.rays, self.gas(state), self.model
        (light, by_gas), medium, hot_share = model.light(gas, differences), model.medium(gas), gas.motion[-1]
        light = rays.gain * light * (by_gas[:, -2] * hot_share).exp()
        predicted = rays.offset + light + rays.by_static @ (state - self.origin)[: self.static]
        (profile, by_density), by_motion = model.log_means(gas, LAW_RE), law_by_motion(medium)
        departure = profile - log_law(medium) - by_motion[:, -1] * hot_share

        jacobian = state.new_zeros(len(rays) + len(LAW_RE), len(state))
        jacobian[: len(rays), : self.static] = rays.by_static
        jacobian[: len(rays), torch.cat(self.places)] = light[:, None] * by_gas
        jacobian[len(rays) :, torch.cat(self.places[:3])] = torch.cat([by_density, -by_motion], 1)
        prior_modes = state.new_zeros(self.factor.shape[1])
        prior_modes[: len(self._by_core)] = self._by_core @ model.core_effect(gas)
        residual = torch.cat([rays.radiance - predicted, departure.mean() - departure])
        return _Linear(light, residual, jacobian, prior_modes)

    def log_density(self, state: Tensor) -> Tensor:
        """Return (sphere, direction), by which the gas's moves are measured."""
        return self.model.on_spheres(self.gas(state), LAW_RE[:-2:2])[0].log()


@dataclass(frozen=True)
class _Solved:
    """A linear problem in the modes, with one choice of the errors."""

    jacobian: Tensor  # (row, mode)
    explained: Tensor  # its product with its transpose
    innovation: Tensor
    errors: Errors

    @cached_property
    def noise(self) -> Tensor:
        return torch.block_diag(self.errors.covariances.sum(0), law_covariance())

    @cached_property
    def root(self) -> Tensor:
        return torch.linalg.cholesky(self.explained + self.noise)

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.root)

    @property
    def pull(self) -> Tensor:
        return self.inverse @ self.innovation

    def _of_rays(self) -> tuple[Tensor, Tensor]:
        return self.inverse[: -len(LAW_RE), : -len(LAW_RE)], self.pull[: -len(LAW_RE)]

    def reweighted(self) -> _Solved:
        return replace(self, errors=self.errors.updated(*self._of_rays()))

    def sigmas(self, step: Tensor) -> float:
        """Return the length of a step of the modes, in the posterior's own measure."""
        moved = self.jacobian @ step
        return math.sqrt(float(step @ step + moved @ torch.linalg.solve(self.noise, moved)))

    def misfit(self) -> str:
        """Return why the answer is no fit, or nothing if it is one."""
        prior, pull = self.explained.clone(), self.pull
        prior[-len(LAW_RE) :, -len(LAW_RE) :] += law_covariance()
        if not self.errors.outliers.double().mean() <= _MOST_OUTLIERS:
            return "too many of them are outliers"
        if not self.errors.excess(*self._of_rays()).max() <= _MOST_EXCESS:
            return "their residuals are more than the model may err by"
        if not pull @ prior @ pull <= _MOST_EXCESS * (prior * self.inverse).sum():
            return "they need a gas or an instrument that is far from the prior and from the outer rays' fit"
        return ""


def _converge(problem: _Problem) -> tuple[Tensor, _Linear, _Solved, int]:
    """Return the state, the last linear problem with its solution, and the number of rounds."""
    modes, errors, state = torch.zeros_like(problem.factor[0]), Errors.of(problem.rays), problem.origin
    differenced = None
    for done in track(range(_MOST_ROUNDS), "Fitting the limb", _MOST_ROUNDS):
        now = problem.log_density(state)
        if differenced is None or (now - differenced).square().mean(1).max() > _STALE**2:
            differenced, differences = now, problem.model.differences(problem.gas(state))
        linear = problem.linearised(state, differences)
        jacobian = linear.jacobian @ problem.factor
        innovation = linear.residual + jacobian @ (modes - linear.prior_modes)
        solved = _Solved(jacobian, jacobian @ jacobian.T, innovation, errors)
        for _ in range(_EVIDENCE_STEPS):
            solved = solved.reweighted()
        step, errors = linear.prior_modes + solved.pull @ jacobian - modes, solved.errors
        moved = float((problem.log_density(state + problem.factor @ step) - now).square().mean(1).max().sqrt())
        settled = solved.sigmas(step) < _TOLERANCE_SIGMAS
        if (why := solved.misfit()) and (settled or done >= 2) or not math.isfinite(moved):
            raise LimbMisfit(why or "no gas gives their light")
        modes = modes + step * min(1.0, _LONGEST_STEP / max(moved, 1e-9))
        state = problem.origin + problem.factor @ modes
        if settled:
            return state, linear, solved, done + 1
    raise LimbMisfit("their fit did not converge")


def fit_inner(limbs: Sequence[View], solution: Solution, medium: Medium) -> tuple[Solution, InnerSolution] | None:
    """Return the outer solution as the limb leaves it, and the inner one. Without rays for it, return None.

    Raises:
        LimbMisfit: if the rays cannot be fitted.
    """
    if not (rays := sample_limbs(limbs, solution)):
        return None
    problem = _Problem(rays, solution, medium)
    try:
        state, linear, solved, rounds = _converge(problem)
    except torch.linalg.LinAlgError:
        raise LimbMisfit("no gas gives their light") from None

    # Andrews' (1968) update of a covariance's factor.
    spread, root = problem.factor @ solved.jacobian.T, solved.root
    whitened = torch.linalg.solve_triangular(root + torch.linalg.cholesky(solved.noise), solved.jacobian, upper=False)
    factor = problem.factor - torch.linalg.solve_triangular(root, spread.T, upper=False).T @ whitened
    gain, static, outer = spread @ solved.inverse, problem.static, problem.places.outer
    by_scale = torch.cat([solution.by_scale, state.new_zeros(len(state) - static)])
    brighter = torch.cat([linear.light, state.new_zeros(len(LAW_RE))])
    by_scale += gain @ (brighter - linear.jacobian @ by_scale)

    left = problem.factor[outer] - gain[outer] @ solved.jacobian  # of each error that the outer gas had before
    fitted, held = solution.errors.shape[1], solution.held.shape[1]
    errors, from_held, from_inner = left.split([fitted, held, left.shape[1] - fitted - held], 1)
    by_rays, by_law = gain[outer].split([len(rays), len(LAW_RE)], 1)
    further = {
        Cause.TRANSFER: by_rays @ solved.errors.covariances[1:].sum(0) @ by_rays.T,
        Cause.STRUCTURE: from_inner @ from_inner.T + by_law @ law_covariance() @ by_law.T,
    }
    mean = replace(solution.posterior.mean, static=state[:static])
    posterior = replace(solution.posterior, mean=mean, factor=factor[:static])
    joint = replace(
        solution, posterior=posterior, by_scale=by_scale[:static], errors=errors, held_left=from_held, further=further
    )
    own = torch.cat([problem.places.inner, problem.places.motion])
    rms = float((linear.residual[: len(rays)] / linear.light)[~solved.errors.outliers].square().mean().sqrt())
    medium = problem.model.medium(problem.gas(state))
    return joint, InnerSolution(problem.basis, state[own], factor[own], by_scale[own], medium, len(rays), rms, rounds)
