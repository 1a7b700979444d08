"""An analytic halo orbit about L1, with the size, period and phase of the mission's."""

from __future__ import annotations

import numpy as np

from ..converters.utc import DAY

PERIOD_DAYS = 178.0
SWING_END = np.datetime64("2026-11-17T00:00", "ms")  # the spacecraft is furthest toward dawn


def halo_position_re(times: np.ndarray | np.datetime64) -> np.ndarray:
    """Return the spacecraft's position (..., 3) in GSE."""
    phase = 2 * np.pi * ((times - SWING_END) / DAY) / PERIOD_DAYS
    x = 223.7 - 35.6 * np.sin(phase) - 4.3 * np.cos(2 * phase)
    return np.stack([x, -112 * np.cos(phase), 4 - 27 * np.sin(phase)], -1)
