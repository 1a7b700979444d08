"""Radiance by quadrature of the continuous density. No grid, tracer or basis of the retrieval takes part."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch

from ..observations.polar import FALL_OFF
from ..physics import Medium
from ..physics.constants import INNER_RE, OUTER_RE
from ..physics.nodes import closest_approach, gauss_nodes
from ..physics.radiance import Density, as_gas
from ..physics.transfer import choose_transfer

_CUTS = torch.linspace(-1, 1, 31, dtype=torch.float64)
_EARTH_SHADOW_RE = 1.2
_CORE_RAYLEIGHS = 1e4  # at the middle of a stand-in for the core's own pixels, beyond the slope at its edge


class Renderer:
    def __init__(self, density: Density, medium: Medium) -> None:
        self._density, self._shadowed = density, medium.model == "full"
        self._light = choose_transfer(medium, torch.device("cpu")).illuminate(as_gas(density))

    def seen_from(self, position_re: np.ndarray, g_factor: float) -> Callable[[np.ndarray], np.ndarray]:
        return partial(self, position_re, g_factor=g_factor)

    def __call__(self, position_re: np.ndarray, rays: np.ndarray, g_factor: float) -> np.ndarray:
        """Rayleighs along unit GSE rays (..., 3), from a position outside the gas."""
        parts = []
        for chunk in torch.from_numpy(rays.reshape(-1, 3)).split(2048):
            toward, true_impact = closest_approach(torch.from_numpy(position_re).expand_as(chunk), chunk)
            impact = true_impact.clamp(INNER_RE, OUTER_RE)
            nodes = gauss_nodes(toward, chunk, impact, torch.acosh(OUTER_RE / impact) * _CUTS)
            points = nodes.points()
            density = self._density(points)
            emitted = self._light.shine(nodes, density).brightness * density
            if not self._shadowed:
                emitted *= (points[..., 0] > 0) | (torch.hypot(points[..., 1], points[..., 2]) > _EARTH_SHADOW_RE)
            inward = (1 - true_impact[:, 0] / INNER_RE).clamp_min(0)
            parts.append(g_factor * emitted.sum(1) * (1 + FALL_OFF * inward) + _CORE_RAYLEIGHS * inward**2)
        return torch.cat(parts).numpy().reshape(rays.shape[:-1])
