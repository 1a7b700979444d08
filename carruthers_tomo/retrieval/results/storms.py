"""Finds the disturbed times in the hourly change."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.ndimage import find_objects, label

from ...converters.utc import DAY
from ..hourly import BASIS, HourlyFit

LEAST_STORM = 0.045  # half of the weakest published storm (Zoennchen et al. 2017)
_SIGMAS = 4.0  # by which its peak must stand out
_EDGE = 0.5  # of the least storm: where one starts and ends
# The Sun's Lyman-alpha swings with its turning by up to about 10%, and less at half that period (Woods et al. 2000).
_TURN_DAYS, _TURNING, _SUN_NOISE = 27.0, np.array([0.06, 0.02]), 0.01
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
    """Return the middle of the narrowest range that holds a third of them."""
    values, count = np.sort(values), len(values) // 3
    return float(values[np.argmin(values[count:] - values[: len(values) - count]) + count // 2])


def _calm_level(change: np.ndarray) -> float:
    """Return zero, or the commonest level if that is lower: a short window may have no whole calm day."""
    return min(_commonest(change), 0.0)


def _on_spheres(hourly: HourlyFit) -> tuple[np.ndarray, np.ndarray]:
    """Return (hour, sphere): the mean change, and its 1 sigma."""
    spheres = BASIS.on_shells(_SPHERES_RE, torch.eye(BASIS.size, dtype=torch.float64))[:, 0]
    return (hourly.mean @ spheres.T).numpy(), (spheres @ hourly.factor).norm(dim=2).numpy()


def _turning(change: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Return the part of one sphere's change that the Sun's turning could make. A storm is an outlier to that curve."""
    days = (times - times[0]) / DAY
    phases = 2 * np.pi * np.outer(days, 1 + np.arange(len(_TURNING))) / _TURN_DAYS
    waves = np.column_stack([np.ones(len(days)), _TURNING * np.cos(phases), _TURNING * np.sin(phases)])
    share = max(days[-1], 1) / len(days)  # a day's hours count as one measurement
    curve = np.full(len(days), _commonest(change))
    for scale in np.geomspace(LEAST_STORM, _SUN_NOISE, 12):
        weight = share / _SUN_NOISE**2 / (1 + ((change - curve) / scale) ** 2) ** 2
        curve = waves @ np.linalg.solve(waves.T * weight @ waves + np.eye(waves.shape[1]), change * weight @ waves)
    return curve


def turning_sun(hourly: HourlyFit) -> np.ndarray:
    """Return the change at each hour that an unknown Sun may have made. Far out, a storm adds least to it."""
    return _turning(_on_spheres(hourly)[0][:, -1], hourly.times)


def _troughs(height: np.ndarray) -> list[int]:
    """Return the hours that lie lowest between two peaks, and more than the least storm below both."""
    found, peak, low = [], 0, 0
    for hour, value in enumerate(height):
        if parted := min(value, height[peak]) - height[low] > LEAST_STORM:
            found.append(low)
        if parted or value > height[peak]:
            peak = low = hour
        elif value < height[low]:
            low = hour
    return found


def find_storms(hourly: HourlyFit, sun_was_known: bool) -> list[Storm]:
    """Return them in time order. The change is counted from its calm level, or from what the Sun may have made."""
    change, sigma = _on_spheres(hourly)
    usual = _calm_level if sun_was_known else partial(_turning, times=hourly.times)
    change = change - (level := np.apply_along_axis(usual, 0, change))
    whole_sigma = np.hypot(sigma, level)  # what was taken away may have been the gas
    clear, found = (abs(change) > LEAST_STORM) & (abs(change) > _SIGMAS * sigma), []
    disturbed = (height := abs(change).max(1)) > _EDGE * LEAST_STORM
    disturbed[_troughs(height)] = False  # one may begin before the last has faded
    for (hours,) in find_objects(label(disturbed)[0]):
        if clear[hours].any():
            peak, sphere = np.unravel_index(abs(change * clear)[hours].argmax(), clear[hours].shape)
            times, place = hourly.times[hours], (hours.start + peak, sphere)
            numbers = change[place], whole_sigma[place], _SPHERES_RE[sphere]
            found.append(Storm(times[0], times[peak], times[-1], *map(float, numbers)))
    return found
