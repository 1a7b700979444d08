"""The TomoSphero paper's Section 9.3: single scattering, dimmed as at the line's centre, and an optional albedo."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..medium import Medium
from ..nodes import Nodes
from ..sunward import SunwardLines, fine_lines
from .core import core_profile
from .protocol import Departure, Gas, Light, Shine, Slopes, behind


class LineCentre:
    """The paper's transfer: each beam is dimmed as at the centre of the line."""

    shadows, scatters_again = True, False

    def __init__(self, medium: Medium, device: torch.device, backend: str) -> None:
        self._backend = backend
        self._medium, self._lines = medium, fine_lines(device)
        self._opacity = medium.opacity(self._lines.nodes) * core_profile(self._lines.nodes.log_radius.exp())

    def illuminate(self, gas: Gas, near: Light | None = None) -> _Light:
        depth = self._lines.table(self._opacity * gas(self._lines.nodes))
        return _Light(self._medium, SunwardLines.lookup(depth, self._backend))


@dataclass(frozen=True)
class _Light:
    """The sunlight in one gas, dimmed by its depth at the line's centre."""

    medium: Medium
    depth: Callable[[Tensor], Tensor]

    def shine(self, nodes: Nodes, density: Tensor, departure: Departure | None = None, slopes: bool = False) -> Shine:
        places = SunwardLines.locate(nodes)
        depth = self.depth(places)
        if departure and departure.sunward_depth:
            depth = depth * departure.sunward_depth(places)
        brightness = self.medium.brightness(nodes, density, depth)
        if not slopes:
            return Shine(brightness)
        emitted = brightness * density
        return Shine(brightness, Slopes(brightness - self.medium.opacity(nodes) * behind(emitted), -emitted * depth))
