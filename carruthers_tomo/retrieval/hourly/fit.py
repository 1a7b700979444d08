"""Fits the hourly change, and each frame's own unknowns of the instrument, to what the calm gas leaves unexplained.

The problem is linear. It is solved a few times, while the residuals set the weights and the answer sets the priors.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ...config.schema import MAX_STORM_DAYS
from ...converters.utc import DAY, HOUR
from ...observations.binning import finite_median
from ...projector.jit import kernel
from ..algebra import product
from ..forward import ForwardModel
from ..priors import Widths
from ..solve import TOLERANCE_SIGMAS
from ..solve.evidence import stand_apart
from ..solve.noise import VIEW_RATIO, noise_sigma, taper
from ..terms.base import InstrumentTerm
from ..terms.change import unexplained
from .change import BASIS, MEMORY_HOURS, PRIOR, STORMY, expected_size
from .smoother import Chain, Smoothed

_FLOOR = 1e-3  # of the radiance: what the calm fit may leave in every frame, unflagged
_MOST_ROUNDS = 10


@dataclass(frozen=True)
class Sample:
    """Some bins of frames that lie in or near one view of the calm fit. Arrays are (frame, bin), NaN where empty."""

    view: int
    camera: int
    times: np.ndarray
    suspect: bool  # the calm fit left these frames out
    radiance: np.ndarray
    variance: np.ndarray
    calm: np.ndarray  # the radiance of the calm gas
    light: np.ndarray  # the part of that from the gas itself
    background: np.ndarray  # (bin,): the part from the sky and the camera, which may be negative
    by_own: np.ndarray  # (frame, bin, unknown)
    by_change: np.ndarray  # (bin, coefficient), as shares of `signal`

    @cached_property
    def signal(self) -> np.ndarray:
        """The calm radiance without its background."""
        return self.calm - self.background

    @cached_property
    def measured(self) -> np.ndarray:
        """The Rayleighs by which the frames pass the calm gas, with the saturation taken out."""
        excess = self.radiance - self.calm
        return excess / np.maximum(1 - self.saturation * excess, 0.5)

    @cached_property
    def saturation(self) -> np.ndarray:
        """The s with which a change that would add x Rayleighs to first order adds x / (1 + s x).

        Light n / (1 + a n) from a density n has the slope that the Jacobian gives, and bends much as the true one does.
        """
        light = np.maximum(self.light, 1e-9)
        slope = (self.by_change[:, BASIS.block(0)[0]].sum(1) * self.signal / light).clip(0.3, 1)
        return (1 - slope) / (slope * light)


@dataclass(frozen=True)
class Followed:
    """What the fit makes of a sample's frames."""

    sample: Sample
    used: np.ndarray  # (frame,)
    change: np.ndarray  # (frame, coefficient)
    own: np.ndarray  # (frame, unknown)
    own_variance: np.ndarray

    def linear_change(self) -> np.ndarray:
        """Return the Rayleighs that the change adds, to first order."""
        return self.change @ self.sample.by_change.T * self.sample.signal

    def own_radiance(self) -> np.ndarray:
        """Return the Rayleighs that each frame's own unknowns add."""
        return (self.sample.by_own @ self.own[..., None])[..., 0]

    def hourly(self) -> np.ndarray:
        """Return the radiance of the gas as it was in each frame."""
        added = self.linear_change()
        return self.sample.calm + added / np.maximum(1 + self.sample.saturation * added, 0.5)


@dataclass(frozen=True)
class Course:
    """The change's coefficients at some times, with a factor of their covariance at each."""

    times: np.ndarray
    mean: Tensor
    factor: Tensor
    frames: list[Followed]


def hours_of(first: np.datetime64, last: np.datetime64) -> np.ndarray:
    """Return the whole hours that cover a span: each, or in a span longer than a storm's, each second or more."""
    step = HOUR * max(int(np.ceil((last - first) / (MAX_STORM_DAYS * DAY))), 1)
    origin = first.astype("M8[h]").astype("M8[ms]")
    return origin + step * np.arange(int(np.ceil((last - origin) / step)) + 1)


