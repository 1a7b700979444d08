"""Every order of scattering, in a gas whose line changes with the place and the direction.

An atom is lit through the depth at its velocity toward the Sun, and seen through the depth at its velocity along the
ray. The two velocities are Gaussian, so Mehler's formula holds with their local correlation: the sunlight is expanded
in the h_k of the local line, and each is emitted times the k-th power of that correlation. The diffuse light adds to
the same series. The emitted spectrum then crosses the gas in front, on a grid of velocities that is the ray's own.

An isothermal gas is the case of one width everywhere, and no flow.
"""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from ..constants import RE_CM
from ..medium import Medium, phase_function
from ..motion import Motion
from ..nodes import Nodes
from ..sunward import SunwardLines
from ..table import Table
from .diffuse import Diffuse
from .glow import Glow
from .mesh import Resolution, standard_mesh
from .protocol import Departure, Gas, Light, Shine, Slopes
from .sightlines import Sightlines, seen, velocity_grid
from .spectra import Spectra
from .spheres import Spheres
from .sunlight import SunwardDepths


class Kinetic:
    """Full transfer with the medium's `motion`, which the `sunward` depths have too."""

    shadows = scatters_again = True

    def __init__(self, medium: Medium, resolution: Resolution, sunward: SunwardDepths, backend: str) -> None:
        self._medium, self._sunward, self._backend = medium, sunward, backend
        self._mesh = standard_mesh(resolution, sunward.lines.nodes.t.device)
        self._spheres, self._spectra = Spheres(self._mesh, medium), Spectra(self._mesh, medium.motion)
        self._opacity = medium.opacity(self._sunward.lines.nodes)

    def illuminate(self, gas: Gas, near: Light | None = None) -> KineticLight:
        start = near.solution if isinstance(near, KineticLight) else None
        diffuse = Diffuse(self._mesh, self._spheres.opacity(gas), self._spectra, start)
        glow = Glow(diffuse.source(diffuse.scattered), self._mesh.resolution, self._backend)
        return KineticLight(
            self._medium, self.shadows_in(gas), glow, diffuse, self._sunward.lines.core_re, self._backend
        )

    def shadows_in(self, gas: Gas) -> Table:
        """Return the depths to the Sun."""
        return self._sunward.table((self._opacity * gas(self._sunward.lines.nodes)).clamp_min(0), self._backend)


@dataclass(frozen=True)
class KineticLight:
    """The sunward depths and the diffuse light of one kinetic gas."""

    medium: Medium
    depth: Table
    glow: Glow
    solution: Diffuse
    core_re: float  # of the sunward lines
    backend: str

    def diffuse(self, nodes: Nodes) -> Tensor:
        """Return what an atom at each node emits in the diffuse light, over g."""
        return self.glow.at(nodes)[:, 0]

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        places = nodes.once(SunwardLines.locate, self.core_re)
        sunward, glow = self.depth(places), self.glow.at(nodes)
        if departure and departure.sunward_depth:
            sunward = sunward * departure.sunward_depth(places).clamp_min(0)[:, None]
        if departure and departure.diffuse is not None:
            glow = glow * departure.diffuse[:, None]
        centre, width, correlation, *of_rays = nodes.once(_lines_along, self.medium.motion)
        lines = Sightlines(centre, width, self.medium.opacity(nodes) * density, correlation, sunward, glow, *of_rays)
        whole, diffuse, by_log_sunward, shading = seen(lines, slopes, self.backend)
        to_rayleighs = nodes.ds * (1e-6 * RE_CM)
        if diffuse is None or by_log_sunward is None or shading is None:
            return Shine(whole * to_rayleighs)
        # Each node's opacity is the same multiple of its length, so the shading turns to Rayleighs as the light does.
        atoms = to_rayleighs * density
        return Shine(
            whole * to_rayleighs, Slopes((whole - shading) * to_rayleighs, by_log_sunward * atoms, diffuse * atoms)
        )


def _lines_along(nodes: Nodes, motion: Motion) -> tuple[Tensor, ...]:
    """Return those fields of `Sightlines` that depend on neither the density nor the light."""
    inverse = (-nodes.log_radius).exp_()
    moments, upward, sun_upward = motion.at(nodes.log_radius), nodes.t * inverse, nodes.coordinate(0) * inverse
    centre, width = moments.line(upward)
    correlation = moments.shared(nodes.along[:, :1], upward, sun_upward) / (width * moments.line(sun_upward)[1])
    return centre, width, correlation, phase_function(nodes.along), *velocity_grid(motion.at(nodes.impact.log()))
