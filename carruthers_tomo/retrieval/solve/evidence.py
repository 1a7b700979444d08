"""The priors of all the terms together: their precisions, the evidence's step on their widths, and their outliers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..priors import Bands, Widths
from ..terms.change import CALM, expected_sizes, precision_of
from .noise import OUTLIER_SIGMAS, Weights
from .normal import LinearPosterior, Precisions
from .records import Fit, Iterate

_LEAST_SPREAD = 1 / 3  # of its widest prior: a view's own unknown this far off is not yet suspect
_MOST_EXCESS = 3.0  # the rms of an instrument's fitted faults, over the widest that their prior allows
_CHANGE = "change"  # the key of each view's width of the change, among the widths
_FIRST = 0.02  # that width, before any change is known
_HELD = 1e-6  # this width holds the change at zero: one or two views cannot tell it from the calm gas


class _OwnUnknowns(NamedTuple):
    """What each view of one camera has for itself, of one term of the instrument."""

    prior: Bands
    views: Tensor  # their numbers
    part: slice  # of a view's own unknowns
    frames: Tensor  # of each view, over their median: the mean of more frames varies less


def _own_unknowns(fit: Fit) -> Iterator[_OwnUnknowns]:
    """Yield each camera's terms that have unknowns for every view."""
    for camera, chain in enumerate(fit.model.chains):
        views = [view for view in fit.views if view.camera == camera]
        numbers = torch.tensor([view.number for view in views])
        frames = torch.tensor([view.detector.frames if view.detector else 1 for view in views], dtype=torch.float64)
        for term in (term for term in chain.terms if term.own_prior.size):
            yield _OwnUnknowns(term.own_prior, numbers, chain.own[term], frames / frames.median())


def _change_widths(fit: Fit, widths: Widths) -> Tensor:
    """Return the size that each view's change is expected to have."""
    ones = torch.ones(len(fit.views), dtype=torch.float64)
    return widths.get(_CHANGE, _FIRST * ones) if len(ones) > 2 else _HELD * ones


def calm_widths(views: int) -> Widths:
    """Return widths under which the views start as calm, so that a fault shows in their terms of the instrument."""
    return {_CHANGE: torch.full((views,), CALM, dtype=torch.float64)}


def precisions(fit: Fit, widths: Widths) -> Precisions:
    """Return the precisions of all the priors. An own unknown that a view's camera lacks is left at zero."""
    model = fit.model
    static = {term: term.prior.precision(widths) for term in model.layout}
    own = torch.eye(model.own_size, dtype=torch.float64).repeat(len(fit.views), 1, 1)
    for prior, views, part, frames in _own_unknowns(fit):
        own[views, part, part] = frames[:, None, None] * prior.precision(widths)
    own[:, model.change, model.change] = precision_of(_change_widths(fit, widths), _CHANGE in widths)
    return Precisions(static, own)


def evidence_step(fit: Fit, widths: Widths, posterior: LinearPosterior, weights: Weights) -> tuple[Widths, float]:
    """Return widths that are nearer to the evidence's maximum, and the largest change of a weight's logarithm."""
    mean, steps = posterior.mean, dict[object, tuple[Tensor, float]]()
    coherence = float(weights.coherence.max())
    for term, part in fit.model.layout.items():
        values, covariance = mean.static[part], term.prior.covariance(posterior.single_factor[part])
        steps[term.prior] = term.prior.updated(widths, values.outer(values), covariance, 1, coherence)
    fitted = torch.from_numpy(~weights.discordant)
    faults = slice(fit.model.change.start)
    moments = torch.stack([mean.own[:, faults, None] * mean.own[:, None, faults], posterior.own_covariance(faults)], 1)
    for prior, views, own, share in _own_unknowns(fit):
        outer, covariance = torch.tensordot(share * fitted[views], moments[views, :, own, own], 1)
        steps[prior] = prior.updated(widths, outer, covariance, int(fitted[views].sum()))
    times = np.array([view.time for view in fit.views])
    sizes = torch.from_numpy(expected_sizes(mean.own[:, fit.model.change].numpy(), times))
    # Among widths that are all calm, a move matters little.
    after, before = _change_widths(fit, {_CHANGE: sizes}), _change_widths(fit, widths)
    steps[_CHANGE] = sizes, float(((after**2 + CALM**2) / (before**2 + CALM**2)).log().abs().max()) / 2
    return {**widths, **{key: new for key, (new, _) in steps.items()}}, max(moved for _, moved in steps.values())


def stand_apart(values: Tensor, prior: Bands, frames: Tensor | None = None) -> Tensor:
    """Return which rows of own unknowns lie far from the others. A row is of so many `frames`, over their median."""
    apart = (values - values.quantile(0.5, 0)).abs() * (1 if frames is None else frames.sqrt().clamp_max(1)[:, None])
    return (apart > OUTLIER_SIGMAS * (1.4826 * apart.quantile(0.5, 0)).maximum(_LEAST_SPREAD * prior.most)).any(1)


def outlying_views(fit: Fit, own: Tensor) -> np.ndarray:
    """Return which views have own unknowns of the instrument that lie far from the other views'."""
    found = torch.zeros(len(fit.views), dtype=torch.bool)
    for prior, views, part, frames in _own_unknowns(fit):
        found[views] |= stand_apart(own[views, part], prior, frames)
    return found.numpy()


def fault_exceeds_prior(fit: Fit, now: Iterate) -> bool:
    """Return whether a fitted fault of the instrument lies far past its prior."""
    faults = ((term.prior, fit.model.layout[term]) for term in fit.model.instrument if term.is_fault)
    values, variance = now.state.static, now.last.posterior.single_factor.square().sum(1)
    return any(prior.excess(now.widths, values[part], variance[part]) > _MOST_EXCESS for prior, part in faults)
