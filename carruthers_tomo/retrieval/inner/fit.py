"""Gauss-Newton on the whole state, in the form that solves for the limb's few rays (Rodgers 2000, Eq. 5.10).

The state vector is the outer fit's static unknowns, the inner coefficients and the thermosphere. The collisionless law
enters as further measurements, of the mean profile's departure from it.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...physics import Medium
from ...system.progress import track
from ..algebra import product, single_product
from ..density.inner import InnerBasis
from ..inputs.views import View
from ..solve import Solution
from ..terms.base import Cause
from ..terms.motion import STEPS
from .errors import Errors
from .forward import Gas, LitGas
from .jacobian import Differences, Linearisation, Tangent
from .prior import LAW_RE, THERMOSPHERE_SIGMA, first_guess, inner_factor, law_covariance
from .rays import LimbRays, sample_limbs

_MOST_ROUNDS, _MIXED_ROUNDS, _EVIDENCE_STEPS = 20, 4, 6
# Moves of ln(density). A step within the first ends the fit: the Jacobian errs by a fifth of it, or 0.2 sigma.
# Past the second the differences are taken again, and at the third a step is cut short.
_LINEAR, _STALE, _LONGEST_STEP = 0.08, 0.4, 1.0
_NEAR = 0.15  # within this of the anchor, the transfer starts from the anchor's light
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


class Start(NamedTuple):
    """A first linearisation point, and the way to its tangent along a window's rays."""

    point: Linearisation
    tangent: Callable[[LimbRays], Tangent]


@dataclass(frozen=True)
class _Linear:
    """The problem about one gas. Its rows are the rays, and then the spheres of the law."""

    point: Linearisation
    light: Tensor  # as it is measured
    residual: Tensor  # that the a priori mean leaves, to first order about that gas
    jacobian: Tensor  # (row, unknown)
    prior_modes: Tensor  # the a priori state, which the inner gas moves by its light on the outer


class _Problem:
    """The state is `origin` + `factor` x, and the modes x are standard normal a priori."""

    def __init__(self, rays: LimbRays, solution: Solution, medium: Medium) -> None:
        model, posterior = solution.predicted.scene.model, solution.posterior
        self.rays, self.static, self.basis, self._medium = rays, model.layout.size, InnerBasis(model.gas.basis), medium
        self.origin = torch.cat([posterior.mean.static, first_guess(self.basis, medium), rays.gain.new_zeros(1)])
        thermosphere = rays.gain.new_full((1, 1), THERMOSPHERE_SIGMA)
        self.factor = torch.block_diag(posterior.factor, inner_factor(self.basis), thermosphere)
        self.single_factor = self.factor.float()
        places, layout = torch.arange(len(self.origin)), model.layout
        motion = places[layout[model.gas.motion]][: len(STEPS)]
        self.places = Gas(places[layout[model.gas.density]], places[self.static : -1], motion, places[-1:])
        diffuse, last = layout[model.gas.diffuse], solution.end.last
        self._by_core = last.posterior.factor[diffuse].T @ last.precisions.static[model.gas.diffuse]

    def lit(self, state: Tensor) -> LitGas:
        """Return the gas of a state."""
        return LitGas(self.basis, self._medium, Gas(*(state[part] for part in self.places)))

    def state_of(self, lit: LitGas) -> Tensor:
        """Return the a priori state with this gas in it."""
        return self.origin.index_copy(0, torch.cat(self.places), torch.cat(lit.gas))

    def linearised(self, point: Linearisation, tangent: Tangent) -> _Linear:
        """Return the linear problem about a gas, given its tangent along the rays."""
        rays, lit, origin = self.rays, point.lit, self.origin
        light = rays.gain * tangent.light * (tangent.by_gas[:, -2] * lit.gas.motion[-1]).exp()
        departure, by_gas = lit.departure
        jacobian = origin.new_zeros(len(rays) + len(LAW_RE), len(origin))
        jacobian[: len(rays), : self.static] = rays.by_static
        jacobian[: len(rays), torch.cat(self.places)] = light[:, None] * tangent.by_gas
        jacobian[len(rays) :, torch.cat(self.places[:3])] = by_gas
        prior_modes = origin.new_zeros(self.factor.shape[1])
        prior_modes[: len(self._by_core)] = self._by_core @ lit.core_effect
        residual = torch.cat([rays.radiance - rays.offset - light, departure.mean() - departure])
        return _Linear(point, light, residual + jacobian @ (self.state_of(lit) - origin), jacobian, prior_modes)


@dataclass(frozen=True)
class _Solved:
    """A linear problem in the modes, with one choice of the errors."""

    jacobian: Tensor  # (row, mode)
    explained: Tensor  # its product with its transpose
    innovation: Tensor
    errors: Errors

    @cached_property
    def noise(self) -> Tensor:
        """The covariance of the rays' errors and of the law's."""
        return torch.block_diag(self.errors.covariances.sum(0), law_covariance())

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor of the innovation's covariance."""
        return torch.linalg.cholesky(self.explained + self.noise)

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.root)

    @property
    def pull(self) -> Tensor:
        """The innovation, times the inverse of its covariance."""
        return self.inverse @ self.innovation

    def _of_rays(self) -> tuple[Tensor, Tensor]:
        return self.inverse[: -len(LAW_RE), : -len(LAW_RE)], self.pull[: -len(LAW_RE)]

    def reweighted(self) -> _Solved:
        """Return it after the evidence has set the errors' sizes, and the outliers have lost their weight."""
        for _ in range(_EVIDENCE_STEPS):
            if (errors := self.errors.updated(*self._of_rays())).is_like(self.errors):
                break
            self = replace(self, errors=errors)
        return self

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


