"""Optically thin gas: every atom sees the whole Sun, and the camera sees every atom."""

from __future__ import annotations

from torch import Tensor

from ..medium import Medium
from ..nodes import Nodes
from .protocol import Departure, Gas, Light, Shine, Slopes


class Thin:
    """It is its own `Light`, which does not depend on the gas."""

    shadows = scatters_again = False

    def __init__(self, medium: Medium) -> None:
        self._medium = medium

    def illuminate(self, gas: Gas, near: Light | None = None) -> Thin:
        return self

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        brightness = self._medium.brightness(nodes, density, None)
        return Shine(brightness, Slopes(brightness) if slopes else None)
