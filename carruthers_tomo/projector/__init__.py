"""A differentiable tomographic projector over spherical grids. It knows nothing of the mission."""

from .geometry import ConeCircGeom, ConeRectGeom, ParallelGeom, ViewGeom, ViewGeomCollection, ZippedGeom
from .grid import SphericalGrid
from .model import FullyDenseModel, Model
from .operator import Operator

__all__ = [
    "ConeCircGeom",
    "ConeRectGeom",
    "FullyDenseModel",
    "Model",
    "Operator",
    "ParallelGeom",
    "SphericalGrid",
    "ViewGeom",
    "ViewGeomCollection",
    "ZippedGeom",
]
