"""Retrieval from any rays and radiances: first the calm gas, and then its change from hour to hour."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError
from ..physics.constants import NOMINAL_G_FACTOR
from ..physics.transfer.validity import is_within_range
from ..system.progress import log
from .algebra import product
from .anchored import Nearby, invert_anchored
from .hourly import Course, Sample, follow, hours_of
from .inner import InnerSolution, LimbMisfit, Start, fit_inner, limb_anchor
from .inputs.measurements import Measurements
from .paper import PaperProblem
from .results.correction import transfer_correction
from .results.estimate import DensityEstimate
from .results.inner import Exobase, InnerEstimate, LimbFit
from .results.kernel import AveragingKernel
from .results.prediction import Predictor
from .results.quality import MIN_COVERAGE_DEG, MOST_LASTING, QualityFlag, angular_coverage_deg, misfit
from .results.reporting import quantities
from .results.result import Calibration, Retrieval
from .results.samples import view_samples
from .results.storms import find_storms
from .setup import Setup, Sunlight
from .solve import TOLERANCE_SIGMAS, Problem, Solution, invert, probe_points
from .terms.flat import Flat

Sampler = Callable[[Predictor], list[Sample]]


def choose_g(given: Any, sunlight: Sunlight) -> tuple[Any, QualityFlag]:
    """Return the g that is given or configured, or else the nominal one with its flag."""
    if given is not None or sunlight.g_factor is not None:
        return sunlight.g_factor if given is None else given, QualityFlag(0)
    log.warning("Using a nominal g of %g /s: set physics.solar_flux or physics.g_factor", NOMINAL_G_FACTOR)
    return NOMINAL_G_FACTOR, QualityFlag.NOMINAL_G


def _solve(data: Measurements, setup: Setup, lasting: Sequence[bool]) -> tuple[Solution, Nearby | None]:
    """Solve with a kept Jacobian where the views allow one, and otherwise with a fresh one in every round."""
    fallback = ""
    try:
        if lasting and (found := invert_anchored(data.views, lasting, setup.settings, setup.cache)):
            return found
    except (InputError, torch.linalg.LinAlgError) as error:  # the anchor's few views may be the bad ones
        fallback = f"The fit about an anchor failed ({error}), so the Jacobian is computed in every round."
        log.warning("%s", fallback)
    return replace(invert(Problem.of(data.views, setup.settings)), fallback=fallback), None


def _limb_start(data: Measurements, nearby: Nearby, setup: Setup) -> Start | None:
    """Return the limb's anchor, which windows share as they do the outer one."""
    anchor, outer = nearby.anchor, partial(nearby.block_solution, data.views, setup.held_sigmas)
    place = {number: k for k, number in enumerate(view.number for view in data.views if anchor.holds(view))}
    limbs = [replace(limb, number=place[limb.number]) for limb in data.limbs if limb.number in place]
    return limb_anchor(limbs, outer, anchor.model.gas.basis, setup.medium, setup.cache, anchor.digest)


def _with_limb(
    data: Measurements, solution: Solution, nearby: Nearby | None, setup: Setup
) -> tuple[Solution, InnerSolution | None, str]:
    """Return the outer and the inner solution, and why the limb's rays were dropped if they were."""
    start = _limb_start(data, nearby, setup) if nearby and data.limbs else None
    try:
        found = fit_inner(data.limbs, solution, setup.medium, start)
    except LimbMisfit as why:
        log.info("The limb's rays are dropped: %s.", why)
        return solution, None, str(why)
    return (found[0], found[1], "") if found else (solution, None, "")


