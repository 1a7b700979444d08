"""The density from the exobase to 3 Re: the outer gas continued inward, times the exponential of a smooth field."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ...physics.constants import EXOBASE_RE, INNER_RE
from ...physics.harmonics import harmonics
from ..algebra import product
from .basis import Basis

_DEEPEST = math.log(INNER_RE / EXOBASE_RE)
_LEAST = 0.02  # of the mean at 3 Re: the continued gas is no thinner than this in any direction
_STEP = 1e-6  # in ln r, for the outer gas's slope


def depth_of(radius_re: Tensor) -> Tensor:
    """Return x = ln(3 Re / r), which is held below the exobase."""
    return (INNER_RE / radius_re).log().clamp(0, _DEEPEST)


def _floored(continued: Tensor, mean_at_edge: Tensor) -> Tensor:
    """Return the continued gas, held above a small share of the mean at 3 Re."""
    return continued.clamp_min((_LEAST * mean_at_edge).clamp_min(0))


class _Parts(NamedTuple):
    """The density at some points, and the factors of its derivatives."""

    density: Tensor
    scale: Tensor  # of the continued gas
    left: Tensor  # of the outer gas's anisotropy at 3 Re
    bend: Tensor  # what its slope there adds
    angular: Tensor  # (outer harmonic, point)
    blocks: list[tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class InnerBasis:
    """n = (the outer power law) * (the outer gas, continued) * exp(sum_p c_p B_p(x) Y_p).

    The outer gas goes on with its value and slope at 3 Re, and all but its mean value then fades over `fade` in x. The
    cubic splines B start with neither value nor slope. So whatever the coefficients, the gas has no kink.

    Its *parameters* are the outer harmonics' values at 3 Re, then their slopes, and then its own coefficients. Those
    are sorted by degree, order and spline.
    """

    outer: Basis
    intervals: tuple[int, ...] = (6, 4, 4, 2)  # of the splines, for each degree
    fade: float = 0.25

    @property
    def size(self) -> int:
        """The number of its own coefficients."""
        return sum((2 * degree + 1) * (count + 1) for degree, count in enumerate(self.intervals))

    @property
    def monopole_size(self) -> int:
        """The number of the spherical mean's coefficients, which come first."""
        return self.intervals[0] + 1

    @cached_property
    def edge(self) -> Tensor:
        """(value or slope of a harmonic, outer coefficient): it takes the outer gas to the first parameters."""
        radius = INNER_RE * torch.tensor([0, _STEP], dtype=torch.float64).exp()
        here, further = self.outer.on_shells(radius, torch.eye(self.outer.size, dtype=torch.float64))
        return torch.cat([here, (here - further * math.exp(self.outer.exponent * _STEP)) / _STEP])

    def parameters(self, outer: Tensor, inner: Tensor) -> Tensor:
        """Return the parameters, for coefficients or for each column of them."""
        return torch.cat([self.edge @ outer, inner])

    def splines(self, degree: int, depth: Tensor) -> Tensor:
        """Return (place, spline) for one degree."""
        knots = np.pad(np.linspace(0, _DEEPEST, self.intervals[degree] + 1), 3, "edge")
        return torch.from_numpy(BSpline(knots, np.eye(len(knots) - 4)[:, 2:], 3)(depth.numpy()))

    def fading(self, depth: Tensor) -> Tensor:
        """Return what is left of a departure from the mean at 3 Re."""
        return (1 + depth / self.fade) * (-depth / self.fade).exp()

    def _bend(self, depth: Tensor) -> Tensor:
        """Return what a unit slope at 3 Re adds."""
        return depth * (-depth / self.fade).exp()

    def _blocks(self, depth: Tensor, directions: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield each degree's harmonics (place, order) and splines."""
        low = harmonics(directions.roll(-1, -1), len(self.intervals) - 1).T
        for degree in range(len(self.intervals)):
            yield low[:, degree**2 : (degree + 1) ** 2], self.splines(degree, depth)

    def _parts(self, points_re: Tensor, parameters: Tensor) -> _Parts:
        """Return the pieces from which the density at some points, and its derivatives, are made."""
        radius = points_re.norm(dim=1)
        depth, directions = depth_of(radius), points_re / radius[:, None]
        angular, blocks = self.outer.angular(directions), list(self._blocks(depth, directions))
        shapes = [(harmonic.shape[1], splines.shape[1]) for harmonic, splines in blocks]
        values, slopes, *inner = parameters.split([len(angular), len(angular), *map(math.prod, shapes)])
        terms = (
            (y @ c.view(shape) * splines).sum(1) for (y, splines), c, shape in zip(blocks, inner, shapes, strict=True)
        )
        scale = (self.outer.exponent * depth + sum(terms)).exp()
        left, bend = self.fading(depth), self._bend(depth)
        continued = values[0] + left * (values[1:] @ angular[1:]) + bend * (slopes @ angular)
        return _Parts(scale * _floored(continued, values[0]), scale, left, bend, angular, blocks)

    def density(self, points_re: Tensor, parameters: Tensor) -> Tensor:
        """Return cm^-3 at points (n, 3) within 3 Re."""
        return self._parts(points_re, parameters).density

    def linearised(self, points_re: Tensor, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same, and its derivatives (n, parameter)."""
        density, scale, left, bend, angular, blocks = self._parts(points_re, parameters)
        by_edge = scale[:, None], (angular[1:] * (scale * left)).T, (angular * (scale * bend)).T
        by_inner = (((y * density[:, None])[..., None] * splines[:, None]).flatten(1) for y, splines in blocks)
        return density, torch.cat([*by_edge, *by_inner], 1)

    def on_spheres(self, radius_re: Tensor, directions: Tensor, parameters: Tensor, factor: Tensor) -> Tensor:
        """Return (2, sphere, direction): the density, and its variance from a factor of the parameters' covariance.

        The density's error is a sum of a few fields over direction, each with a weight that depends on the depth.
        """
        angular, low = self.outer.angular(directions), harmonics(directions.roll(-1, -1), len(self.intervals) - 1)
        depth, count = depth_of(radius_re), len(angular)
        # Each field is some harmonics times the parameters at some places: first those of the continued gas.
        places = torch.arange(len(parameters))
        fields = [(angular[:1], places[:1]), (angular[1:], places[1:count]), (angular, places[count : 2 * count])]
        first = 2 * count
        for degree, intervals in enumerate(self.intervals):
            of_degree = places[first : (first := first + (2 * degree + 1) * (intervals + 1))].view(2 * degree + 1, -1)
            fields += [(low[degree**2 : (degree + 1) ** 2], each) for each in of_degree.T]
        splines = (self.splines(degree, depth) for degree in range(len(self.intervals)))
        weights = torch.column_stack([torch.ones_like(depth), self.fading(depth), self._bend(depth), *splines])

        values, covariance = torch.stack([parameters[at] @ y for y, at in fields]), product(factor, factor.T)
        scale = (self.outer.exponent * depth[:, None] + weights[:, 3:] @ values[3:]).exp()
        density = scale * _floored(weights[:, :3] @ values[:3], parameters[0])
        pairs: dict[tuple[bool, bool], list[tuple[Tensor, Tensor]]] = defaultdict(list)
        for (j, (y, at)), (k, (other, there)) in combinations_with_replacement(enumerate(fields), 2):
            shared = (covariance[at][:, there].T @ y).mul_(other).sum(0)
            pairs[j < 3, k < 3].append((weights[:, j] * weights[:, k] * (1 + (j != k)), shared))
        variance = torch.zeros_like(density)
        for continued, found in pairs.items():
            by_depth, by_direction = (torch.stack(each) for each in zip(*found, strict=True))
            one, other = (scale if each else density for each in continued)
            variance += by_depth.T @ by_direction * one * other
        return torch.stack([density, variance])
