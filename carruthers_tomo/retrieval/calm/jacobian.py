"""The Jacobian that a fit holds. It is computed again when the state has moved far from its linearisation point."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...system.cache import Arrays, Cache
from ...system.progress import track
from ..forward import Scene, StateVector
from ..measurements.views import View
from ..solve import in_sigmas
from .probes import Probes
from .view_jacobian import ViewJacobian, linearise

# A relative move of the radiance, or of the density where it is dense. The Jacobian errs by about half of it.
MOST_MOVE = 0.1
_STILL_MOVING = 3.0


@dataclass(frozen=True)
class LinearisationPoint:
    """The model at one state. What is computed there is shared through the cache, if other windows start there too."""

    scene: Scene
    key: str = ""  # of all that it was computed from
    cache: Cache = field(default_factory=Cache)

    def shared(self, compute: Callable[[], Arrays], *inputs: Any, keep: bool = True) -> Arrays:
        """Return what `compute` gives, which this point and the `inputs` must fix."""
        return self.cache.get(compute, self.key, *inputs, keep=keep)


class Jacobian:
    """K for every view at one linearisation point, and F(x) near it."""

    def __init__(self, point: LinearisationPoint, views: list[View]) -> None:
        self.model = point.scene.model
        self.views = views
        self.probes = Probes(self.model.gas.basis)
        self.linearisations = 0
        self._linearise(point)

    def _linearise(self, point: LinearisationPoint) -> None:
        """Compute every view's rows, or take them from the cache."""
        self.point = point
        self.renewed: Scene | None = None  # where the remainders were computed
        self._remainders = [np.zeros(len(view)) for view in self.views]
        self.linearisations += 1
        self._last: tuple[StateVector | None, list[np.ndarray]] = None, []
        self._samples: list[View] = []
        self.by_view: list[ViewJacobian] = []
        for view in track(self.views, "Linearising", len(self.views)):
            arrays = point.shared(partial(linearise, point.scene, view), "rows", view, keep=view.is_shared)
            self.by_view.append(ViewJacobian(**arrays))
            self._samples.append(view.of(arrays["sample"]))

    def move(self, state: StateVector) -> float:
        """Return how far the calm gas or its images lie from those of the linearisation point, as a fraction."""
        before = self.probes.density(self.point.scene.static)
        of_density = (self.probes.density(state.static) - before).norm() / before.norm()
        pairs = zip(self.by_view, self.added(state), strict=True)
        of_radiance = np.median([np.median(abs(added.sum(0) / each.radiance)) for each, added in pairs])
        return max(float(of_density), float(of_radiance))

    def follow(self, state: StateVector, is_slowing: bool) -> None:
        """Linearise again at a state, if it has moved too far. A fit whose steps are still long may yet come back."""
        if self.move(state) > MOST_MOVE * (1 if is_slowing else _STILL_MOVING) and self.probes.is_gas(state.static):
            self.by_view.clear()  # two sets of rows would not fit in memory
            self.point.cache.free_memory()
            self._linearise(LinearisationPoint(self.model.at(state.static)))

    def added(self, state: StateVector) -> list[np.ndarray]:
        """Return each view's `times` for the step from the linearisation point.

        That reads every row, and a round asks for it several times, so the last is kept.
        """
        if self._last[0] is not state:
            step = state.static - self.point.scene.static
            self._last = (
                state,
                [
                    each.times(torch.cat([step[self.model.chains[view.camera].unknowns], of_view]).numpy())
                    for view, each, of_view in zip(self.views, self.by_view, state.per_view, strict=True)
                ],
            )
        return self._last[1]

    def radiances(self, state: StateVector) -> list[np.ndarray]:
        """Return F(x) for each view, with the remainders as they were last computed."""
        parts = zip(self.by_view, self.added(state), self._remainders, strict=True)
        return [each.radiance_after(added) + remainder for each, added, remainder in parts]

    def renew(self, state: StateVector) -> None:
        """Compute the remainders at a state. That takes a solution of the transfer."""
        self.renewed = self.model.at(state.static, near=self.point.scene)
        parts = zip(self.by_view, self._samples, self.added(state), state.per_view.numpy(), strict=True)
        self._remainders = [
            each.remainder(each.radiance_after(added), self.renewed.predict(sample, of_view))
            for each, sample, added, of_view in parts
        ]

    def lag_sigmas(self, state: StateVector, sigma: Tensor) -> float:
        """Return how far the density has moved since the remainders were computed, given its sigma at the probes."""
        return in_sigmas(self.probes.density(state.static - self.renewed.static), sigma) if self.renewed else math.inf
