"""The error model of the limb's rays: a sum of covariances, whose sizes the evidence sets within bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...physics.constants import LIMB_RE
from ...physics.nodes import closest_approach
from ..solve.noise import OUTLIER_SIGMAS, taper
from .prior import matern
from .rays import LimbRays

_FLOOR = 0.003  # of the radiance, in each ray: for binning, and for the instrument's finest faults
_EACH_VIEW = 0.005  # for the gas's change from day to day, beside that which the outer rays show
# The transfer's own error, by its difference from a Monte Carlo: everywhere, and more at the limb over so many Re.
_TRANSFER, _AT_LIMB, _LIMB_HEIGHT_RE = 0.007, 0.025, 0.2
_RADIAL, _ROUND, _TURN = 0.2, 0.6, 0.17  # such errors are alike over this in ln(impact), and over these radians
_LEAST, _MOST = torch.tensor([[0.5, 1, 1], [5, 8, 2]], dtype=torch.float64) ** 2  # factors on those three variances


def _alike(directions: Tensor, radians: float) -> Tensor:
    """Return the correlation between directions, which falls off over so many radians."""
    return ((directions @ directions.T - 1) / radians**2).exp()


@dataclass(frozen=True)
class Errors:
    """The covariance of the limb's errors, in three parts."""

    parts: Tensor  # (3, ray, ray): the noise, each view's own smooth error, and the transfer's
    sizes: Tensor  # the factor on each
    residuals: Tensor  # of each ray, in sigmas of the noise

    @classmethod
    def of(cls, rays: LimbRays) -> Errors:
        """Return them at their a priori sizes."""
        toward, impact = closest_approach(rays.starts, rays.rays)
        smooth = matern((impact.log() - impact.log().T) / _RADIAL) * (1 + _alike(toward, _ROUND)) / 2
        own = rays.radiance * (_EACH_VIEW**2 + rays.disturbed**2).sqrt()
        transfer = rays.radiance * (_TRANSFER + _AT_LIMB * ((LIMB_RE - impact[:, 0]) / _LIMB_HEIGHT_RE).exp())
        parts = [
            (rays.variance + (_FLOOR * rays.radiance) ** 2).diag(),
            own.outer(own) * smooth * (rays.view[:, None] == rays.view),
            transfer.outer(transfer) * smooth * (2 + _alike(rays.rays, _TURN)) / 3,
        ]
        return cls(torch.stack(parts), torch.ones_like(_LEAST), torch.zeros_like(own))

    @cached_property
    def covariances(self) -> Tensor:
        """The parts as they count. An outlier has more noise."""
        parts = self.parts * self.sizes[:, None, None]
        parts[0] /= torch.from_numpy(taper(self.residuals.numpy())) ** 2
        return parts

    @property
    def outliers(self) -> Tensor:
        return self.residuals.abs() > OUTLIER_SIGMAS

    def is_like(self, other: Errors) -> bool:
        """Return whether no variance differs from the other's by over a fifth."""
        ours, theirs = (each.covariances.diagonal(dim1=1, dim2=2) for each in (self, other))
        return bool((ours / theirs).log().abs().max() < 0.2)

    def excess(self, inverse: Tensor, pull: Tensor) -> Tensor:
        """Return each part's sum of squares over its degrees of freedom.

        `inverse` is that of the innovation's covariance, and `pull` its product with the innovation.
        """
        parts = self.covariances
        return (parts @ pull @ pull) / (parts * inverse).sum((1, 2))

    def updated(self, inverse: Tensor, pull: Tensor) -> Errors:
        """Return them after MacKay's step toward the evidence's maximum."""
        sizes = (self.sizes * self.excess(inverse, pull)).clamp(_LEAST, _MOST)
        residuals = self.covariances[0].diagonal() * pull / (sizes[0] * self.parts[0].diagonal()).sqrt()
        return replace(self, sizes=sizes, residuals=residuals)
