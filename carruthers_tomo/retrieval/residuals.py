"""Compares single frames with the published density, and finds each one's own gain and wander."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, islice

import numpy as np

from ..observations import BinnedFrame
from ..observations.polar import unit
from .prediction import Predictor
from .result import FrameFit, Retrieval
from .solve.noise import FLOOR, spread, taper
from .views import PIECE_RAYS, View

_RAYS = 200_000  # shared among the frames
_WIDER = 100.0  # than their prior: a frame's own unknowns are all but free, and a frame of few bins is still solved


@dataclass(frozen=True)
class _Compared:
    fit: FrameFit
    own: np.ndarray  # from this frame alone, with the gas held
    variance: np.ndarray


def _sample(frames: tuple[BinnedFrame, ...], g_factors: list[float], rays: int) -> tuple[View, np.ndarray]:
    """An even sample of the frames' bins, and the frame that each ray is of."""
    pick = np.random.default_rng(0).permutation(frames[0].radiance.size)[:rays]
    view = View.select(
        0,
        0,
        np.array([frame.info.position_re for frame in frames])[:, None],
        unit(np.array([frame.rays.reshape(-1, 3)[pick] for frame in frames])),
        np.array([frame.radiance.flat[pick] for frame in frames]),
        np.array([frame.variance.flat[pick] for frame in frames]),
        np.array(g_factors)[:, None],
    )
    return view, view.index // len(pick)


def _compare(fit: FrameFit, view: View, light: np.ndarray, like: int, predictor: Predictor) -> _Compared:
    response = predictor.respond(view, light, like, fit.info.time)
    fitted, sigma = response.radiance, np.sqrt(view.variance + (FLOOR * response.radiance) ** 2)
    z, columns = (view.radiance - fitted) / sigma, response.by_own / sigma[:, None]
    prior, weight = np.diag((_WIDER * predictor.own_sigma[like]) ** -2), np.ones(len(z))
    for _ in range(3):
        covariance = np.linalg.inv((columns.T * weight) @ columns + prior)
        own = covariance @ ((z * weight) @ columns)
        left = z - columns @ own
        scale = max(spread(left), 0.5)
        weight = (taper(left / scale) / scale) ** 2
    relative, chi2 = view.radiance / fitted - 1, float(np.mean((z if fit.left_out else left) ** 2))
    fit = replace(fit, residual_mean=float(relative.mean()), residual_rms=float(np.mean(relative**2)) ** 0.5, chi2=chi2)
    return _Compared(fit, own, covariance.diagonal())


def _with_own_terms(stack: int, members: list[_Compared], predictor: Predictor) -> Iterator[FrameFit]:
    """The fit gave the stack's mean, beside the gas's change. A frame adds its departure from the stack's others."""
    own, variance = np.array([each.own for each in members]), np.array([each.variance for each in members])
    departure = own - np.average(own, 0, 1 / variance)
    variance = predictor.own_variance[stack] + variance - 1 / (1 / variance).sum(0)
    for member, values, its_variance in zip(members, predictor.own[stack] + departure, variance, strict=True):
        yield replace(member.fit, instrument=predictor.own_quantities(stack, values, its_variance))


def compare_frames(
    result: Retrieval, fits: list[FrameFit], frames: Iterable[tuple[int, BinnedFrame]], stack_of: dict[int, int]
) -> list[FrameFit]:
    """`fits` filled in. `frames` and `stack_of`, which gives a used frame's fitted view, go by place in them."""
    predictor, fits = result.predict, list(fits)
    if predictor is None:
        return fits
    rays = max(_RAYS // len(fits), 100)
    together = max(PIECE_RAYS // rays, 1) if result.estimate.change is None else 1
    stacks: dict[int, dict[int, _Compared]] = defaultdict(dict)
    for camera, own in groupby(frames, lambda pair: pair[1].info.camera):
        while camera in result.calibration and (batch := list(islice(own, together))):
            places, members = zip(*batch, strict=True)
            view, owner = _sample(members, [fits[place].g_factor for place in places], rays)
            light = predictor.light(view, members[0].info.time)
            for member in np.unique(owner):
                place, mine = places[member], owner == member
                like = stack_of[place] if place in stack_of else predictor.nearest(camera, fits[place].info.time)
                found = _compare(fits[place], view.of(mine), light[mine], like, predictor)
                fits[place] = found.fit
                if not found.fit.left_out:
                    stacks[like][place] = found
    for stack, compared in stacks.items():
        for place, fit in zip(compared, _with_own_terms(stack, list(compared.values()), predictor), strict=True):
            fits[place] = fit
    return fits
