"""What every transfer offers: the way from a density to the light along rays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from ..nodes import Nodes

Gas = Callable[[Nodes], Tensor]  # cm^-3 at each node; inside 3 Re, the value at 3 Re in the same direction


@dataclass(frozen=True)
class Departure:
    """Factors on the light that reaches the nodes, where their gas is not quite the gas that was lit."""

    sunward_depth: Callable[[Tensor], Tensor] | None = None  # at places from `SunwardLines.locate`
    diffuse: Tensor | None = None  # (R, N)


@dataclass(frozen=True)
class Slopes:
    """The derivatives of a ray's radiance, for g = 1/s, by what holds at each of its nodes: (R, N)."""

    density: Tensor  # its own light, less what it takes from the nodes behind it
    log_sunward_depth: Tensor | None = None
    log_diffuse: Tensor | None = None


@dataclass(frozen=True)
class Shine:
    """The light that some rays' nodes send to the camera."""

    brightness: Tensor  # (R, N): the Rayleighs that a node sends to the camera, per cm^-3 and for g = 1/s
    slopes: Slopes | None = None


class Light(Protocol):
    """The light in one gas."""

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        """Return the brightness along rays whose nodes hold `density`. Differentiable in that, and in the gas."""


class Transfer(Protocol):
    """A way from a density to its light."""

    shadows: bool  # whether the gas dims the sunlight
    scatters_again: bool  # whether it computes the diffuse light from the gas

    def illuminate(self, gas: Gas, near: Light | None = None) -> Light:
        """Solve all that depends on the whole gas. Its own light in a gas that is `near` may serve as a start."""


def behind(emitted: Tensor) -> Tensor:
    """Return, for each node, the sum over the nodes beyond it, with half of its own."""
    return emitted.sum(1, keepdim=True) - emitted.cumsum(1) + emitted / 2
