"""Gauss-Newton on the whole state, and what its answer makes of the calm fit's posterior."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ...physics import Medium
from ..algebra import product, single_product
from ..calm import CalmFit, Posterior
from ..density.inner import InnerBasis
from ..solve import TOLERANCE_SIGMAS, in_sigmas, iterate
from ..terms.base import Cause
from .errors import Errors
from .jacobian import Differences, LimbJacobian, LimbPoint
from .prior import LAW_RE, law_covariance
from .problem import Innovation, LimbProblem
from .rays import sample_limbs
from .start import LimbStart

_MIXED_ROUNDS = 4
_FORGIVEN_ROUNDS = 2  # at the start of a fit, whose linear problem may misfit because it is far from the answer
# These are moves of ln(density). Within the first of the start, the transfer begins from the start's light. Past the
# second the differences are taken again, and at the third a step is cut short.
_NEAR, _STALE, _LONGEST_STEP = 0.15, 0.4, 1.0


class _Misfit(Exception):
    """The limb's rays cannot be fitted. The message says why."""


@dataclass(frozen=True)
class NoLimb:
    """The outcome where there are no rays of the limb, or where they were dropped."""

    why_dropped: str = ""


@dataclass(frozen=True)
class LimbFit:
    """The inner coefficients, and then the steps of `moved`. Their factor has the modes of the posterior's."""

    posterior: Posterior  # of the calm fit's unknowns, as the limb leaves it
    basis: InnerBasis
    mean: Tensor
    factor: Tensor
    by_scale: Tensor  # -d(mean) / d ln g
    medium: Medium  # with the fitted motion
    point: LimbPoint  # of its last round
    rays: int
    residual_rms: float  # as a fraction of the radiance
    rounds: int
    call_for_hot: float  # in sigmas


@dataclass(frozen=True)
class _LimbIterate:
    """All that the limb's fit knows after a round."""

    point: LimbPoint
    jacobian: LimbJacobian
    innovation: Innovation
    answers: tuple[tuple[Tensor, Tensor], ...]  # the state and the step of each round with the present differences
    rounds: int
    move_sigmas: float

    @property
    def state(self) -> Tensor:
        return self.answers[-1][0]


def fit_limb(
    calm: CalmFit, medium: Medium, start: LimbStart | None = None, tolerance: float | None = None, hot: bool = False
) -> LimbFit | NoLimb:
    """Fit the limbs of the calm fit's views, from the `start` or else from the a priori state.

    The share of `hot` atoms is fitted only if that is asked for.
    """
    if not (rays := sample_limbs(calm)):
        return NoLimb()
    problem = LimbProblem(rays, calm, medium, hot)
    a_priori = problem.scene(problem.a_priori)
    point = start.point if start else LimbPoint(a_priori, Differences(a_priori))
    try:
        jacobian = start.along(rays) if start else point.along(rays.starts, rays.rays)
        first = _solved(problem, point, jacobian, Errors.of(rays), (), 0)
        end = iterate(partial(_next_round, problem, start), first, "Fitting the limb", tolerance)
    except torch.linalg.LinAlgError:
        return NoLimb("no gas gives their light")
    except _Misfit as why:
        return NoLimb(str(why))
    if why_not := end.innovation.misfit():
        return NoLimb(why_not)
    if not end.move_sigmas < (tolerance or TOLERANCE_SIGMAS):
        return NoLimb("their fit did not converge")
    return _conclude(problem, calm.posterior, end)


def _solved(
    problem: LimbProblem,
    point: LimbPoint,
    jacobian: LimbJacobian,
    errors: Errors,
    answers: tuple[tuple[Tensor, Tensor], ...],
    rounds: int,
) -> _LimbIterate:
    """Solve the linear problem about a point, after so many rounds."""
    innovation = problem.innovation(point.scene, jacobian, errors).reweighted()
    state = problem.answer(innovation)
    step = point.scene.step_to(problem.scene(state)).flatten()
    if not math.isfinite(float(step.sum())):
        raise _Misfit("no gas gives their light")
    if rounds >= _FORGIVEN_ROUNDS and (why := innovation.misfit()):
        raise _Misfit(why)
    by_modes = single_product(point.scene.probe_rows, problem.single_factor[torch.cat(problem.places[:2])])
    move = in_sigmas(step, innovation.sigma(by_modes.double()))
    return _LimbIterate(point, jacobian, innovation, (*answers, (state, step)), rounds + 1, move)


