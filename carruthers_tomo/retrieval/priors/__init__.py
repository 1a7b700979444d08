"""Gaussian priors of zero mean, whose widths the evidence chooses within bounds."""

from .bands import Band, Bands
from .kinetic import KineticPrior, Precision
from .profiles import Bounds, Profiles
from .protocol import PosteriorSums, Prior, Widths

__all__ = ["Band", "Bands", "Bounds", "KineticPrior", "PosteriorSums", "Precision", "Prior", "Profiles", "Widths"]
