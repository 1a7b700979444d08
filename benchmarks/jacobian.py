"""The Jacobian beside finite differences of the forward model."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations.detector import Detector
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium
from carruthers_tomo.retrieval.density.basis import Basis
from carruthers_tomo.retrieval.forward import ForwardModel, StateVector
from carruthers_tomo.retrieval.forward.gas import GasModel
from carruthers_tomo.retrieval.measurements.views import View
from carruthers_tomo.retrieval.priors import Prior
from carruthers_tomo.retrieval.terms.base import InstrumentTerm
from carruthers_tomo.retrieval.terms.instrument import instrument_terms
from carruthers_tomo.retrieval.terms.motion import STEPS, moved
from carruthers_tomo.retrieval.terms.survey import Stated

PLACES_RE = {"middle": (190.0, 5.0, -22.0), "end": (214.0, -112.0, 4.0)}  # of the swing
_BASIS = Basis((16, 16, 16, 8, 8, 8, 4, 4, 4), 2.75, 820.0)  # its power law is the solar maximum's
_STEP = 1e-3
_TIME = np.datetime64("2026-03-20", "ms")
MOTION = ("exobase", "satellites", "departure 1", "departure 2", "departure 3", "hot atoms")
INSTRUMENT = (
    *("pointing", "own pointing", "blur", "sky", "gain", "background"),
    *("readout", "own readout", "flat", "own frame_gain"),
)
_TURNING = Stated("sun", {"WFI": 30.0})


def _drawn(prior: Prior, rng: np.random.Generator) -> torch.Tensor:
    return torch.from_numpy(rng.normal(size=prior.size)) * prior.precision({}).diagonal().rsqrt()


class Differences:
    """About a lopsided gas of solar-maximum density.

    With `faults`, WFI has all its terms, each at a random value of about that many times its prior's width.
    """

    def __init__(self, medium: Medium, device: str = "cpu", backend: str = "auto", faults: float | None = None) -> None:
        self._medium, self._views = medium, []
        for number, start in enumerate(map(np.array, PLACES_RE.values())):
            rays = polar_rays(start, np.geomspace(3.1, 25, 20)[:, None], np.arange(16) * np.pi / 8)
            view = View.select(1, start, rays, np.ones((20, 16)), np.array(1.0), np.array(2e-3))
            time, detector = _TIME + 3 * number * DAY, Detector.nominal("WFI")
            self._views.append(replace(view, number=number, time=time, detector=None if faults is None else detector))
        gas = GasModel(_BASIS, medium, torch.device(device), backend)
        self._model = model = ForwardModel(gas, instrument_terms(self._views, {}, stated=_TURNING))
        self._state = state = model.zero(len(self._views))
        state.static[_BASIS.block(0)], state.static[_BASIS.block(1)], state.static[_BASIS.block(2)] = 1, 0.05, -0.03
        # The readout has a stream of its own, so the other faults are those of a detector that does not turn.
        streams = dict.fromkeys((term.name for term in model.instrument), np.random.default_rng(0))
        streams["readout"] = np.random.default_rng(1)
        for term in model.instrument:
            state.static[model.layout[term]] = (faults or 0) * _drawn(term.prior, streams[term.name])
        scene = model.at(state.static)
        self._rows = [
            torch.cat(list(scene.jacobian(view, scene.arriving(view), np.ones(len(view))))).cpu().double()
            for view in self._views
        ]

    def _radiances(self, state: StateVector, medium: Medium | None = None) -> list[np.ndarray]:
        """Return each view's, in the model's own medium or in another."""
        model, gas = self._model, self._model.gas
        if medium:
            model = ForwardModel(GasModel(_BASIS, medium, gas.device, gas.backend), model.instrument)
        # The light depends on the density and the cross-section only through their product.
        opacity = float(state.static[self._model.layout[gas.opacity]].sum().exp())
        static = state.static.clone()
        static[model.density] *= opacity
        scene = model.at(static)
        return [
            scene.predict(replace(view, g_factor=view.g_factor / opacity), per_view)
            for view, per_view in zip(self._views, state.per_view.numpy(), strict=True)
        ]

    def _step(self, kind: str | int, rng: np.random.Generator) -> StateVector:
        """Return a random step of one kind of unknown."""
        model, step = self._model, self._model.zero(len(self._views))
        if kind == "scale":
            step.static[model.density] = self._state.static[model.density]
        elif kind == "change":
            step.per_view[:, model.change] = torch.from_numpy(rng.normal(size=model.gas.change.size))
        elif kind in MOTION:
            step.static[model.layout[model.gas.motion]][MOTION.index(kind)] = STEPS[MOTION.index(kind)] / (2 * _STEP)
        elif isinstance(kind, int):
            step.static[_BASIS.block(kind)] = torch.from_numpy(rng.normal(size=_BASIS.block(kind).shape))
        else:
            (term,) = (term for term in model.layout if term.name == kind.removeprefix("own "))
            if kind.startswith("own "):
                assert isinstance(term, InstrumentTerm)
                step.per_view[:, model.chains[1].per_view[term]] = _drawn(term.view_prior, rng)
            elif isinstance(term, InstrumentTerm):
                step.static[model.layout[term]] = _drawn(term.prior, rng)
            else:
                step.static[model.layout[term]] = torch.from_numpy(rng.normal(size=term.size))
        return step

    def errors(self, kind: str | int, seed: int = 0) -> list[float]:
        """For each place, |Jacobian - difference| / |difference|, along a random step of one kind of unknown.

        The kind is a degree of the density, "scale" for all of it together, one of `MOTION`, or the name of another
        term; with "own " before it, what each view has of that term.
        """
        model, state, step = self._model, self._state, self._step(kind, np.random.default_rng(seed))
        if kind in MOTION:  # the model holds these, so the end ahead is another model's
            values = step.static[model.layout[model.gas.motion]]
            ends = [
                self._radiances(state, moved(self._medium, (2 * _STEP * values[:-1]).tolist())),
                self._radiances(state),
            ]
        else:
            ahead = StateVector(state.static + step.static, state.per_view + step.per_view)
            ends = [self._radiances(state.toward(ahead, share)) for share in (_STEP, -_STEP)]
        found = []
        for rows, per_view, after, before in zip(self._rows, step.per_view, *ends, strict=True):
            numeric = (after - before) / (2 * _STEP)
            analytic = (rows @ torch.cat([step.static[model.chains[1].unknowns], per_view])).numpy()
            found.append(float(np.linalg.norm(analytic - numeric) / np.linalg.norm(numeric)))
        return found


def jacobian() -> None:
    print("The Jacobian's error: the largest of three random steps, from the middle and the end of the swing")
    media = {
        "kinetic": Medium(),
        "isothermal": Medium(velocities="isothermal"),
        "line_centre": Medium(transfer="line_centre"),
    }
    for name, medium in media.items():
        differences = Differences(medium)
        kinds: Iterable[str | int] = ("scale", *range(_BASIS.max_degree + 1), "change", "opacity")
        for kind in (*kinds, *(MOTION if medium.is_kinetic else ())):
            middle, end = np.max([differences.errors(kind, seed) for seed in range(3)], 0)
            print(f"  {name}, {kind}: {middle:.1%}, {end:.1%}")
    differences = Differences(Medium(), faults=1)
    for kind in ("scale", 1, 2, 8, "change", "opacity", "diffuse", *INSTRUMENT):
        middle, end = np.max([differences.errors(kind, seed) for seed in range(3)], 0)
        print(f"  through the instrument, {kind}: {middle:.2%}, {end:.2%}")
