"""The radiance that the unknowns predict, and its derivatives: density, then transfer, then instrument."""

from .model import ForwardModel, Linearised, Scene
from .state import Layout, State

__all__ = ["ForwardModel", "Layout", "Linearised", "Scene", "State"]
