"""Radiative transfer: thin, line-centre or kinetic, behind one protocol and chosen in one place."""

from __future__ import annotations

import torch

from ..medium import Medium
from .kinetic import Kinetic
from .level import DiffuseLevel
from .line_centre import LineCentre
from .mesh import FINE, ROUGH
from .protocol import Departure, Gas, Light, Shine, Slopes, Transfer
from .sunlight import fine_depths, rough_depths
from .thin import Thin

__all__ = ["Departure", "DiffuseLevel", "Gas", "Light", "Shine", "Slopes", "Transfer", "choose_transfer"]


def choose_transfer(medium: Medium, device: torch.device, backend: str = "auto", rough: bool = False) -> Transfer:
    """Return the transfer that a medium asks for. A `rough` one is quicker, and good enough for a first guess."""
    if medium.model == "full":
        resolution, depths = (ROUGH, rough_depths) if rough else (FINE, fine_depths)
        return Kinetic(medium, resolution, depths(medium.motion, device), backend)
    return LineCentre(medium, device, backend) if medium.model == "line_centre" else Thin(medium)
