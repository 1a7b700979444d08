"""Emission, optical depth and reference densities, in GSE and Earth radii."""

from .radiance import Medium, radiance
from .zoennchen import zoennchen2015

__all__ = ["Medium", "radiance", "zoennchen2015"]
