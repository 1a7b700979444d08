"""From a power law to a state that is near the answer.

A rough fit to a sample of the rays finds the radial law, the calibration and the bad views. The full model then goes on
from there, on the same rays.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...errors import InputError
from ...physics import Medium
from ...physics.constants import INNER_RE
from ..density.basis import Basis
from ..forward import ForwardModel, StateVector
from ..measurements.views import View
from ..priors import Widths
from ..settings import Settings
from ..solve import iterate
from ..terms.base import InstrumentTerm
from .fit import CalmFit, conclude
from .jacobian import Jacobian, LinearisationPoint
from .rounds import CalmIterate, first_round, next_round
from .screening import disturbed_views

_ROUGH = Basis((8, 4, 4), exponent=2.75, scale=1000.0)
_RAYS, _FEWEST_RAYS = 6000, 100  # of all the views, and of each
GUESS_SIGMAS = 1.0  # the tolerance of a fit that is only a start


def full_basis(max_degree: int, exponent: float, scale: float) -> Basis:
    """Return the basis of a product, about a power law."""
    zonal = max_degree // 2  # a geotail is narrow
    intervals = tuple(16 if degree <= 3 else 8 if degree <= 5 else 4 for degree in range(max_degree + zonal + 1))
    return Basis(intervals, exponent, scale, zonal=zonal)


def first_guess(views: list[View], instrument: Sequence[InstrumentTerm], settings: Settings) -> CalmFit:
    """Return a loose fit of the full model to a sample of the views' rays."""
    views = [view.thinned(max(_RAYS // len(views), _FEWEST_RAYS)) for view in views]
    if not (ratio := _brightness(views, settings)) > 0:
        raise InputError("most of the radiances are zero or negative: there is no signal to invert")
    rough = settings.model(replace(_ROUGH, scale=_ROUGH.scale * ratio), instrument, rough=True)
    jacobian, end = _fit(rough, views, _power_law(rough, len(views)), {}, np.zeros(len(views), bool))

    coefficients, others = end.state.static.tensor_split([rough.density.stop])  # the others are the same in both models
    basis, coefficients = _restated(rough.gas.basis, coefficients, settings.config.retrieval.max_degree)
    state = replace(end.state, static=torch.cat([coefficients, others]))
    excluded = disturbed_views(jacobian, end.state)
    jacobian, end = _fit(settings.model(basis, instrument), views, state, end.problem.widths, excluded)
    return conclude(jacobian, end, settings.parameter_sigmas)


def _fit(
    model: ForwardModel, views: list[View], state: StateVector, widths: Widths, excluded: np.ndarray
) -> tuple[Jacobian, CalmIterate]:
    """Return a loose fit. One that does not settle has chased a fault, and its first round is the better guess."""
    jacobian = Jacobian(point := LinearisationPoint(model.at(state.static)), views)
    start = first_round(jacobian, state, widths, excluded)
    with suppress(torch.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
        end = iterate(partial(next_round, jacobian), start, "Making a first guess", GUESS_SIGMAS)
        if end.move_sigmas < GUESS_SIGMAS and jacobian.probes.is_gas(end.state.static):
            return jacobian, end
    return Jacobian(point, views), start


def _power_law(model: ForwardModel, views: int) -> StateVector:
    """Return the state whose density is its basis's power law."""
    state = model.zero(views)
    state.static[model.gas.basis.block(0)[0]] = 1
    return state


def _brightness(views: list[View], settings: Settings) -> float:
    """Return the median radiance of a few rays, over the thin radiance of the rough fit's power law."""
    thin = replace(settings, medium=Medium(False)).model(_ROUGH, [])
    gas = thin.at(_power_law(thin, 0).static).gas
    few = [view.thinned(50) for view in views[:: max(len(views) // 41, 1)]]
    return float(np.median(np.concatenate([view.radiance / gas.radiance(view) for view in few])))


def _restated(old: Basis, coefficients: Tensor, max_degree: int) -> tuple[Basis, Tensor]:
    """Return a density restated in the full basis, under the power law that suits its mean profile."""
    radius = torch.from_numpy(np.geomspace(INNER_RE, old.last_knot_re, 100))
    profiles = old.on_shells(radius, coefficients)
    measured = (radius < 20) & (profiles[:, 0] > 0)
    exponent, scale = old.exponent, old.scale
    if measured.sum() > 10:
        x = (radius[measured] / INNER_RE).log().numpy()
        y = profiles[measured, 0].log().numpy()
        exponent = float(np.clip(-np.polyfit(x, y, 1)[0], 1.5, 4.5))
        scale = float(np.exp(np.mean(y + exponent * x)))
    basis = full_basis(max_degree, exponent, scale)
    return basis, basis.fitted(radius, profiles)
