"""The projector with TomoSphero 0.0.3's conventions, where they conflict with ours. Its modules have the same names."""

from . import geometry, model, raytracer
from .geometry import ConeCircGeom, ConeRectGeom, ParallelGeom, SphericalGrid, ViewGeom, ViewGeomCollection, ZippedGeom
from .model import AxisAlignmentModel, CubesModel, FullyDenseModel, Model
from .raytracer import Operator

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
    "geometry",
    "model",
    "raytracer",
]
