"""One step of Gauss-Newton (Rodgers 2000, Eq. 5.8).

x' = x + (K' W K + P)^-1 (K' W (y - F(x)) - P x), with W the weights and P the inverse of the a priori covariance.
Each view's own unknowns are eliminated, which leaves a dense block.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor

from ..algebra import add_gram, cholesky_root, times_upper
from ..forward import StateVector
from ..terms.base import Term
from .equations import NormalEquations

# A mode of a view's own unknowns with less information is left out of the Schur complement, though not out of the
# gradient. That changes no variance by more than this fraction, and the answer not at all. Most modes are such.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True)
class Precisions:
    """P, the inverse of the a priori covariance."""

    static: Mapping[Term, Tensor]  # the block of each fitted term
    places: Mapping[Term, slice]  # of those blocks
    per_view: Tensor  # (view, unknown, unknown)

    def times(self, state: StateVector) -> StateVector:
        """Return P x."""
        static = torch.zeros_like(state.static)
        for term, part in self.places.items():
            static[part] = self.static[term] @ state.static[part]
        return StateVector(static, (self.per_view @ state.per_view[..., None])[..., 0])

    def cost(self, state: StateVector) -> float:
        """Return x' P x, the priors' part of the objective."""
        weighted = self.times(state)
        return float(state.static @ weighted.static + (state.per_view * weighted.per_view).sum())


@dataclass(frozen=True)
class LinearPosterior:
    """With e standard normal: static = mean + factor e, and per_view[k] = mean + loading[k] factor e + an error."""

    mean: StateVector
    root: Tensor  # the upper triangle R, with R' R the fitted static unknowns' precision
    view_noise: Tensor  # (view, unknown, unknown): the covariance of that error
    coupling: Tensor  # that block of the normal equations
    parameters: slice  # the model parameters' place among the static unknowns, which have no variance here
    by_parameters: Tensor  # (static unknown, parameter): how the mean moves with each, -G K_b

    @cached_property
    def factor(self) -> Tensor:
        """The inverse of `root`."""
        inverse = torch.from_numpy(lapack.dtrtri(self.root.numpy().T, lower=True)[0].T)
        inverse[self.parameters] = 0
        return inverse

    @cached_property
    def single_factor(self) -> Tensor:
        """The same rounded to single precision, whose products take half the time and serve to steer the fit."""
        return self.factor.float()

    def loading(self, part: slice = slice(None)) -> Tensor:
        """Return (view, unknown, static unknown), for a part of each view's own unknowns."""
        return -self.view_noise[:, part] @ self.coupling

    def view_covariance(self, part: slice = slice(None)) -> Tensor:
        """Return (view, unknown, unknown), for a part of each view's own unknowns."""
        loading = self.loading(part)
        modes = times_upper(loading.flatten(0, 1), self.single_factor).double().view(loading.shape)
        return self.view_noise[:, part, part] + modes @ modes.mT


def _view_modes(data: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return the modes of each view's own unknowns, in rows that whiten their posterior, and each one's information.

    That is the data's precision over the prior's.
    """
    under_prior = torch.linalg.inv(torch.linalg.cholesky(prior))
    information, turn = torch.linalg.eigh(under_prior @ data @ under_prior.mT)
    return turn.mT @ under_prior * (1 + information.clamp_min(0)).rsqrt()[..., None], information


def _take_out(matrix: Tensor, part: slice) -> Tensor:
    """Return the columns of a part of a symmetric matrix's upper triangle, and untie that part from the rest."""
    size = part.stop - part.start
    columns = torch.cat([matrix[: part.start, part], matrix.new_zeros(size, size), matrix[part, part.stop :].T])
    matrix[part] = matrix[:, part] = 0
    matrix.diagonal()[part] = 1
    return columns


def solve(equations: NormalEquations, state: StateVector, priors: Precisions, parameters: slice) -> LinearPosterior:
    """Take one step from `state`, with the model `parameters` held. The answer is on the CPU."""
    device = equations.static.device
    by_prior = priors.times(state)
    whiten, information = _view_modes(equations.per_view, priors.per_view.to(device))
    view_noise = whiten.mT @ whiten
    alone = view_noise @ (equations.gradient.per_view - by_prior.per_view.to(device))[..., None]
    gradient = equations.gradient.static - by_prior.static.to(device)
    gradient -= alone.flatten() @ equations.coupling.flatten(0, 1)
    gradient[parameters] = 0

    matrix = equations.static.clone()
    for term, part in priors.places.items():
        matrix[part, part] += priors.static[term].to(device)
    counted = information > _LEAST_INFORMATION
    least = int((~counted).sum(1).min())  # the modes are in rising order
    add_gram(matrix, (whiten[:, least:] @ equations.coupling)[counted[:, least:]], -1)
    by_parameters = _take_out(matrix, parameters)
    root = cholesky_root(matrix)
    halfway = torch.linalg.solve_triangular(root.mT, torch.column_stack([gradient, -by_parameters]), upper=False)
    steps = torch.linalg.solve_triangular(root, halfway, upper=True)
    view_steps = (alone - view_noise @ (equations.coupling @ steps[:, 0])[..., None])[..., 0]

    mean = StateVector(state.static + steps[:, 0].cpu(), state.per_view + view_steps.cpu())
    by_parameters = steps[:, 1:].cpu()
    by_parameters[parameters] = torch.eye(by_parameters.shape[1])
    root = root.cpu().contiguous()
    return LinearPosterior(mean, root, view_noise.cpu(), equations.coupling.cpu(), parameters, by_parameters)
