"""How the light at one place responds to the density at others, for the Jacobian.

Gas off a ray changes its radiance in two ways: it shades the ray from the Sun, and it lights it. Both effects are
smooth, so the relative change of each is written in a small basis of its own. Each of those functions has a column,
and a matrix couples those to the density's coefficients.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ...physics import Medium
from ...physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ...physics.nodes import Nodes, sphere_rule, spokes
from ...physics.sunward import SunwardLines
from ...physics.transfer import DiffuseLevel, Gas
from ..algebra import single_product
from ..density.basis import Basis
from ..density.design import Design

SHADOW_BASIS = Basis((4, 4, 4, 2, 2), last_knot_re=20.0)
DIFFUSE_BASIS = Basis((2, 2, 2, 1), last_knot_re=12.0)
_PROBES = Basis((4, 4, 4, 4), last_knot_re=25.0)  # the relative changes of density whose light is solved for
_STEP = 1e-4  # of a probe, for its finite difference
_CORE_WEIGHT = 30.0  # in a fit over radius: the value at 3 Re scales the whole core, so it must be kept


class Shadows:
    """The sunward depth's response, on a coarse table of sunward lines."""

    def __init__(self, medium: Medium, design: Design, device: torch.device) -> None:
        self.lines = SunwardLines(5, 24, 16, 3, device)
        self.opacity = medium.opacity(self.lines.nodes)
        points = self.lines.points().flatten(0, 2)
        radius, axial = points.norm(dim=1), points[:, 1:].norm(dim=1)
        lit = (points[:, 0] > 0) | (axial > INNER_RE - 1e-9)  # fitted rays keep out of the nightside cylinder
        self._seen = lit & (radius > INNER_RE - 1e-9) & (radius < 2 * PRODUCT_OUTER_RE)
        self._field = SHADOW_BASIS.matrix(points[self._seen])
        self._share = (axial / radius)[self._seen].clamp_min(0.3)  # a ray's light comes from near its closest approach
        self._by_density = self.table(design, self.opacity)[self._seen]

    def table(self, design: Design, per_node: Tensor) -> Tensor:
        """Return (table entry, coefficient): the sunward sum of `per_node` times each of a basis's functions."""
        lines, cuts = self.lines.nodes, self.lines.shape[2] - 1
        toward, along, impact = (part.repeat_interleave(cuts, 0) for part in (lines.toward, lines.along, lines.impact))
        cells = Nodes(toward, along, impact, lines.t.view(len(impact), -1), lines.ds.view(len(impact), -1))
        rows = design.rows(cells, per_node.view(len(impact), -1)).float()
        return self.lines.integrate(rows.view(len(lines.t), cuts, -1)).flatten(0, 2)

    def coupling(self, depth: Tensor, by_change: Tensor) -> list[Tensor]:
        """Return (`SHADOW_BASIS` coefficient, coefficient): the change of ln(`depth`), by the density and by a change.

        `by_change` is that change's `table`.
        """
        weighted = self._field * (depth.flatten()[self._seen] * self._share)[:, None]
        gram = weighted.T @ weighted
        factor = torch.linalg.cholesky(gram + 1e-10 * gram.diagonal().max() * torch.eye(len(gram)).to(gram))
        fitting = torch.cholesky_solve((weighted * self._share[:, None]).T, factor)
        return [single_product(fitting, table).double() for table in (self._by_density, by_change[self._seen])]


class Glows:
    """The diffuse light's response, about the power law of a basis, with its order about the Sun line conserved."""

    def __init__(self, medium: Medium, basis: Basis, device: torch.device, backend: str, rough: bool) -> None:
        """Solve for each probe's light, or in a `rough` model only for that of the spherical ones."""
        directions, weights = sphere_rule(11, device)
        nodes = spokes(directions, directions.new_tensor(np.geomspace(INNER_RE, 20, 10)))
        probes = Design(replace(_PROBES, exponent=basis.exponent, scale=basis.scale), backend)

        def gas(change: np.ndarray | float) -> Gas:
            return probes.gas(nodes.t.new_tensor((_PROBES.layout[0] == 0) + change))

        # All the orders of a degree and spline are probed at once, and told apart afterwards.
        degree, _, spline, _ = _PROBES.layout
        kinds, kind_of = np.unique([degree, spline], axis=1, return_inverse=True)
        level = DiffuseLevel(medium, nodes, gas(0.0))
        base = level.logarithm(gas(0.0))
        stepped = (
            base if rough and n else level.logarithm(gas(_STEP * (kind_of == k))) for k, n in enumerate(kinds[0])
        )
        changes = torch.stack([each - base for each in stepped], -1) / _STEP
        root = weights.sqrt()[:, None, None]
        field = DIFFUSE_BASIS.matrix(nodes.points().flatten(0, 1)).view(*nodes.t.shape, -1)
        fitted = torch.linalg.pinv((field * root).flatten(0, 1)) @ (changes * root).flatten(0, 1)
        self._by_probe = fitted.cpu()[:, kind_of] * torch.from_numpy(
            np.equal.outer(DIFFUSE_BASIS.orders, _PROBES.orders)
        )

    def coupling(self, basis: Basis) -> Tensor:
        """Return (`DIFFUSE_BASIS` coefficient, coefficient): the change of ln(diffuse light), by a relative change."""
        radius = torch.from_numpy(np.geomspace(INNER_RE, _PROBES.last_knot_re, 60))
        weight = torch.where(radius > INNER_RE, 1.0, _CORE_WEIGHT)[:, None]
        relative = basis.on_shells(radius, torch.eye(basis.size, dtype=torch.float64))
        relative = relative * (weight / basis.envelope(radius.log())[:, None])[..., None]
        fitted = torch.tensordot(torch.linalg.pinv(_PROBES.radial(radius.log()) * weight), relative, 1)
        shared = _PROBES.layout[1] < (basis.max_degree + 1) ** 2
        return self._by_probe[:, shared] @ fitted[_PROBES.layout[2, shared], _PROBES.layout[1, shared]]
