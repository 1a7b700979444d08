"""Fits a window with the Jacobian held at its anchor.

The model itself is not taken to be linear. Its departure from the tangent is small and smooth, so it is computed on a
sample of each view's rays and interpolated to the rest. A window that ends too far from its anchor is finished with
fresh Jacobians.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...cache import Cache
from ...progress import track
from ..forward import State
from ..solve import TOLERANCE_SIGMAS, Solution
from ..solve.equations import NormalEquations, add_gram
from ..solve.iteration import Fit
from ..solve.noise import Weights, discord, stand_out
from ..solve.normal import TimePrior
from ..solve.stages import conclude, finish
from ..views import View
from .anchor import Anchor
from .tangent import Tangent, fit_own, tangent, triangle

_STALE_SIGMAS = 1.0  # a move of the density. The remainder that it adds moves the answer by under a third of that
_SAME_WEIGHT = 0.05  # a ray's 1 / sigma that is this near its view's typical one is taken to be that
# The Jacobian errs by the optical depth, under 1/2, times the density's relative move; and by the radiance's move.
_MOST_DENSITY_MOVE, _MOST_RADIANCE_MOVE = 0.2, 0.03


@dataclass(frozen=True)
class Nearby:
    """The fit, told as a departure from its anchor."""

    anchor: Anchor
    ratios: list[np.ndarray]  # for each view's rays: the radiance of the static unknowns, over the anchor's


class TangentFit(Fit):
    def __init__(self, anchor: Anchor, views: list[View], tangents: list[Tangent]) -> None:
        anchor.restore_priors()
        model = anchor.model
        self._origin = replace(model.zero(len(views), len(views)), static=torch.tensor(anchor.values["static"]))
        super().__init__(model, views, self._origin, TimePrior.markov(len(views), 0.0))
        self._tangents, self._samples = (
            tangents,
            [view.of(each.sample) for view, each in zip(views, tangents, strict=True)],
        )
        self._remainders, self._remainders_at = [np.zeros(len(view)) for view in views], self._origin
        marks = model.zero(1, 1)
        for chain in model.chains:
            for term in (term for term in chain.terms if term.is_factor):
                marks.static[model.layout[term]] = 1
        self._factors = []
        for chain in model.chains:
            marks.own.zero_()
            for term in (term for term in chain.terms if term.is_factor):
                marks.own[0, chain.own[term]] = 1
            self._factors.append(torch.cat([marks.static[chain.unknowns], marks.own[0], marks.change[0]]).numpy() > 0)

    def _along_tangents(self, state: State) -> list[np.ndarray]:
        moved, chains = state.static - self._origin.static, self.model.chains
        return [
            each.radiance_after(
                torch.cat([moved[chains[view.camera].unknowns], own, change]).numpy(), self._factors[view.camera]
            )
            for view, each, own, change in zip(self.views, self._tangents, state.own, state.change, strict=True)
        ]

    def predict(self, views: list[View], keep: bool = False) -> list[np.ndarray]:
        """With the remainders of the last round, so that what a step itself leaves is not taken for noise."""
        self.scene, self._linear = self.model.at(self.state), self._along_tangents(self.state)
        return [linear + left for linear, left in zip(self._linear, self._remainders, strict=True)]

    def _renew_remainders(self) -> None:
        self._remainders_at = self.state
        for k, (sample, each) in enumerate(zip(self._samples, self._tangents, strict=True)):
            linear = (self._linear[k] - each.radiance)[each.sample]
            self._remainders[k] = each.from_sample @ (self.scene.predict(sample) - each.sampled - linear)

    def solve(self, equations: NormalEquations, weights: Weights, learn: bool) -> None:
        """Rounds are cheap, so each takes one step of the evidence, from the last one's posterior."""
        if learn and self.rounds > 1:
            self.update_priors(weights)
        super().solve(equations, weights, learn=False)

    def steady(self) -> list[np.ndarray]:
        """The radiance of the static unknowns alone."""
        state = replace(self._origin, static=self.state.static)
        return [linear + left for linear, left in zip(self._along_tangents(state), self._remainders, strict=True)]

    def exclude_odd_views(self) -> None:
        """Those that the static unknowns and their own cannot fit. The change in time would hide them."""
        own, discords = [], []
        for view, each, steady in zip(self.views, self._tangents, self.steady(), strict=True):
            columns = each.rows[:, len(self.model.chains[view.camera].unknowns) :][:, : self.model.own_size]
            columns = columns * each.sigma[:, None]
            own.append(fit_own(self.model, view, steady, columns))
            discords.append(discord(view, steady + columns @ own[-1]))
        cameras = np.array([view.camera for view in self.views])
        self.excluded = self.strays(torch.from_numpy(np.array(own))) | stand_out(np.array(discords), cameras)

    def equations(self, views: list[View], predicted: list[np.ndarray], weights: Weights) -> NormalEquations:
        """Each view's stored sums, scaled. Only the rays whose weight is out of line are summed again."""
        if self.rounds > 2 and self.sigmas_apart(self.state, self._remainders_at) > _STALE_SIGMAS:
            self._renew_remainders()
        predicted = [linear + left for linear, left in zip(self._linear, self._remainders, strict=True)]
        equations = NormalEquations(self.state, self.model.layout.size, torch.device("cpu"))
        for camera, chain in enumerate(self.model.chains):
            size, lowered, raised = len(chain.unknowns), list[Tensor](), list[Tensor]()
            packed = torch.zeros(len(triangle(size)), dtype=torch.float64)
            for k, (view, each) in enumerate(zip(views, self._tangents, strict=True)):
                if view.camera != camera or weights.discordant[k]:
                    continue
                root = weights.root[k] * each.sigma
                typical = float(np.median(root))
                odd = abs(root - typical) > _SAME_WEIGHT * typical
                weight = np.where(odd, root, typical) ** 2
                rows, excess = torch.from_numpy(each.rows[odd]).double(), torch.from_numpy(weight[odd] - typical**2)
                packed.add_(torch.from_numpy(each.gram), alpha=typical**2)
                narrow = torch.addmm(torch.from_numpy(each.narrow), rows[:, size:].T * excess, rows, beta=typical**2)
                gradient = torch.from_numpy(each.transposed(weight * (view.radiance - predicted[k]) / each.sigma))
                equations.add_narrow(view, chain.unknowns, gradient, narrow)
                scaled = rows[:, :size] * excess.abs().sqrt()[:, None]
                lowered.append(scaled[excess < 0])
                raised.append(scaled[excess > 0])
            gram = equations.gram(tuple(chain.unknowns.tolist())).put_(triangle(size), packed)
            for parts, sign in ((lowered, -1), (raised, 1)):
                if sum(map(len, parts)):
                    add_gram(gram, torch.cat(parts), sign)
        equations.finish()
        return equations

    def is_near_anchor(self, predicted: list[np.ndarray], weights: Weights) -> bool:
        moves = [np.median(abs(y / each.radiance - 1)) for y, each in zip(predicted, self._tangents, strict=True)]
        before, after = self.probed(self._origin), self.probed(self.state)
        density_move = float((after - before).norm() / after.norm())
        return density_move < _MOST_DENSITY_MOVE and np.mean(np.array(moves)[~weights.discordant]) < _MOST_RADIANCE_MOVE


