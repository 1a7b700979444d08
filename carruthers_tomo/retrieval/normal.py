"""The normal equations, and their direct solution.

The static unknowns form a dense block. The change has a small block at each knot, tied only to its neighbours, so it
is eliminated by a block-tridiagonal sweep whose cost is linear in the number of knots.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .forward import Linearised, State
from .views import View

_PANEL = 192  # columns multiplied at a time, so that only the lower triangle is computed
_ANCHOR = 1e6  # a precision, beside the unit one of the process


class NormalEquations:
    """J'J and J'r, summed on the device from whitened rows.

    With `ties`, the rows have more static columns than there are unknowns, and J is the rows times that matrix.
    """

    def __init__(self, state: State, device: torch.device, ties: Tensor | None = None) -> None:
        def zeros(*shape: int) -> Tensor:
            return torch.zeros(shape, dtype=torch.float64, device=device)

        self._ties = ties
        size, (knots, local) = len(state.static if ties is None else ties), state.change.shape
        self.static, self.static_rhs = zeros(size, size), zeros(size)
        self.cross, self.change_rhs = zeros(knots, local, size), zeros(knots, local)
        self.diagonal, self.beside = zeros(knots, local, local), zeros(knots, local, local)  # (k, k) and (k, k + 1)

    def add(self, view: View, rows: Linearised, residual: Tensor) -> None:
        first, jacobian, local = rows.first, rows.by_static, rows.by_change
        residual = residual.to(jacobian.device)
        add_gram(self.static[first:, first:], jacobian)
        self.static_rhs[first:] += residual @ jacobian
        if local is None:
            return
        cross, own, rhs = local.T @ jacobian, local.T @ local, residual @ local
        weights = view.knot_weights()
        for knot, weight in weights:
            self.cross[knot, :, first:] += weight * cross
            self.diagonal[knot] += weight**2 * own
            self.change_rhs[knot] += weight * rhs
        if len(weights) == 2:
            self.beside[weights[0][0]] += weights[0][1] * weights[1][1] * own

    def finish(self) -> None:
        for name, value in vars(self).items():
            setattr(self, name, value if value is None else value.cpu())
        self.static = mirrored(self.static)
        if self._ties is not None and len(self._ties) > self._ties.shape[1]:
            self.static = self._ties.T @ self.static @ self._ties
            self.static_rhs, self.cross = self.static_rhs @ self._ties, self.cross @ self._ties


def add_gram(total: Tensor, rows: Tensor) -> None:
    """Add rows' rows to the lower triangle of `total`."""
    for start in range(0, rows.shape[1], _PANEL):
        stop = start + _PANEL
        total[start:stop, :stop].addmm_(rows[:, start:stop].T, rows[:, :stop])


def mirrored(lower: Tensor) -> Tensor:
    return lower.tril() + lower.tril(-1).T


@dataclass(frozen=True)
class TimePrior:
    """A unit-variance Markov process at the knots, as the two diagonals of its precision."""

    diagonal: Tensor
    beside: Tensor  # the last is 0

    @classmethod
    def markov(cls, knots: int, correlation: float) -> TimePrior:
        beside = torch.full((knots,), -correlation / (1 - correlation**2), dtype=torch.float64)
        beside[-1:] = 0
        return cls(1 - correlation * (beside + beside.roll(1)), beside)

    def anchored(self, knot: int) -> TimePrior:
        """The same process, given that it is all but zero at one knot."""
        return replace(self, diagonal=self.diagonal + _ANCHOR * (torch.arange(len(self.diagonal)) == knot))

    def times(self, series: Tensor) -> Tensor:
        diagonal, beside = self.diagonal[:, None], self.beside[:, None]
        return diagonal * series + beside * series.roll(-1, 0) + (beside * series).roll(1, 0)


@dataclass(frozen=True)
class Posterior:
    """With x and e[k] standard normal: static = mean + factor x, and change[k] = mean + loading[k] x + noise[k]."""

    mean: State
    factor: Tensor
    loading: Tensor
    noise: Tensor  # (knot, local, local): the covariance of noise[k]
    noise_beside: Tensor  # its covariance with noise[k + 1]

    def response(self, unknown: int) -> tuple[Tensor, Tensor]:
        """How the static unknowns and the change would move with one of the static ones, if that were set."""
        modes = self.factor[unknown] / self.factor[unknown].square().sum()
        return self.factor @ modes, self.loading @ modes

    def widened(self, static: Tensor, change: Tensor) -> Posterior:
        """With one more independent error, whose 1 sigma moves the unknowns by so much."""
        factor, loading = torch.cat([self.factor, static[:, None]], 1), torch.cat([self.loading, change[..., None]], 2)
        return replace(self, factor=factor, loading=loading)

    def change_covariance(self, time: TimePrior) -> Tensor:
        """The sum over pairs of knots of the time prior's precision times their covariance."""
        own = self.noise + self.loading @ self.loading.mT
        total = torch.tensordot(time.diagonal, own, 1)
        if time.beside.any():
            beside = torch.tensordot(
                time.beside[:-1], self.noise_beside[:-1] + self.loading[:-1] @ self.loading[1:].mT, 1
            )
            total += beside + beside.T
        return total


def solve(equations: NormalEquations, state: State, static: Tensor, local: Tensor, time: TimePrior) -> Posterior:
    """One Gauss-Newton step from `state`, under priors with precisions `static`, and `time` x `local`."""
    matrix = equations.static + static
    rhs = equations.static_rhs - static @ state.static
    knots, size = len(state.change), len(rhs)
    diagonal = equations.diagonal + time.diagonal[:, None, None] * local
    beside = equations.beside + time.beside[:, None, None] * local
    right = torch.cat([equations.cross, (equations.change_rhs - time.times(state.change) @ local)[..., None]], 2)

    # Block Cholesky of the change's matrix, with the forward substitution done alongside.
    eye = torch.eye(len(local), dtype=torch.float64)
    inverse, below = torch.empty_like(diagonal), torch.zeros_like(diagonal)
    for k in range(knots):
        if k:
            diagonal[k] -= below[k - 1] @ below[k - 1].T
            right[k] -= below[k - 1] @ right[k - 1]
        inverse[k] = torch.linalg.solve_triangular(torch.linalg.cholesky(diagonal[k]), eye, upper=False)
        right[k], below[k] = inverse[k] @ right[k], (inverse[k] @ beside[k]).T
    if knots:
        schur = matrix.new_zeros(size + 1, size + 1)
        add_gram(schur, right.flatten(0, 1))
        matrix, rhs = matrix - mirrored(schur[:size, :size]), rhs - schur[size, :size]

    lower = torch.linalg.cholesky(matrix)
    factor = torch.linalg.solve_triangular(lower.T, torch.eye(size, dtype=torch.float64), upper=True)
    step = factor @ (rhs @ factor)

    noise, noise_beside = inverse.mT @ inverse, torch.zeros_like(diagonal)
    for k in reversed(range(knots)):
        right[k] = inverse[k].T @ right[k]
        if k + 1 < knots:
            pull = inverse[k].T @ below[k].T
            right[k] -= pull @ right[k + 1]
            noise_beside[k] = -pull @ noise[k + 1]
            noise[k] -= noise_beside[k] @ pull.T
    coupling, own = right[..., :size], right[..., size]
    mean = State(state.static + step, state.change + own - coupling @ step)
    return Posterior(mean, factor, -(coupling.flatten(0, 1) @ factor).view(coupling.shape), noise, noise_beside)
