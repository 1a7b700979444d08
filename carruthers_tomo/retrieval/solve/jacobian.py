"""How the loop gets its radiances and normal equations, and the plain way to do so."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch

from ...system.progress import track
from ..forward import Scene, State
from ..inputs.views import View
from .equations import NormalEquations
from .noise import Weights
from .records import Fit, Iterate


@dataclass(frozen=True)
class Prediction:
    """The radiances that one state gives."""

    state: State
    scene: Scene
    views: list[View]  # the fit's, or a sample of each one's rays
    radiances: list[np.ndarray]


class Jacobian(Protocol):
    """A way to linearise a fit's model."""

    fit: Fit
    is_kept: bool  # from an earlier state, which makes rounds cheap

    @property
    def is_linear(self) -> bool:
        """Whether its radiances are still those of a tangent alone, so that a small step is no convergence."""

    def predict(self, state: State, views: list[View], keep: bool = False) -> Prediction:
        """Return the radiances. `keep` says that `equations` will follow."""

    def equations(self, now: Iterate, predicted: Prediction, weights: Weights) -> NormalEquations:
        """Return the normal equations at the state that was last predicted."""

    def foreseen(self, before: Prediction, after: Prediction) -> list[np.ndarray]:
        """Return the radiances that the last linear problem, that of `before`, gave for the state of `after`."""


@dataclass
class FreshJacobian:
    """Computes the Jacobian again in every round."""

    fit: Fit
    guess: bool = False  # the answer is only a start, and needs no error bars
    is_kept = is_linear = False

    def predict(self, state: State, views: list[View], keep: bool = False) -> Prediction:
        scene = self.fit.model.at(state, self.guess)
        return Prediction(state, scene, views, [scene.predict(view, keep=keep) for view in views])

    def foreseen(self, before: Prediction, after: Prediction) -> list[np.ndarray]:
        """Return them from the parabola through the step's ends and its middle.

        A guess's steps are too long for a parabola.
        """
        if self.guess:
            return after.radiances
        middle = self.predict(before.state.toward(after.state, 0.5), after.views)
        ends = zip(before.radiances, middle.radiances, after.radiances, strict=True)
        return [4 * half - 2 * first - last for first, half, last in ends]

    def equations(self, now: Iterate, predicted: Prediction, weights: Weights) -> NormalEquations:
        model, views = self.fit.model, predicted.views
        equations = NormalEquations(now.state, model.columns, model.gas.device)
        for k in track(np.flatnonzero(~weights.discordant), f"Solving, round {len(now.history) + 1}", len(views)):
            residual = torch.from_numpy((views[k].radiance - predicted.radiances[k]) * weights.root[k])
            for rows in predicted.scene.linearise(views[k], weights.root[k]):
                equations.add(views[k], rows, residual[rows.part])
        equations.finish(predicted.scene.fold)
        return equations
