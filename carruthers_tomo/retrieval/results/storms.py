"""Finds the disturbed times in the hourly change."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import find_objects, label

from ..hourly import BASIS, HourlyFit

LEAST_STORM = 0.045  # half of the weakest published storm (Zoennchen et al. 2017)
_SIGMAS = 4.0  # by which its peak must stand out
_EDGE = 0.5  # of the least storm: where one starts and ends
_SPHERES_RE = torch.from_numpy(np.geomspace(3.5, 10, 8))


@dataclass(frozen=True)
class Storm:
    """A time when the gas was disturbed. One that was under way at an end of the window starts or ends there."""

    start: np.datetime64
    peak: np.datetime64
    end: np.datetime64
    size: float  # the relative change at the peak, as a mean over the sphere where that is largest
    size_uncertainty: float
    radius_re: float  # of that sphere


def _commonest(values: np.ndarray) -> float:
    """Return the middle of the narrowest range that holds a third of them. A short window has no whole calm day."""
    values, count = np.sort(values), len(values) // 3
    return float(values[np.argmin(values[count:] - values[: len(values) - count]) + count // 2])


def find_storms(hourly: HourlyFit) -> list[Storm]:
    """Return them in time order. The change is counted from its commonest level."""
    spheres = BASIS.on_shells(_SPHERES_RE, torch.eye(BASIS.size, dtype=torch.float64))[:, 0]
    change, sigma = (hourly.mean @ spheres.T).numpy(), (spheres @ hourly.factor).norm(dim=2).numpy()
    change = change - np.apply_along_axis(_commonest, 0, change)
    clear, found = (abs(change) > LEAST_STORM) & (abs(change) > _SIGMAS * sigma), []
    for (hours,) in find_objects(label(abs(change).max(1) > _EDGE * LEAST_STORM)[0]):
        if clear[hours].any():
            peak, sphere = np.unravel_index(abs(change * clear)[hours].argmax(), clear[hours].shape)
            times, place = hourly.times[hours], (hours.start + peak, sphere)
            numbers = change[place], sigma[place], _SPHERES_RE[sphere]
            found.append(Storm(times[0], times[peak], times[-1], *map(float, numbers)))
    return found
