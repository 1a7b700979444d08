"""The priors of all the terms together: their precisions, and the evidence's step on their widths."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..forward import ForwardModel, StateVector
from ..measurements.views import View
from ..priors import Bands, PosteriorSums, Prior, Widths
from ..solve import evidence_step
from ..terms.change import CALM, expected_sizes, precision_of
from .equations import NormalEquations
from .errors import Weights
from .posterior import LinearPosterior, Precisions

_CHANGE = "change"  # the key of each view's width of the change, among the widths
_FIRST = 0.02  # that width, before any change is known
_BY_CHANCE = 1.5  # an autocorrelation, in units of its scatter among independent views
_NONE = 1e-6  # that width for one or two views, which cannot tell a change from the calm gas


class ViewFaults(NamedTuple):
    """What each view of one camera has for itself, of one term of the instrument."""

    prior: Bands
    views: Tensor  # their numbers
    part: slice  # of a view's own unknowns
    frames: Tensor  # of each view, over their median: the mean of more frames varies less
    mimics_change: bool


def view_faults(model: ForwardModel, views: list[View]) -> Iterator[ViewFaults]:
    """Yield each camera's terms that have unknowns for every view."""
    for camera, chain in enumerate(model.chains):
        of_camera = [view for view in views if view.camera == camera]
        numbers = torch.tensor([view.number for view in of_camera])
        frames = torch.tensor([view.detector.frames if view.detector else 1 for view in of_camera]).double()
        for term in (term for term in chain.terms if term.view_prior.size):
            yield ViewFaults(
                term.view_prior, numbers, chain.per_view[term], frames / frames.median(), term.mimics_change
            )


def _change_widths(views: list[View], widths: Widths) -> Tensor:
    """Return the size that each view's change is expected to have."""
    ones = torch.ones(len(views), dtype=torch.float64)
    return widths.get(_CHANGE, _FIRST * ones) if len(views) > 2 else _NONE * ones


def precisions(model: ForwardModel, views: list[View], widths: Widths) -> Precisions:
    """Return the precisions of all the priors. A fault that a view's camera lacks is left at zero."""
    per_view = torch.eye(model.view_size, dtype=torch.float64).repeat(len(views), 1, 1)
    for prior, numbers, part, frames, _ in view_faults(model, views):
        per_view[numbers, part, part] = frames[:, None, None] * prior.precision(widths)
    per_view[:, model.change, model.change] = precision_of(_change_widths(views, widths), _CHANGE in widths)
    return Precisions({term: term.prior.precision(widths) for term in model.fitted}, model.fitted, per_view)


def level_held(
    model: ForwardModel, views: list[View], state: StateVector, equations: NormalEquations, priors: Precisions
) -> NormalEquations:
    """Return the equations without the prior's pull toward a thinner calm gas that has a larger change in every view.

    Both give the same images. The prior is meant to hold the gas's shape, but x' P x also falls with its level. Where
    no view of the first camera is calm, that would enlarge their change, so widen its prior, and run away. So their
    mean change, weighted by their light, is given the opposite pull. That of a calm view does not yield to it.
    """
    density = state.static[model.density]
    pull = float(density @ priors.static[model.gas.density] @ density)
    first = [view.number for view in views if view.camera == 0]
    by_light = equations.coupling[:, model.change, model.density][first] @ density.to(model.gas.device)
    uniform = float(by_light.cpu()[:, model.gas.change.basis.block(0)[0]].sum())
    per_view = equations.gradient.per_view.clone()
    per_view[first, model.change] -= by_light * (pull / uniform if uniform > 0 else 0.0)
    return replace(equations, gradient=replace(equations.gradient, per_view=per_view))


def _persistence(values: Tensor) -> float:
    """Return over how many views a fault (view, unknown) lasts, if its autocorrelation is more than chance would give.

    A step of the pointing looks like the view's turning. Independent priors would average it away, and bend the gas.
    """
    correlation = float((values[1:] * values[:-1]).sum() / values.square().sum().clamp_min(1e-300))
    return (1 + correlation) / (1 - correlation) if correlation * len(values) ** 0.5 > _BY_CHANCE else 1.0


def stepped_widths(
    model: ForwardModel, views: list[View], widths: Widths, posterior: LinearPosterior, weights: Weights
) -> tuple[Widths, float]:
    """Return widths that are nearer to the evidence's maximum, and the largest change of a variance's logarithm."""
    sums: dict[Prior, PosteriorSums] = {}
    for term, part in model.fitted.items():
        found = term.prior.moments(widths, posterior.mean.static[part], posterior.single_factor[part])
        sums[term.prior] = PosteriorSums(*found, 1, float(weights.coherence.max()))
    used = torch.from_numpy(~weights.rejected)
    faults = posterior.mean.per_view[:, model.faults]
    moments = torch.stack([faults[:, :, None] * faults[:, None], posterior.view_covariance(model.faults)], 1)
    for prior, numbers, part, frames, mimics_change in view_faults(model, views):
        outer, covariance = torch.tensordot(frames * used[numbers], moments[numbers, :, part, part], 1)
        outer = outer * (1.0 if mimics_change else _persistence(faults[numbers[used[numbers]], part]))
        sums[prior] = PosteriorSums(outer, covariance, int(used[numbers].sum()))
    stepped, change = evidence_step(widths, sums)

    times = np.array([view.time for view in views])
    sizes: Widths = {_CHANGE: torch.from_numpy(expected_sizes(posterior.mean.per_view[:, model.change].numpy(), times))}
    # Among widths that are all calm, a move matters little.
    after, before = (_change_widths(views, each) ** 2 + CALM**2 for each in (sizes, widths))
    return {**stepped, **sizes}, max(change, float((after / before).log().abs().max()) / 2)
