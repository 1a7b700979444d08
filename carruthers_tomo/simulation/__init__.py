"""Synthetic observations of known densities, and the validation that rests on them."""

from .archive import Simulation, simulate
from .truths import TRUTHS, make_truth

__all__ = ["TRUTHS", "Simulation", "make_truth", "simulate"]
