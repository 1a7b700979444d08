"""View geometries: sets of rays with an image's shape. The grid is here too, where TomoSphero's users look for it."""

from typing import Any, NamedTuple

import torch

from ..grid import DynamicAxes, SphericalGrid, StaticAxes
from .base import ViewGeom, ViewGeomCollection, ZippedGeom
from .detectors import ConeCircGeom, ConeRectGeom, ParallelGeom

FTYPE = torch.float64
StaticShape = StaticSize = StaticAxes
DynamicShape = DynamicSize = DynamicAxes


class Segment(NamedTuple):
    """A line of a drawing."""

    color: Any
    thickness: Any
    start: Any
    end: Any


__all__ = [
    "FTYPE",
    "ConeCircGeom",
    "ConeRectGeom",
    "DynamicShape",
    "DynamicSize",
    "ParallelGeom",
    "Segment",
    "SphericalGrid",
    "StaticShape",
    "StaticSize",
    "ViewGeom",
    "ViewGeomCollection",
    "ZippedGeom",
]