def invert_near(
    anchor: Anchor, views: list[View], lasting: Sequence[bool], opacity_sigma: float, cache: Cache
) -> tuple[Solution, Nearby | None]:
    """`lasting` says which views other windows will have too."""
    pairs = track(zip(views, lasting, strict=True), "Linearising stacks", len(views))
    tangents = [tangent(anchor, view, cache, keep) for view, keep in pairs]
    fit = TangentFit(anchor, views, tangents)
    # Until they are fitted, the days outside the anchor's disagree, and all residuals are coherent.
    fit.doubt = dict.fromkeys(range(len(anchor.model.chains)), 1.0)
    fit.run(math.inf, range(1), 0.0, keep_all=True)
    fit.doubt = None
    fit.exclude_odd_views()
    predicted, weights = finish(fit)
    if fit.last_step < TOLERANCE_SIGMAS and fit.is_near_anchor(predicted, weights):
        ratios = [steady / each.radiance for steady, each in zip(fit.steady(), tangents, strict=True)]
        return conclude(fit, predicted, weights, opacity_sigma), Nearby(anchor, ratios)
    fresh = Fit(fit.model, views, fit.state, fit.time)
    fresh.excluded, fresh.rounds = fit.excluded, fit.rounds
    return conclude(fresh, *finish(fresh), opacity_sigma), None
