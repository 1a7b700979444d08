"""The fit: weights, normal equations, evidence and the iteration. It sees terms and views, and nothing of cameras."""

from .iteration import TOLERANCE_SIGMAS, probe_points
from .stages import Problem, Solution, invert

__all__ = ["TOLERANCE_SIGMAS", "Problem", "Solution", "invert", "probe_points"]
