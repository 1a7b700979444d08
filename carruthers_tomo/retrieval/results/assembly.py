"""Puts the stages' records together as a retrieval. The mode chooses here what is published, and nowhere else."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...converters.utc import iso
from ...physics import Medium
from ...physics.transfer.validity import is_within_range
from ..algebra import product
from ..calm import CalmFit, Posterior, probe_points
from ..hourly import BASIS, HourlyFit
from ..limb import LimbFit, NoLimb
from ..measurements import Measurements
from ..settings import Settings
from ..solve import TOLERANCE_SIGMAS
from ..terms.motion import moved, possible
from .diagnostics import Calibration, Diagnostics
from .estimate import DensityEstimate
from .frames import FrameFit, frame_fits
from .inner import Exobase, InnerEstimate, LimbSummary
from .light import Illumination
from .quality import MIN_COVERAGE_DEG, MIN_TIME_COVERAGE, MOST_LASTING, REACH, QualityFlag, time_coverage
from .residuals import Residuals
from .result import Retrieval
from .scale import scale_sigma
from .storms import find_storms


def assemble(
    measurements: Measurements, settings: Settings, calm: CalmFit, limb: LimbFit | NoLimb, hourly: HourlyFit | None
) -> Retrieval:
    """Return the retrieval that the three stages give."""
    hours_published = settings.config.retrieval.mode == "storm"
    posterior = limb.posterior if isinstance(limb, LimbFit) else calm.posterior
    posterior = posterior.with_scale(scale_sigma(measurements, settings, hourly), calm.model.density)
    estimate, exobase, summary, of_motion = _gas(calm, posterior, limb)
    residuals = Residuals.of_fit(measurements, calm, hourly)
    samples = hourly.samples if hourly else []
    fits = dict(pair for each in samples for pair in frame_fits(each, calm.model, hours_published))
    frames = [fits.get(frame) or FrameFit(frame.info, frame.left_out, frame.g_factor) for frame in measurements.frames]
    covered = _time_coverage(measurements, frames)
    why_dropped = limb.why_dropped if isinstance(limb, NoLimb) else ""
    diagnostics = Diagnostics.of(calm, posterior, estimate, measurements.cameras)

    change = hourly.covering(*measurements.data_span) if hourly and hours_published else hourly
    by_hour = estimate.changing(BASIS, change.mean, change.factor) if change else estimate
    diagnostics = replace(diagnostics, large_faults=diagnostics.large_faults + _gain_steps(measurements))
    medium = settings.medium
    if steps := posterior.mean[calm.model.layout[calm.model.gas.motion]].tolist():
        medium = moved(medium, possible(medium, steps))
    thermosphere = limb.point.scene.thermosphere if isinstance(limb, LimbFit) else 1.0
    poor_fit = _poor_fit(estimate, residuals)
    poor_fit += [
        f"{measurements.cameras[term.camera or 0]}'s term {term.name} is far past its prior" for term in calm.past_prior
    ]
    quality = (
        _flags(measurements, settings, poor_fit, residuals, covered)
        | QualityFlag.NOT_CONVERGED * (not calm.end.history[-1].step_sigmas < TOLERANCE_SIGMAS)
        | QualityFlag.UNEXPLAINED_PATTERN * (diagnostics.lasting_residual > MOST_LASTING)
        | QualityFlag.INNER_RAYS_DROPPED * bool(why_dropped)
        | QualityFlag.OUTSIDE_TRANSFER_RANGE * _is_outside_range(medium, by_hour)
    )
    return Retrieval(
        estimate=by_hour if hours_published else estimate,
        times=change.times if change and hours_published else _middle(*measurements.span),
        quality=quality,
        poor_fit=poor_fit,
        span=measurements.span if frames else None,
        frames=frames,
        time_coverage=covered,
        storms=find_storms(change, measurements.follows_sun) if change else [],
        exobase=exobase,
        limb=summary,
        limb_dropped=why_dropped,
        measurements=measurements,
        settings=settings,
        residuals=residuals,
        diagnostics=diagnostics,
        illumination=Illumination(medium, *_sunlight(measurements), thermosphere, of_motion),
        change=change,
    )


def assemble_baseline(
    measurements: Measurements,
    settings: Settings,
    estimate: DensityEstimate,
    predicted: list[np.ndarray],
    degrees_of_freedom: float,
) -> Retrieval:
    """Return the retrieval of the paper's method, which fits every ray and nothing but the density."""
    residuals = Residuals.of(measurements, predicted, [np.ones(len(view), bool) for view in measurements.views])
    frames = [FrameFit(frame.info, frame.left_out, frame.g_factor) for frame in measurements.frames]
    covered = _time_coverage(measurements, frames)
    return Retrieval(
        estimate=estimate,
        times=_middle(*measurements.span),
        quality=_flags(measurements, settings, poor_fit := _poor_fit(estimate, residuals), residuals, covered),
        poor_fit=poor_fit,
        span=measurements.span if frames else None,
        frames=frames,
        time_coverage=covered,
        storms=[],
        exobase=None,
        limb=None,
        limb_dropped="",
        measurements=measurements,
        settings=settings,
        residuals=residuals,
        diagnostics=Diagnostics(dict.fromkeys(measurements.cameras, Calibration()), degrees_of_freedom),
        illumination=Illumination(Medium(False), *_sunlight(measurements)),
        change=None,
    )


