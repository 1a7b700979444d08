"""Fits the hourly change.

The problem is linear. It is solved a few times, while the residuals set the weights and the answer sets the priors.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...config.schema import MAX_STORM_DAYS
from ...converters.utc import DAY, HOUR
from ..calm import CalmFit
from ..measurements import Measurements
from ..priors import Widths
from ..solve import in_sigmas, iterate
from .change import BASIS, STORMY, expected_size
from .problem import HourlyProblem, sums_nearby
from .samples import SampleFit
from .sampling import take_samples
from .smoother import MarkovChain, Smoothed

_FORGOTTEN = 3 * DAY  # so far from any frame, the change is its prior
_RESPONSE_SIGMA = 0.05  # of the change, at all hours alike: its shadows and diffuse light are approximate


@dataclass(frozen=True)
class HourlyFit:
    """The change's coefficients at some times, with a factor of their covariance at each."""

    times: np.ndarray
    mean: Tensor
    factor: Tensor
    links: Tensor  # (time - 1, mode, mode): the correlation of the next time's modes with each time's
    samples: list[SampleFit]

    def covering(self, first: np.datetime64, last: np.datetime64) -> HourlyFit:
        """Return it at the fewest of its times that cover a span."""
        part = slice(np.searchsorted(self.times, first, "right") - 1, np.searchsorted(self.times, last) + 1)
        times, links = self.times[part], self.links[part]
        return HourlyFit(times, self.mean[part], self.factor[part], links[: len(times) - 1], self.samples)


@dataclass(frozen=True)
class _HourlyIterate:
    """All that the hourly fit knows after a round."""

    chain: MarkovChain
    found: Smoothed
    fits: list[SampleFit]
    widths: Widths
    move_sigmas: float = math.inf


def fit_hourly(measurements: Measurements, calm: CalmFit) -> HourlyFit | None:
    """Return the change through the window, or None if the time of a view is not known.

    A frame that the calm fit left out is a storm's or a fault's. It is used if it is not alone, and the change fits it.
    """
    if np.isnat(measurements.span[0]):
        return None
    hours, samples = _hours(measurements), take_samples(measurements, calm)
    problem = HourlyProblem(calm.model, samples, hours)
    suspect = np.concatenate([np.full(len(sample.times), sample.suspect) for sample in samples])
    used = ~suspect | (sums_nearby(problem.times, suspect.astype(int)) > 0)
    faults = np.zeros((len(used), calm.model.faults.stop))
    while True:
        parts = zip(samples, problem.by_sample(used), problem.by_sample(faults), strict=True)
        fits = [
            SampleFit(sample, kept, np.zeros((len(kept), BASIS.size)), each, 0 * each) for sample, kept, each in parts
        ]
        chain = problem.chain(np.full(len(problem.steps_h), STORMY), {})  # at first it is wide at every hour
        first = _HourlyIterate(chain, *problem.solve(fits, chain, {}), {})
        end = iterate(partial(_next_round, problem, used), first, "Fitting the hourly change")
        if not (bad := problem.misfitting(end.fits) & used & suspect).any():
            break
        used, faults = used & ~bad, np.concatenate([each.faults for each in end.fits])
    mean = end.chain.means(end.found)[: len(hours)].cpu()
    error = _RESPONSE_SIGMA * mean[..., None]
    factor = torch.linalg.cholesky(end.chain.covariances(end.found)[: len(hours)].cpu() + error * error.mT)
    shared = end.chain.cross_covariances(end.found)[: len(hours) - 1].cpu() + error[:-1] * error[1:].mT
    halfway = torch.linalg.solve_triangular(factor[:-1], shared, upper=False)
    return HourlyFit(hours, mean, factor, torch.linalg.solve_triangular(factor[1:], halfway.mT, upper=False), end.fits)


def _hours(measurements: Measurements) -> np.ndarray:
    """Return the whole hours that cover the window as far as its frames bear on it.

    Where the frames span more than a storm product may, it is each second hour, or fewer.
    """
    (start, end), (first, last) = measurements.span, measurements.data_span
    step = HOUR * max(math.ceil((last - first) / (MAX_STORM_DAYS * DAY)), 1)
    origin = max(start, first - _FORGOTTEN).astype("M8[h]").astype("M8[ms]")
    return origin + step * np.arange(math.ceil((min(end, last + _FORGOTTEN) - origin) / step) + 1)


def _next_round(problem: HourlyProblem, used: np.ndarray, now: _HourlyIterate) -> _HourlyIterate:
    """Solve again, under the priors that the last answer calls for."""
    widths = problem.stepped_widths(now.found, now.fits, now.widths)
    sizes = expected_size(now.chain.means(now.found).cpu().numpy(), problem.steps_h, problem.frames_h[used])
    chain = problem.chain(sizes, widths)
    found, fits = problem.solve(now.fits, chain, widths)
    sigma = found.covariance.diagonal(dim1=1, dim2=2).sqrt()
    return _HourlyIterate(chain, found, fits, widths, in_sigmas(found.mean - now.found.mean, sigma))
