"""What a fit holds fixed, and what each of its rounds hands to the next."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ...physics.constants import INNER_RE, PRODUCT_OUTER_RE
from ..forward import ForwardModel, State
from ..inputs.views import View
from ..priors import Widths
from ..terms.change import unexplained
from .noise import FLOOR, Weights
from .normal import LinearPosterior, Precisions

_SPHERES = 12  # on which the probe points lie in turn


def probe_points() -> Tensor:
    """Return points spread through the product's volume, at which the density's moves are measured."""
    count = 50 * _SPHERES
    k = torch.arange(count, dtype=torch.float64)
    z, azimuth = 1 - (2 * k + 1) / count, k * math.pi * (3 - 5**0.5)
    radius = INNER_RE * (PRODUCT_OUTER_RE / INNER_RE) ** (k % _SPHERES / (_SPHERES - 1))
    return radius[:, None] * torch.stack([(1 - z * z).sqrt() * azimuth.cos(), (1 - z * z).sqrt() * azimuth.sin(), z], 1)


@dataclass(frozen=True, eq=False)
class Fit:
    """A forward model, and the views that it is fitted to."""

    model: ForwardModel
    views: list[View]

    @property
    def density(self) -> slice:
        """The density's place among the static unknowns."""
        return self.model.layout[self.model.gas.density]

    @cached_property
    def _probes(self) -> Tensor:
        return self.model.gas.basis.matrix(probe_points())

    @cached_property
    def _spheres(self) -> tuple[Tensor, Tensor]:
        """The radii of the probe points, and the harmonics (sphere, point, harmonic) there, in single precision."""
        radius = (points := probe_points().view(-1, _SPHERES, 3)).norm(dim=2, keepdim=True)
        return radius[0, :, 0].float(), self.model.gas.basis.angular(points / radius).permute(2, 1, 0).float()

    def probed(self, static: Tensor) -> Tensor:
        """Return the density at the probe points."""
        return self._probes @ static[self.density]

    def probe_sigma(self, posterior: LinearPosterior) -> Tensor:
        """Return the density's 1 sigma at the probe points. It is summed by spheres, which takes far fewer products."""
        radius, angular = self._spheres
        modes = self.model.gas.basis.on_shells(radius, posterior.single_factor[self.density])
        return (angular @ modes).norm(dim=2).T.flatten().double()

    def floors(self, state: State, least: float = FLOOR) -> np.ndarray:
        """Return the share of each view's radiance that the model may err by."""
        return np.hypot(least, unexplained(self.model.gas.change.basis, state.own[:, self.model.change].numpy()))


@dataclass(frozen=True)
class Round:
    """One line of a fit's history."""

    rays: int  # that it fitted
    cost: float  # the objective at its start, under its own weights and priors
    chi2: float  # the part of that from the residuals
    step_sigmas: float  # the most that its step moved the density
    inflation: np.ndarray  # for each camera: the variance used over the variance stated


@dataclass(frozen=True)
class Solved:
    """The linear problem of one round, and its answer."""

    weights: Weights
    precisions: Precisions
    posterior: LinearPosterior
    probe_sigma: Tensor  # of the density at the probe points


@dataclass(frozen=True)
class Iterate:
    """All that a fit knows between two rounds."""

    state: State
    excluded: np.ndarray  # the views that are left out for good
    widths: Widths = field(default_factory=dict)  # those that the evidence has moved
    harmless: float = FLOOR  # of the radiance: a residual this small may last from view to view without a fault
    solved: Solved | None = None
    step_sigmas: float = math.inf  # of the last round, or infinite if that cannot tell convergence
    history: tuple[Round, ...] = ()

    @property
    def last(self) -> Solved:
        """The last round's linear problem."""
        assert self.solved is not None
        return self.solved


def sigmas_apart(fit: Fit, solved: Solved, first: State, second: State) -> float:
    """Return the most that the density of two states differs at a probe point, in a round's sigmas."""
    return float(((fit.probed(first.static) - fit.probed(second.static)) / solved.probe_sigma).abs().max())