def _misfit(each: Followed) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals in sigmas, and those sigmas."""
    floor = np.hypot(_FLOOR, unexplained(BASIS, each.change))[:, None]
    sigma = noise_sigma(each.sample.variance, each.sample.calm, floor)
    return (each.sample.measured - each.linear_change() - each.own_radiance()) / sigma, sigma


def _cameras(frames: list[Followed]) -> np.ndarray:
    """Return the camera of every frame of all the samples."""
    return np.repeat([each.sample.camera for each in frames], [len(each.used) for each in frames])


def _typical(frames: list[Followed], values: list[np.ndarray]) -> list[float]:
    """Return for each sample the median of some value of the frames, over its camera."""
    cameras = _cameras(frames)
    medians = {k: float(finite_median(np.concatenate(values)[None, cameras == k])[0]) for k in set(cameras)}
    return [medians[each.sample.camera] for each in frames]


def _weights(frames: list[Followed]) -> Iterator[np.ndarray]:
    """Yield 1 / sigma for each sample's bins. As in the calm fit, each frame's scale is from its residuals."""
    misfits = list(map(_misfit, frames))
    spreads = [1.4826 * finite_median(abs(z)) for z, _ in misfits]
    for each, (z, sigma), own, typical in zip(frames, misfits, spreads, _typical(frames, spreads), strict=True):
        scale = np.fmax(own, np.fmax(typical, 0.5))[:, None]
        yield np.nan_to_num(each.used[:, None] * taper(z / scale) / (scale * sigma))


@kernel(nogil=True)
def _whitened(
    by_own: np.ndarray, by_change: np.ndarray, signal: np.ndarray, measured: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Return (frame, bin, column): the own unknowns' columns, the change's and the measurement, each times `root`.

    What is not a number becomes zero.
    """
    own = by_own.shape[2]
    rows = np.empty((*root.shape, own + by_change.shape[1] + 1))
    for frame, place in np.ndindex(root.shape):
        row, weight = rows[frame, place], root[frame, place]
        for k in range(own):
            row[k] = _or_zero(weight * by_own[frame, place, k])
        shares, scale, rest = by_change[place], _or_zero(weight * signal[frame, place]), row[own:]
        for k in range(len(shares)):
            rest[k] = scale * shares[k]
        row[-1] = _or_zero(weight * measured[frame, place])
    return rows


@njit
def _or_zero(value: float) -> float:
    return value if value == value else 0.0


