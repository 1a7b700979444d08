"""The kinetic transfer down to the limb, in a gas that is known from the exobase outward."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from ...projector.devices import CPU
from ..constants import EXOBASE_RE, OUTER_RE
from ..medium import Medium
from ..nodes import Nodes, closest_approach, gauss_nodes
from ..sunward import SunwardLines
from .core import core_profile, thermosphere
from .kinetic import Kinetic, KineticLight
from .mesh import Resolution
from .protocol import Gas
from .sunlight import SunwardDepths

WholeGas = Callable[[Nodes], Tensor]  # cm^-3 at each node; below the exobase, the value there in the same direction

# The thermosphere sends back light that the floor would absorb. Unresolved, the limb would be 2% too faint.
_FINE = Resolution(
    4,
    9,
    (4, 20),
    cells=44,
    intervals=14,
    groups=4,
    sweeps=4,
    table=(48, 25),
    in_core=True,
    pole_re=1.01,
    floor_cell=0.03,
)
_ROUGH = Resolution(
    2, 5, (4, 14), cells=16, intervals=8, groups=3, sweeps=3, table=(20, 13), in_core=True, near_sweeps=3
)
ROUGH_DEGREE = _ROUGH.max_degree  # the rough diffuse light does not respond to the gas past this
ROUGH_CUTS, FINE_CUTS = 8, 40  # for differences, and for a ray that may start in the thickest gas
_CORE_RE = 1.2  # the sunward lines crowd inside this


@cache
def _lines(rough: bool, device: torch.device) -> SunwardLines:
    rings, angles, cuts = (9, 8, 20) if rough else (24, 16, 48)
    return SunwardLines(rings, angles, cuts, 1, device, through_core=True, core_re=_CORE_RE)


def limb_nodes(starts: Tensor, rays: Tensor, cuts: int = 20) -> Nodes:
    """Return nodes along unit rays, with so many cuts on each side of their lowest point.

    They crowd near that point, so that each is optically thin.
    """
    toward, impact = closest_approach(starts, rays)
    impact = impact.clamp_max(OUTER_RE)
    last = torch.acosh(OUTER_RE / impact)
    first = torch.asinh((starts * rays).sum(1, keepdim=True) / impact).clamp(-last, last)
    lowest, place = first.clamp_min(0), torch.linspace(0, 1, cuts + 1, dtype=torch.float64, device=rays.device)
    share = place * (1 + 2 * place**2) / 3
    return gauss_nodes(
        toward, rays, impact, torch.cat([lowest.lerp(first, share[1:].flip(0)), lowest.lerp(last, share)], 1)
    )


class LimbTransfer:
    """A `rough` one serves for differences. The thermosphere below the gas is the standard core's."""

    def __init__(self, medium: Medium, rough: bool = False, device: torch.device = CPU) -> None:
        self._motion = medium.motion
        sunward = SunwardDepths(self._motion, _lines(rough, device))
        self._kinetic = Kinetic(medium, _ROUGH if rough else _FINE, sunward, "auto")
        self._standard: dict[int, tuple[Tensor, Tensor]] = {}  # by the transfer's own sets of nodes, which it keeps

    def illuminate(
        self, gas: WholeGas, thermosphere_factor: float = 1.0, near: KineticLight | None = None
    ) -> KineticLight:
        """Return the light in a gas whose thermosphere has its excess over a barometric law multiplied by a factor."""
        return self._kinetic.illuminate(self._over_standard(gas, thermosphere_factor), near)

    def shaded(self, light: KineticLight, gas: WholeGas, thermosphere_factor: float) -> KineticLight:
        """Return a light with the shadows of another gas."""
        return replace(light, depth=self._kinetic.shadows_in(self._over_standard(gas, thermosphere_factor)))

    def _over_standard(self, gas: WholeGas, thermosphere_factor: float) -> Gas:
        """Return a gas as the kinetic transfer takes it, which multiplies it by the standard core."""

        def over_standard(nodes: Nodes) -> Tensor:
            if id(nodes) not in self._standard:
                radius = nodes.log_radius.exp()
                self._standard[id(nodes)] = radius, core_profile(radius.clamp_min(EXOBASE_RE), self._motion)
            radius, standard = self._standard[id(nodes)]
            return gas(nodes) / standard * (thermosphere(radius, thermosphere_factor) / thermosphere(radius))

        return over_standard

    def core_effect(self, gas: WholeGas, held: Gas, thermosphere_factor: float = 1.0) -> Callable[[Nodes], Tensor]:
        """Return the diffuse light at nodes, over that with the standard core. `held` is the same gas for that core."""
        own, standard = self.illuminate(gas, thermosphere_factor), self._kinetic.illuminate(held)
        return lambda nodes: own.diffuse(nodes) / standard.diffuse(nodes)
