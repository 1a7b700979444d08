"""From the whole gas to the light of the limb, and the Jacobian of that.

At the limb, what an atom adds to a ray and what it takes from it nearly cancel. So the Jacobian is made of differences
of the whole transfer, in a rough form, for a small basis of relative changes of the density.
"""

from __future__ import annotations

import math
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ...config.schema import EXOBASE_KELVIN
from ...physics import Medium
from ...physics.constants import EXOBASE_RE, INNER_RE
from ...physics.nodes import Nodes, sphere_rule, spokes
from ...physics.transfer.glow import Glow
from ...physics.transfer.limb import ROUGH_DEGREE, LimbTransfer, WholeGas, limb_nodes
from ...physics.transfer.mesh import POLE_RE
from ...physics.transfer.modes import degrees, solar_harmonics
from ..density.design import Design
from ..density.inner import InnerBasis
from ..terms.motion import STEPS, moved
from ..terms.response import DIFFUSE_BASIS

_PROBE_INTERVALS = (7, 4, 2, 1)  # of the changes' splines, for each degree
_PROBED_RE = 15.0  # further out the changes are held
_STEP = 1e-3
_DIRECTIONS, _SHARES = sphere_rule(17, torch.device("cpu"))
_RADII_RE = torch.from_numpy(POLE_RE + np.geomspace(EXOBASE_RE - POLE_RE, _PROBED_RE - POLE_RE, 24))


class Gas(NamedTuple):
    """The unknowns on which the light depends, in the order of the Jacobian's columns."""

    outer: Tensor  # coefficients
    inner: Tensor
    motion: Tensor  # the steps of `moved`
    thermosphere: Tensor  # (1,): ln of the factor on its excess


def _probe_splines(radius_re: Tensor) -> list[Tensor]:
    """Return (..., spline) for each degree."""
    height = (radius_re.clamp(EXOBASE_RE, _PROBED_RE) - POLE_RE).log().numpy()
    place = (height - math.log(EXOBASE_RE - POLE_RE)) / math.log((_PROBED_RE - POLE_RE) / (EXOBASE_RE - POLE_RE))
    return [torch.from_numpy(BSpline(np.arange(-3, n + 4) / n, np.eye(n + 3), 3)(place)) for n in _PROBE_INTERVALS]


@cache
def _probes() -> list[tuple[int, int, int]]:
    """Return the degree, harmonic and spline of each change."""
    of_harmonic = enumerate(degrees(len(_PROBE_INTERVALS) - 1).tolist())
    return [(degree, k, spline) for k, degree in of_harmonic for spline in range(_PROBE_INTERVALS[degree] + 3)]


