"""Emission, optical depth and reference densities, in GSE and Earth radii."""

from .medium import Medium
from .radiance import radiance
from .zoennchen import zoennchen2015

__all__ = ["Medium", "radiance", "zoennchen2015"]
