"""The direct solution of the normal equations. Each view's own unknowns are eliminated, which leaves a dense block."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from scipy.linalg import lapack
from torch import Tensor

from ..algebra import add_gram, mirrored, times_upper
from ..forward import State
from ..terms.base import Term
from ..triangles import factorise, invert
from .equations import NormalEquations

# A mode of a view's own unknowns with less information is left out of the Schur complement, though not out of the
# gradient. That changes no variance by more than this fraction, and the answer not at all. Most modes are such.
_LEAST_INFORMATION = 0.01


@dataclass(frozen=True)
class Precisions:
    """Of the priors."""

    static: Mapping[Term, Tensor]  # the blocks on the diagonal, in the state's order
    own: Tensor  # (view, unknown, unknown)

    def times(self, static: Tensor) -> Tensor:
        """Return the static unknowns' precision times their values."""
        parts = static.split([len(block) for block in self.static.values()])
        return torch.cat([block @ part for block, part in zip(self.static.values(), parts, strict=True)])

    def added_to(self, matrix: Tensor) -> Tensor:
        """Return the sum of a matrix and the static unknowns' precision."""
        total, start = matrix.clone(memory_format=torch.contiguous_format), 0
        for block in self.static.values():
            part = slice(start, start := start + len(block))
            total[part, part] += block.to(total.device)
        return total

    def cost(self, state: State) -> float:
        """Return the priors' part of the objective."""
        own = state.own[:, None] @ self.own @ state.own[..., None]
        return float(state.static @ self.times(state.static) + own.sum())


@dataclass(frozen=True)
class Posterior:
    """With x standard normal, the static unknowns are `mean` + `factor` x."""

    mean: State
    factor: Tensor

    def response(self, unknown: int) -> Tensor:
        """Return the x by which the others would move with one of the static unknowns, if that were set."""
        return self.factor[unknown] / self.factor[unknown].square().sum()

    def widened(self, x: Tensor) -> Posterior:
        """Return it with more independent errors, whose 1 sigma each move the unknowns as a column of `x` does."""
        return replace(self, factor=torch.cat([self.factor, self.factor @ x], 1))


@dataclass(frozen=True)
class LinearPosterior:
    """With x standard normal: static = mean + factor x, and own[k] = mean + coupling[k] factor x + an error."""

    mean: State
    root: Tensor  # the upper triangle R, with R' R the static unknowns' precision
    noise: Tensor  # (view, own unknown, own unknown): the covariance of that error
    own_static: Tensor  # (view, own unknown, static unknown): that block of the normal equations

    @cached_property
    def factor(self) -> Tensor:
        """The inverse of `root`."""
        invert((inverse := self.root.clone()).numpy().T)
        return inverse

    @cached_property
    def single_factor(self) -> Tensor:
        """The same rounded to single precision, whose products take half the time and serve to steer the fit."""
        return self.factor.float()

    def coupling(self, part: slice = slice(None)) -> Tensor:
        """Return (view, own unknown, static unknown), for a part of each view's own unknowns."""
        return -self.noise[:, part] @ self.own_static

    def own_covariance(self, part: slice = slice(None)) -> Tensor:
        """Return (view, unknown, unknown), for a part of each view's own unknowns."""
        coupling = self.coupling(part)
        loading = times_upper(coupling.flatten(0, 1), self.single_factor).double().view(coupling.shape)
        return self.noise[:, part, part] + loading @ loading.mT


def _cholesky(matrix: Tensor) -> Tensor:
    """Return the upper triangle R with R' R the matrix, on the CPU. Only its upper triangle is read, and it is lost."""
    if not matrix.is_cpu:
        return torch.linalg.cholesky(mirrored(matrix)).cpu().T.contiguous()
    if not factorise(matrix.numpy().T):
        raise torch.linalg.LinAlgError("the normal equations are not positive definite")
    return matrix


def _own_modes(data: Tensor, prior: Tensor) -> tuple[Tensor, Tensor]:
    """Return the modes of each view's own unknowns, in rows that whiten their posterior, and each one's information.

    That is the data's precision over the prior's.
    """
    under_prior = torch.linalg.inv(torch.linalg.cholesky(prior))
    information, turn = torch.linalg.eigh(under_prior @ data @ under_prior.mT)
    return turn.mT @ under_prior * (1 + information.clamp_min(0)).rsqrt()[..., None], information


def solve(equations: NormalEquations, state: State, priors: Precisions) -> LinearPosterior:
    """Take one Gauss-Newton step from `state`. It is solved on the equations' device, and returned on the CPU."""
    parts = state.static, state.own[..., None], priors.times(state.static), priors.own
    static, own, prior_pull, own_prior = (part.to(equations.static.device) for part in parts)
    whiten, information = _own_modes(equations.own, own_prior)
    counted, noise, own_static = information > _LEAST_INFORMATION, whiten.mT @ whiten, equations.own_static
    least = int((~counted).sum(1).min())  # the modes are in rising order
    matrix = priors.added_to(equations.static)
    add_gram(matrix, (whiten[:, least:] @ own_static)[counted[:, least:]], -1)
    root, alone = _cholesky(matrix), noise @ (equations.own_rhs[..., None] - own_prior @ own)
    gradient = equations.static_rhs - prior_pull - alone.flatten() @ own_static.flatten(0, 1)
    step = torch.from_numpy(lapack.dpotrs(root.numpy().T, gradient.cpu().numpy(), lower=True)[0]).to(static.device)
    own = own + alone - noise @ (own_static @ step)[..., None]
    return LinearPosterior(State((static + step).cpu(), own[..., 0].cpu()), root, noise.cpu(), own_static.cpu())
