"""The forward model F(x) and its Jacobian K, in the order in which light travels: density, transfer, instrument."""

from .model import ForwardModel, Scene
from .state import Layout, StateVector

__all__ = ["ForwardModel", "Layout", "Scene", "StateVector"]