def dated_by_data(result: Retrieval) -> Retrieval:
    """Return the result of frames, with an end of its window that lies far from those in the fit moved to them."""
    assert result.span
    used = [frame.info.time for frame in result.frames if not frame.left_out] or list(result.span)
    first, last = min(used), max(used)
    reach = (last - first) * REACH
    start = result.span[0] if first - result.span[0] <= reach else first
    end = result.span[1] if result.span[1] - last <= reach else last
    return replace(result, span=(start, end), times=result.times if result.estimate.change else _middle(start, end))


def _middle(start: np.datetime64, end: np.datetime64) -> np.ndarray:
    return np.array([start + (end - start) // 2])


def _gas(
    calm: CalmFit, posterior: Posterior, limb: LimbFit | NoLimb
) -> tuple[DensityEstimate, Exobase | None, LimbSummary | None, Tensor | None]:
    """Return the density, what the limb says of the exobase and of its own fit, and a factor of the motion's error.

    The outer gas has as many modes as coefficients.
    """
    basis, part = calm.model.gas.basis, calm.model.density
    if isinstance(limb, NoLimb):
        return DensityEstimate(basis, posterior.mean[part], _turned(posterior.factor[part])), None, None, None
    mean, size = posterior.mean[part], limb.basis.size
    of_limb = torch.column_stack([limb.factor, posterior.scale_sigma * limb.by_scale])
    factor = _turned(torch.cat([posterior.factor[part], of_limb]))
    of_outer, of_inner, of_motion = factor.tensor_split([basis.size, basis.size + size])
    inner = InnerEstimate.of(limb.basis, mean, of_outer, limb.mean[:size], of_inner)
    by_scale = limb.basis.parameters(posterior.by_scale[part], limb.by_scale[:size])
    return (
        DensityEstimate(basis, mean, of_outer[:, : basis.size].contiguous(), inner=inner),
        Exobase.of(inner, by_scale, of_motion, limb),
        LimbSummary(limb.rays, limb.residual_rms, limb.rounds, by_scale),
        of_motion,
    )


def _turned(factor: Tensor) -> Tensor:
    """Return a covariance's factor with its modes turned, so that the first rows need no more than their number."""
    lower, failed = torch.linalg.cholesky_ex(product(factor, factor.T))
    return (torch.linalg.qr(factor.T, "r")[1].T if failed else lower).contiguous()  # slower, but takes a singular one


def _sunlight(measurements: Measurements) -> tuple[np.ndarray, np.ndarray]:
    """Return the times at which g is known, and its values."""
    pairs = [(frame.info.time, frame.g_factor) for frame in measurements.frames if frame.was_read]
    pairs = pairs or [(view.time, float(np.median(view.g_factor))) for view in measurements.views]
    times, first = np.unique([time for time, _ in pairs], return_index=True)
    return times, np.array([g_factor for _, g_factor in pairs])[first]


def _gain_steps(measurements: Measurements) -> list[str]:
    """Return the words for each step of a camera's gain."""
    return [
        f"{camera}'s gain, which stepped by {after.gain / before.gain - 1:+.0%} at {iso(after.info.time)[:16]}"
        for camera in measurements.cameras
        for before, after in pairwise(f for f in measurements.frames if f.info.camera == camera and f.was_read)
        if after.gain != before.gain
    ]


def _time_coverage(measurements: Measurements, frames: list[FrameFit]) -> float:
    used = np.array([frame.info.time for frame in frames if not frame.left_out])
    return time_coverage(used, *measurements.span) if frames else np.nan


def _is_outside_range(medium: Medium, gas: DensityEstimate) -> bool:
    return medium.model == "full" and not is_within_range(medium, gas.shell_means)


def _poor_fit(estimate: DensityEstimate, residuals: Residuals) -> list[str]:
    """Return the causes of a poor fit that any method may have."""
    rows = estimate.basis.matrix(probe_points())
    rows = rows[rows @ estimate.mean < 0]
    negative = bool((rows @ estimate.mean < -3 * (rows @ estimate.factor).norm(dim=1)).any())
    return residuals.misfit.causes + ["the density is negative by over 3σ in places"] * negative


def _flags(
    measurements: Measurements, settings: Settings, poor_fit: list[str], residuals: Residuals, covered: float
) -> QualityFlag:
    """Return the flags that any method may raise."""
    return QualityFlag(
        QualityFlag.POOR_FIT * bool(poor_fit)
        | QualityFlag.LOW_ANGULAR_COVERAGE * (residuals.coverage_deg < MIN_COVERAGE_DEG)
        | QualityFlag.LOW_TIME_COVERAGE * (covered < MIN_TIME_COVERAGE)
        | QualityFlag.NOMINAL_G * (settings.sunlight.is_nominal and not measurements.g_was_given)
    )
