"""From density to Lyman-alpha radiance: the paper's Eqs. 9 and 16, in Rayleighs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..projector import ViewGeom
from .albedo import Albedo, bracket
from .constants import INNER_RE, NOMINAL_G_FACTOR, OUTER_RE, RE_CM
from .nodes import Nodes, ShellTracer
from .sunward import fine_lines

Density = Callable[[Tensor], Tensor]  # GSE points (..., 3) in Re to cm^-3


@dataclass(frozen=True)
class Medium:
    """What happens to the light, apart from the density itself."""

    optical_depth: bool = True
    temperature: float | tuple[tuple[float, float], ...] = 1000.0  # K, or (Re, K) pairs
    albedo: Albedo | None = None

    def opacity(self, nodes: Nodes) -> Tensor:
        """The line-centre optical depth of each node, per cm^-3."""
        if isinstance(self.temperature, int | float):
            return nodes.ds * (5.9e-12 * RE_CM / self.temperature**0.5)
        radii, kelvins = nodes.t.new_tensor(self.temperature).T.contiguous()
        lower, upper, fraction = bracket(nodes.log_radius.exp(), radii)
        return nodes.ds * (5.9e-12 * RE_CM) / kelvins[lower].lerp(kelvins[upper], fraction).sqrt()

    def brightness(self, nodes: Nodes, density: Tensor, sunward_depth: Tensor | None) -> Tensor:
        """The Rayleighs that each node sends to the camera, per cm^-3 and for g = 1/s. A Rayleigh holds the 4 pi."""
        weight = nodes.ds * (1e-6 * RE_CM * phase_function(nodes.along)[:, None])
        if self.albedo is not None:
            radius = nodes.log_radius.exp()
            weight = weight * self.albedo(radius, (nodes.coordinate(0) / radius).clamp(-1, 1).acos().rad2deg())
        if sunward_depth is not None:
            own = self.opacity(nodes) * density
            # Half of a node's own depth lies in front of it. The bound keeps a wild trial density finite.
            weight = weight * (own / 2 - own.cumsum(1) - sunward_depth).clamp_max(2).exp()
        return weight


def phase_function(rays: Tensor) -> Tensor:
    return 11 / 12 + rays[..., 0] ** 2 / 4


def radiance(
    density: Density, geom: ViewGeom, g_factor: float = NOMINAL_G_FACTOR, medium: Medium | None = None
) -> Tensor:
    """Rayleighs along GSE rays, from the gas between 3 and 100 Re. Differentiable in whatever `density` depends on.

    Rays through the core or the nightside cylinder get a number too, which is not a model of what they would see.
    """
    medium, cpu = medium or Medium(), torch.device("cpu")
    tracer = ShellTracer(np.geomspace(INNER_RE, OUTER_RE, 20), cpu)
    if medium.optical_depth:
        lines = fine_lines(cpu)
        table = lines.table(medium.opacity(lines.nodes) * density(lines.nodes.points()))
    starts, rays = (part.expand(*geom.shape, 3).reshape(-1, 3) for part in (geom.ray_starts, geom.rays))
    parts = []
    for chunk in zip(starts.split(1024), rays.split(1024), strict=True):
        nodes = tracer(*chunk)
        values = density(nodes.points()).where(nodes.ds > 0, 0)
        depth = lines.interpolate(table, lines.locate(nodes)) if medium.optical_depth else None
        parts.append((medium.brightness(nodes, values, depth) * values).sum(1))
    return g_factor * torch.cat(parts).reshape(geom.shape)
