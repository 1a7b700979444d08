"""The fit of a window from the stored sums of its stacks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from ...system.cache import Cache
from ...system.progress import log, track
from ..forward import Scene
from ..inputs.views import View
from ..solve import TOLERANCE_SIGMAS, Settings, Solution
from ..solve.evidence import outlying_views
from ..solve.loop import diverges, run, take_round
from ..solve.noise import ROUGH_FLOOR, discord, noise_sigma, robust_fit, stand_out, weigh
from ..solve.records import Fit, Iterate
from ..solve.solution import conclude, converge
from ..terms.base import HeldSigmas
from .anchor import Anchor, find_anchor
from .kept import KeptJacobian
from .tangent import Move, Tangent, linearise

_BLOCK_ROUNDS = 1


@dataclass(frozen=True)
class Nearby:
    """The fit, told as a departure from its anchor."""

    anchor: Anchor
    tangents: Sequence[Tangent]
    moves: list[Move]  # for each view, by the static unknowns
    lit: Scene  # the last in which the transfer was solved: within a sigma of the answer

    def block_solution(self, views: list[View], held_sigmas: HeldSigmas) -> Solution:
        """Return a short fit to those of the views that the anchor holds, which no other frame affects."""
        inside = [view for view in views if self.anchor.holds(view)]
        block = [replace(view, number=k) for k, view in enumerate(inside)]
        jacobian, now = _first_round(self.anchor, block, [self.tangents[view.number] for view in inside])
        return conclude(jacobian, run(jacobian, now, _BLOCK_ROUNDS, 1.0), held_sigmas)


def _shared_tangent(anchor: Anchor, view: View, cache: Cache, keep: bool) -> Tangent:
    view = replace(view, number=0)
    return Tangent(**cache.get(lambda: linearise(anchor.scene, view), "tangent", anchor, view, keep=keep))


def _odd_views(jacobian: KeptJacobian, now: Iterate) -> np.ndarray:
    """Return which views the calm gas cannot fit, with their own unknowns of the instrument under the widest priors."""
    model, views, own, discords = jacobian.fit.model, jacobian.fit.views, [], []
    for view, each, calm in zip(views, jacobian.tangents, jacobian.static_radiances(now.state), strict=True):
        chain, precision = model.chains[view.camera], np.ones(model.change.start)
        for term in chain.terms:
            precision[chain.own[term]] = term.own_prior.most.numpy() ** -2
        columns = each.rows[:, -model.own_size :][:, : len(precision)] * each.sigma[:, None]
        sigma = noise_sigma(view.fit_variance, calm, ROUGH_FLOOR)
        own.append(robust_fit((view.radiance - calm) / sigma, columns / sigma[:, None], precision))
        discords.append(discord(view, calm + columns @ own[-1]))
    cameras = np.array([view.camera for view in views])
    return outlying_views(jacobian.fit, torch.from_numpy(np.array(own))) | stand_out(np.array(discords), cameras)


def _first_round(anchor: Anchor, views: list[View], tangents: Sequence[Tangent]) -> tuple[KeptJacobian, Iterate]:
    """Take a round that leaves no view out. Until they are fitted, those far from the anchor's days disagree."""
    origin = replace(anchor.model.zero(len(views)), static=torch.tensor(anchor.values["static"]))
    jacobian = KeptJacobian(Fit(anchor.model, views), origin, anchor.scene, tangents)
    now, predicted = Iterate(origin, np.zeros(len(views), bool), anchor.widths), jacobian.predict(origin, views)
    return jacobian, take_round(jacobian, now, predicted, weigh(views, predicted.radiances, None), learning=False)


def _fall_back(record: list[str], why: str) -> None:
    log.info("%s", why)
    record.append(why)


def invert_anchored(
    views: list[View], lasting: Sequence[bool], settings: Settings, cache: Cache
) -> tuple[Solution, Nearby | None] | None:
    """Return the solution, or None where the views have no anchor. `lasting` says which other windows have too.

    If the fit ends unsettled or far from its anchor, that end is a second anchor.
    """
    if not (anchor := find_anchor(views, settings, cache)):
        return None
    counted = partial(track, description="Linearising stacks", total=len(views))
    pairs = counted(zip(views, lasting, strict=True))
    jacobian, now = _first_round(anchor, views, [_shared_tangent(anchor, view, cache, keep) for view, keep in pairs])
    fit, origin = jacobian.fit, jacobian.origin
    now, fallbacks = converge(jacobian, start := replace(now, excluded=_odd_views(jacobian, now))), list[str]()
    if diverges(now):  # it was chasing errors of the model, however small their residual
        _fall_back(fallbacks, "The fit diverged, and began again with lower weights.")
        jacobian = KeptJacobian(fit, origin, anchor.scene, jacobian.tangents)
        now = converge(jacobian, replace(start, harmless=0.0))
    if (converged := now.step_sigmas < TOLERANCE_SIGMAS) and jacobian.serves(now.state):
        nearby = Nearby(anchor, jacobian.tangents, jacobian.moves(now.state), jacobian.lit)
        return replace(conclude(jacobian, now, settings.held_sigmas), fallback=" ".join(fallbacks)), nearby

    why = "ended far from" if converged else "did not converge about"
    _fall_back(fallbacks, f"The fit {why} its anchor, and took a second.")
    del jacobian  # two sets of tangents would not fit in memory
    cache.free_memory()
    scene = fit.model.at(origin := replace(origin, static=now.state.static))
    jacobian = KeptJacobian(fit, origin, scene, [Tangent(**linearise(scene, view)) for view in counted(views)])
    jacobian.renew(now)
    solution = conclude(jacobian, converge(jacobian, now), settings.held_sigmas)
    return replace(solution, fallback=" ".join(fallbacks)), None
