"""A retrieved density with its covariance, to be evaluated anywhere."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ...converters.arrays import RE, as_floats, as_points
from ...physics.constants import EXOBASE_RE, INNER_RE, RE_CM
from ...physics.nodes import Nodes, ShellTracer, closest_approach, over_rays
from ...projector import SphericalGrid, ViewGeom
from ..algebra import product
from ..density.basis import Basis
from ..density.design import Design
from ..density.squares import sampled_squares
from .inner import InnerEstimate, Sums

Pair = tuple[np.ndarray, np.ndarray]  # a value and its 1 sigma
_CHUNK = 1024
# Past the last knot the gas continues a power law, and the images cannot tell its light from a background. An exosphere
# in free flight, which falls as 1 / r^2, has a third more of it. One that is ionised on its way out has far less.
_CONTINUATION = 0.5


def grid_directions(grid: SphericalGrid) -> Tensor:
    """Return (N_e * N_a, 3): unit vectors to the centres of a shell's voxels."""
    e, a = torch.meshgrid(grid.e, grid.a, indexing="ij")
    return torch.stack([e.sin() * a.cos(), e.sin() * a.sin(), e.cos()], -1).flatten(0, 1)


def _squares(modes: Tensor, angular: Tensor) -> Tensor:
    """Return (shell, direction): the variance, from modes (shell, harmonic, mode)."""
    return (modes @ modes.mT @ angular).mul_(angular).sum(1)


@dataclass(frozen=True)
class Change:
    """Coefficients of the relative change at each time: mean + loading x + factor e, with e standard normal."""

    basis: Basis
    mean: Tensor  # (time, coefficient)
    loading: Tensor  # (time, coefficient, mode), on the background's own x
    factor: Tensor  # (time, coefficient, coefficient)


