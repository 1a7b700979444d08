"""The linear problem of the hourly change, and of each frame's own faults, in what the calm gas leaves unexplained."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from numba import njit
from torch import Tensor

from ...converters.utc import HOUR
from ...projector.jit import kernel
from ..algebra import product
from ..forward import ForwardModel
from ..priors import PosteriorSums, Prior, Widths
from ..solve import evidence_step
from ..solve.weights import MISFIT_RATIO, noise_scales, spread, stand_apart, stand_out, taper
from .change import MEMORY_HOURS, PRIOR
from .samples import Sample, SampleFit
from .smoother import MarkovChain, Smoothed


def sums_nearby(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return for each frame the sum of a value over the two frames before it and the two after."""
    order = np.argsort(times, kind="stable")
    return np.convolve(np.append(values[order], 0), [1, 1, 0, 1, 1])[2:-3][np.argsort(order)]


def _against_neighbours(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return each frame's value less its neighbours' mean, scaled so that independent values keep their variance."""
    share = 1 / sums_nearby(times, np.ones(len(values))).clip(1)
    return (values - share * sums_nearby(times, values)) / np.sqrt(1 + share)


class HourlyProblem:
    """The hourly change's knots and priors, for one set of samples."""

    def __init__(self, model: ForwardModel, samples: Sequence[Sample], hours: np.ndarray) -> None:
        self._device = model.gas.device
        self._faults = model.faults.stop
        self._step_h = float((hours[1] - hours[0]) / HOUR) if len(hours) > 1 else 1.0
        self.steps_h = self._step_h * np.arange(max(len(hours), 2))
        # These three have an entry for every frame of all the samples.
        self.times = np.concatenate([sample.times for sample in samples])
        self.frames_h = (self.times - hours[0]) / HOUR
        self._cameras = np.concatenate([np.full(len(sample.times), sample.camera) for sample in samples])
        self._ends = np.cumsum([len(sample.times) for sample in samples])[:-1]
        ends = [0, len(self.steps_h) - 1]
        places = (self.frames_h / self._step_h).clip(*ends)
        touched = np.unique(np.concatenate([ends, np.floor(places), np.ceil(places)]))
        self._knots = torch.from_numpy(touched).long().to(self._device)
        self._places = list(map(self._placed, self.by_sample(self.frames_h)))
        self._terms = [
            (camera, term, chain.per_view[term])
            for camera, chain in enumerate(model.chains)
            for term in chain.terms
            if term.view_prior.size
        ]

    def by_sample(self, values: np.ndarray) -> list[np.ndarray]:
        """Split a value for every frame into those of each sample."""
        return np.split(values, self._ends)

    def _placed(self, hours: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the knot before each time, and the share of the way from it to the next."""
        place, knots = torch.from_numpy(hours / self._step_h).to(self._device), self._knots
        knot = (torch.searchsorted(knots, place.long(), right=True) - 1).clamp(0, len(knots) - 2)
        return knot, ((place - knots[knot]) / (knots[knot + 1] - knots[knot])).clamp(0, 1)

    def chain(self, sizes: np.ndarray, widths: Widths) -> MarkovChain:
        """Return the prior of a change that is expected to have these sizes."""
        precision = PRIOR.precision(widths).to(self._device)
        return MarkovChain(
            precision, torch.from_numpy(sizes).to(self._device), self._step_h / MEMORY_HOURS, self._knots
        )

    def _fault_precision(self, camera: int, widths: Widths) -> Tensor:
        """Return the prior's precision for the faults that each frame of a camera has for itself."""
        precision = torch.eye(self._faults, dtype=torch.float64)
        for _, term, part in (each for each in self._terms if each[0] == camera):
            precision[part, part] = term.view_prior.precision(widths)
        return precision.to(self._device)

    def _weights(self, fits: list[SampleFit]) -> list[np.ndarray]:
        """Return 1 / sigma for each sample's bins."""
        scales = noise_scales(np.concatenate([spread(each.residuals) for each in fits]), self._cameras)
        return [
            np.nan_to_num(each.used[:, None] * taper(each.residuals / scale) / (scale * each.sigma))
            for each, scale in zip(fits, self.by_sample(scales[:, None]), strict=True)
        ]

    def solve(self, fits: list[SampleFit], chain: MarkovChain, widths: Widths) -> tuple[Smoothed, list[SampleFit]]:
        """Solve it once, with the weights that these fits call for.

        Each frame's own faults are eliminated first, and found again last.
        """
        count = self._faults
        priors = {camera: self._fault_precision(camera, widths) for camera in set(self._cameras)}
        eliminated = []
        for each, root, places in zip(fits, self._weights(fits), self._places, strict=True):
            sample = each.sample
            rows = _whitened(sample.by_faults, sample.by_change, sample.signal, sample.measured, root)
            gram = product((uploaded := torch.from_numpy(rows).to(self._device)).mT, uploaded)
            inverse = torch.linalg.inv(gram[:, :count, :count] + priors[sample.camera])
            eliminated.append((inverse, by_rest := inverse @ gram[:, :count, count:]))
            left = gram[:, count:-1, count:] - gram[:, count:-1, :count] @ by_rest
            chain.add(*places, left[..., :-1], left[..., -1])
        found = chain.solve()
        solved = []
        for each, (inverse, by_rest), (knot, share) in zip(fits, eliminated, self._places, strict=True):
            by_change = by_rest[..., :-1]
            change = found.mean_of(knot, 1 - share, share)
            faults = by_rest[..., -1] - (by_change @ change[..., None])[..., 0]
            covariance = inverse + by_change @ found.covariance_of(knot, 1 - share, share) @ by_change.mT
            values = change, faults, covariance.diagonal(dim1=1, dim2=2)
            solved.append(SampleFit(each.sample, each.used, *(value.cpu().numpy() for value in values)))
        return found, solved

    def stepped_widths(self, found: Smoothed, fits: list[SampleFit], widths: Widths) -> Widths:
        """Return the priors' widths, a step nearer to the evidence's maximum.

        A frame's gain counts against its neighbours' of either camera, since what they share is the gas. If that
        widened the gain's prior, the gains would take up more of a storm, and widen it further.
        """
        outer, covariance = found.moments.cpu()
        sums: dict[Prior, PosteriorSums] = {PRIOR: PosteriorSums(outer, covariance, len(found.mean))}
        used = np.concatenate([each.used for each in fits])
        faults = np.concatenate([each.faults for each in fits])[used]
        variance = np.concatenate([each.fault_variance for each in fits])[used]
        cameras = self._cameras[used]
        gains = np.zeros(faults.shape, bool)
        for camera, term, part in self._terms:
            gains[cameras == camera, part] = term.mimics_change
        faults = np.where(gains, _against_neighbours(self.times[used], (faults * gains).sum(1))[:, None], faults)
        for camera, term, part in self._terms:
            frames = cameras == camera
            squares, left = torch.from_numpy(np.stack([faults[frames, part] ** 2, variance[frames, part]]).sum(1))
            sums[term.view_prior] = PosteriorSums(squares.diag(), left.diag(), int(frames.sum()))
        return evidence_step(widths, sums)[0]

    def misfitting(self, fits: list[SampleFit]) -> np.ndarray:
        """Return which frames misfit far more than their camera's others, or need a far larger fault."""
        squares = (np.ma.masked_invalid(each.residuals).clip(-10, 10) ** 2 for each in fits)
        rms = np.sqrt(np.concatenate([each.mean(1).filled(np.inf) for each in squares]))
        bad = stand_out(rms, self._cameras, MISFIT_RATIO)
        faults = torch.from_numpy(np.concatenate([each.faults for each in fits]))
        for camera, term, part in self._terms:
            frames = self._cameras == camera
            bad[frames] |= stand_apart(faults[frames, part], term.view_prior).numpy()
        return bad


@kernel(nogil=True)
def _whitened(
    by_faults: np.ndarray, by_change: np.ndarray, signal: np.ndarray, measured: np.ndarray, root: np.ndarray
) -> np.ndarray:
    """Return (frame, bin, column): the faults' columns, the change's and the measurement, each times `root`.

    What is not a number becomes zero.
    """
    count = by_faults.shape[2]
    rows = np.empty((*root.shape, count + by_change.shape[1] + 1))
    for frame, place in np.ndindex(root.shape):
        row, weight = rows[frame, place], root[frame, place]
        for k in range(count):
            row[k] = _or_zero(weight * by_faults[frame, place, k])
        shares, scale, rest = by_change[place], _or_zero(weight * signal[frame, place]), row[count:]
        for k in range(len(shares)):
            rest[k] = scale * shares[k]
        row[-1] = _or_zero(weight * measured[frame, place])
    return rows


@njit
def _or_zero(value: float) -> float:
    return value if value == value else 0.0
