"""The first stage: the calm gas beyond 3 Re and the instrument, from a window's views."""

from .causes import causes
from .errors import FLOOR
from .first_guess import GUESS_SIGMAS, first_guess, full_basis
from .fit import CalmFit, Posterior, fit_calm
from .jacobian import LinearisationPoint
from .probes import probe_points
from .rounds import Round

__all__ = [
    "FLOOR",
    "GUESS_SIGMAS",
    "CalmFit",
    "LinearisationPoint",
    "Posterior",
    "Round",
    "causes",
    "first_guess",
    "fit_calm",
    "full_basis",
    "probe_points",
]
