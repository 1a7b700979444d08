"""Emission, optical depth and reference densities, in GSE and Earth radii."""

from .medium import Medium
from .radiance import limb_radiance, radiance
from .zoennchen import zoennchen2015

__all__ = ["Medium", "limb_radiance", "radiance", "zoennchen2015"]
