"""View geometries: sets of rays with an image's shape."""

from .base import ViewGeom, ViewGeomCollection, ZippedGeom
from .detectors import ConeCircGeom, ConeRectGeom, ParallelGeom

__all__ = ["ConeCircGeom", "ConeRectGeom", "ParallelGeom", "ViewGeom", "ViewGeomCollection", "ZippedGeom"]
