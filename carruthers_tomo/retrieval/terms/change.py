"""The density's relative change in time: a monopole and a dipole, with their own values at each knot."""

from __future__ import annotations

import math

from torch import Tensor

from ..basis import Basis
from ..design import Design
from ..priors import Bounds, Profiles
from .base import Cause, Sight, Term

CHANGE_BASIS = Basis((8, 2))


def _quiet_bounds(degree: int, symmetric: bool) -> Bounds:
    """A nuisance, which may vanish."""
    return ((2e-4, 0.3 if degree == 0 else 0.03),) * 3


def _storm_bounds(degree: int, symmetric: bool) -> Bounds:
    """The signal, which must stay open across a gap."""
    return ((0.03, 0.5), (0.01, 0.5), (0.01, 0.5)) if degree == 0 else ((0.002, 0.1),) * 3


class TimeChange(Term):
    name, cause = "change", Cause.STRUCTURE

    def __init__(self, storm: bool, backend: str) -> None:
        self.design = Design(CHANGE_BASIS, backend)
        self.prior = Profiles(CHANGE_BASIS, _storm_bounds if storm else _quiet_bounds)

    def columns(self, sight: Sight, afar: Tensor | None) -> Tensor:
        """`afar` is the part through the gas off each ray, as if the background were not yet changed."""
        columns = self.design.rows(sight.nodes, sight.slopes.density * sight.scale * sight.background)
        if afar is not None:
            atoms = sight.background * sight.nodes.ds
            columns += afar / ((atoms * sight.factor).sum(1) / atoms.sum(1)).nan_to_num(1).clamp(0.1, 20)[:, None]
        return columns


def log_ratio(change: Tensor) -> float:
    """ln(1 + a) / a, with a the mean change near 3 Re. The diffuse light goes as a power of the density."""
    mean = max(float(change[CHANGE_BASIS.block(0)[0, :3]].mean()), -0.9)
    return math.log1p(mean) / mean if mean else 1.0
