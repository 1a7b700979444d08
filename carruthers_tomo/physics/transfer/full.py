"""Every order of scattering in a gas at rest, with the core as source and shadow.

The first order is integrated along each ray, with the frequencies before and after the scattering correlated as they
really are. The higher orders come from `Diffuse`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..constants import RE_CM
from ..medium import Medium, phase_function
from ..nodes import Nodes
from ..sunward import SunwardLines, fine_lines
from .core import EARTH_DEPTH, FLOOR_RE, core_profile
from .diffuse import Diffuse
from .doppler import sight_groups
from .glow import Glow
from .mesh import FINE, ROUGH, Resolution, radial_splines, standard_mesh
from .modes import solar_harmonics
from .protocol import Departure, Gas, Light, Shine, Slopes, behind
from .spectra import IsothermalSpectra, spectra_of
from .spheres import Spheres


class DiffuseLevel:
    """A rough measure of the diffuse light at fixed nodes, quick enough to be differenced: its mean over directions."""

    def __init__(self, medium: Medium, nodes: Nodes, near: Gas) -> None:
        """Prepare it for gases that lie near one."""
        self._mesh = standard_mesh(ROUGH, nodes.t.device)
        self._spheres, radius = Spheres(self._mesh, medium), nodes.log_radius.exp()
        self._spectra = spectra_of(medium, self._mesh)
        radial = radial_splines(radius.cpu().numpy().ravel(), self._mesh.resolution.intervals)
        self._radial = radial.to(radius.device).view(*radius.shape, -1)
        self._angular = solar_harmonics(nodes.points() / radius[..., None], self._mesh.resolution.max_degree)
        self._near = Diffuse(self._mesh, self._spheres.opacity(near), self._spectra)

    def logarithm(self, gas: Gas) -> Tensor:
        """Return ln of it at each node."""
        diffuse = Diffuse(self._mesh, self._spheres.opacity(gas), self._spectra, self._near)
        mean = diffuse.source(diffuse.scattered)[:, 0, :, 0]
        return ((self._radial @ mean.T) * self._angular.movedim(0, -1)).sum(-1).clamp_min(1e-300).log()


class Full:
    """The transfer in an isothermal gas."""

    shadows = scatters_again = True

    def __init__(self, medium: Medium, device: torch.device, backend: str, resolution: Resolution = FINE) -> None:
        self._backend = backend
        self._medium, self._lines = medium, fine_lines(device, through_core=True)
        self._mesh = standard_mesh(resolution, device)
        self._spheres, self._spectra = Spheres(self._mesh, medium), IsothermalSpectra(self._mesh)
        radius = self._lines.nodes.log_radius.exp()
        self._opacity = medium.opacity(self._lines.nodes) * core_profile(radius)
        self._earth = EARTH_DEPTH * (radius < FLOOR_RE)

    def illuminate(self, gas: Gas, near: Light | None = None) -> _Light:
        start = near.solution if isinstance(near, _Light) else None
        diffuse = Diffuse(self._mesh, self._spheres.opacity(gas), self._spectra, start)
        depth = self._lines.table((self._opacity * gas(self._lines.nodes)).clamp_min(0) + self._earth)
        glow = Glow(diffuse.source(diffuse.scattered), self._mesh.resolution, self._backend)
        return _Light(self._medium, SunwardLines.lookup(depth, self._backend), glow, diffuse)


@dataclass(frozen=True)
class _Light:
    """The sunward depths and the diffuse light of one gas."""

    medium: Medium
    depth: Callable[[Tensor], Tensor]
    glow: Glow
    solution: Diffuse

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        groups, places = sight_groups(), SunwardLines.locate(nodes)
        sunward, glow = self.depth(places), self.glow.at(nodes)
        if departure and departure.sunward_depth:
            sunward = sunward * departure.sunward_depth(places)
        if departure and departure.diffuse is not None:
            glow = glow * departure.diffuse[:, None]
        opacity, u = self.medium.opacity(nodes), density.new_tensor(groups.opacity)
        own, to_rayleighs = opacity * density, nodes.ds * (1e-6 * RE_CM)

        # (R, group, N). Half of a node's own depth lies in front of it. The bound keeps a wild trial density finite.
        seen = ((own / 2 - own.cumsum(1)).clamp_max(2)[:, None] * u[:, None]).exp()
        lit = (sunward.clamp_min(0)[:, None] * -u[:, None]).exp()
        joint = groups.joint(nodes.along[:, 0]) * phase_function(nodes.along)[:, None, None]
        diffuse = (density.new_tensor(groups.spectra) @ glow) * seen
        by_group = torch.addcmul(diffuse, joint @ lit, seen)
        brightness = by_group.sum(1) * to_rayleighs
        if not slopes:
            return Shine(brightness)
        atoms = to_rayleighs * density
        by_density = brightness - opacity * behind((u @ by_group) * atoms)
        by_sunward = (((joint * -u) @ lit) * seen).sum(1) * sunward * atoms
        return Shine(brightness, Slopes(by_density, by_sunward, diffuse.sum(1) * atoms))
