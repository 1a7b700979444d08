"""Retrieval from any rays and radiances."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch

from ..config import Config
from ..config.schema import MAX_STORM_DAYS
from ..errors import ConfigError, InputError
from ..physics import Medium
from ..physics.albedo import read_albedo
from ..physics.constants import NOMINAL_G_FACTOR
from ..physics.transfer.validity import is_within_range
from ..progress import log
from ..projector import ViewGeom, ViewGeomCollection
from ..projector.devices import as_device
from ..times import DAY, HOUR
from .estimate import Change, DensityEstimate
from .forward import CHANGE_BASIS
from .paper import PaperProblem
from .quality import MIN_COVERAGE_DEG, QualityFlag, angular_coverage_deg, misfit
from .result import Calibration, Retrieval
from .solver import TOLERANCE_SIGMAS, Problem, Solution, invert, probe_points
from .views import View

MAX_VIEWS = 2000
_ASSUMED_NOISE = 0.03  # of the radiance, where no variance is given
_FEWEST_RAYS = 100


def retrieval_device(config: Config) -> torch.device:
    try:
        return as_device(config.retrieval.device)
    except ValueError as error:
        raise ConfigError(f"retrieval.device: {error}") from None


def medium_of(config: Config) -> Medium:
    physics = config.physics
    if physics.albedo:
        return Medium(physics.optical_depth, physics.temperature, read_albedo(physics.albedo), "line_centre")
    return Medium(physics.optical_depth, physics.temperature, transfer=physics.transfer)


def warn_of_albedo(config: Config) -> None:
    if config.physics.albedo and config.physics.optical_depth:
        log.warning(
            "physics.albedo is used with line-centre extinction. The mission's table already holds the sunward loss "
            "(tau1), which is then counted twice: remove the table to get full transfer"
        )


@dataclass(frozen=True)
class Measurements:
    views: list[View]  # those with usable rays
    members: list[int]  # their places in the geometry
    shape: tuple[int, ...]  # (view, ...)
    cameras: list[str]
    times: np.ndarray  # of the result


def retrieve_rays(
    geom: ViewGeom,
    radiance: Any,
    variance: Any = None,
    *,
    config: Config | None = None,
    times: Any = None,
    cameras: Any = None,
    g_factor: Any = None,
    backend: str = "auto",
) -> Retrieval:
    """Retrieve the density from radiances along rays in GSE and Re. Rays may start inside the exosphere.

    Args:
        geom: a collection has a view for each member; anything else is one view. Masked rays are left out, as are
            NaN radiances and rays through the core or its shadow.
        radiance: Rayleighs, in the geometry's shape.
        variance: of the radiances. Without it they are taken to be good to 3%. Either way the weights' scale comes
            from the residuals.
        times: UTC of each view; needed in storm mode.
        cameras: a name for each view. Each camera gets a background, and a gain relative to the first by name.
        g_factor: 1/s, broadcastable to the radiances; by default `physics.g_factor`, or else a nominal value.
        backend: "torch" runs the GPU's code on any device.
    """
    config = config or Config()
    device, flags = retrieval_device(config), QualityFlag(0)
    if g_factor is None and config.physics.solar_flux is not None:
        raise ConfigError("physics.solar_flux applies to frames; give retrieve_rays a g_factor")
    if g_factor is None and (g_factor := config.physics.g_factor) is None:
        g_factor, flags = NOMINAL_G_FACTOR, QualityFlag.NOMINAL_G
        log.warning("Using a nominal g of %g /s: set physics.solar_flux or physics.g_factor", g_factor)
    storm, medium = config.retrieval.mode == "storm", medium_of(config)
    warn_of_albedo(config)
    data = prepare(geom, radiance, variance, g_factor, times, cameras, storm)

    if config.retrieval.method == "paper":
        estimate, predicted, freedom = PaperProblem(data.views, config, device).solve(config.retrieval.paper_lambda)
        kept = [np.ones(len(view), bool) for view in data.views]
        result = replace(_judged(data, estimate, predicted, kept), degrees_of_freedom=freedom)
    else:
        knots = len(data.times) if storm else len(data.views) * (len(data.views) > 2)
        degree = config.retrieval.max_degree
        opacity_sigma = medium.opacity_sigma(config.physics.temperature_uncertainty)
        problem = Problem(data.views, len(data.cameras), knots, storm, medium, degree, device, backend, opacity_sigma)
        result = _from_solution(data, invert(problem), storm)
    if medium.model == "full" and not is_within_range(medium, partial(_shell_means, result.estimate)):
        flags |= QualityFlag.OUTSIDE_TRANSFER_RANGE
    return replace(result, quality=result.quality | flags, fitted=result.fitted.reshape(geom.shape), medium=medium)


def _shell_means(estimate: DensityEstimate, radius_re: np.ndarray) -> np.ndarray:
    """(time, radius). Without their sigma, which is slow over a storm's many hours."""
    radius = torch.from_numpy(radius_re)
    background = estimate.basis.on_shells(radius, estimate.mean)
    means = background[:, :1]
    if estimate.change is not None:
        change = estimate.change.basis.on_shells(radius, estimate.change.mean.T)
        means = means + (background[:, : change.shape[1], None] * change).sum(1)
    return means.T.numpy()