def _estimate(solution: Solution, found: InnerSolution | None) -> tuple[DensityEstimate, Tensor]:
    """Return the density, and the factor of the fitted motion. The outer gas has as many modes as coefficients."""
    posterior, model = solution.posterior, solution.predicted.scene.model
    basis, part = model.gas.basis, model.layout[model.gas.density]
    both = _turned(torch.cat([posterior.factor[part], found.factor]) if found else posterior.factor[part])
    mean, (factor, rest) = posterior.mean.static[part], both.tensor_split([basis.size])
    outer = DensityEstimate(basis, mean, factor[:, : basis.size].contiguous())
    if not found:
        return outer, rest
    own, of_motion = rest.tensor_split([size := found.basis.size])
    return replace(outer, inner=InnerEstimate.of(found.basis, mean, factor, found.mean[:size], own)), of_motion


def _with_exobase(result: Retrieval, of_motion: Tensor, found: InnerSolution) -> Retrieval:
    """Return the result with what the limb says of the exobase, and of its own fit."""
    assert result.by_scale is not None and result.estimate.inner is not None
    by_scale = found.basis.parameters(result.by_scale, found.by_scale[: found.basis.size])
    return replace(
        result,
        exobase=Exobase.of(result.estimate.inner, by_scale, of_motion, found),
        limb=LimbFit(found.rays, found.residual_rms, found.rounds, by_scale),
    )


def _turned(factor: Tensor) -> Tensor:
    """Return a covariance's factor with its modes turned, so that the first rows need no more than their number."""
    lower, failed = torch.linalg.cholesky_ex(product(factor, factor.T))
    return (torch.linalg.qr(factor.T, "r")[1].T if failed else lower).contiguous()  # slower, but takes a singular one


def invert_rays(
    data: Measurements, setup: Setup, flags: QualityFlag, lasting: Sequence[bool] = (), sample: Sampler = view_samples
) -> Retrieval:
    """Return the retrieval. `flags` are those that are raised already.

    If the views are stacks, `lasting` says which other windows have too, and `sample` gives their frames.
    """
    medium, moving, views = setup.medium, setup.medium, data.views
    if setup.paper:
        baseline = PaperProblem(views, setup.paper.grid, setup.max_degree, setup.device)
        estimate, predicted, freedom = baseline.solve(setup.paper.weight)
        kept = [np.ones(len(view), bool) for view in views]
        result = replace(_judged(data, estimate, predicted, kept, set()), degrees_of_freedom=freedom)
    else:
        try:
            solution, nearby = _solve(data, setup, lasting)
            predict, course = Predictor(data, solution, nearby), None
            if not np.isnat(data.span[0]):
                course = follow(predict.calm.model, sample(predict), hours_of(*data.span))
        except torch.linalg.LinAlgError:
            raise InputError("no density explains these radiances: check their units, the pointing and g") from None
        solution, inner, dropped = _with_limb(data, solution, nearby, setup)
        estimate, of_motion = _estimate(solution, inner)
        result = _from_solution(data, solution, estimate, predict, course, sample is view_samples)
        result = replace(result, limb_dropped=dropped)
        if inner:
            result, moving = _with_exobase(result, of_motion, inner), inner.medium
    flags |= QualityFlag.INNER_RAYS_DROPPED * bool(result.limb_dropped)
    if medium.model == "full" and not is_within_range(moving, (result.hourly or result.estimate).shell_means):
        flags |= QualityFlag.OUTSIDE_TRANSFER_RANGE
    if setup.storm and result.hourly:
        result = replace(result, estimate=result.hourly, times=result.hours)
    return replace(result, quality=result.quality | flags, medium=medium, config=setup.config, device=str(setup.device))


