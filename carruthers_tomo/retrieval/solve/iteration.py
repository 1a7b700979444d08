"""The loop of every fit, and its rule for stopping."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

from torch import Tensor

from ...system.progress import track

TOLERANCE_SIGMAS = 0.2  # a fit has converged when a round moves the gas by less than this everywhere
MAX_ROUNDS = 24


class Iterate(Protocol):
    """All that a fit knows between two rounds."""

    @property
    def move_sigmas(self) -> float:
        """How far the last round moved it."""


T = TypeVar("T", bound=Iterate)


def in_sigmas(step: Tensor, sigma: Tensor) -> float:
    """Return the largest of some steps, each over its a posteriori 1 sigma."""
    return float((step / sigma).abs().max())


def iterate(take_round: Callable[[T], T], now: T, task: str, tolerance: float | None = None) -> T:
    """Take rounds until the last has moved the fit by less than the tolerance in sigmas, or until they are spent."""
    for _ in track(range(MAX_ROUNDS), task, MAX_ROUNDS):
        if now.move_sigmas < (tolerance or TOLERANCE_SIGMAS):
            break
        now = take_round(now)
    return now
