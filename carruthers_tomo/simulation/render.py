"""Radiance by quadrature of the continuous density. No grid, tracer or basis of the retrieval takes part."""

from __future__ import annotations

import numpy as np
import torch

from ..physics import Medium
from ..physics.constants import INNER_RE, OUTER_RE
from ..physics.nodes import closest_approach, gauss_nodes
from ..physics.radiance import Density
from ..physics.sunward import fine_lines

_CUTS = torch.linspace(-1, 1, 31, dtype=torch.float64)
_EARTH_SHADOW_RE = 1.2
_CORE_RAYLEIGHS = 2e4  # a stand-in: the thick core is not modelled


class Renderer:
    def __init__(self, density: Density, medium: Medium) -> None:
        self._density, self._medium = density, medium
        if medium.optical_depth:
            self._lines = fine_lines(torch.device("cpu"))
            nodes = self._lines.nodes
            self._depth = self._lines.table(medium.opacity(nodes) * density(nodes.points()))

    def __call__(self, position_re: np.ndarray, rays: np.ndarray, g_factor: float) -> np.ndarray:
        """Rayleighs along unit GSE rays (..., 3), from a position outside the gas."""
        parts = []
        for chunk in torch.from_numpy(rays.reshape(-1, 3)).split(2048):
            toward, true_impact = closest_approach(torch.from_numpy(position_re).expand_as(chunk), chunk)
            impact = true_impact.clamp(INNER_RE, OUTER_RE)
            nodes = gauss_nodes(toward, chunk, impact, torch.acosh(OUTER_RE / impact) * _CUTS)
            points = nodes.points()
            density = self._density(points)
            depth = (
                self._lines.interpolate(self._depth, self._lines.locate(nodes)) if self._medium.optical_depth else None
            )
            lit = (points[..., 0] > 0) | (torch.hypot(points[..., 1], points[..., 2]) > _EARTH_SHADOW_RE)
            thin = g_factor * (self._medium.brightness(nodes, density, depth) * density * lit).sum(1)
            parts.append(thin + _CORE_RAYLEIGHS * (1 - true_impact[:, 0] / INNER_RE).clamp_min(0))
        return torch.cat(parts).numpy().reshape(rays.shape[:-1])
