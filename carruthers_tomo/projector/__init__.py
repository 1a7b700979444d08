"""A differentiable tomographic projector over spherical grids. It knows nothing of the mission."""

from . import raytracer as raytracer
from .geometry import ConeCircGeom, ConeRectGeom, ParallelGeom, ViewGeom, ViewGeomCollection, ZippedGeom
from .grid import SphericalGrid
from .model import AxisAlignmentModel, CubesModel, FullyDenseModel, Model
from .operator import Operator

__all__ = [
    "AxisAlignmentModel",
    "ConeCircGeom",
    "ConeRectGeom",
    "CubesModel",
    "FullyDenseModel",
    "Model",
    "Operator",
    "ParallelGeom",
    "SphericalGrid",
    "ViewGeom",
    "ViewGeomCollection",
    "ZippedGeom",
]