@dataclass(frozen=True)
class DensityEstimate:
    """Coefficients mean + factor x, with x standard normal. With a `change` the density is that times (1 + change).

    Methods give a value and its 1 sigma, at the time with index `step`. Densities are in cm^-3 and never negative.
    """

    basis: Basis
    mean: Tensor
    factor: Tensor  # (coefficient, mode)
    change: Change | None = None
    inner: InnerEstimate | None = None  # the gas from the exobase to 3 Re

    @property
    def covariance(self) -> np.ndarray:
        """Of the background's coefficients."""
        return (self.factor @ self.factor.T).numpy()

    def changing(self, basis: Basis, mean: Tensor, factor: Tensor) -> DensityEstimate:
        """Return the same with a change in time, whose errors are independent of its own."""
        loading = mean.new_zeros(()).expand(*mean.shape, self.factor.shape[1])
        return replace(self, change=Change(basis, mean, loading, factor))

    @property
    def lowest_re(self) -> float:
        """The radius from which it answers."""
        return EXOBASE_RE if self.inner else INNER_RE

    def _is_inner(self, radius_re: Tensor) -> Tensor:
        return (radius_re >= self.lowest_re * (1 - 1e-12)) & (radius_re < INNER_RE * (1 - 1e-12))

    def _change_at(self, steps: Tensor) -> tuple[Basis, Tensor] | None:
        return (self.change.basis, self.change.mean[steps]) if self.change else None

    def _value_and_sigma(self, sums: Sums, step: int | Tensor) -> Tensor:
        """Return the value and the 1 sigma of each."""
        return torch.stack([sums.value.clamp_min(0), self._length(sums.modes, sums.by_change, step)])

    def _spread(self, by_background: Tensor, by_change: Tensor | None, step: int | Tensor) -> Tensor:
        """Return the 1 sigma of sums with these derivatives by the two sets of coefficients."""
        return self._length(product(by_background, self.factor), by_change, step)

    def _length(self, shared: Tensor, by_change: Tensor | None, step: int | Tensor) -> Tensor:
        """Return the 1 sigma of errors by the background's modes, then the inner gas's if any, and the change."""
        if self.change is None or by_change is None:
            return shared.norm(dim=1)
        steps = torch.as_tensor(step).expand(len(shared))
        of_change = shared.new_empty(len(shared))
        values, counts = steps.unique(return_counts=True)
        for k, rows in zip(values.tolist(), steps.argsort(stable=True).split(counts.tolist()), strict=True):
            if any(self.change.loading.stride()):  # or it is one zero, repeated
                shared[rows, : self.factor.shape[1]] += by_change[rows] @ self.change.loading[k]
            of_change[rows] = (by_change[rows] @ self.change.factor[k]).norm(dim=1)
        return torch.hypot(shared.norm(dim=1), of_change)

    def _at(self, points: Tensor, steps: Tensor) -> Tensor:
        """Return the outer gas's density and its 1 sigma at points, each at its own step."""
        rows, by_change = self.basis.matrix(points), None
        value = (rows * self.mean).sum(1)  # a matrix product would round each point by its place in the batch
        if self.change is not None:
            local = self.change.basis.matrix(points)
            growth = 1 + (local * self.change.mean[steps]).sum(1)
            value, rows, by_change = value * growth, rows * growth[:, None], local * value[:, None]
        return torch.stack([value.clamp_min(0), self._spread(rows, by_change, steps)])

    def at(self, points_re: Any, step: Any = 0) -> Pair:
        """Return the density at GSE points (..., 3), which may each have their own step.

        NaN below `lowest_re` and beyond 100 Re.
        """
        points = torch.from_numpy(as_points("points", points_re))
        radius = points.norm(dim=-1)
        inside = (radius >= INNER_RE * (1 - 1e-12)) & (radius <= self.basis.outer_re * (1 + 1e-12))
        found = torch.full((2, *radius.shape), torch.nan, dtype=torch.float64)
        chunks = (each[inside].split(_CHUNK) for each in (points, torch.as_tensor(step).expand(radius.shape)))
        found[:, inside] = torch.cat([self._at(*chunk) for chunk in zip(*chunks, strict=True)], 1)
        if self.inner and (below := self._is_inner(radius)).any():
            chunks = (each[below].split(_CHUNK) for each in (points, torch.as_tensor(step).expand(radius.shape)))
            sums = (
                (self.inner.sums(at[:, None], at.new_ones(1), self._change_at(k)), k)
                for at, k in zip(*chunks, strict=True)
            )
            found[:, below] = torch.cat([self._value_and_sigma(*each) for each in sums], 1)
        return found[0].numpy(), found[1].numpy()

    def shell_mean(self, radius_re: Any, step: int = 0) -> Pair:
        """Return the mean over spheres."""
        return next(self.shell_series(radius_re, [step]))

    def shell_series(self, radius_re: Any, steps: Iterable[int]) -> Iterator[Pair]:
        """Yield the means over spheres at several times."""
        radius = torch.from_numpy(np.atleast_1d(as_floats("radius_re", radius_re, RE)))
        inside = (radius >= INNER_RE * (1 - 1e-12)) & (radius <= self.basis.outer_re * (1 + 1e-12))
        asked, below = radius, self._is_inner(radius)
        radius, outside = radius.where(inside, INNER_RE), torch.where(inside, 0, torch.nan)
        harmonics = torch.arange(len(self.change.basis.degree_and_order) if self.change else 1)[:, None]
        _, harmonic, _, radial = torch.from_numpy(self.basis.layout)
        rows, by_change = self.basis.radial(radius.log())[:, None, radial] * (harmonic == harmonics), None
        if self.change is not None:  # the harmonics are orthonormal, so the mean of a product is a sum over them
            local = self.change.basis.on_shells(radius, torch.eye(self.change.basis.size, dtype=torch.float64))
            by_change = ((rows @ self.mean)[..., None] * local).sum(1)
        for step in steps:
            by_background = rows[:, 0]
            if self.change is not None:
                by_background = by_background + ((local @ self.change.mean[step])[..., None] * rows).sum(1)
            value = (by_background @ self.mean).clamp_min(0)
            found = torch.stack([value, self._spread(by_background, by_change, step)]) + outside
            if self.inner and below.any():
                change, radii = self._change_at(torch.tensor([step])), asked[below].split(_CHUNK // 64)
                found[:, below] = torch.cat(
                    [self._value_and_sigma(self.inner.sphere_sums(r, change), step) for r in radii], 1
                )
            yield found[0].numpy(), found[1].numpy()

    def shell_means(self, radius_re: np.ndarray) -> np.ndarray:
        """Return (time, radius): the means over spheres without their sigma, which is slow over a storm's many
        hours.
        """
        radius = torch.from_numpy(as_floats("radius_re", radius_re, RE))
        background = self.basis.on_shells(radius, self.mean)
        means = background[:, :1]
        if self.change is not None:
            change = self.change.basis.on_shells(radius, self.change.mean.T)[:, : background.shape[1]]
            means = means + (background[:, : change.shape[1], None] * change).sum(1)
        return means.T.numpy()

    def continuation_sigma(self, nodes: Nodes, summands: Tensor) -> Tensor:
        """Return the 1 sigma that the gas past the last knot brings to each ray's sum over its nodes."""
        return _CONTINUATION * (summands * (nodes.log_radius.exp() > self.basis.last_knot_re)).sum(1).abs()

    def column(self, geom: ViewGeom, step: int = 0, inner: bool = True, length_re: Any = np.inf) -> Pair:
        """Return atoms per cm^2 along GSE rays, which end at the exobase or after `length_re`.

        Without `inner` the gas below 3 Re is left out. A ray that needs gas which the estimate lacks gets NaN.
        """
        cpu, design = torch.device("cpu"), Design(self.basis)
        trace, trace_inner = (
            ShellTracer(self.basis.shells_re, cpu),
            ShellTracer(np.geomspace(EXOBASE_RE, INNER_RE, 9), cpu),
        )

        def with_inner(nodes: Nodes, outer: Sums) -> Tensor:
            if not self.inner:
                lacking = nodes.ds.sum(1) > 1e-6
                if lacking.any():
                    warnings.warn(
                        "Rays that reach below 3 Re get NaN, as there is no inner gas. Give inner=False", stacklevel=2
                    )
                return self._value_and_sigma(outer, step).where(~lacking, torch.nan)
            points = nodes.points().where(nodes.ds[..., None] > 0, 1.0)
            value, modes, by_change = self.inner.sums(points, nodes.ds * RE_CM, self._change_at(torch.tensor([step])))
            modes = modes + pad(outer.modes, (0, modes.shape[1] - outer.modes.shape[1]))
            both = None if by_change is None or outer.by_change is None else by_change + outer.by_change
            return self._value_and_sigma(Sums(value + outer.value, modes, both), step)

        def along(starts: Tensor, rays: Tensor, lengths: Tensor) -> Tensor:
            begins, impact = (starts * rays).sum(1, keepdim=True), closest_approach(starts, rays)[1]
            hits = (impact < EXOBASE_RE) & (begins < 0)
            ends = (begins + lengths[:, None]).minimum(
                torch.where(hits, -(EXOBASE_RE**2 - impact**2).sqrt(), torch.inf)
            )
            nodes = trace(starts, rays, ends)
            weights, by_change = nodes.ds * RE_CM, None
            if self.change is not None:
                local = Design(self.change.basis)
                by_change = local.rows(nodes, weights * design.density(nodes, self.mean))
                weights = weights * (1 + local.density(nodes, self.change.mean[step]))
            rows = design.rows(nodes, weights)
            outer = Sums(rows @ self.mean, rows @ self.factor, by_change)
            if (buried := (starts.norm(dim=1) < EXOBASE_RE * (1 - 1e-9)) & inner).any():
                warnings.warn("Rays that start below the exobase get NaN", stacklevel=2)
            value, sigma = (
                with_inner(trace_inner(starts, rays, ends), outer) if inner else self._value_and_sigma(outer, step)
            )
            sigma = sigma.hypot(self.continuation_sigma(nodes, weights * design.density(nodes, self.mean)))
            return torch.stack([value, sigma]).where(~buried, torch.nan)

        lengths = torch.as_tensor(length_re, dtype=torch.float64)
        value, sigma = over_rays(geom, along, _CHUNK // 8 if inner else _CHUNK, lengths).numpy()
        return value, sigma

    def background_sigma(self, grid: SphericalGrid, factor: Tensor) -> np.ndarray:
        """Return the 1 sigma at the voxels' centres from a factor of some of the covariance, in single precision."""
        return self._variance(grid, factor.float()).clamp_min(0).sqrt().view(grid.shape).numpy()

    def _variance(self, grid: SphericalGrid, factor: Tensor) -> Tensor:
        """Return the variance, summed over the pairs of splines that overlap, which are far fewer than the shells."""
        sampled = sampled_squares(self.basis.max_degree, self.basis.zonal, grid_directions(grid))
        splines, angular = (each.to(factor) for each in (self.basis.finest(grid.r.log()), sampled.angular))
        modes, weights, pairs = self.basis.refined(factor), [], []
        for j, k in (splines.T @ splines).triu().nonzero().tolist():
            weights.append(splines[:, j] * splines[:, k] * (1 + (j != k)))
            pairs.append(product(product(modes[j], modes[k].T), angular).mul_(angular).sum(0))
        return product(torch.stack(weights, 1), sampled.spread(torch.stack(pairs)))

    def on_grid(self, grid: SphericalGrid) -> Iterator[Pair]:
        """Yield the density at the voxels' centres, for each time in turn."""
        angular = self.basis.angular(grid_directions(grid))

        def pair(value: Tensor, variance: Tensor) -> Pair:
            return value.clamp_min(0).view(grid.shape).numpy(), variance.clamp_min(0).sqrt().view(grid.shape).numpy()

        background = self.basis.on_shells(grid.r, self.mean) @ angular
        variance = self._variance(grid, self.factor)
        if self.change is None:
            yield pair(background, variance)
            return
        local = self.change.basis.on_shells(grid.r, torch.eye(self.change.basis.size, dtype=torch.float64))
        low = self.change.basis.angular(grid_directions(grid))
        for mean, loading, factor in zip(self.change.mean, self.change.loading, self.change.factor, strict=True):
            growth = 1 + local @ mean @ low
            shared = local @ self.basis.on_shells(grid.r, self.factor @ loading.T).mT
            covariance = (shared @ angular).mul_(low).sum(1)
            of_change = _squares(local @ torch.cat([loading, factor], 1), low)
            yield pair(
                background * growth,
                growth**2 * variance + background * (2 * growth * covariance + background * of_change),
            )

    def on_inner_grid(self, radius_re: Tensor, grid: SphericalGrid) -> Iterator[Pair]:
        """Yield the inner gas at these radii in the directions of the grid's voxels."""
        assert self.inner is not None
        change = (self.change.basis, self.change.mean, self.change.factor) if self.change else None
        for value, variance in self.inner.on_spheres(radius_re, grid_directions(grid), change):
            shape = -1, *grid.shape[1:]
            yield value.clamp_min(0).view(shape).numpy(), variance.clamp_min(0).sqrt().view(shape).numpy()
