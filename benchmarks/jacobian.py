"""The Jacobian beside finite differences of the forward model."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import torch

from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium
from carruthers_tomo.retrieval.basis import Basis
from carruthers_tomo.retrieval.forward import CHANGE_BASIS, ForwardModel, State
from carruthers_tomo.retrieval.views import View

PLACES_RE = {"middle": (190.0, 5.0, -22.0), "end": (214.0, -112.0, 4.0)}  # of the swing
_BASIS = Basis((16, 16, 16, 8, 8, 8, 4, 4, 4), 2.75, 820.0)  # its power law is the solar maximum's
_STEP = 1e-3


class Differences:
    """About a lopsided gas of solar-maximum density, raised by a fifth by the change in time."""

    def __init__(self, medium: Medium, device: str = "cpu", backend: str = "auto") -> None:
        self._model = model = ForwardModel(_BASIS, medium, 2, torch.device(device), backend)
        self._state = state = self._zero()
        state.static[_BASIS.block(0)], state.static[_BASIS.block(1)], state.static[_BASIS.block(2)] = 1, 0.05, -0.03
        state.change[0, CHANGE_BASIS.block(0)] = 0.2
        self._views, self._columns, scene = [], [], model.at(state)
        for start in map(np.array, PLACES_RE.values()):
            rays = polar_rays(start, np.geomspace(3.1, 25, 20)[:, None], np.arange(16) * np.pi / 8)
            view = View.select(1, 0, start, rays, np.ones((20, 16)), np.array(1.0), np.array(2e-3))
            (rows,) = scene.linearise(view, np.ones(len(view)))
            assert rows.by_change is not None
            self._views.append(view)
            self._columns.append((rows.by_static.cpu() @ scene.ties[rows.first :], rows.by_change.cpu()))

    def _zero(self) -> State:
        sizes = (self._model.layout.unknowns,), (1, CHANGE_BASIS.size)
        return State(*(torch.zeros(size, dtype=torch.float64) for size in sizes))

    def errors(self, kind: str | int, seed: int = 0) -> list[float]:
        """For each place, |Jacobian - difference| / |difference|, along a random step of one kind of unknown.

        The kind is a degree of the density, "scale" for all of it together, "change", or a field of the layout.
        """
        step, state, rng = self._zero(), self._state, np.random.default_rng(seed)
        if kind == "scale":
            step.static[: _BASIS.size] = state.static[: _BASIS.size]
        elif kind == "change":
            step.change[0] = torch.from_numpy(rng.normal(size=CHANGE_BASIS.size))
        else:
            where = _BASIS.block(kind) if isinstance(kind, int) else getattr(self._model.layout, kind)
            step.static[where] = torch.from_numpy(rng.normal(size=step.static[where].shape))
        ends = [
            self._model.at(State(state.static + h * step.static, state.change + h * step.change))
            for h in (_STEP, -_STEP)
        ]
        found = []
        for view, (by_static, by_change) in zip(self._views, self._columns, strict=True):
            numeric = (ends[0].predict(view) - ends[1].predict(view)) / (2 * _STEP)
            analytic = (by_static @ step.static + by_change @ step.change[0]).numpy()
            found.append(float(np.linalg.norm(analytic - numeric) / np.linalg.norm(numeric)))
        return found


def jacobian() -> None:
    print("The Jacobian's error: the largest of three random steps, from the middle and the end of the swing")
    for medium in (Medium(), Medium(transfer="line_centre")):
        differences = Differences(medium)
        kinds: Iterable[str | int] = ("scale", *range(_BASIS.max_degree + 1), "change", "opacity")
        for kind in kinds:
            middle, end = np.max([differences.errors(kind, seed) for seed in range(3)], 0)
            print(f"  {medium.model}, {kind}: {middle:.1%}, {end:.1%}")
