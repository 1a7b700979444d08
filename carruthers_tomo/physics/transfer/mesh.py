"""The straight lines along which the diffuse light is followed, and the way between them and its coefficients.

One fan of lines, at all impact parameters and cut into cells, is turned through equal angles in each of a set of
planes. Every line is followed in both directions. Coefficients have the shape (harmonic, component, radial, group),
and values on lines the shape (turn, cell, impact, plane, group).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from scipy.interpolate import BSpline
from scipy.special import eval_legendre, roots_sh_legendre
from torch import Tensor

from ..constants import INNER_RE, OUTER_RE, RE_KM
from ..nodes import sphere_rule
from .core import FLOOR_RE, standard_profile
from .modes import COMPONENTS, components_to_terms, degrees, on_circles, term_factors

_SAMPLED_RE = np.geomspace(INNER_RE, OUTER_RE, 32)  # the spheres on which the gas is read
_CORE_SAMPLED_RE = np.concatenate([1 + np.array([110, 130, 160, 220, 500]) / RE_KM, np.geomspace(1.17, 2.75, 11)])
POLE_RE = 0.9  # radial spacing is even in ln(r - this), which is fine near the floor and geometric far out
_SUBSTEPS = 16  # to a cell, for its depth


@dataclass(frozen=True)
class Resolution:
    """How finely the diffuse light is solved for."""

    max_degree: int
    plane_order: int  # of the Lebedev rule for the planes' normals
    impacts: tuple[int, int]  # of lines that meet the floor, and that miss it
    cells: int  # on each side of a line's closest approach
    intervals: int  # of the radial splines
    groups: int
    sweeps: int
    table: tuple[int, int] = (29, 33)  # of the light that atoms emit: its radii, and its angles from and about the Sun
    in_core: bool = False  # the gas is read below 3 Re too, and its light is wanted there
    pole_re: float = POLE_RE  # nearer to the floor, the splines and the lines resolve the thermosphere
    floor_cell: float = 1.0  # the factor on the length of the cells at the floor. They must be finer than the splines
    near_sweeps: int = 2  # from a near gas's solution. With half of the sweeps, the same gas gives the same light

    @property
    def sampled_re(self) -> np.ndarray:
        """The radii of the spheres on which the gas is read."""
        return np.concatenate([_CORE_SAMPLED_RE, _SAMPLED_RE]) if self.in_core else _SAMPLED_RE


FINE = Resolution(max_degree=4, plane_order=9, impacts=(4, 18), cells=20, intervals=10, groups=4, sweeps=4)
# With fewer lines through the core the sweeps diverge, soonest in a cold exosphere's.
ROUGH = Resolution(max_degree=3, plane_order=7, impacts=(4, 14), cells=14, intervals=8, groups=4, sweeps=2)


def _stretched(radius_re: np.ndarray, pole_re: float) -> np.ndarray:
    """Return a radial coordinate, from 0 at the floor to 1 where the gas ends."""
    return np.log((radius_re - pole_re) / (FLOOR_RE - pole_re)) / math.log((OUTER_RE - pole_re) / (FLOOR_RE - pole_re))


def radial_splines(radius_re: np.ndarray, resolution: Resolution) -> Tensor:
    """Return (n, radial): the splines at each radius."""
    intervals = resolution.intervals
    place = _stretched(np.clip(radius_re, FLOOR_RE, OUTER_RE), resolution.pole_re).clip(0, 1)
    return torch.from_numpy(BSpline.design_matrix(place, np.arange(-3, intervals + 4) / intervals, 3).toarray())


def spline_centres_re(resolution: Resolution) -> np.ndarray:
    """Return the radius at which each of `radial_splines` peaks, within the gas."""
    intervals, pole = resolution.intervals, resolution.pole_re
    place = (np.arange(-1, intervals + 2) / intervals).clip(0, 1)
    return pole + (FLOOR_RE - pole) * ((OUTER_RE - pole) / (FLOOR_RE - pole)) ** place


def _impacts(inside: int, outside: int, pole: float) -> tuple[np.ndarray, np.ndarray]:
    """Return impact parameters p, and their weights for the integral over p dp."""
    mu, over_mu = roots_sh_legendre(inside)
    place, over_place = roots_sh_legendre(outside)
    span = math.log((OUTER_RE - pole) / (FLOOR_RE - pole))
    height = (FLOOR_RE - pole) * np.exp(span * place)
    impact = np.concatenate([FLOOR_RE * np.sqrt(1 - mu**2), pole + height])
    return impact, np.concatenate([FLOOR_RE**2 * mu * over_mu, (pole + height) * height * span * over_place])


class Fan:
    """The lines of one plane and turn. Arrays over (cell, impact) run along the lines."""

    def __init__(self, resolution: Resolution, profile: Callable[[Tensor], Tensor]) -> None:
        impact, weight = _impacts(*resolution.impacts, resolution.pole_re)
        first, last = (np.sqrt(np.maximum(radius**2 - impact**2, 0)) for radius in (FLOOR_RE, OUTER_RE))
        # The gas thins over about this length.
        near = np.where(impact < FLOOR_RE, resolution.floor_cell * (0.1 + 0.4 * impact**2), 0.6 * impact)
        steps = np.linspace(0, 1, resolution.cells * _SUBSTEPS + 1)[:, None]
        edges = first + near * np.sinh(steps * np.arcsinh((last - first) / near))
        middles = (edges[1:] + edges[:-1]) / 2
        amounts = profile(torch.from_numpy(np.hypot(middles, impact))).numpy() * np.diff(edges, axis=0)
        column, moment = (a.reshape(resolution.cells, _SUBSTEPS, -1).sum(1) for a in (amounts, amounts * middles))
        t = np.concatenate([-(moment / column)[::-1], moment / column])  # each cell stands at its centre of mass
        self.radius_re, self.angle = np.hypot(t, impact), np.arctan2(t, impact)
        self.column = np.concatenate([column[::-1], column])  # of the profile, in Re
        self.area, self.clear = weight, impact > FLOOR_RE


class Lines:
    """The fan in each plane, at each turn."""

    def __init__(self, toward: Tensor, along: Tensor, weights: Tensor, turns: int, mesh: Mesh) -> None:
        self._mesh, degree = mesh, mesh.resolution.max_degree
        series = on_circles(toward, along, degree)
        phase = torch.arange(turns, dtype=torch.float64).outer(torch.arange(degree + 1) * 1.0) * (2 * math.pi / turns)
        self._series = torch.stack([series.real, series.imag], 1).to(mesh.device)  # (q, real or imaginary, plane, Y)
        self._turning = torch.stack([phase.cos(), -phase.sin()], 2).flatten(1).to(mesh.device)
        self._weights = (weights / weights.sum() / turns).to(mesh.device)

    def _turned(self, by_multiple: Tensor) -> Tensor:
        """Return values at each turn, from their Fourier coefficients."""
        values = self._turning @ by_multiple.reshape(self._turning.shape[1], -1)
        return values.view(len(values), *self._mesh.column.shape, len(self._weights), -1)

    def depths(self, opacity: Tensor) -> Tensor:
        """Return each cell's line-centre depth, from the harmonics of opacity over the profile, (sampled sphere,
        harmonic).
        """
        mesh = self._mesh
        on_spheres = torch.einsum("qzph,sh->qzsp", self._series, opacity).flatten(1, 2)
        # The harmonics of a density that is nowhere negative can still sum to less than zero.
        return self._turned(mesh.from_spheres @ on_spheres).clamp_min(1e-12) * mesh.column[..., None, None]

    def values(self, coefficients: Tensor) -> Tensor:
        """Return the value in each cell of a field with these coefficients."""
        terms = torch.einsum("htc,hcrg->htrg", self._mesh.to_terms, coefficients)
        return self._turned(
            self._mesh.template @ torch.einsum("qzph,htrg->qztrpg", self._series, terms).flatten(1, 3).flatten(2)
        )

    def moments(self, values: Tensor, mass: Tensor) -> Tensor:
        """Return the transpose of `values`: the mean over lines of their sum times each mode, by the `mass` of each
        cell.
        """
        mesh, (multiples, _, planes, _) = self._mesh, self._series.shape
        by_multiple = (self._turning.T @ values.flatten(1)).view(multiples, 2 * mass.numel(), -1)
        sums = (by_multiple * mass.flatten().repeat(2)[:, None]).mT @ mesh.template
        sums = sums.mT.reshape(multiples, 2, COMPONENTS + 1, -1, planes, values.shape[-1])
        terms = torch.einsum("qzph,qztrpg->htrg", self._series * self._weights[:, None], sums)
        return torch.einsum("htc,htrg->hcrg", mesh.to_terms, terms)


def _as_real(matrices: Tensor) -> Tensor:
    """Return complex matrices as real ones, which act on real parts stacked over imaginary parts."""
    return torch.cat(
        [torch.cat([matrices.real, -matrices.imag], -1), torch.cat([matrices.imag, matrices.real], -1)], -2
    )


class Mesh:
    """All that does not depend on the gas, whose opacity is a smooth multiple of `profile`."""

    def __init__(
        self, resolution: Resolution, device: torch.device, profile: Callable[[Tensor], Tensor] = standard_profile
    ) -> None:
        self.resolution, self.device, self.profile = resolution, device, profile
        fan, degree = Fan(resolution, profile), resolution.max_degree
        self.column, self.area, self.clear = (torch.from_numpy(a).to(device) for a in (fan.column, fan.area, fan.clear))
        self.radius_re, self.upward = (torch.from_numpy(a).to(device) for a in (fan.radius_re, np.sin(fan.angle)))
        self.degrees = degrees(degree).to(device)
        to_terms = components_to_terms(degree)
        self.to_terms = to_terms.to(device)[self.degrees]
        self.vanishes = (to_terms == 0).all(1).to(device)  # (degree, component)

        angle, radius = torch.from_numpy(fan.angle).flatten(), fan.radius_re.ravel()
        splines, factors = radial_splines(radius, resolution), term_factors(angle.sin(), angle.cos(), degree)
        waves = torch.exp(1j * torch.arange(degree + 1)[:, None] * angle)[..., None]
        knots = np.log(resolution.sampled_re)
        hats = torch.from_numpy(np.array([np.interp(np.log(radius), knots, row) for row in np.eye(len(knots))]).T)
        self.splines = splines.to(device)
        self.from_spheres = _as_real(waves * hats).to(device)
        self.template = _as_real(((waves * factors)[..., None] * splines[:, None]).flatten(2)).to(device)

        # Over all planes and turns, the mean product of a harmonic at two places is a Legendre polynomial.
        apart = fan.angle.T[:, :, None] - fan.angle.T[:, None]
        self.legendre = torch.from_numpy(np.array([eval_legendre(n, np.cos(apart)) for n in range(degree + 1)])).to(
            device
        )
        turn = 2 * np.pi * np.arange(2 * degree + 1) / (2 * degree + 1)
        power = np.fft.rfft([eval_legendre(n, np.cos(turn)) for n in range(degree + 1)]).real / len(turn)
        power[:, 1:] *= 2
        modes = torch.einsum("qnt,ltc->lqnc", factors, to_terms + 0j)
        products = torch.einsum("lq,lqna,lqnb->labn", torch.from_numpy(power) + 0j, modes, modes.conj()).real
        self.products = products.to(device)  # (degree, component, component, cell and impact): the mean over lines

        normals, weights = sphere_rule(resolution.plane_order, torch.device("cpu"))
        aside = torch.tensor([0.31, 0.57, 0.76], dtype=torch.float64)  # along no normal, and at right angles to none
        upper = normals @ aside > 0  # the opposite normal has the same lines, reversed
        normals = normals[upper]
        toward = torch.nn.functional.normalize(torch.linalg.cross(normals, aside.expand_as(normals)))
        self.everywhere = Lines(toward, torch.linalg.cross(normals, toward), weights[upper], 2 * degree + 2, self)
        about = torch.arange(2 * degree + 2, dtype=torch.float64) * (math.pi / (degree + 1))
        toward = torch.stack([torch.zeros_like(about), about.cos(), about.sin()], 1)
        self.sunbeams = Lines(
            toward, toward.new_tensor([-1.0, 0, 0]).expand_as(toward), torch.ones_like(about), 1, self
        )


@cache
def standard_mesh(resolution: Resolution, device: torch.device) -> Mesh:
    """Return the mesh for the standard profile, which is made once."""
    return Mesh(resolution, device)
