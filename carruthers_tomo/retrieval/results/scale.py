"""The errors of scale that this window has beyond the usual one of g and the calibration. They go into sigma."""

from __future__ import annotations

import math

import numpy as np

from ...observations.detector import CAMERAS
from ..hourly import HourlyFit
from ..measurements import Measurements
from ..settings import Settings
from ..terms.gain import GAIN_SIGMA
from .storms import turning_sun

# Over a solar cycle g runs from 1.5e-3 to 3e-3 /s. This is the rms of an even spread of its logarithm.
_CYCLE = math.log(2) / math.sqrt(12)


def scale_sigma(measurements: Measurements, settings: Settings, hourly: HourlyFit | None) -> float:
    """Return the 1 sigma of ln(scale) from a camera that no other checks, a step of the gain, and an unknown Sun."""
    first = measurements.cameras[0]
    gains = [frame.gain for frame in measurements.frames if frame.info.camera == first and frame.was_read]
    sun = turning_sun(hourly.covering(*measurements.data_span)) if hourly and not measurements.follows_sun else [0.0]
    return math.hypot(
        GAIN_SIGMA * (len(measurements.cameras) == 1 and first in CAMERAS),
        math.log(gains[0]) if gains else 0.0,
        _CYCLE * (settings.sunlight.is_nominal and not measurements.g_was_given),
        float(np.square(sun).mean() ** 0.5),
    )
