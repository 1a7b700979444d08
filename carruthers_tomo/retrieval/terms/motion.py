"""The parameters of a kinetic gas's motion. They are held, and their columns carry their uncertainty into sigma."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...config.schema import EXOBASE_KELVIN
from ...physics import Medium
from ...physics.climatology import climatology
from ...physics.constants import INNER_RE, OUTER_RE
from ...physics.motion import as_departure
from ...physics.nodes import ShellTracer
from ...physics.transfer import Gas, Light, Transfer, choose_transfer
from ..measurements.sampling import interpolation, spread_sample
from ..measurements.views import View
from .base import ModelParameters

# The unknowns are steps of ln(the exobase's temperature) and ln(the satellites' radius), the amounts of the
# climatology's three departures from Chamberlain's motion, and the share of hot atoms.
DEPARTURES, HOT = slice(2, 5), 5
# Of each, for its difference. The light's response to hot atoms soon saturates, so their step is a typical one.
STEPS = (1e-4, 1e-4, 1e-3, 1e-3, 1e-3, 0.005)
# Hot atoms outnumber the rest far sooner in a cold gas. So a last unknown is the product of those two errors.
_COLD_AND_HOT = (-0.15, 0.0, 0.0, 0.0, 0.0, STEPS[-1])
_SATELLITES_RE = 0.6, 100.0
_SHELLS_RE = np.geomspace(INNER_RE, OUTER_RE, 5)
_SAMPLE_RAYS = 100  # of a piece of an image: the response is smooth, and is needed only to a few per cent


def moved(medium: Medium, values: Sequence[float]) -> Medium:
    """Return the medium after a step in each unknown."""
    departure = np.tensordot(values[DEPARTURES], climatology().departures, 1) + np.array(medium.departure or 0.0)
    return replace(
        medium,
        exobase_temperature=medium.exobase_kelvin * math.exp(values[0]),
        satellite_radius_re=medium.satellite_radius_re * math.exp(values[1]),
        hot_share=medium.hot_share + values[-1],
        departure=as_departure(departure) if departure.any() else (),
    )


def possible(medium: Medium, values: Sequence[float]) -> list[float]:
    """Return the nearest steps that lead to a gas which the transfer can solve."""
    warmer = np.clip(values[0], *np.log(np.divide(EXOBASE_KELVIN, medium.exobase_kelvin)))
    wider = np.clip(values[1], *np.log(np.divide(_SATELLITES_RE, medium.satellite_radius_re)))
    return [warmer, wider, *values[DEPARTURES], max(values[HOT], -medium.hot_share)]


def motion_sigmas(log_kelvin: float, log_radius: float, hot_share: float) -> list[float]:
    """Return the 1 sigma of each of `MotionError`'s unknowns, from those of the three parameters.

    That of a departure is in units of the climatology's. A user who is sure of the satellites and the hot atoms has
    stated the whole motion, and it has no departure.
    """
    return [log_kelvin, log_radius, *[float(log_radius + hot_share > 0)] * 3, hot_share, log_kelvin * hot_share]


class MotionError(ModelParameters):
    """The error of the stated motion, as in `moved`. Its columns are differences of a rough transfer.

    A fitted motion would take up the model's own small errors, and lie many sigma from the truth.
    """

    name = "motion"

    def __init__(self, medium: Medium, device: torch.device, backend: str) -> None:
        super().__init__((len(STEPS) + 1) * medium.is_kinetic)
        self._medium, self._device, self._backend = medium, device, backend
        self._trace = ShellTracer(_SHELLS_RE, device, backend)

    @cached_property
    def _transfers(self) -> list[Transfer]:
        media = self._medium, *(moved(self._medium, step) for step in (*np.diag(STEPS).tolist(), _COLD_AND_HOT))
        return [choose_transfer(medium, self._device, self._backend, rough=True) for medium in media]

    def in_gas(self, gas: Gas) -> MotionResponse:
        """Solve the transfer in the gas as it is stated to move, and after a step in each unknown."""
        return MotionResponse(gas, [transfer.illuminate(gas) for transfer in self._transfers], self._trace)


@dataclass(frozen=True)
class MotionResponse:
    """The light in one gas, as it is stated to move and after each step."""

    gas: Gas
    lights: list[Light]
    trace: ShellTracer

    def columns(self, view: View) -> Tensor:
        """Return (ray, unknown): the radiance's derivatives for g = 1/s."""
        sampled = view.is_distant and len(view) > 2 * _SAMPLE_RAYS
        few = view.of(spread_sample(view, _SAMPLE_RAYS)) if sampled else view
        nodes = self.trace(torch.from_numpy(few.starts), torch.from_numpy(few.rays)).remembering()
        density = self.gas(nodes)
        radiance = torch.stack([(light.shine(nodes, density).brightness * density).sum(1) for light in self.lights], 1)
        changes = radiance[:, 1:] - radiance[:, :1]
        linear = changes[:, :-1] / radiance.new_tensor(STEPS)
        joint = (changes[:, -1] - linear @ radiance.new_tensor(_COLD_AND_HOT)) / (_COLD_AND_HOT[0] * _COLD_AND_HOT[-1])
        columns = torch.column_stack([linear, joint])
        return columns.new_tensor(interpolation(few, view)) @ columns if sampled else columns