def _next_round(problem: LimbProblem, start: LimbStart | None, now: _LimbIterate) -> _LimbIterate:
    """Step toward the last answers, and solve again there."""
    before = now.point.scene
    state = _mixed(now.answers[-_MIXED_ROUNDS:])
    longest = min(_LONGEST_STEP, 2 * before.distance(problem.scene(now.state)))
    share = longest / max(longest, before.distance(problem.scene(state)))
    scene = problem.scene(problem.state_of(before).lerp(state, share))
    if start and scene.distance(start.point.scene) < _NEAR:
        scene = replace(scene, near=start.point.scene)
    # Differences in the lopsided gas itself would draw the fit toward a thinner gas, which needs less contrast.
    rounded = scene.rounded()
    stale = rounded.distance(now.point.differences.scene) > _STALE
    point = LimbPoint(scene, Differences(rounded) if stale else now.point.differences)
    jacobian = point.along(problem.rays.starts, problem.rays.rays, None if stale else now.jacobian.differences)
    return _solved(problem, point, jacobian, now.innovation.errors, () if stale else now.answers, now.rounds)


def _mixed(answers: Sequence[tuple[Tensor, Tensor]]) -> Tensor:
    """Return the blend of some rounds' states whose blended steps are least (Anderson 1965).

    The Jacobian is approximate, so plain rounds may circle the answer where the data say little.
    """
    states, steps = (torch.stack(each) for each in zip(*answers, strict=True))
    shares = torch.linalg.pinv((steps[-1] - steps[:-1]).T, rtol=0.01) @ steps[-1]
    return states[-1] + shares @ (states[:-1] - states[-1])


def _conclude(problem: LimbProblem, before: Posterior, end: _LimbIterate) -> LimbFit:
    """Return the fit that ends here, given the calm fit's posterior."""
    state, linear, static, rays = end.state, end.innovation, problem.static, len(problem.rays)
    # Andrews' (1968) update of a covariance's factor.
    with_rows = single_product(problem.single_factor, linear.by_modes.T).double()  # S_a K'
    left = torch.linalg.solve_triangular(linear.root, with_rows.T, upper=False).T
    right = torch.linalg.solve_triangular(
        linear.root + torch.linalg.cholesky(linear.noise), linear.by_modes, upper=False
    )
    held, of_held = problem.factor[:, ~problem.is_fitted], linear.by_modes[:, ~problem.is_fitted]
    forgone = held @ torch.linalg.qr(torch.linalg.solve_triangular(linear.root, of_held, upper=False)).R.T
    factor = torch.cat([problem.factor - single_product(left, right), forgone], 1)
    gain = product(with_rows - held @ of_held.T, linear.inverse)  # G
    by_scale = torch.cat([before.by_scale, state.new_zeros(len(state) - static)])
    brighter = torch.cat([linear.light, state.new_zeros(len(LAW_RE))])
    by_scale += gain @ (brighter - linear.jacobian @ by_scale)

    # What the limb leaves of each error that the outer gas had before, and the errors that it brings.
    outer = problem.places.outer
    remaining = problem.factor[outer] - single_product(gain[outer], linear.by_modes)
    fitted = before.fit_error.shape[1]
    fit_error, parameter_error, inner_error = remaining.tensor_split([fitted, before.factor.shape[1]], 1)
    by_rays, by_law = gain[outer].split([rays, len(LAW_RE)], 1)
    further = {
        Cause.TRANSFER: product(product(by_rays, linear.errors.covariances[1:].sum(0)), by_rays.T),
        Cause.STRUCTURE: inner_error @ inner_error.T + by_law @ law_covariance() @ by_law.T,
    }
    inner = torch.cat([problem.places.inner, problem.places.motion])
    residual = (linear.noise @ linear.weighted)[:rays] / linear.light
    return LimbFit(
        Posterior(state[:static], factor[:static], by_scale[:static], fit_error, parameter_error, further),
        problem.basis,
        state[inner],
        factor[inner],
        by_scale[inner],
        problem.scene(state).medium,
        end.point,
        rays,
        float(residual[~linear.errors.outliers].square().mean().sqrt()),
        end.rounds,
        problem.call_for_hot(linear),
    )
