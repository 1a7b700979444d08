"""Where a window's fit starts: a loose fit to the block of days that holds its middle.

Windows that overlap have the same anchor, and so share their views' Jacobians there. The anchor depends only on frames
inside the window. So the cache that keeps it changes no result, and a lone window is fitted as one of a series is.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ..converters.utc import DAY
from ..errors import InputError
from ..system.cache import Arrays, Cache, content_key
from .calm import GUESS_SIGMAS, LinearisationPoint, first_guess, full_basis
from .limb import LimbFit, LimbStart, fit_limb
from .measurements import View
from .priors import Widths
from .settings import Settings
from .terms.base import InstrumentTerm
from .terms.instrument import instrument_terms
from .terms.motion import STEPS, moved, possible

_BLOCK_DAYS = (2, 15)  # shorter windows have little to share, and in longer ones the view turns too far
_HOT_SIGMAS = 2.0  # by which the limb must call for hot atoms, before their share is fitted
_FEWEST_VIEWS = 2  # of each camera in the block


@dataclass(frozen=True)
class Anchor:
    """The first linearisation point of the calm fit and of the limb's."""

    point: LinearisationPoint
    widths: Widths  # of the priors, as its fit left them
    coherence: np.ndarray  # of each camera's residuals
    limb: LimbStart | None


def block_of(first: np.datetime64, last: np.datetime64) -> np.ndarray | None:
    """Return the start and end of the block that holds a window's middle.

    It is half as long, so the window holds it too. Blocks lie on a fixed lattice.
    """
    touched = int((last.astype("M8[D]") - first.astype("M8[D]")) // DAY) + 1  # one more if it begins within a day
    if not _BLOCK_DAYS[0] <= touched // 2 <= _BLOCK_DAYS[1]:
        return None
    length = touched // 2 * DAY
    epoch = np.datetime64(0, "ms")
    return epoch + ((first + (last - first) // 2 - epoch) // length + np.arange(2)) * length


def find_anchor(views: list[View], settings: Settings) -> Anchor:
    """Return the anchor of the views' block, or where that cannot serve them, one that is fitted to them all."""
    with suppress(InputError, torch.linalg.LinAlgError):  # the block's few views may be the bad ones
        anchor = _of_block(views, settings)
        if anchor and all(term.covers(views) for term in anchor.point.scene.model.instrument):
            return anchor
    return _fit(views, None, replace(settings, cache=Cache()), "")


def _of_block(views: list[View], settings: Settings) -> Anchor | None:
    """Return the anchor that windows share, or None if these views have no block with enough of each camera's."""
    times = np.array([view.time for view in views])
    if not all(view.stack for view in views) or (ends := block_of(times.min(), times.max())) is None:
        return None
    inside = (view for view in views if ends[0] <= view.time < ends[1])
    block = [replace(view, number=k) for k, view in enumerate(inside)]
    if any(sum(view.camera == camera for view in block) < _FEWEST_VIEWS for camera in {v.camera for v in views}):
        return None
    span = ends + np.diff(ends) * [-1, 1]  # of all the windows that share it
    key = content_key(block, [view.limb for view in block], span, settings)
    given = block, span, settings, key
    return settings.cache.hold(partial(_fit, *given), _arrays, partial(_loaded, *given), "anchor", key)


def _instrument(views: list[View], span: np.ndarray | None, settings: Settings) -> list[InstrumentTerm]:
    return instrument_terms(views, settings.point_spreads, span, settings.detectors)


def _fit(views: list[View], span: np.ndarray | None, settings: Settings, key: str) -> Anchor:
    """Return the anchor of these views, with terms that also serve others in a `span` of time."""
    calm = first_guess(views, _instrument(views, span, settings), settings)
    limb = fit_limb(calm, settings.medium, tolerance=GUESS_SIGMAS) if settings.config.fits_inner else None
    if isinstance(limb, LimbFit) and limb.call_for_hot > _HOT_SIGMAS:
        limb = fit_limb(calm, settings.medium, tolerance=GUESS_SIGMAS, hot=True)
    model, static = calm.model, calm.end.state.static
    if model.gas.motion.size:  # the light is far from linear in the motion, so windows hold the one that was found
        static = (limb if isinstance(limb, LimbFit) else calm).posterior.mean.clone()
        steps = possible(settings.medium, static[model.layout[model.gas.motion]].tolist())
        static[model.layout[model.gas.motion]] = static.new_tensor([*steps, 0])
        model = _moving(settings, steps).model(model.gas.basis, model.instrument)
    point = LinearisationPoint(model.at(static), key, settings.cache)
    pairs = zip(model.priors, calm.model.priors, strict=True)
    widths: Widths = {prior: fitted.widths(calm.end.problem.widths) for prior, fitted in pairs}
    start = LimbStart(limb.point, point) if isinstance(limb, LimbFit) else None
    return Anchor(point, widths, calm.weights.coherence, start)


def _moving(settings: Settings, steps: list[float]) -> Settings:
    """Return the settings with the motion after these steps, if there are any."""
    return replace(settings, medium=moved(settings.medium, steps)) if steps else settings


def _arrays(anchor: Anchor) -> Arrays:
    """Return what `_loaded` needs."""
    scene = anchor.point.scene
    basis = scene.model.gas.basis
    return {
        "coherence": anchor.coherence,
        "power_law": np.array([basis.exponent, basis.scale]),
        "motion": scene.static[scene.model.layout[scene.model.gas.motion]][: len(STEPS)].numpy(),
        "static": scene.static.numpy(),
        **{f"prior{k}": anchor.widths[prior].numpy() for k, prior in enumerate(scene.model.priors)},
        **(anchor.limb.arrays() if anchor.limb else {}),
    }


def _loaded(views: list[View], span: np.ndarray, settings: Settings, key: str, arrays: Arrays) -> Anchor:
    """Return the anchor that `_fit` gave for these arguments."""
    basis = full_basis(settings.config.retrieval.max_degree, *arrays["power_law"].tolist())
    model = _moving(settings, arrays["motion"].tolist()).model(basis, _instrument(views, span, settings))
    point = LinearisationPoint(model.at(torch.tensor(arrays["static"])), key, settings.cache)
    widths: Widths = {prior: torch.tensor(arrays[f"prior{k}"]) for k, prior in enumerate(model.priors)}
    return Anchor(point, widths, arrays["coherence"], LimbStart.load(arrays, point, settings.medium))
