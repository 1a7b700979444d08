"""What an ensemble of kinetic exospheres has in common, and how its members differ. `make climatology` makes it."""

from __future__ import annotations

from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

PATH = Path(__file__).with_suffix(".npz")
MAX_DEGREE, ZONAL = 4, 12  # of the harmonics about the Sun line. The tail is narrow


class Climatology(NamedTuple):
    """A gas is the mean plus some modes, whose amplitudes are standard normal. Profiles are at the motion's `KNOTS`."""

    shape: np.ndarray  # (knot, harmonic): the density over its sphere's mean, less 1
    shape_by_mode: np.ndarray  # (mode, knot, harmonic)
    departures: np.ndarray  # (departure, 4, knot): of the motion and mean profile from Chamberlain's
    motion: np.ndarray  # (departure,): the amount of each
    motion_by_mode: np.ndarray  # (mode, departure)
    # Atoms also escape by other ways than Jeans'. That flux over the exobase's density is a speed, in cm/s.
    escape: np.ndarray  # the mean of its logarithm, and the 1 sigma that the motion leaves
    escape_by_motion: np.ndarray  # (departure,)


@cache
def climatology() -> Climatology:
    """Return the one that the package ships."""
    with np.load(PATH) as stored:
        return Climatology(**{name: stored[name].astype(float) for name in Climatology._fields})
