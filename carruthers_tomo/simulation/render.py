"""Radiance by quadrature of the continuous density. No grid, tracer or basis of the retrieval takes part."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy.interpolate import RectBivariateSpline

from ..observations.polar import FALL_OFF, closest_points, polar_rays, sky_axes
from ..physics import Medium
from ..physics.constants import EXOBASE_RE, INNER_RE, LIMB_RE, OUTER_RE
from ..physics.nodes import closest_approach, gauss_nodes
from ..physics.radiance import Density, as_gas
from ..physics.transfer import Departure, Gas, choose_transfer
from ..physics.transfer.limb import LimbTransfer, limb_nodes

_CUTS = torch.linspace(-1, 1, 31, dtype=torch.float64)
_EARTH_SHADOW_RE = 1.2
_CORE_RAYLEIGHS = 1e4  # at the middle of a stand-in for the core's own pixels, beyond the slope at its edge


class Renderer:
    """Gives the light of one gas along any rays."""

    def __init__(self, density: Density, medium: Medium) -> None:
        self._density, self._shadowed = density, medium.model == "full"
        self._light = choose_transfer(medium, torch.device("cpu")).illuminate(as_gas(density))

    def seen_from(self, position_re: np.ndarray, g_factor: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the light from one position, as a function of rays."""
        return partial(self, position_re, g_factor=g_factor)

    def __call__(
        self, position_re: np.ndarray, rays: np.ndarray, g_factor: float, brighter: Gas | None = None
    ) -> np.ndarray:
        """Return Rayleighs along unit GSE rays (..., 3), from a position outside the gas.

        `brighter` is a factor on the diffuse light.
        """
        parts = []
        for chunk in torch.from_numpy(rays.reshape(-1, 3)).split(2048):
            toward, true_impact = closest_approach(torch.from_numpy(position_re).expand_as(chunk), chunk)
            impact = true_impact.clamp(INNER_RE, OUTER_RE)
            nodes = gauss_nodes(toward, chunk, impact, torch.acosh(OUTER_RE / impact) * _CUTS)
            points = nodes.points()
            density = self._density(points)
            emitted = (
                self._light.shine(nodes, density, brighter and Departure(None, brighter(nodes))).brightness * density
            )
            if not self._shadowed:
                emitted *= (points[..., 0] > 0) | (torch.hypot(points[..., 1], points[..., 2]) > _EARTH_SHADOW_RE)
            inward = (1 - true_impact[:, 0] / INNER_RE).clamp_min(0)
            parts.append(g_factor * emitted.sum(1) * (1 + FALL_OFF * inward) + _CORE_RAYLEIGHS * inward**2)
        return torch.cat(parts).numpy().reshape(rays.shape[:-1])


class WholeRenderer(Renderer):
    """For a kinetic gas that is given from the exobase. Its limb is real, and only Earth's disc has a stand-in."""

    def __init__(self, density: Density, medium: Medium) -> None:
        super().__init__(density, medium)
        self._whole = as_gas(density, EXOBASE_RE)
        self._limb = LimbTransfer(medium).illuminate(self._whole)
        self._by_core = LimbTransfer(medium, rough=True).core_effect(self._whole, as_gas(density))

    def seen_from(self, position_re: np.ndarray, g_factor: float) -> Callable[[np.ndarray], np.ndarray]:
        """Return the light as a function of rays.

        The limb, and the inner gas's effect on the light outside it, come from tables over the image.
        """
        standard = partial(self, position_re, g_factor=g_factor)

        def of_limb(rays: np.ndarray) -> np.ndarray:
            flat = torch.from_numpy(rays.reshape(-1, 3))
            density = self._whole(nodes := limb_nodes(torch.from_numpy(position_re).expand_as(flat), flat))
            return g_factor * (self._limb.shine(nodes, density).brightness * density).sum(1).numpy()

        limb = _tabulated(of_limb, position_re, np.geomspace(LIMB_RE - 0.04, INNER_RE, 16), 48)
        impacts = np.geomspace(INNER_RE, 40, 8)
        ratio = _tabulated(
            lambda rays: standard(rays, brighter=self._by_core) / standard(rays), position_re, impacts, 12
        )

        def light(rays: np.ndarray) -> np.ndarray:
            closest = closest_points(position_re, rays)
            north, east = (closest @ axis for axis in sky_axes(position_re))
            impact, angle = np.hypot(east, north), np.arctan2(east, north) % (2 * np.pi)
            image, outside = np.empty_like(impact), impact >= INNER_RE
            image[~outside] = limb(impact[~outside], angle[~outside])
            if outside.any():
                image[outside] = standard(rays[outside]) * ratio(impact[outside], angle[outside])
            return image

        return light


def _tabulated(
    function: Callable[[np.ndarray], np.ndarray], position_re: np.ndarray, impacts_re: np.ndarray, sectors: int
) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """Return a positive function of rays as one of impact and angle, which is held past the table's ends."""
    angles = 2 * np.pi / sectors * np.arange(-3, sectors + 4)
    table = np.log(function(polar_rays(position_re, impacts_re[:, None], angles[3:-4]))).reshape(-1, sectors)
    spline = RectBivariateSpline(np.log(impacts_re), angles, np.pad(table, ((0, 0), (3, 4)), "wrap"))
    return lambda impact, angle: np.exp(spline.ev(np.log(impact.clip(*impacts_re[[0, -1]])), angle))
