"""The density model: a power law times real spherical harmonics times B-splines in ln r."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from scipy.interpolate import BSpline
from torch import Tensor

from ...physics.constants import INNER_RE, OUTER_RE
from ...physics.harmonics import harmonics
from ...physics.nodes import sphere_rule


@dataclass(frozen=True)
class Basis:
    """n = scale (r / 3 Re)^-exponent sum_p c_p B_p(ln r) Y_p, with the splines held constant past `last_knot_re`.

    The harmonics' pole is the Sun, and their longitude runs from GSE +Y toward +Z. Degree l has `intervals[l]` equal
    knot intervals, a divisor of the monopole's. The last `zonal` degrees have order 0 only. Coefficients are sorted
    by how far out their splines reach, so that a ray only touches a trailing run of them.
    """

    intervals: tuple[int, ...]
    exponent: float = 0.0
    scale: float = 1.0
    spline_degree: int = 3
    last_knot_re: float = 40.0
    outer_re: float = OUTER_RE
    zonal: int = 0

    @property
    def max_degree(self) -> int:
        """The highest degree with every order."""
        return len(self.intervals) - 1 - self.zonal

    @cached_property
    def degree_and_order(self) -> np.ndarray:
        """(harmonic, 2)."""
        reach = [n * (n <= self.max_degree) for n in range(len(self.intervals))]
        return np.array([(n, m) for n, most in enumerate(reach) for m in range(-most, most + 1)])

    def angular(self, directions: Tensor) -> Tensor:
        """Return the harmonics (harmonic, ...) at GSE unit vectors (..., 3)."""
        return harmonics(directions.roll(-1, -1), self.max_degree, self.zonal)

    @property
    def size(self) -> int:
        return self.layout.shape[1]

    @property
    def log_span(self) -> float:
        return math.log(self.last_knot_re / INNER_RE)

    def _knots(self, intervals: int) -> np.ndarray:
        return np.arange(-self.spline_degree, intervals + self.spline_degree + 1) / intervals

    @cached_property
    def _first_radial(self) -> dict[int, int]:
        """Where the splines of each distinct interval count begin, among all radial functions."""
        levels = sorted(set(self.intervals), reverse=True)
        return {n: sum(m + self.spline_degree for m in levels[:k]) for k, n in enumerate(levels)}

    @cached_property
    def layout(self) -> np.ndarray:
        """Rows of (degree, harmonic, spline, radial function) for each coefficient."""
        rows = [
            ((j + 1) / n, degree, harmonic, j, self._first_radial[n] + j)
            for harmonic, (degree, _) in enumerate(self.degree_and_order)
            for n in [self.intervals[degree]]
            for j in range(n + self.spline_degree)
        ]
        return np.ascontiguousarray(np.array([row[1:] for row in sorted(rows)]).T)

    @property
    def orders(self) -> np.ndarray:
        """Of each coefficient's harmonic."""
        return self.degree_and_order[self.layout[1], 1]

    def block(self, degree: int) -> Tensor:
        """Return (order, spline): the indices of one degree's coefficients."""
        members = np.flatnonzero(self.layout[0] == degree)
        by_harmonic = members[np.argsort(self.layout[1, members], kind="stable")]
        return torch.from_numpy(by_harmonic.reshape(-1, self.intervals[degree] + self.spline_degree))

    def first_reaching(self, radius_re: float) -> int:
        """Return the first coefficient that matters at or beyond the radius."""
        place = min(math.log(max(radius_re, INNER_RE) / INNER_RE) / self.log_span, 1) - 1e-9
        return int(np.searchsorted((self.layout[2] + 1) / np.array(self.intervals)[self.layout[0]], place))

    @cached_property
    def refinement(self) -> np.ndarray:
        """Every radial function as a combination of the monopole's splines."""
        x = (np.arange(8 * self.intervals[0]) + 0.5) / (8 * self.intervals[0])
        values = [BSpline.design_matrix(x, self._knots(n), self.spline_degree).toarray() for n in self._first_radial]
        matrix = np.linalg.lstsq(values[0], np.hstack(values))[0].T
        return np.ascontiguousarray(np.where(abs(matrix) > 1e-10, matrix, 0))

    @property
    def shells_re(self) -> np.ndarray:
        """Radii between which the model is smooth."""
        inside = np.geomspace(INNER_RE, self.last_knot_re, self.intervals[0] + 1)
        return np.unique(np.concatenate([inside, np.geomspace(self.last_knot_re, self.outer_re, 3).round(9)]).round(9))

    def envelope(self, log_radius: Tensor) -> Tensor:
        """Return the power law at each ln(radius)."""
        return (log_radius - math.log(INNER_RE)).mul_(-self.exponent).exp_().mul_(self.scale)

    def radial(self, log_radius: Tensor) -> Tensor:
        """Return the radial functions (..., function), with the envelope."""
        return self.finest(log_radius) @ log_radius.new_tensor(self.refinement).T

    def finest(self, log_radius: Tensor) -> Tensor:
        """Return (..., spline): the monopole's splines, with the envelope."""
        count = self.intervals[0]
        x = ((log_radius - math.log(INNER_RE)) * (count / self.log_span)).clamp(0, count * (1 - 1e-15))
        f = x.frac()
        pieces = [torch.ones_like(f)]
        if self.spline_degree == 3:
            pieces = [p / 6 for p in ((1 - f) ** 3, 4 + f * f * (3 * f - 6), 1 + 3 * f * (1 + f - f * f), f**3)]
        index = x.long()[..., None] + torch.arange(len(pieces), device=x.device)
        fine = x.new_zeros(*x.shape, count + self.spline_degree).scatter_(-1, index, torch.stack(pieces, -1))
        return fine * self.envelope(log_radius)[..., None]

    def matrix(self, points_re: Tensor) -> Tensor:
        """Return (n, coefficient): every basis function at points (n, 3)."""
        radius = torch.linalg.vector_norm(points_re, dim=1)
        angular = self.angular(points_re / radius[:, None]).T
        return self.radial(radius.log())[:, self.layout[3]] * angular[:, self.layout[1]]

    def on_shells(self, radius_re: Tensor, coefficients: Tensor) -> Tensor:
        """Return each harmonic's amplitude (shell, harmonic, ...), from coefficients (coefficient, ...)."""
        return self._amplitudes(self.radial(radius_re.log()), coefficients)

    def fitted(self, radius_re: Tensor, amplitudes: Tensor) -> Tensor:
        """Return the coefficients whose `on_shells` is nearest to these. Harmonics that they lack are zero."""
        envelope, first = self.envelope(radius_re.log())[:, None], 0
        radial, found = self.radial(radius_re.log()) / envelope, amplitudes.new_zeros(self.size, *amplitudes.shape[2:])
        for degree, n in enumerate(self.intervals):
            index = self.block(degree).T
            if (given := amplitudes[:, first : (first := first + index.shape[1])]).shape[1] == index.shape[1]:
                splines = radial.narrow(1, self._first_radial[n], len(index))
                found[index] = torch.tensordot(torch.linalg.pinv(splines) / envelope.T, given, 1)
        return found

    def quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return radii, directions and the directions' weights, on which to take a function for `fitted`."""
        radius = torch.from_numpy(np.geomspace(INNER_RE, self.last_knot_re, 3 * self.intervals[0] + 1))
        return radius, *sphere_rule(41, radius.device)

    def refined(self, coefficients: Tensor) -> Tensor:
        """Return the same for each of the `finest` splines: (spline, harmonic, ...)."""
        return self._amplitudes(coefficients.new_tensor(self.refinement).T, coefficients)

    def _amplitudes(self, radial: Tensor, coefficients: Tensor) -> Tensor:
        """Return each harmonic's amplitude, at the radii where the splines have these values."""
        parts = []
        for degree, n in enumerate(self.intervals):
            splines = radial.narrow(1, self._first_radial[n], n + self.spline_degree)
            parts.append(torch.tensordot(splines, coefficients[self.block(degree).T], 1))
        return torch.cat(parts, 1)
