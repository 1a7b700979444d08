"""From the whole gas to the light of the limb."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...physics import Medium
from ...physics.constants import INNER_RE
from ...physics.nodes import Nodes, sphere_rule, spokes
from ...physics.transfer import Light
from ...physics.transfer.kinetic import KineticLight
from ...physics.transfer.limb import LimbTransfer
from ...projector.devices import CPU
from ..density.design import Design
from ..density.inner import InnerBasis
from ..terms.motion import moved, possible
from ..terms.response import DIFFUSE_BASIS
from ..terms.transfer import DiffuseError
from .prior import LAW_RE, law_by_motion, log_law

DIRECTIONS, SHARES = sphere_rule(17, CPU)
_PROBED_RE = LAW_RE[LAW_RE <= INNER_RE][::2]  # the spheres on which the density's moves are measured
_AS_DENSITY = 2, 0.5, 0.2, 0.1, 0.1, 80, 0.2  # the move of ln(density) that is like one of each further unknown
_ROUGH_ERROR = 0.01  # of the rough diffuse light, in each harmonic on each sphere


class GasState(NamedTuple):
    """The unknowns on which the light depends, in the order of the Jacobian's columns."""

    outer: Tensor  # coefficients
    inner: Tensor
    motion: Tensor  # the steps of `moved`
    thermosphere: Tensor  # (1,): ln of the factor on its excess


