"""The models, which need no change."""

from ..projector.model import AxisAlignmentModel, CubesModel, FullyDenseModel, Model
from .geometry import SphericalGrid

__all__ = ["AxisAlignmentModel", "CubesModel", "FullyDenseModel", "Model", "SphericalGrid"]
