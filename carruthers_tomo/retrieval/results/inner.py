"""The retrieved gas below 3 Re, with its covariance, and what it says of the exobase."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...physics.climatology import climatology
from ...physics.constants import EXOBASE_RE, INNER_RE
from ...physics.motion import jeans_flux
from ...physics.nodes import sphere_rule
from ..density.basis import Basis
from ..density.inner import InnerBasis, depth_of
from ..limb import LimbFit
from ..terms.motion import DEPARTURES

_DIRECTIONS, _SHARES = sphere_rule(23, torch.device("cpu"))


class Sums(NamedTuple):
    """Weighted sums of the inner density."""

    value: Tensor
    modes: Tensor  # (sum, mode): its error. The first modes are the outer gas's
    by_change: Tensor | None  # its derivatives by the coefficients of the change in time


@dataclass(frozen=True)
class InnerEstimate:
    """The basis's parameters are `mean` + `factor` x, where x begins with the modes of the outer gas's factor.

    The limb is not followed from hour to hour. A change at 3 Re fades inward, and what fades of it goes into sigma.
    """

    basis: InnerBasis
    mean: Tensor
    factor: Tensor

    @classmethod
    def of(
        cls, basis: InnerBasis, outer: Tensor, outer_factor: Tensor, inner: Tensor, inner_factor: Tensor
    ) -> InnerEstimate:
        """Make it from the coefficients of both gases, and their factors."""
        padded = pad(outer_factor, (0, inner_factor.shape[1] - outer_factor.shape[1]))
        return cls(basis, basis.parameters(outer, inner), basis.parameters(padded, inner_factor))

    def sums(self, points_re: Tensor, weights: Tensor, change: tuple[Basis, Tensor] | None) -> Sums:
        """Sum over points (sum, point, 3). The `change` has a row of coefficients for each sum."""
        flat, shape = points_re.flatten(0, 1), points_re.shape[:2]
        density, rows = self.basis.linearised(flat, self.mean)
        density, by_change, unseen = density.view(shape), None, rows.new_zeros(len(points_re))
        if change:
            local = change[0].matrix(flat).view(*shape, change[0].size)
            left = self.basis.fading(depth_of(points_re.norm(dim=2)))
            above = (local * change[1][:, None]).sum(2)
            by_change = (local * (weights * density * left)[..., None]).sum(1)
            unseen, weights = (weights * density * (1 - left) * above).sum(1), weights * (1 + left * above)
        modes = (rows.view(*shape, len(self.mean)) * weights[..., None]).sum(1) @ self.factor
        return Sums((density * weights).sum(1), torch.column_stack([modes, unseen]), by_change)

    def sphere_sums(self, radius_re: Tensor, change: tuple[Basis, Tensor] | None) -> Sums:
        """Return the means over spheres."""
        return self.sums(radius_re[:, None, None] * _DIRECTIONS, _SHARES, change)

    def on_spheres(
        self, radius_re: Tensor, directions: Tensor, change: tuple[Basis, Tensor, Tensor] | None
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield the density (sphere, direction) and its variance, for each time of a change's mean and factor."""
        density, variance = self.basis.on_spheres(radius_re, directions, self.mean, self.factor)
        if not change:
            yield density, variance
            return
        local, left = change[0].matrix(INNER_RE * directions), self.basis.fading(depth_of(radius_re))[:, None]
        for mean, factor in zip(*change[1:], strict=True):
            growth = 1 + left * (above := local @ mean)
            of_change = (left * (local @ factor).norm(dim=1)) ** 2 + ((1 - left) * above) ** 2
            yield density * growth, variance * growth**2 + density**2 * of_change

    def mean_response(self, radius_re: Tensor, step: Tensor) -> Tensor:
        """Return the fraction by which a step of the parameters moves the mean over each sphere."""
        density, rows = self.basis.linearised((radius_re[:, None, None] * _DIRECTIONS).flatten(0, 1), self.mean)
        return (rows @ step).view(len(radius_re), -1) @ _SHARES / (density.view(len(radius_re), -1) @ _SHARES)


class Measured(NamedTuple):
    """A retrieved number that errs by a factor. So `sigma` is how far 1 sigma of its logarithm raises it."""

    value: float
    sigma: float
    scale_response: float  # the fraction by which it rises, for each fraction by which g falls


@dataclass(frozen=True)
class Exobase:
    """What the limb tells of the gas at 500 km, and of the motion that starts there."""

    density: Measured  # cm^-3, over the sphere
    temperature: Measured  # K
    escape_flux: Measured  # by all ways, in cm^-2 s^-1
    jeans_escape_flux: Measured  # the thermal atoms' part of that
    satellite_radius: Measured  # Re

    @classmethod
    def of(cls, estimate: InnerEstimate, by_scale: Tensor, motion_factor: Tensor, found: LimbFit) -> Exobase:
        """Evaluate them.

        The factor of the steps of `moved` has the estimate's modes, and `by_scale` is of its parameters.
        """
        radius, kelvin = by_scale.new_tensor([EXOBASE_RE]), found.medium.exobase_kelvin
        (density,), modes, _ = estimate.sphere_sums(radius, None)
        # Each is the error of a logarithm by mode, and last its response to the scale.
        of_density = torch.cat([modes[0, :-1] / density, estimate.mean_response(radius, by_scale)])
        of_motion = torch.column_stack([motion_factor, found.by_scale[found.basis.size :]])
        steepness = math.log(jeans_flux(1, kelvin * math.exp(1e-6)) / jeans_flux(1, kelvin)) / 1e-6
        jeans, of_jeans = jeans_flux(float(density), kelvin), of_density + steepness * of_motion[0]

        # The climatology gives the other ways of escape, for the motion that was found.
        known, departures = climatology(), found.mean[found.basis.size :][DEPARTURES].numpy()
        other = float(density) * math.exp(known.escape[0] + (departures - known.motion) @ known.escape_by_motion)
        of_other = of_density + torch.from_numpy(known.escape_by_motion) @ of_motion[DEPARTURES]
        share = other / (other + jeans)

        def measured(value: float, logarithm: Tensor, further: float = 0.0) -> Measured:
            return Measured(value, value * math.expm1(math.hypot(logarithm[:-1].norm(), further)), float(logarithm[-1]))

        return cls(
            measured(float(density), of_density),
            measured(kelvin, of_motion[0]),
            measured(jeans + other, of_jeans.lerp(of_other, share), share * known.escape[1]),
            measured(jeans, of_jeans),
            measured(found.medium.satellite_radius_re, of_motion[1]),
        )


@dataclass(frozen=True)
class LimbSummary:
    """How the limb's rays were fitted."""

    rays: int
    residual_rms: float  # as a fraction of the radiance
    rounds: int
    by_scale: Tensor  # -d(the inner estimate's parameters) / d ln g
