"""From the whole gas to the light of the limb, and the Jacobian of that.

What a ray's own gas emits and absorbs is differentiated exactly. The gas elsewhere shades it and lights it, and at the
limb that nearly cancels the rest. It is smooth, and comes from differences of the whole transfer in a rough form, for a
small basis of relative changes of the density.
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
from ...physics.transfer import Light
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

    def light(self, gas: Gas, differences: Tensor) -> tuple[Tensor, Tensor]:
        """Return the light along each ray, and d ln(light) by the fields of a `Gas`.

        The `differences` are those of a gas that is like this one.
        """
        whole, nodes = self._whole(gas), self._nodes
        lit = LimbTransfer(self.medium(gas)).illuminate(whole, math.exp(float(gas.thermosphere)))
        light, by_node = _with_slopes(lit, nodes, whole(nodes))
        inside = nodes.log_radius < math.log(INNER_RE)
        rows = self.basis.linearised(nodes.points()[inside], self.basis.parameters(gas.outer, gas.inner))[1]
        rows = rows.new_zeros(len(light), rows.shape[1]).index_add_(
            0, inside.nonzero()[:, 0], rows * by_node[inside][:, None]
        )
        by_edge, by_inner = rows.split([len(self.basis.edge), self.basis.size], 1)
        on_ray = torch.cat([self._design.rows(nodes, by_node * ~inside) + by_edge @ self.basis.edge, by_inner], 1)
        off_ray, others = differences.tensor_split([len(_probes())], 1)
        return light, torch.cat([on_ray + off_ray @ self._as_changes(gas), others], 1)

    def differences(self, gas: Gas) -> Tensor:
        """Return d ln(light) by each change of the gas off the ray, by the motion and by the thermosphere."""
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
        lit = transfer.illuminate(same, math.exp(layer))
        (light, by_node), glow = _with_slopes(lit, nodes, same(nodes)), lit.glow
        lights = [
            *(
                _emitted(transfer, nodes, partial(changed, p), layer, glow if p[0] > ROUGH_DEGREE else None)
                for p in _probes()
            ),
            *(_emitted(each, nodes, same, layer) for each in moving),
            _emitted(transfer, nodes, same, layer + _STEP),
        ]
        steps = nodes.t.new_tensor([*[_STEP] * len(_probes()), *STEPS, _STEP])
        found = (torch.stack(lights, 1) / light[:, None]).log()
        for k, probe in enumerate(_probes()):
            found[:, k] -= (by_node * (changed(probe, nodes) - same(nodes))).sum(1)
        return found / steps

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

    def _as_changes(self, gas: Gas) -> Tensor:
        """Return (change, outer and inner coefficient): the changes that are nearest to what each coefficient does."""
        density, rows = self.on_spheres(gas, _RADII_RE)
        angular = solar_harmonics(_DIRECTIONS, len(_PROBE_INTERVALS) - 1) * _SHARES
        amplitudes, fitting = (
            angular @ (rows / density[..., None]),
            list(map(torch.linalg.pinv, _probe_splines(_RADII_RE))),
        )
        return torch.stack([fitting[degree][spline] @ amplitudes[:, k] for degree, k, spline in _probes()])

    def core_effect(self, gas: Gas) -> Tensor:
        """Return ln of the outer gas's diffuse light, over that with the standard core, in `DIFFUSE_BASIS`."""
        transfer, radius = LimbTransfer(self.medium(gas), rough=True), DIFFUSE_BASIS.quadrature()[0]
        ratio = transfer.core_effect(self._whole(gas), self._design.gas(gas.outer), math.exp(float(gas.thermosphere)))
        logarithm = ratio(spokes(_DIRECTIONS, radius)).clamp(0.2, 5).log()
        return DIFFUSE_BASIS.fitted(radius, (DIFFUSE_BASIS.angular(_DIRECTIONS) * _SHARES @ logarithm).T)


def _with_slopes(lit: Light, nodes: Nodes, density: Tensor) -> tuple[Tensor, Tensor]:
    """Return each ray's light, and d ln(light) by the density at each of its own nodes."""
    shine = lit.shine(nodes, density, slopes=True)
    assert shine.slopes is not None
    light = (shine.brightness * density).sum(1)
    return light, shine.slopes.density / light[:, None]


def _emitted(
    transfer: LimbTransfer, nodes: Nodes, gas: WholeGas, log_thermosphere: float, glow: Glow | None = None
) -> Tensor:
    density, light = gas(nodes), transfer.illuminate(gas, math.exp(log_thermosphere), glow)
    return (light.shine(nodes, density).brightness * density).sum(1)
