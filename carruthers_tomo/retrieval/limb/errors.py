"""The error model of the limb's rays: a sum of covariances, whose sizes the evidence sets within bounds."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...physics.constants import LIMB_RE
from ...physics.nodes import closest_approach
from ..priors import Band, Bands, PosteriorSums, Widths
from ..solve import evidence_step
from ..solve.weights import LEAST_SCALE, OUTLIER_SIGMAS, taper
from .prior import matern
from .rays import LimbRays

_FLOOR = 0.003  # of the radiance, in each ray: for binning, and for the instrument's finest faults
_EACH_VIEW = 0.005  # for the gas's change from day to day, beside that which the outer rays show
# The transfer's own error, by its difference from a Monte Carlo: everywhere, and more at the limb over so many Re.
_TRANSFER, _AT_LIMB, _LIMB_HEIGHT_RE = 0.007, 0.025, 0.2
_RADIAL, _ROUND, _TURN = 0.2, 0.6, 0.17  # such errors are alike over this in ln(impact), and over these radians
_SIZES = Bands(Band(1, LEAST_SCALE, 1, 5), Band(1, 1, 1, 8), Band(1, 1, 1, 2))  # factors on those three errors


def transfer_error(lowest_re: Tensor) -> Tensor:
    """Return the transfer's own 1 sigma, as a fraction of the light of rays that reach so low."""
    return _TRANSFER + _AT_LIMB * ((LIMB_RE - lowest_re) / _LIMB_HEIGHT_RE).exp()


def _alike(directions: Tensor, radians: float) -> Tensor:
    """Return the correlation between directions, which falls off over so many radians."""
    return ((directions @ directions.T - 1) / radians**2).exp()


@dataclass(frozen=True)
class Errors:
    """The covariance of the limb's errors, in three parts."""

    parts: Tensor  # (3, ray, ray): the noise, each view's own smooth error, and the transfer's
    widths: Widths  # the factor on each
    residuals: Tensor  # of each ray, in sigmas of the noise

    @classmethod
    def of(cls, rays: LimbRays) -> Errors:
        """Return them at their a priori sizes."""
        toward, impact = closest_approach(rays.starts, rays.rays)
        smooth = matern((impact.log() - impact.log().T) / _RADIAL) * (1 + _alike(toward, _ROUND)) / 2
        of_view = rays.radiance * (_EACH_VIEW**2 + rays.disturbed**2).sqrt()
        transfer = rays.radiance * transfer_error(impact[:, 0])
        parts = [
            (rays.variance + (_FLOOR * rays.radiance) ** 2).diag(),
            of_view.outer(of_view) * smooth * (rays.view[:, None] == rays.view),
            transfer.outer(transfer) * smooth * (2 + _alike(rays.rays, _TURN)) / 3,
        ]
        return cls(torch.stack(parts), {}, torch.zeros_like(of_view))

    @cached_property
    def covariances(self) -> Tensor:
        """The parts as they count. An outlier has more noise."""
        parts = self.parts * _SIZES.widths(self.widths)[:, None, None] ** 2
        parts[0] /= torch.from_numpy(taper(self.residuals.numpy())) ** 2
        return parts

    @property
    def outliers(self) -> Tensor:
        return self.residuals.abs() > OUTLIER_SIGMAS

    def is_like(self, other: Errors) -> bool:
        """Return whether no variance differs from the other's by over a fifth."""
        ours, theirs = (each.covariances.diagonal(dim1=1, dim2=2) for each in (self, other))
        return bool((ours / theirs).log().abs().max() < 0.2)

    def explained(self, inverse: Tensor, weighted: Tensor) -> tuple[Tensor, Tensor]:
        """Return each part's sum of squares, and its degrees of freedom.

        `inverse` is that of the innovation's covariance, and `weighted` its product with the innovation.
        """
        return self.covariances @ weighted @ weighted, (self.covariances * inverse).sum((1, 2))

    def updated(self, inverse: Tensor, weighted: Tensor) -> Errors:
        """Return them after a step of the evidence. Each part is as many independent errors as there are rays."""
        squares, freedom = self.explained(inverse, weighted)
        variance = _SIZES.widths(self.widths) ** 2
        sums = PosteriorSums((variance * squares).diag(), (variance * (len(weighted) - freedom)).diag(), len(weighted))
        widths = evidence_step(self.widths, {_SIZES: sums})[0]
        noise = _SIZES.widths(widths)[0] * self.parts[0].diagonal().sqrt()
        return replace(self, widths=widths, residuals=self.covariances[0].diagonal() * weighted / noise)