def prepare(
    geom: ViewGeom, radiance: Any, variance: Any, g_factor: Any, times: Any, cameras: Any, storm: bool
) -> Measurements:
    """Check the arguments of `retrieve_rays`, and split them into views."""
    geoms = list(geom) if isinstance(geom, ViewGeomCollection) else [geom]
    shape = (len(geoms), *geoms[0].shape)
    radiance = np.asarray(radiance, float)
    if radiance.shape != tuple(geom.shape):
        raise ValueError(f"radiance has shape {radiance.shape}, but the geometry has shape {tuple(geom.shape)}")
    if len(geoms) > MAX_VIEWS:
        raise ValueError(f"{len(geoms)} views are more than the limit of {MAX_VIEWS}: stack them in time")
    if variance is None:
        variance = (_ASSUMED_NOISE * np.maximum(abs(radiance), np.nanmedian(abs(radiance)) / 10)) ** 2
    variance, g_factor = (
        np.broadcast_to(np.asarray(a, float), geom.shape).reshape(shape) for a in (variance, g_factor)
    )
    if (variance < 0).any() or not (g_factor > 0).all():
        raise ValueError("variance must not be negative, and g_factor must be positive")
    names = np.array(["camera"] * len(geoms) if cameras is None else cameras, str, ndmin=1)
    stamps = np.array(["NaT"] * len(geoms) if times is None else times, "datetime64[ms]", ndmin=1)
    if not len(names) == len(stamps) == len(geoms):
        raise ValueError(f"times and cameras need one entry for each of the {len(geoms)} views")

    images = np.where(geom.mask.numpy(), radiance, np.nan).reshape(shape)
    selected = {
        k: view
        for k, g in enumerate(geoms)
        if len(view := View.select(0, 0, g.ray_starts.numpy(), g.rays.numpy(), images[k], variance[k], g_factor[k]))
    }
    if sum(map(len, selected.values())) < _FEWEST_RAYS:
        raise InputError(f"fewer than {_FEWEST_RAYS} usable rays: the rest are masked, or cross the core or its shadow")
    members = list(selected)
    first, last = stamps.min(), stamps.max()
    knots, result_times = np.arange(len(members)), np.array([first + (last - first) // 2])
    if storm:
        if not last - first <= MAX_STORM_DAYS * DAY:
            raise ConfigError(f"storm mode needs the time of every view, and takes at most {MAX_STORM_DAYS} days")
        origin = first.astype("datetime64[h]").astype("datetime64[ms]")
        knots = (stamps[members] - origin) / HOUR
        result_times = origin + HOUR * np.arange(int(np.ceil((last - origin) / HOUR)) + 1)
    known = sorted(set(names[members].tolist()))
    views = [
        replace(selected[k], camera=known.index(names[k]), knot=float(knot))
        for k, knot in zip(members, knots, strict=True)
    ]
    return Measurements(views, members, shape, known, result_times)


def _judged(
    data: Measurements, estimate: DensityEstimate, predicted: list[np.ndarray], kept: list[np.ndarray]
) -> Retrieval:
    fitted = np.full(data.shape, np.nan).reshape(data.shape[0], -1)
    rejected = np.zeros(data.shape[0], bool)
    for member, view, values, keep in zip(data.members, data.views, predicted, kept, strict=True):
        fitted[member, view.index], rejected[member] = values, not keep.any()
    fit = misfit(data.views, predicted, kept)
    coverage = angular_coverage_deg([view for view, keep in zip(data.views, kept, strict=True) if keep.any()])
    rows = estimate.basis.matrix(probe_points())
    negative = bool((rows @ estimate.mean < -3 * (rows @ estimate.factor).norm(dim=1)).any())
    quality = QualityFlag.POOR_FIT * (fit.poor or negative) | QualityFlag.LOW_ANGULAR_COVERAGE * (
        coverage < MIN_COVERAGE_DEG
    )
    return Retrieval(
        estimate,
        data.times,
        QualityFlag(quality),
        fit,
        calibration=dict.fromkeys(data.cameras, Calibration()),
        fitted=fitted,
        rejected_views=rejected,
        rejected_rays=sum(int((~keep).sum()) for keep in kept if keep.any()),
        used_rays=sum(int(keep.sum()) for keep in kept),
        degrees_of_freedom=np.nan,
        coverage_deg=coverage,
        rounds=1,
        last_step_sigmas=0.0,
    )


def _from_solution(data: Measurements, solution: Solution, storm: bool) -> Retrieval:
    posterior, basis, weights = solution.posterior, solution.model.basis, solution.weights
    change = None
    if storm:
        change = Change(CHANGE_BASIS, posterior.mean.change, posterior.loading, torch.linalg.cholesky(posterior.noise))
    estimate = DensityEstimate(basis, posterior.mean.static[: basis.size], posterior.factor[: basis.size], change)
    kept = [~outliers & ~bad for outliers, bad in zip(weights.outliers, weights.discordant, strict=True)]
    result = _judged(data, estimate, solution.predicted, kept)

    layout, spread = solution.model.layout, posterior.factor.norm(dim=1)
    gain, offset = (posterior.mean.static[part].tolist() for part in (layout.gain, layout.offset))
    gain_sigma, offset_sigma = (spread[part].tolist() for part in (layout.gain, layout.offset))
    scene = solution.model.at(posterior.mean)

    def predict(view: View, camera: str, time: np.datetime64) -> np.ndarray:
        """What the camera would measure of the published density."""
        knot = float(np.clip((time - data.times[0]) / HOUR, 0, len(data.times) - 1)) if storm else 0.0
        return scene.predict(replace(view, camera=data.cameras.index(camera), knot=knot), steady=not storm)

    unconverged = not solution.last_step_sigmas < TOLERANCE_SIGMAS
    return replace(
        result,
        quality=result.quality | QualityFlag.NOT_CONVERGED * unconverged,
        calibration={
            name: Calibration(1 + gain[k], gain_sigma[k] * (k > 0), offset[k], offset_sigma[k], weights.inflation[k])
            for k, name in enumerate(data.cameras)
        },
        degrees_of_freedom=solution.degrees_of_freedom,
        rounds=solution.rounds,
        last_step_sigmas=solution.last_step_sigmas,
        prior_sigma=solution.prior.anisotropy,
        predict=predict,
        by_scale=solution.by_scale,
    )