class _End(NamedTuple):
    """The last round of a fit."""

    state: Tensor
    linear: _Linear
    solved: _Solved
    rounds: int


def _mixed(answers: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the blend of some rounds' states whose blended steps are least (Anderson 1965).

    The Jacobian is approximate, so plain rounds may circle the answer where the data say little.
    """
    states, steps = (torch.stack(each) for each in zip(*answers, strict=True))
    shares = torch.linalg.pinv((steps[-1] - steps[:-1]).T, rtol=0.01) @ steps[-1]
    return states[-1] + shares @ (states[:-1] - states[-1])


def _converge(problem: _Problem, start: Start | None) -> _End:
    """Take rounds until a step is small, from the `start` or else from the a priori state."""
    rays, errors, first = problem.rays, Errors.of(problem.rays), problem.lit(problem.origin)
    point = start.point if start else Linearisation(first, Differences(first))
    tangent = start.tangent(rays) if start else point.along(rays.starts, rays.rays)
    answers: list[tuple[Tensor, Tensor]] = []  # the state and step of each round with the present differences
    for done in track(range(_MOST_ROUNDS), "Fitting the limb", _MOST_ROUNDS):
        linear = problem.linearised(point, tangent)
        jacobian = single_product(linear.jacobian, problem.single_factor).double()
        innovation = linear.residual - jacobian @ linear.prior_modes
        solved = _Solved(jacobian, product(jacobian, jacobian.T), innovation, errors).reweighted()
        state, errors = problem.origin + problem.factor @ (linear.prior_modes + solved.pull @ jacobian), solved.errors
        if not math.isfinite(moved := point.lit.distance(found := problem.lit(state))):
            raise LimbMisfit("no gas gives their light")
        if (why := solved.misfit()) and (moved < _LINEAR or done >= 2):
            raise LimbMisfit(why)
        if moved < _LINEAR:
            return _End(state, linear, solved, done + 1)
        answers.append((state, point.lit.step_to(found).flatten()))
        state = _mixed(answers[-_MIXED_ROUNDS:])
        longest = min(_LONGEST_STEP, 2 * moved)
        share = longest / max(longest, point.lit.distance(problem.lit(state)))
        lit = problem.lit(problem.state_of(point.lit).lerp(state, share))
        if start and lit.distance(start.point.lit) < _NEAR:
            lit = replace(lit, near=start.point.lit)
        # Differences in the lopsided gas itself would draw the fit toward a thinner gas, which needs less contrast.
        if stale := (rounded := lit.rounded()).distance(point.differences.lit) > _STALE:
            answers.clear()
        point = Linearisation(lit, Differences(rounded) if stale else point.differences)
        tangent = point.along(rays.starts, rays.rays, None if stale else tangent.differences)
    raise LimbMisfit("their fit did not converge")


def converged_point(limbs: Sequence[View], solution: Solution, medium: Medium) -> Linearisation | None:
    """Return the last linearisation point of a fit like that of `fit_inner`."""
    rays = sample_limbs(limbs, solution)
    return _converge(_Problem(rays, solution, medium), None).linear.point if rays else None


def fit_inner(
    limbs: Sequence[View], solution: Solution, medium: Medium, start: Start | None = None
) -> tuple[Solution, InnerSolution] | None:
    """Return the outer solution as the limb leaves it, and the inner one. Without rays for it, return None.

    Raises:
        LimbMisfit: if the rays cannot be fitted.
    """
    if not (rays := sample_limbs(limbs, solution)):
        return None
    problem = _Problem(rays, solution, medium)
    try:
        state, linear, solved, rounds = _converge(problem, start)
    except torch.linalg.LinAlgError:
        raise LimbMisfit("no gas gives their light") from None

    # Andrews' (1968) update of a covariance's factor.
    spread, root = single_product(problem.single_factor, solved.jacobian.T).double(), solved.root
    whitened = torch.linalg.solve_triangular(root + torch.linalg.cholesky(solved.noise), solved.jacobian, upper=False)
    factor = problem.factor - single_product(torch.linalg.solve_triangular(root, spread.T, upper=False).T, whitened)
    gain, static, outer = product(spread, solved.inverse), problem.static, problem.places.outer
    by_scale = torch.cat([solution.by_scale, state.new_zeros(len(state) - static)])
    brighter = torch.cat([linear.light, state.new_zeros(len(LAW_RE))])
    by_scale += gain @ (brighter - linear.jacobian @ by_scale)

    # What the limb leaves of each error that the outer gas had before.
    left = problem.factor[outer] - single_product(gain[outer], solved.jacobian)
    fitted, held = solution.errors.shape[1], solution.held.shape[1]
    errors, from_held, from_inner = left.split([fitted, held, left.shape[1] - fitted - held], 1)
    by_rays, by_law = gain[outer].split([len(rays), len(LAW_RE)], 1)
    further = {
        Cause.TRANSFER: product(product(by_rays, solved.errors.covariances[1:].sum(0)), by_rays.T),
        Cause.STRUCTURE: from_inner @ from_inner.T + by_law @ law_covariance() @ by_law.T,
    }
    mean = replace(solution.posterior.mean, static=state[:static])
    posterior = replace(solution.posterior, mean=mean, factor=factor[:static])
    joint = replace(
        solution, posterior=posterior, by_scale=by_scale[:static], errors=errors, held_left=from_held, further=further
    )
    own = torch.cat([problem.places.inner, problem.places.motion])
    left = (linear.residual - linear.jacobian @ (state - problem.origin))[: len(rays)] / linear.light
    rms, medium = float(left[~solved.errors.outliers].square().mean().sqrt()), problem.lit(state).medium
    return joint, InnerSolution(problem.basis, state[own], factor[own], by_scale[own], medium, len(rays), rms, rounds)
