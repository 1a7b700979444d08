"""Joint draws of a retrieved density's errors."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from ...physics.constants import INNER_RE
from ..density.inner import depth_of
from .estimate import DensityEstimate

_POINTS = 1024  # at once


class Draws:
    """So many gases that an estimate allows. Each is the same gas at every point and step that it is asked for."""

    def __init__(self, estimate: DensityEstimate, links: Tensor | None, count: int, rng: np.random.Generator) -> None:
        """Draw the calm gas. `links` are the correlations of the change's modes from each step to the next."""
        self._estimate, self._links, self._count, self._rng = estimate, links, count, rng
        self._modes = self._normal((estimate.inner or estimate).factor.shape[1])
        self._unseen = self._normal(1)  # how much of a change reaches the inner gas
        self._outer = estimate.factor @ self._modes[: estimate.factor.shape[1]]
        self._inner = estimate.inner.factor @ self._modes if estimate.inner else None

    def _normal(self, rows: int) -> Tensor:
        return torch.from_numpy(self._rng.standard_normal((rows, self._count)))

    def _calm(self, points: Tensor) -> Tensor:
        """Return the calm gas (point, draw). The inner gas errs by factors, so it is log-normal with the same sigma."""
        estimate, rows = self._estimate, self._estimate.basis.matrix(points)
        found = (rows @ estimate.mean).clamp_min(0)[:, None] + rows @ self._outer
        if estimate.inner and self._inner is not None and (below := points.norm(dim=1) < INNER_RE * (1 - 1e-12)).any():
            value, rows = estimate.inner.basis.linearised(points[below], estimate.inner.mean)
            sigma = (rows @ estimate.inner.factor).norm(dim=1, keepdim=True)
            variance = (sigma / value[:, None]).square().log1p()
            found[below] = value[:, None] * (variance.sqrt() * (rows @ self._inner) / sigma - variance / 2).exp()
        return found

    def _growth(self, points: Tensor, steps: Tensor) -> Tensor:
        """Return 1 + the change (point, draw), at each point's own step, which may lie between two."""
        change, inner = self._estimate.change, self._estimate.inner
        assert change
        local = change.basis.matrix(points)
        left = inner.basis.fading(depth_of(points.norm(dim=1)))[:, None] if inner else local.new_ones(len(points), 1)
        growth, modes = local.new_ones(len(points), self._count), self._normal(change.basis.size)
        for step in range(first := int(steps.min()), int(steps.max().ceil()) + 1):
            if step > first:
                modes = self._next(modes, step - 1)
            if len(near := ((steps - step).abs() < 1).nonzero()[:, 0]):
                error = change.factor[step] @ modes + change.loading[step] @ self._modes[: change.loading.shape[2]]
                mean = local[near] @ change.mean[step, :, None]
                drawn = left[near] * (mean + local[near] @ error) + (1 - left[near]) * mean * self._unseen
                growth[near] += (1 - (steps[near, None] - step).abs()) * drawn
        return growth

    def _next(self, modes: Tensor, step: int) -> Tensor:
        """Return the change's standard normal modes at the step after this one."""
        if self._links is None:
            return self._normal(len(modes))
        left, correlations, right = torch.linalg.svd(self._links[step])
        kept = correlations.clamp_max(1)[:, None]
        return left @ (kept * (right @ modes) + (1 - kept**2).sqrt() * self._normal(len(modes)))

    def at(self, points_re: np.ndarray, steps: np.ndarray | None) -> np.ndarray:
        """Return cm^-3 (point, draw) at GSE points: of the calm gas, or at `steps`. It is NaN outside the gas."""
        points = torch.from_numpy(points_re)
        inside = points.norm(dim=1) >= self._estimate.lowest_re * (1 - 1e-12)
        found = points.new_full((len(points), self._count), torch.nan)
        if inside.any():
            found[inside] = torch.cat(list(map(self._calm, points[inside].split(_POINTS))))
            if steps is not None:
                found[inside] *= self._growth(points[inside], torch.from_numpy(steps)[inside])
        return found.numpy()
