"""A Jacobian that is kept from an anchor.

The model itself is not taken to be linear. Its departure from the tangents, the remainder, is small and smooth, so it
is computed on a sample of each view's rays, and again only when the state has moved.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...system.progress import track
from ..algebra import add_gram, weighted_total
from ..forward import Scene, State
from ..inputs.views import View
from ..solve.equations import NormalEquations
from ..solve.jacobian import Prediction
from ..solve.noise import FLOOR, Weights
from ..solve.records import Fit, Iterate, sigmas_apart
from ..terms.change import size_of
from .tangent import Move, Tangent, triangle

_LINEAR_ROUNDS = 3  # at the start of a fit. Their steps are so large that a remainder would be stale at once
_SAME_WEIGHT = 0.05  # a ray's 1 / sigma that is this near the typical one of its view is taken to be that
_STALE_SIGMAS = 0.5  # a move of the density. The remainder that it adds moves the answer by under a third of that
# The Jacobian errs by the optical depth, under 1/2, times the density's relative move; and by the radiance's move.
_MOST_DENSITY_MOVE, _MOST_RADIANCE_MOVE = 0.35, 0.03


class KeptJacobian:
    """Each view's tangent, with its remainder and the stored sums of its rows."""

    is_kept = True

    def __init__(self, fit: Fit, origin: State, scene: Scene, tangents: Sequence[Tangent]) -> None:
        """Start with no remainders.

        The `tangents` touch at the `origin`, whose views have their own unknowns at zero, and whose `scene` this is.
        """
        self.fit, self.origin, self.scene, self.tangents = fit, origin, scene, tangents
        factors = [term for term in fit.model.instrument if term.is_factor]
        self._factors = [fit.model.columns_of(factors, camera) for camera in range(len(fit.model.chains))]
        self._remainders, self._renewed_at = [np.zeros(len(view)) for view in fit.views], origin
        self._samples = [view.of(each.sample) for view, each in zip(fit.views, tangents, strict=True)]
        self._linear = [each.radiance for each in tangents]  # along the tangents, at the state last predicted
        self.lit = scene  # the scene of the remainders
        self._last_static = origin.static, [np.zeros((2, len(view))) for view in fit.views]
        self._solved_from = self._linear  # the radiances in the last equations
        self._solved_at = self._last_static[1]  # and their `_moved`
        self._last = origin, self._solved_at

    def _by_static(self, static: Tensor) -> list[np.ndarray]:
        """Return each tangent's `moved` by the static unknowns. It reads every row, so the last is kept."""
        if not self._last_static[0].equal(static):
            steps = [(static - self.origin.static)[chain.unknowns].numpy() for chain in self.fit.model.chains]
            pairs = zip(self.fit.views, self.tangents, strict=True)
            self._last_static = static, [each.moved(steps[v.camera], self._factors[v.camera]) for v, each in pairs]
        return self._last_static[1]

    def _moved(self, state: State) -> list[np.ndarray]:
        """Return the same by all the unknowns. A round asks for it three times, so the last is kept too."""
        if self._last[0] is not state:
            parts = zip(self.fit.views, self.tangents, self._by_static(state.static), state.own.numpy(), strict=True)
            moved = [
                by_static + each.moved(own, self._factors[view.camera], each.rows.shape[1] - len(own))
                for view, each, by_static, own in parts
            ]
            self._last = state, moved
        return self._last[1]

    def _along_tangents(self, moved: list[np.ndarray]) -> list[np.ndarray]:
        return [each.radiance_after(its) for each, its in zip(self.tangents, moved, strict=True)]

    def _with_remainders(self, linear: list[np.ndarray]) -> list[np.ndarray]:
        return [y + left for y, left in zip(linear, self._remainders, strict=True)]

    def predict(self, state: State, views: list[View], keep: bool = False) -> Prediction:
        """Return the radiances along the tangents, with the remainders of the last round."""
        self._linear = self._along_tangents(self._moved(state))
        return Prediction(state, self.fit.model.at(state, near=self.scene), views, self._with_remainders(self._linear))

    def foreseen(self, before: Prediction, after: Prediction) -> list[np.ndarray]:
        parts = zip(self._solved_from, self._solved_at, self._moved(after.state), strict=True)
        return [y + (now - then).sum(0) for y, then, now in parts]

    @property
    def is_linear(self) -> bool:
        """Whether the model itself has not been asked since the anchor was taken."""
        return self._renewed_at is self.origin

    def renew(self, now: Iterate) -> None:
        """Compute the remainders at the fit's state, if they are due.

        A change that is under the model's own error leaves no remainder, and its light is not computed.
        """
        if len(now.history) < _LINEAR_ROUNDS:
            return
        if self.is_linear or sigmas_apart(self.fit, now.last, now.state, self._renewed_at) > _STALE_SIGMAS:
            model, views = self.fit.model, range(len(self._samples))
            state = replace(now.state, own=now.state.own.clone())
            changes = state.own[:, model.change].numpy()
            changes[size_of(model.gas.change.basis, changes) < FLOOR] = 0
            self._renewed_at, self.lit = now.state, model.at(state, near=self.scene)
            linear = self._along_tangents(self._moved(state))
            for k in track(views, f"Solving, round {len(now.history) + 1}", len(views)):
                self._remainders[k] = self.tangents[k].remainder(linear[k], self.lit.predict(self._samples[k]))

    def equations(self, now: Iterate, predicted: Prediction, weights: Weights) -> NormalEquations:
        """Return the stored sums, scaled. Only the rays whose weight is out of line are summed again."""
        self.renew(now)
        self._solved_from, self._solved_at = self._with_remainders(self._linear), self._moved(predicted.state)
        model, device = self.fit.model, self.fit.model.gas.device
        equations = NormalEquations(now.state, model.layout.size, device)
        for camera, chain in enumerate(model.chains):
            upper, corrections = triangle(len(chain.unknowns)).to(device), list[tuple[Tensor, Tensor]]()
            gram = equations.gram(tuple(chain.unknowns.tolist()))
            stored, scales = [], []
            for k in (view.number for view in self.fit.views if view.camera == camera):
                typical = float(np.median(root := weights.root[k] * self.tangents[k].sigma))
                stored.append(self.tangents[k].gram)
                scales.append(typical**2)
                corrections.append(self._add_view(equations, k, root, typical))
                if sum(len(excess) for _, excess in corrections) > 2000:
                    _correct(gram, corrections)
            _correct(gram, corrections)
            if stored:
                gram.put_(upper, _uploaded(device, weighted_total(stored, scales)), accumulate=True)
        equations.finish()
        return equations

    def _add_view(self, equations: NormalEquations, k: int, root: np.ndarray, typical: float) -> tuple[Tensor, Tensor]:
        """Add a view, but for its static columns' products.

        Return the rows that are out of line, and their excess weights.
        """
        view, each, upload = self.fit.views[k], self.tangents[k], partial(_uploaded, equations.static.device)
        unknowns, odd = self.fit.model.chains[view.camera].unknowns, abs(root - typical) > _SAME_WEIGHT * typical
        weight, residual = np.where(odd, root, typical) ** 2, view.radiance - self._solved_from[k]
        rows, excess = upload(each.rows[odd]).double(), upload(weight[odd] - typical**2)
        if root.any():
            narrow = torch.addmm(upload(each.narrow), rows[:, len(unknowns) :].T * excess, rows, beta=typical**2)
            gradient = upload(each.transposed(weight * residual / each.sigma))
            equations.add_narrow(view, unknowns.to(rows.device), gradient, narrow)
        return rows[:, : len(unknowns)], excess

    def static_radiances(self, state: State) -> list[np.ndarray]:
        """Return each view's radiances with a state's static unknowns, and its own at zero."""
        return self._with_remainders(self._along_tangents(self._by_static(state.static)))

    def moves(self, state: State) -> list[Move]:
        """Return for each view what the static unknowns' move from the anchor does to its rays."""
        model, found = self.fit.model, []
        for view, each, radiance in zip(self.fit.views, self.tangents, self.static_radiances(state), strict=True):
            before, after = (each.sigma * model.background(view.camera, each.rows, at) for at in (self.origin, state))
            found.append(Move(radiance, before, after, (radiance - after) / (each.radiance - before)))
        return found

    def serves(self, state: State) -> bool:
        """Return whether a state lies near enough to the anchor for its Jacobian."""
        before, after = self.fit.probed(self.origin.static), self.fit.probed(state.static)
        pairs = zip(self.static_radiances(state), self.tangents, strict=True)
        radiance_move = np.mean([np.median(abs(radiance / each.radiance - 1)) for radiance, each in pairs])
        return bool((after - before).norm() < _MOST_DENSITY_MOVE * after.norm() and radiance_move < _MOST_RADIANCE_MOVE)


def _uploaded(device: torch.device, values: np.ndarray) -> Tensor:
    return torch.from_numpy(values).to(device)


def _correct(gram: Tensor, corrections: list[tuple[Tensor, Tensor]]) -> None:
    """Add rows by their weights, which may be negative, and empty the list."""
    if corrections:
        rows, excess = (torch.cat(part) for part in zip(*corrections, strict=True))
        corrections.clear()
        for sign in (-1, 1):
            if (own := excess * sign > 0).any():
                add_gram(gram, rows[own] * excess[own, None].abs().sqrt(), sign)
