"""The retrieval, stage by stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from ..config.schema import MAX_STORM_DAYS, MAX_WINDOW_DAYS, Config
from ..converters.utc import DAY, iso
from ..errors import ConfigError, InputError
from ..observations import BinnedFile
from ..physics.constants import NOMINAL_G_FACTOR
from ..system.progress import log
from .anchor import find_anchor
from .calm import fit_calm
from .hourly import fit_hourly
from .limb import NoLimb, fit_limb
from .measurements import Measurements
from .measurements.frames import select_frames
from .measurements.stacks import stack_frames
from .paper import PaperProblem, product_grid
from .results.assembly import assemble, assemble_baseline
from .results.quality import large_faults_sentence
from .results.result import Retrieval
from .settings import Settings


def invert(measurements: Measurements, settings: Settings) -> Retrieval:
    """Retrieve the gas from some views. If the device fails, that starts again on the CPU where it may."""
    if settings.sunlight.is_nominal and not measurements.g_was_given:
        log.warning("Using a nominal g of %g /s: set physics.solar_flux or physics.g_factor", NOMINAL_G_FACTOR)
    method = _baseline if settings.config.retrieval.method == "paper" else _stages
    try:
        return settings.on_device(lambda chosen: method(measurements, chosen))
    except torch.linalg.LinAlgError:
        raise InputError("no density explains these radiances: check their units, the pointing and g") from None


def _stages(measurements: Measurements, settings: Settings) -> Retrieval:
    """Fit the calm gas, then the limb, and then the hourly change."""
    anchor = find_anchor(measurements.views, settings)
    calm = fit_calm(measurements.views, anchor.point, anchor.widths, anchor.coherence, settings.parameter_sigmas)
    limb = fit_limb(calm, settings.medium, anchor.limb) if settings.config.fits_inner else NoLimb()
    hourly = fit_hourly(measurements, calm)
    if isinstance(limb, NoLimb) and limb.why_dropped:
        log.info("The limb's rays are dropped: %s.", limb.why_dropped)
    result = assemble(measurements, settings, calm, limb, hourly)
    if result.large_faults:
        log.info(large_faults_sentence(result.large_faults))
    return result


def _baseline(measurements: Measurements, settings: Settings) -> Retrieval:
    """Minimise the paper's Eq. 10."""
    chosen = settings.config.retrieval
    problem = PaperProblem(measurements.views, product_grid(settings.config), chosen.max_degree, settings.device)
    return assemble_baseline(measurements, settings, *problem.solve(chosen.paper_lambda))


def invert_frames(
    files: Sequence[BinnedFile],
    settings: Settings,
    start: np.datetime64 | None = None,
    end: np.datetime64 | None = None,
) -> Retrieval:
    """Retrieve from the frames between `start` and `end`, both included; by default all of them."""
    config = settings.config
    frames = select_frames(files, config.retrieval, start, end)
    usable = [frame for frame in frames if not frame.left_out]
    check_span(config, usable[0].info.time, usable[-1].info.time)
    for frame, g_factor in zip(usable, settings.sunlight.g_factors([frame.info for frame in usable]), strict=True):
        frame.g_factor = g_factor
    stacks = stack_frames(frames, config.instrument.fit, settings.cache)
    span = frames[0].info.time if start is None else start, frames[-1].info.time if end is None else end
    return invert(replace(stacks, span=span), settings)


def check_span(config: Config, first: np.datetime64, last: np.datetime64) -> None:
    """Refuse a window that is longer than its mode allows."""
    mode = config.retrieval.mode
    limit = MAX_STORM_DAYS if mode == "storm" else MAX_WINDOW_DAYS
    if last - first > limit * DAY:
        raise ConfigError(
            f"the window from {iso(first)} to {iso(last)} is longer than the limit of {limit} days in {mode} mode: "
            "narrow it with --start and --end"
        )