@dataclass(frozen=True, eq=False)
class LimbScene:
    """One state of the whole gas, with what follows from it. Its light is in Rayleighs for g = 1/s.

    The transfer and its nodes are on the device. The state and the derivatives are on the CPU.
    """

    basis: InnerBasis
    stated: Medium
    gas: GasState
    device: torch.device = CPU
    near: LimbScene | None = None  # whose light is a start for this one's

    @cached_property
    def medium(self) -> Medium:
        """The stated medium, with this state's motion."""
        return moved(self.stated, possible(self.stated, self.gas.motion.tolist()))

    @property
    def thermosphere(self) -> float:
        """The factor on the thermosphere's excess."""
        return math.exp(float(self.gas.thermosphere))

    def rounded(self) -> LimbScene:
        """Return the same gas without the inner gas's departures from a sphere."""
        inner = self.gas.inner.clone()
        inner[self.basis.monopole_size :] = 0
        return replace(self, gas=self.gas._replace(inner=inner), near=None)

    @cached_property
    def _design(self) -> Design:
        return Design(self.basis.outer)

    @cached_property
    def _parameters(self) -> Tensor:
        return self.basis.parameters(self.gas.outer, self.gas.inner)

    def density(self, nodes: Nodes) -> Tensor:
        """Return cm^-3 at each node."""
        density, inside = self._design.density(nodes, self.gas.outer), nodes.log_radius < math.log(INNER_RE)
        density[inside] = self.basis.density(nodes.points()[inside].cpu(), self._parameters).to(density)
        return density.clamp_min_(0)

    @cached_property
    def _light(self) -> KineticLight:
        return LimbTransfer(self.medium, device=self.device).illuminate(
            self.density, self.thermosphere, self.near._light if self.near else None
        )

    def along(self, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """Return each ray's light, and d ln(light) by the coefficients, through what its own gas emits and absorbs."""
        light, by_node = light_and_slopes(self._light, nodes, self.density(nodes))
        inside, edge = nodes.log_radius < math.log(INNER_RE), self.basis.edge
        rows = self.basis.linearised(nodes.points()[inside].cpu(), self._parameters)[1] * by_node[inside].cpu()[:, None]
        rows = rows.new_zeros(len(light), rows.shape[1]).index_add_(0, inside.nonzero()[:, 0].cpu(), rows)
        by_edge, by_inner = rows.split([len(edge), self.basis.size], 1)
        return light.cpu(), torch.cat([self._design.rows(nodes, by_node * ~inside).cpu() + by_edge @ edge, by_inner], 1)

    def on_spheres(self, radius_re: Tensor) -> tuple[Tensor, Tensor]:
        """Return cm^-3 (sphere, direction) at rising radii, and its derivatives by the outer and inner coefficients."""
        basis, points = self.basis, radius_re[:, None, None] * DIRECTIONS
        inside, outside = (points[part].flatten(0, 1) for part in (radius_re < INNER_RE, radius_re >= INNER_RE))
        density, rows = basis.linearised(inside, self._parameters)
        by_outer = torch.cat([rows[:, : len(basis.edge)] @ basis.edge, basis.outer.matrix(outside)])
        by_inner = torch.cat([rows[:, len(basis.edge) :], rows.new_zeros(len(outside), basis.size)])
        least = 0.02 * basis.outer.envelope(outside.norm(dim=1).log())
        density = torch.cat([density, (by_outer[len(inside) :] @ self.gas.outer).maximum(least)])
        return density.view(points.shape[:2]), torch.cat([by_outer, by_inner], 1).view(*points.shape[:2], -1)

    @cached_property
    def _log_density(self) -> Tensor:
        points = (_PROBED_RE[:, None, None] * DIRECTIONS).flatten(0, 1)
        return self.basis.density(points, self._parameters).log().view(-1, len(DIRECTIONS))

    @property
    def probe_rows(self) -> Tensor:
        """(point, outer and inner coefficient): the derivatives of ln(density) at the points of `step_to`."""
        density, rows = self.on_spheres(_PROBED_RE)
        return (rows / density[..., None]).flatten(0, 1)

    def step_to(self, other: LimbScene) -> Tensor:
        """Return (sphere, direction): the change of ln(density) from this gas to another."""
        return other._log_density - self._log_density

    def distance(self, other: LimbScene) -> float:
        """Return the largest rms difference of ln(density) on a sphere, or its like for the other unknowns."""
        ours, theirs = (torch.cat([each.gas.motion, each.gas.thermosphere]) for each in (self, other))
        on_spheres = self.step_to(other).square().mean(1).sqrt()
        return float(torch.cat([on_spheres, (ours - theirs).abs() * ours.new_tensor(_AS_DENSITY)]).max())

    @cached_property
    def departure(self) -> tuple[Tensor, Tensor]:
        """ln(the mean density on each of `LAW_RE`) less the law's, and its derivatives but for the thermosphere's."""
        (density, rows), by_motion = self.on_spheres(LAW_RE), law_by_motion(self.medium)
        mean = density @ SHARES
        departure = mean.log() - log_law(self.medium)
        return departure, torch.cat([SHARES @ rows / mean[:, None], -by_motion], 1)

    @cached_property
    def core_effect(self) -> Tensor:
        """ln of the outer gas's diffuse light, over that with the standard core, in `DIFFUSE_BASIS`.

        It comes from a rough transfer, so it is a measurement with an error, under the prior of `DiffuseError`.
        """
        transfer = LimbTransfer(self.medium, rough=True, device=self.device)
        nodes = spokes(DIRECTIONS.to(self.device), DIFFUSE_BASIS.quadrature()[0].to(self.device))
        ratio = transfer.core_effect(self.density, self._design.gas(self.gas.outer), self.thermosphere)(nodes).cpu()
        rows = DIFFUSE_BASIS.matrix(nodes.points().flatten(0, 1).cpu())
        weighted = rows.T * (SHARES[:, None].expand_as(ratio).flatten() / _ROUGH_ERROR**2)
        precision = weighted @ rows + DiffuseError(True, "auto").prior.precision({})
        return torch.linalg.solve(precision, weighted @ ratio.clamp(0.7, 1.4).log().flatten())


def light_and_slopes(solved: Light, nodes: Nodes, density: Tensor) -> tuple[Tensor, Tensor]:
    """Return each ray's light, and d ln(light) by the density at each of its own nodes."""
    shine = solved.shine(nodes, density, slopes=True)
    assert shine.slopes is not None
    light = (shine.brightness * density).sum(1)
    return light, shine.slopes.density / light[:, None]
