"""What round Gaussian haloes do to a view's picture.

The picture itself is convolved wave by wave, with Bessel kernels. What its rays do not cross is not in it, so there the
measured light's excess over it is spread as well.
"""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline
from scipy.sparse import csr_array
from scipy.special import i0e, i1e, ndtr

from ...observations.detector import light_places, pixel_rad, rays_through
from ...observations.masks import is_limb, is_modelled
from ...observations.polar import OUTER_RING_RE
from ...physics.constants import INNER_RE, LIMB_RE
from ..measurements.views import View
from .picture import MAX_ORDER, ORDERS, Picture, waves

HALO_PIXELS = 2.5 * 2.0 ** np.arange(7)  # each one's rms along an axis
_DISTANCE_STEP = 0.02  # in ln(distance): views this near share their kernels
_RINGS = 24  # at which the convolution is computed
_NODES = 100  # of its radial integral
_LATTICE = 64  # across the spread excess
_LATTICE_RE = 4.0  # it is even in asinh(place / this)
_FEWEST_CELLS = 20  # that are both measured and modelled, to scale the one to the other


def _scaled_bessels(x: np.ndarray) -> np.ndarray:
    """Return exp(-x) I_n(x) up to `MAX_ORDER`, by a recurrence that is ten times as quick as SciPy's `ive`."""
    x = np.maximum(x, 1e-3)  # below this the recurrence would lose its digits, and the functions are level
    found = [i0e(x), i1e(x)]
    for order in range(1, MAX_ORDER):
        found.append(found[-2] - 2 * order / x * found[-1])
    return np.array(found)


class _Kernels:
    """The convolutions with each halo, for one camera at one distance."""

    def __init__(self, camera: str, distance_re: float, of_limb: bool) -> None:
        width = (HALO_PIXELS * pixel_rad(camera) * distance_re)[:, None, None]
        inner, outer = (LIMB_RE, INNER_RE) if of_limb else (2.9, OUTER_RING_RE[camera])
        self.log_rings = np.linspace(math.log(inner), math.log(outer), _RINGS)
        rings = np.exp(self.log_rings)[:, None]
        # Nodes lie within 5 widths of each ring, and crowd toward Earth, where the light is.
        near, far = np.arcsinh(np.maximum(rings - 5 * width, 0) / 2), np.arcsinh((rings + 5 * width) / 2)
        nodes = 2 * np.sinh(near + (far - near) * (np.arange(_NODES) + 0.5) / _NODES)
        weights = np.exp(-((nodes - rings) ** 2) / (2 * width**2)) * nodes * np.hypot(nodes, 2)
        weights = weights * _scaled_bessels(nodes * rings / width**2)
        weights /= weights[0].sum(-1, keepdims=True)
        # The nodes are served from one fine table of the picture's profiles.
        self.radii = 2 * np.sinh(np.linspace(0, np.arcsinh(nodes.max() / 2), 240))
        to_nodes = make_interp_spline(self.radii, np.eye(len(self.radii)))
        places = np.tile(np.arange(nodes.size), len(weights)), np.arange(0, weights.size + 1, _NODES)
        by_spline = csr_array((weights.ravel(), *places)) @ BSpline.design_matrix(nodes.ravel(), to_nodes.t, 3, True)
        spread = (by_spline @ to_nodes.c).reshape(*weights.shape[:3], -1)
        self.radial = (spread - to_nodes(rings[:, 0])).reshape(MAX_ORDER + 1, -1, len(self.radii))

        self.reach = math.asinh(OUTER_RING_RE[camera] / _LATTICE_RE)
        lattice, cells = _LATTICE_RE * np.sinh(np.linspace(-self.reach, self.reach, _LATTICE)), light_places(camera)
        apart, half = lattice[:, None] - cells, (cells[1] - cells[0]) / 2
        self.across = ndtr((apart + half) / width) - ndtr((apart - half) / width)  # (halo, lattice, cell)


@lru_cache(16)  # each takes 3 MB, and a window needs about ten
def _kernels(camera: str, step: int, of_limb: bool) -> _Kernels:
    return _Kernels(camera, math.exp(step * _DISTANCE_STEP), of_limb)


@lru_cache(64)
def _cells(camera: str, position_re: tuple[float, ...], of_limb: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the impact parameters and waves of the light's map, and which of its cells a fit's rays may cross."""
    east, north = np.meshgrid(light_places(camera), light_places(camera), indexing="ij")
    rays, wanted = rays_through(np.array(position_re), east, north).reshape(-1, 3), is_limb if of_limb else is_modelled
    crossed = wanted(np.tile(position_re, (len(rays), 1)), rays).reshape(east.shape)
    return np.hypot(east, north), waves(np.arctan2(east, north)), crossed


def _excess(picture: Picture, camera: str, light: np.ndarray) -> np.ndarray:
    """Return the measured light less the picture, in the cells that none of its rays can cross."""
    impact, along, crossed = _cells(camera, tuple(picture.position_re), picture.of_limb)
    fitted, drawn = crossed & (np.log(impact) >= picture.log_inner), np.vecdot(picture.profiles(impact), along)
    both = fitted & (light > 0) & (np.log(impact) <= min(picture.log_outer, picture.log_inner + 0.5))
    if both.sum() < _FEWEST_CELLS:
        return np.zeros_like(drawn)
    return np.where(fitted | np.isnan(light), 0, light * np.median(drawn[both] / light[both]) - drawn)


def _between(place: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cell that holds each place, and the fraction across it."""
    lower = place.clip(0, count - 2).astype(int)
    return lower, (place - lower).clip(0, 1)


class Haloes:
    """One picture after its convolution with each halo."""

    def __init__(self, picture: Picture) -> None:
        detector, distance = picture.detector, float(np.linalg.norm(picture.position_re))
        assert detector is not None
        step = round(math.log(distance) / _DISTANCE_STEP)
        self._kernels = kernels = _kernels(detector.camera, step, picture.of_limb)
        profiles = picture.profiles(kernels.radii)
        changes = np.array([kernels.radial[order] @ profiles[:, wave] for wave, order in enumerate(ORDERS)])
        self._rings = np.ascontiguousarray(changes.reshape(len(ORDERS), -1, _RINGS).T)  # (ring, halo, wave)
        self._spread = None
        if detector.light is not None:
            spread = kernels.across @ _excess(picture, detector.camera, detector.light) @ kernels.across.mT
            self._spread = np.ascontiguousarray(spread.transpose(1, 2, 0))

    def at(self, view: View) -> np.ndarray:
        """Return (ray, halo): the Rayleighs gained if all the light were spread into that halo."""
        kernels, (log_impact, turns) = self._kernels, view.polar.T
        ring, share = _between((log_impact - kernels.log_rings[0]) / np.diff(kernels.log_rings[:2]), _RINGS)
        along = waves(2 * np.pi * turns)
        gained = sum(
            np.vecdot(self._rings[ring + k], (along * weight[:, None])[:, None])
            for k, weight in enumerate((1 - share, share))
        )
        if self._spread is not None:
            place = (np.arcsinh(view.sky_re / _LATTICE_RE) / kernels.reach + 1) * ((_LATTICE - 1) / 2)
            corner, share = _between(place, _LATTICE)
            for step in np.ndindex(2, 2):
                weight = np.where(step, share, 1 - share).prod(1, keepdims=True)
                gained = gained + weight * self._spread[*(corner + step).T]
        return np.asarray(gained)
