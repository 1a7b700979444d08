"""Compares single frames with the published density, and gives each one's own gain and wander."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ...observations import FrameInfo
from ..calm import FLOOR
from ..forward import ForwardModel
from ..hourly import SampleFit
from ..measurements.frames import DISCORDANT, WindowFrame
from ..solve.weights import noise_sigma
from ..terms.gain import FrameGain
from .reporting import Quantity, quantity


@dataclass(frozen=True)
class FrameFit:
    """One frame beside the published density."""

    info: FrameInfo
    left_out: str  # why; "" for a frame that was used
    g_factor: float = np.nan
    residual_mean: float = np.nan  # fractions of the fitted radiance
    residual_rms: float = np.nan
    chi2: float = np.nan  # for a used frame, after its own gain and wander
    instrument: list[Quantity] = field(default_factory=list, compare=False)  # those


def _times(found: Quantity, factor: float) -> Quantity:
    return replace(found, value=found.value * factor, sigma=found.sigma * factor)


def frame_fits(found: SampleFit, model: ForwardModel, hours_published: bool) -> Iterator[tuple[WindowFrame, FrameFit]]:
    """Yield each of a sample's frames with its fit."""
    sample, hourly = found.sample, found.hourly()
    chain = model.chains[sample.camera]
    reports = [(report, chain.per_view[term]) for term in chain.terms for report in term.view_reports()]
    relative = np.ma.masked_invalid(sample.radiance / (hourly if hours_published else sample.calm) - 1)
    z = (sample.radiance - hourly - found.fault_radiance()) / noise_sigma(sample.variance, sample.calm, FLOOR)
    mean, squares, chi2 = (each.mean(1).filled(np.nan) for each in (relative, relative**2, np.ma.masked_invalid(z**2)))
    for k, frame in enumerate(sample.frames):
        faults = [
            quantity(report, frame.info.camera, found.faults[k, part], np.diag(found.fault_variance[k, part]))
            for report, part in reports
            if found.used[k] and np.isfinite(mean[k])
        ]
        faults = [_times(each, frame.gain) if each.name == FrameGain.name else each for each in faults]
        numbers = float(mean[k]), float(squares[k] ** 0.5), float(chi2[k])
        yield frame, FrameFit(frame.info, "" if found.used[k] else DISCORDANT, frame.g_factor, *numbers, faults)
