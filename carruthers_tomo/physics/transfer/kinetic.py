"""Every order of scattering, in a gas whose line changes with the place and the direction.

An atom is lit through the depth at its velocity toward the Sun, and seen through the depth at its velocity along the
ray. The two velocities are Gaussian, so Mehler's formula holds with their local correlation: the sunlight is expanded
in the h_k of the local line, and each is emitted times the k-th power of that correlation. The diffuse light adds to
the same series. The emitted spectrum then crosses the gas in front, on a grid of velocities that is the ray's own.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..constants import RE_CM
from ..medium import Medium, phase_function
from ..nodes import Nodes
from ..sunward import SunwardLines
from ..table import Table
from .diffuse import Diffuse
from .glow import Glow
from .mesh import Resolution, standard_mesh
from .protocol import Departure, Gas, Shine, Slopes
from .sightlines import Sightlines, seen, velocity_grid
from .spectra import KineticSpectra
from .spheres import Spheres
from .sunlight import SunwardDepths


class Kinetic:
    """Full transfer with the medium's `motion`, which the `sunward` depths have too."""

    shadows = scatters_again = True

    def __init__(self, medium: Medium, resolution: Resolution, sunward: SunwardDepths, backend: str) -> None:
        self._medium, self._sunward, self._backend = medium, sunward, backend
        self._mesh = standard_mesh(resolution, sunward.lines.nodes.t.device)
        self._spheres, self._spectra = Spheres(self._mesh, medium), KineticSpectra(self._mesh, medium.motion)
        self._opacity = medium.opacity(self._sunward.lines.nodes)

    def illuminate(self, gas: Gas, glow: Glow | None = None) -> KineticLight:
        """Return the light in a gas. If its diffuse `glow` is given, only the shadows are computed."""
        if glow is None:
            diffuse = Diffuse(self._mesh, self._spheres.opacity(gas), self._spectra)
            glow = Glow(diffuse.source(diffuse.scattered), self._mesh.resolution, self._backend)
        depth = self._sunward.table((self._opacity * gas(self._sunward.lines.nodes)).clamp_min(0), self._backend)
        return KineticLight(self._medium, depth, glow, self._sunward.lines.core_re, self._backend)


@dataclass(frozen=True)
class KineticLight:
    """The sunward depths and the diffuse light of one kinetic gas."""

    medium: Medium
    depth: Table
    glow: Glow
    core_re: float  # of the sunward lines
    backend: str

    def diffuse(self, nodes: Nodes) -> Tensor:
        """Return what an atom at each node emits in the diffuse light, over g."""
        return self.glow.at(nodes, SunwardLines.locate(nodes)[..., 1])[:, 0]

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        places = SunwardLines.locate(nodes, self.core_re)
        sunward, glow = self.depth(places), self.glow.at(nodes, places[..., 1])
        if departure and departure.sunward_depth:
            sunward = sunward * departure.sunward_depth(places).clamp_min(0)[:, None]
        if departure and departure.diffuse is not None:
            glow = glow * departure.diffuse[:, None]
        motion, inverse = self.medium.motion, (-nodes.log_radius).exp_()
        moments, upward, sun_upward = motion.at(nodes.log_radius), nodes.t * inverse, nodes.coordinate(0) * inverse
        centre, width = moments.line(upward)
        correlation = moments.shared(nodes.along[:, :1], upward, sun_upward) / (width * moments.line(sun_upward)[1])
        opacity, grid = self.medium.opacity(nodes), velocity_grid(motion.at(nodes.impact.log()))
        lines = Sightlines(
            centre, width, opacity * density, correlation, sunward, glow, phase_function(nodes.along), *grid
        )

        whole, diffuse, by_log_sunward, shading = seen(lines, slopes, self.backend)
        to_rayleighs = nodes.ds * (1e-6 * RE_CM)
        if diffuse is None or by_log_sunward is None or shading is None:
            return Shine(whole * to_rayleighs)
        # Each node's opacity is the same multiple of its length, so the shading turns to Rayleighs as the light does.
        atoms = to_rayleighs * density
        return Shine(
            whole * to_rayleighs, Slopes((whole - shading) * to_rayleighs, by_log_sunward * atoms, diffuse * atoms)
        )
