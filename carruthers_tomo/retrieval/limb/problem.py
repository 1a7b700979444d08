"""The limb's linear problem, in the form that solves for its few rays (Rodgers 2000, Eq. 5.10).

The state vector is the calm fit's static unknowns, the inner coefficients and the thermosphere. The collisionless law
enters as further measurements, of the mean profile's departure from it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...physics import Medium
from ..algebra import product, single_product
from ..calm import CalmFit
from ..density.inner import InnerBasis
from ..terms.motion import HOT, STEPS
from .errors import Errors
from .forward import GasState, LimbScene
from .jacobian import LimbJacobian
from .prior import LAW_RE, THERMOSPHERE_SIGMA, first_guess, inner_factor, law_covariance
from .rays import LimbRays

_EVIDENCE_STEPS = 6  # in a round, at most
_MOST_EXCESS = 3.0  # of any sum of squares over its degrees of freedom, with the errors as wide as they may be
_MOST_OUTLIERS = 0.2


@dataclass(frozen=True)
class Innovation:
    """A linear problem about one gas, with one choice of the errors. Its rows are the rays, and the law's spheres."""

    light: Tensor  # along the rays, as it is measured
    jacobian: Tensor  # K: (row, unknown)
    by_modes: Tensor  # K times the factor of the a priori covariance
    explained: Tensor  # K S_a K'
    prior_modes: Tensor  # the a priori state, which the inner gas moves by its light on the outer
    values: Tensor  # what that state leaves of the measurements, to first order
    errors: Errors

    @cached_property
    def noise(self) -> Tensor:
        """S_y: the covariance of the rays' errors and of the law's."""
        return torch.block_diag(self.errors.covariances.sum(0), law_covariance())

    @cached_property
    def root(self) -> Tensor:
        """The Cholesky factor of the innovation's covariance."""
        return torch.linalg.cholesky(self.explained + self.noise)

    @cached_property
    def inverse(self) -> Tensor:
        return torch.cholesky_inverse(self.root)

    @property
    def weighted(self) -> Tensor:
        """The innovation, times the inverse of its covariance."""
        return self.inverse @ self.values

    def _of_rays(self) -> tuple[Tensor, Tensor]:
        return self.inverse[: -len(LAW_RE), : -len(LAW_RE)], self.weighted[: -len(LAW_RE)]

    def reweighted(self) -> Innovation:
        """Return it after the evidence has set the errors' sizes, and the outliers have lost their weight."""
        for _ in range(_EVIDENCE_STEPS):
            if (errors := self.errors.updated(*self._of_rays())).is_like(self.errors):
                break
            self = replace(self, errors=errors)
        return self

    def sigma(self, by_modes: Tensor) -> Tensor:
        """Return the a posteriori 1 sigma of some sums, from their derivatives (sum, mode)."""
        seen = torch.linalg.solve_triangular(self.root, product(self.by_modes, by_modes.T), upper=False)
        return (by_modes.square().sum(1) - seen.square().sum(0)).sqrt()

    def misfit(self) -> str:
        """Return why the answer is no fit, or nothing if it is one."""
        prior = self.explained.clone()
        prior[-len(LAW_RE) :, -len(LAW_RE) :] += law_covariance()
        squares, freedom = self.errors.explained(*self._of_rays())
        if not self.errors.outliers.double().mean() <= _MOST_OUTLIERS:
            return "too many of them are outliers"
        if not (squares <= _MOST_EXCESS * freedom).all():
            return "their residuals are more than the model may err by"
        if not self.weighted @ prior @ self.weighted <= _MOST_EXCESS * (prior * self.inverse).sum():
            return "they need a gas or an instrument that is far from the prior and from the outer rays' fit"
        return ""


class LimbProblem:
    """The state is `a_priori` + `factor` e, and the modes e are standard normal before the limb is seen."""

    def __init__(self, rays: LimbRays, calm: CalmFit, medium: Medium, fits_hot: bool) -> None:
        model, outer = calm.model, calm.posterior
        self.rays = rays
        self.static = model.layout.size
        self.basis = InnerBasis(model.gas.basis)
        self._medium, self._device = medium, model.gas.device
        self.a_priori = torch.cat([outer.mean, first_guess(self.basis, medium), rays.gain.new_zeros(1)])
        thermosphere = rays.gain.new_full((1, 1), THERMOSPHERE_SIGMA)
        self.factor = torch.block_diag(outer.factor, inner_factor(self.basis), thermosphere)
        self.single_factor = self.factor.float()
        places = torch.arange(len(self.a_priori))
        motion = places[model.layout[model.gas.motion]]
        self.places = GasState(places[model.density], places[self.static : -1], motion[: len(STEPS)], places[-1:])
        # A fitted hot share takes up the transfer's own error. So unless the data call for it, its modes count as
        # errors, and are not fitted (Schmidt 1966).
        self.is_fitted = ~self.factor[motion[HOT:]].any(0) | fits_hot
        last, diffuse = calm.end.problem, model.gas.diffuse
        self._by_core = last.posterior.factor[model.layout[diffuse]].T @ last.precisions.static[diffuse]

    def scene(self, state: Tensor) -> LimbScene:
        """Return the gas of a state."""
        return LimbScene(self.basis, self._medium, GasState(*(state[part] for part in self.places)), self._device)

    def state_of(self, scene: LimbScene) -> Tensor:
        """Return the a priori state with this gas in it."""
        return self.a_priori.index_copy(0, torch.cat(self.places), torch.cat(scene.gas))

    def innovation(self, scene: LimbScene, along_rays: LimbJacobian, errors: Errors) -> Innovation:
        """Return the linear problem about a gas, given its Jacobian along the rays."""
        rays = self.rays
        light = rays.gain * along_rays.light
        departure, by_gas = scene.departure
        jacobian = light.new_zeros(len(rays) + len(LAW_RE), len(self.a_priori))
        jacobian[: len(rays), : self.static] = rays.by_static
        jacobian[: len(rays), torch.cat(self.places)] = light[:, None] * along_rays.by_gas
        jacobian[len(rays) :, torch.cat(self.places[:3])] = by_gas
        by_modes = single_product(jacobian, self.single_factor).double()
        prior_modes = light.new_zeros(self.factor.shape[1])
        prior_modes[: len(self._by_core)] = self._by_core @ scene.core_effect
        residual = torch.cat([rays.radiance - rays.offset - light, departure.mean() - departure])
        values = residual + jacobian @ (self.state_of(scene) - self.a_priori) - by_modes @ prior_modes
        return Innovation(light, jacobian, by_modes, product(by_modes, by_modes.T), prior_modes, values, errors)

    def call_for_hot(self, innovation: Innovation) -> float:
        """Return by how many sigma the measurements ask for more hot atoms."""
        column = innovation.by_modes @ self.factor[self.places.motion[HOT]]
        return float(column @ innovation.weighted / (column @ innovation.inverse @ column).sqrt().clamp_min(1e-300))

    def answer(self, innovation: Innovation) -> Tensor:
        """Return the state that solves a linear problem."""
        modes = innovation.prior_modes + innovation.weighted @ innovation.by_modes * self.is_fitted
        return self.a_priori + self.factor @ modes
