"""A kinetic exosphere of test atoms, under gravity, the pressure of sunlight, ionisation and charge exchange."""

from .conditions import VARIED, Conditions
from .flight import FlownGas, fly

__all__ = ["VARIED", "Conditions", "FlownGas", "fly"]