def _judged(
    data: Measurements, estimate: DensityEstimate, predicted: list[np.ndarray], kept: list[np.ndarray], stormy: set[int]
) -> Retrieval:
    """Return a retrieval with its quality judged. `stormy` are the views that served the hourly change alone."""
    fitted = np.full(data.shape, np.nan).reshape(data.count, -1)
    rejected = np.zeros(data.count, bool)
    for member, view, values, keep in zip(data.members, data.views, predicted, kept, strict=True):
        fitted[member, view.index], rejected[member] = values, not (keep.any() or view.number in stormy)
    fit = misfit(data.views, predicted, kept, sum(len(data.views[k]) for k in stormy))
    coverage = angular_coverage_deg([view for view, keep in zip(data.views, kept, strict=True) if keep.any()])
    rows = estimate.basis.matrix(probe_points())
    rows = rows[rows @ estimate.mean < 0]
    negative = bool((rows @ estimate.mean < -3 * (rows @ estimate.factor).norm(dim=1)).any())
    narrow = QualityFlag.LOW_ANGULAR_COVERAGE * (coverage < MIN_COVERAGE_DEG)
    return Retrieval(
        estimate,
        np.array([data.span[0] + (data.span[1] - data.span[0]) // 2]),
        QualityFlag(QualityFlag.POOR_FIT * (fit.poor or negative) | narrow),
        fit,
        calibration=dict.fromkeys(data.cameras, Calibration()),
        fitted=fitted.reshape(data.shape),
        rejected_views=rejected,
        rejected_rays=sum(int((~keep).sum()) for keep in kept if keep.any()),
        used_rays=sum(int(keep.sum()) for keep in kept),
        degrees_of_freedom=np.nan,
        coverage_deg=coverage,
        rounds=1,
        last_step_sigmas=0.0,
    )


def _from_solution(
    data: Measurements,
    solution: Solution,
    estimate: DensityEstimate,
    predict: Predictor,
    course: Course | None,
    whole_views: bool,
) -> Retrieval:
    """Return the retrieval that a solution gives.

    With `whole_views`, the course has every ray of each view that the calm fit left out.
    """
    posterior, end, weights, model = solution.posterior, solution.end, solution.weights, predict.calm.model
    density, part = model.gas.density, model.layout[model.gas.density]
    kept = [~outliers & ~bad for outliers, bad in zip(weights.outliers, weights.discordant, strict=True)]
    predicted, stormy = list(solution.predicted.radiances), set()
    for each in course.frames if course else ():
        if weights.discordant[number := each.sample.view] and each.used.mean() >= 0.5:
            stormy.add(number)
            if whole_views:
                predicted[number] = (each.hourly() + each.own_radiance())[0]
    result = _judged(data, estimate, predicted, kept, stormy)

    found = quantities(model.layout, posterior, data.views, data.cameras)
    named = {(quantity.camera, quantity.name): quantity for quantity in found}

    def calibration(camera: str, inflation: float) -> Calibration:
        gain, level = named[camera, "gain"], named[camera, "background"]
        return Calibration(float(gain.value), float(gain.sigma), float(level.value), float(level.sigma), inflation)

    unconverged = not end.step_sigmas < TOLERANCE_SIGMAS
    flags = QualityFlag.NOT_CONVERGED * unconverged | QualityFlag.POOR_FIT * solution.fault_exceeds_prior
    kernel = AveragingKernel(end.last.precisions.static[density], solution.held, solution.held_left)
    return replace(
        result,
        quality=result.quality | flags | QualityFlag.UNEXPLAINED_PATTERN * (weights.lasting > MOST_LASTING),
        lasting_residual=weights.lasting,
        calibration={name: calibration(name, end.last.weights.inflation[k]) for k, name in enumerate(data.cameras)},
        degrees_of_freedom=float(kernel.degrees_of_freedom(estimate).sum()),
        kernel=kernel,
        rounds=len(end.history),
        last_step_sigmas=end.step_sigmas,
        history=end.history,
        kept_jacobian=solution.kept_jacobian,
        fallback=solution.fallback,
        prior_sigma=partial(density.prior.anisotropy, end.widths),
        predict=predict,
        correction=transfer_correction(predict, estimate),
        by_scale=solution.by_scale[part],
        instrument=found,
        roll=next((term.mounting.roll for term in model.instrument if isinstance(term, Flat)), "none"),
        causes=solution.causes(),
        course=course,
        storms=find_storms(course) if course else [],
        sun_was_known=bool(np.ptp(g := [np.median(view.g_factor) for view in data.views]) > 1e-9 * g[0]),
    )