class _Problem:
    """The hourly change's knots and priors, for one set of samples."""

    def __init__(self, model: ForwardModel, samples: Sequence[Sample], times: np.ndarray) -> None:
        self._device, self._own = model.gas.device, model.change.start
        self._step_h = float((times[1] - times[0]) / HOUR) if len(times) > 1 else 1.0
        self._steps_h = self._step_h * np.arange(max(len(times), 2))
        self._frames_h = [(sample.times - times[0]) / HOUR for sample in samples]
        ends = [0, len(self._steps_h) - 1]
        places = (np.concatenate(self._frames_h) / self._step_h).clip(*ends)
        touched = np.unique(np.concatenate([ends, np.floor(places), np.ceil(places)]))
        self._knots = torch.from_numpy(touched).long().to(self._device)
        self._places = list(map(self._placed, self._frames_h))
        # The terms of which each frame has unknowns of its own.
        self._terms: list[tuple[int, InstrumentTerm, slice]] = [
            (camera, term, chain.own[term])
            for camera, chain in enumerate(model.chains)
            for term in chain.terms
            if term.own_prior.size
        ]

    def _placed(self, hours: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the knot before each time, and the share of the way from it to the next."""
        place, knots = torch.from_numpy(hours / self._step_h).to(self._device), self._knots
        knot = (torch.searchsorted(knots, place.long(), right=True) - 1).clamp(0, len(knots) - 2)
        return knot, ((place - knots[knot]) / (knots[knot + 1] - knots[knot])).clamp(0, 1)

    def _chain(self, sizes: np.ndarray, widths: Widths) -> Chain:
        """Return the prior of a change that is expected to have these sizes."""
        precision, expected = (each.to(self._device) for each in (PRIOR.precision(widths), torch.from_numpy(sizes)))
        return Chain(precision, expected, self._step_h / MEMORY_HOURS, self._knots)

    def _own_precision(self, camera: int, widths: Widths) -> Tensor:
        """Return the prior's precision for the unknowns that each frame of a camera has for itself."""
        precision = torch.eye(self._own, dtype=torch.float64)
        for _, term, part in (each for each in self._terms if each[0] == camera):
            precision[part, part] = term.own_prior.precision(widths)
        return precision.to(self._device)

    def _solve(self, frames: list[Followed], chain: Chain, widths: Widths) -> tuple[Smoothed, list[Followed]]:
        """Solve the linear problem once. Each frame's own unknowns are eliminated first, and found again last."""
        eliminated, own = [], self._own
        priors = {camera: self._own_precision(camera, widths) for camera in {each.sample.camera for each in frames}}
        for each, root, places in zip(frames, _weights(frames), self._places, strict=True):
            sample = each.sample
            columns = sample.by_own, sample.by_change, sample.signal, sample.measured
            rows = torch.from_numpy(_whitened(*columns, root)).to(self._device)
            gram = product(rows.mT, rows)
            inverse = torch.linalg.inv(gram[:, :own, :own] + priors[sample.camera])
            eliminated.append((inverse, by_rest := inverse @ gram[:, :own, own:]))
            left = gram[:, own:-1, own:] - gram[:, own:-1, :own] @ by_rest
            chain.add(*places, left[..., :-1], left[..., -1])
        found, solved = chain.solve(), []
        for each, (inverse, by_rest), (knot, share) in zip(frames, eliminated, self._places, strict=True):
            by_change = by_rest[..., :-1]
            mean, covariance = found.mean_of(knot, 1 - share, share), found.covariance_of(knot, 1 - share, share)
            values = by_rest[..., -1] - (by_change @ mean[..., None])[..., 0]
            variance = (inverse + by_change @ covariance @ by_change.mT).diagonal(dim1=1, dim2=2)
            solved.append(Followed(each.sample, each.used, *(x.cpu().numpy() for x in (mean, values, variance))))
        return found, solved

    def _evidence_step(self, found: Smoothed, frames: list[Followed], widths: Widths) -> dict[object, Tensor]:
        """Return the priors' widths, a step nearer to the evidence's maximum.

        A frame's gain counts against its neighbours' of either camera, since what they share is the gas. If that
        widened the gain's prior, the gains would take up more of a storm, and widen it further.
        """
        outer, covariance = found.moments.cpu()
        moved: dict[object, Tensor] = {PRIOR: PRIOR.updated(widths, outer, covariance, len(found.mean))[0]}
        columns = zip(*((each.used, each.sample.times, each.own, each.own_variance) for each in frames), strict=True)
        used, *rest = map(np.concatenate, columns)
        cameras, times, own, variance = (column[used] for column in (_cameras(frames), *rest))
        gains = np.zeros(own.shape, bool)
        for camera, term, part in self._terms:
            gains[cameras == camera, part] = term.mimics_change
        own = np.where(gains, _against_neighbours(times, (own * gains).sum(1))[:, None], own)
        for camera, term, part in self._terms:
            prior, its = term.own_prior, cameras == camera
            squares, left = torch.from_numpy(np.stack([own[its, part] ** 2, variance[its, part]]).sum(1))
            moved[prior] = prior.updated(widths, squares.diag(), left.diag(), int(its.sum()))[0]
        return moved

    def fit(self, frames: list[Followed]) -> tuple[Chain, Smoothed, list[Followed]]:
        """Solve it again and again, from a prior that is wide at every hour, until the change holds still."""
        seen_h = np.concatenate([hours[each.used] for hours, each in zip(self._frames_h, frames, strict=True)])
        sizes, widths, before = np.full(len(self._steps_h), STORMY), dict[object, Tensor](), None
        for _ in range(_MOST_ROUNDS):
            found, frames = self._solve(frames, chain := self._chain(sizes, widths), widths)
            sigma = found.covariance.diagonal(dim1=1, dim2=2).sqrt()
            if before is not None and ((found.mean - before).abs() < TOLERANCE_SIGMAS * sigma).all():
                break
            before, widths = found.mean, self._evidence_step(found, frames, widths)
            sizes = expected_size(chain.means(found).cpu().numpy(), self._steps_h, seen_h)
        return chain, found, frames

    def misfitting(self, frames: list[Followed]) -> list[np.ndarray]:
        """Return which frames of each sample misfit far more than their camera's others, or need a far larger fault."""
        misfits = [np.ma.masked_invalid(_misfit(each)[0]).clip(-10, 10) for each in frames]
        rms = [np.sqrt(np.square(z).mean(1).filled(np.inf)) for z in misfits]
        bad = np.concatenate(
            [own > VIEW_RATIO * max(usual, 1) for own, usual in zip(rms, _typical(frames, rms), strict=True)]
        )
        cameras, own = _cameras(frames), torch.from_numpy(np.concatenate([each.own for each in frames]))
        for camera, term, part in self._terms:
            bad[cameras == camera] |= stand_apart(own[cameras == camera, part], term.own_prior).numpy()
        return np.split(bad, np.cumsum(list(map(len, rms)))[:-1])


def _sums_nearby(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each frame the sum of a value over the two frames before it and the two after."""
    order = np.argsort(times, kind="stable")
    return np.convolve(np.append(values[order], 0), [1, 1, 0, 1, 1])[2:-3][np.argsort(order)]


def _against_neighbours(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each frame's value less its neighbours' mean, scaled so that independent values keep their variance."""
    share = 1 / _sums_nearby(times, np.ones(len(values))).clip(1)
    return (values - share * _sums_nearby(times, values)) / np.sqrt(1 + share)


def _alone(samples: Sequence[Sample]) -> list[np.ndarray]:
    """Return which frames of each sample have no suspect near them."""
    counts, times = [len(sample.times) for sample in samples], np.concatenate([sample.times for sample in samples])
    near = _sums_nearby(times, np.repeat([int(sample.suspect) for sample in samples], counts))
    return np.split(near == 0, np.cumsum(counts)[:-1])


def follow(model: ForwardModel, samples: Sequence[Sample], times: np.ndarray) -> Course:
    """Return the change at these evenly spaced times.

    A frame that the calm fit left out is a storm's or a fault's. It is used if it is not alone, and the change fits it.
    """
    problem, frames = _Problem(model, samples, times), []
    for sample, alone in zip(samples, _alone(samples), strict=True):
        zeros = (np.zeros((len(alone), size)) for size in (BASIS.size, model.change.start, model.change.start))
        frames.append(Followed(sample, ~(alone & sample.suspect), *zeros))
    while True:
        chain, found, frames = problem.fit(frames)
        bad = [
            own & each.used & each.sample.suspect for own, each in zip(problem.misfitting(frames), frames, strict=True)
        ]
        if not any(map(np.any, bad)):
            break
        frames = [
            replace(each, used=each.used & ~own, change=0 * each.change) for each, own in zip(frames, bad, strict=True)
        ]
    mean, covariance = (each[: len(times)].cpu() for each in (chain.means(found), chain.covariances(found)))
    return Course(times, mean, torch.linalg.cholesky(covariance), frames)