class LimbModel:
    """Its light is in Rayleighs for g = 1/s."""

    def __init__(self, basis: InnerBasis, medium: Medium, starts: Tensor, rays: Tensor) -> None:
        self.basis, self._stated, self._design = basis, medium, Design(basis.outer)
        self._nodes, self._rough_nodes = (limb_nodes(starts, rays, rough) for rough in (False, True))

    def medium(self, gas: Gas) -> Medium:
        """Return the motion, but for its hot share: that may fall below zero, and is left to a linear response."""
        warmer = np.clip(float(gas.motion[0]), *np.log(np.divide(EXOBASE_KELVIN, self._stated.exobase_kelvin)))
        wider = np.clip(float(gas.motion[1]), *np.log(np.divide((0.6, 100), self._stated.satellite_radius_re)))
        return moved(self._stated, (warmer, wider, 0.0))

    def _whole(self, gas: Gas) -> WholeGas:
        parameters = self.basis.parameters(gas.outer, gas.inner)

        def whole(nodes: Nodes) -> Tensor:
            density, inside = self._design.density(nodes, gas.outer), nodes.log_radius < math.log(INNER_RE)
            density[inside] = self.basis.density(nodes.points()[inside], parameters)
            return density.clamp_min_(0)

        return whole

    def light(self, gas: Gas) -> Tensor:
        """Return the light along each ray."""
        return _emitted(LimbTransfer(self.medium(gas)), self._nodes, self._whole(gas), float(gas.thermosphere))

    def differences(self, gas: Gas) -> Tensor:
        """Return (ray, change): d ln(light) by each change of the density, by the motion and by the thermosphere."""
        whole, medium, layer = self._whole(gas), self.medium(gas), float(gas.thermosphere)
        known: dict[int, tuple[Nodes, Tensor, list[Tensor], Tensor]] = {}

        def changed(probe: tuple[int, int, int] | None, nodes: Nodes) -> Tensor:
            if id(nodes) not in known:
                radius = nodes.log_radius.exp()
                angular = solar_harmonics(nodes.points() / radius[..., None], len(_PROBE_INTERVALS) - 1)
                known[id(nodes)] = nodes, whole(nodes), _probe_splines(radius), angular
            _, density, splines, angular = known[id(nodes)]
            return density * (1 + _STEP * splines[probe[0]][..., probe[2]] * angular[probe[1]]) if probe else density

        transfer, nodes, same = LimbTransfer(medium, rough=True), self._rough_nodes, partial(changed, None)
        moving = (LimbTransfer(moved(medium, step), rough=True) for step in np.diag(STEPS).tolist())
        glow = transfer.illuminate(same, math.exp(layer)).glow
        lights = [
            *(
                _emitted(transfer, nodes, partial(changed, p), layer, glow if p[0] > ROUGH_DEGREE else None)
                for p in _probes()
            ),
            *(_emitted(each, nodes, same, layer) for each in moving),
            _emitted(transfer, nodes, same, layer + _STEP),
        ]
        steps = nodes.t.new_tensor([*[_STEP] * len(_probes()), *STEPS, _STEP])
        return (torch.stack(lights, 1) / _emitted(transfer, nodes, same, layer, glow)[:, None]).log() / steps

    def on_spheres(self, gas: Gas, radius_re: Tensor) -> tuple[Tensor, Tensor]:
        """Return cm^-3 (sphere, direction) at rising radii, and its derivatives by the outer and inner coefficients."""
        basis, points = self.basis, radius_re[:, None, None] * _DIRECTIONS
        inside, outside = (points[part].flatten(0, 1) for part in (radius_re < INNER_RE, radius_re >= INNER_RE))
        density, rows = basis.linearised(inside, basis.parameters(gas.outer, gas.inner))
        by_outer = torch.cat([rows[:, : len(basis.edge)] @ basis.edge, basis.outer.matrix(outside)])
        by_inner = torch.cat([rows[:, len(basis.edge) :], rows.new_zeros(len(outside), basis.size)])
        least = 0.02 * basis.outer.envelope(outside.norm(dim=1).log())
        density = torch.cat([density, (by_outer[len(inside) :] @ gas.outer).maximum(least)])
        return density.view(points.shape[:2]), torch.cat([by_outer, by_inner], 1).view(*points.shape[:2], -1)

    def log_means(self, gas: Gas, radius_re: Tensor) -> tuple[Tensor, Tensor]:
        """Return ln of the mean density over spheres of rising radius, and its derivatives as above."""
        density, rows = self.on_spheres(gas, radius_re)
        return (mean := density @ _SHARES).log(), _SHARES @ rows / mean[:, None]

    def jacobian(self, gas: Gas, differences: Tensor) -> Tensor:
        """Return d ln(light) by the fields of a `Gas`, from the `differences` of one that is like it."""
        density, rows = self.on_spheres(gas, _RADII_RE)
        angular = solar_harmonics(_DIRECTIONS, len(_PROBE_INTERVALS) - 1) * _SHARES
        amplitudes, fitting = (
            angular @ (rows / density[..., None]),
            list(map(torch.linalg.pinv, _probe_splines(_RADII_RE))),
        )
        as_changes = torch.stack([fitting[degree][spline] @ amplitudes[:, k] for degree, k, spline in _probes()])
        return torch.cat([differences[:, : len(as_changes)] @ as_changes, differences[:, len(as_changes) :]], 1)

    def core_effect(self, gas: Gas) -> Tensor:
        """Return ln of the outer gas's diffuse light, over that with the standard core, in `DIFFUSE_BASIS`."""
        transfer, radius = LimbTransfer(self.medium(gas), rough=True), DIFFUSE_BASIS.quadrature()[0]
        ratio = transfer.core_effect(self._whole(gas), self._design.gas(gas.outer), math.exp(float(gas.thermosphere)))
        logarithm = ratio(spokes(_DIRECTIONS, radius)).clamp(0.2, 5).log()
        return DIFFUSE_BASIS.fitted(radius, (DIFFUSE_BASIS.angular(_DIRECTIONS) * _SHARES @ logarithm).T)


def _emitted(
    transfer: LimbTransfer, nodes: Nodes, gas: WholeGas, log_thermosphere: float, glow: Glow | None = None
) -> Tensor:
    density, light = gas(nodes), transfer.illuminate(gas, math.exp(log_thermosphere), glow)
    return (light.shine(nodes, density).brightness * density).sum(1)
