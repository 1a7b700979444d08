"""What is left of the interplanetary glow: smooth, fixed among the stars, and slowly varying.

It is a sum of Gaussian processes in direction and time, each written in the few functions that the window's rays need.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from copy import copy
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import solve_triangular

from ...converters.utc import DAY
from ...observations.polar import unit
from ..measurements.views import View
from ..priors import Band, Bands
from .base import RAYLEIGH, Derivatives, Image, InstrumentTerm, Report

_J2000 = np.datetime64("2000-01-01T12", "ms")
_SAMPLE = 1500  # rays, among which the functions' centres are chosen
_MOST_CENTRES = 80
_SHOWN_DAYS = 8  # times through a window
_SHOWN_DEG = 2.0  # the step of a product's map


@dataclass(frozen=True)
class _Process:
    """One Gaussian process of the sky."""

    degrees: float  # correlation lengths
    days: float
    rms_r: tuple[float, float, float]  # the least, typical and most
    tolerance: float  # of that rms, which its functions may leave out


# The glow is 300 to 1000 R, with a dipole of a third of that. Most of it has been subtracted.
_PROCESSES = (
    _Process(60, np.inf, (10, 100, 500), 2e-3),
    _Process(20, np.inf, (1, 15, 100), 0.02),
    _Process(7, np.inf, (0.1, 1, 20), 0.2),
    _Process(60, 3, (0.2, 10, 60), 0.02),
)


def _events(rays: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Return (ray, 4): the direction in ecliptic coordinates, and the day.

    The Sun's longitude is good to 0.01 degrees.
    """
    anomaly = np.radians(357.528 + 0.9856003 * day)
    sun = np.radians(280.460 + 0.9856474 * day + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly))
    turned = (rays[:, 0] + 1j * rays[:, 1]) * np.exp(1j * sun)
    return np.column_stack([turned.real, turned.imag, rays[:, 2], day])


def _days(view: View) -> np.ndarray:
    return np.broadcast_to((view.time - _J2000) / DAY + view.lag_days, len(view))


def _sample(views: list[View]) -> tuple[np.ndarray, np.ndarray]:
    """Return some of the GSE rays that see the stars, and their days."""
    views = [view for view in views if sees_stars(view)]
    views = [view.thinned(max(_SAMPLE // len(views), 8)) for view in views]
    return np.concatenate([view.rays for view in views]), np.concatenate([_days(view) for view in views])


def _extrapolated(rays: np.ndarray, days: np.ndarray, span: np.ndarray) -> np.ndarray:
    """Return the events of such rays throughout a span, if the view goes on turning as it does."""
    first, last = (span - _J2000) / DAY
    then = np.random.default_rng(0).uniform(first, last, len(days))
    lag = days - days.mean()
    return _events(unit(rays + np.outer(then - days, lag @ rays / max(lag @ lag, 1e-9))), then)


class _Functions:
    """Of one process, by a pivoted Cholesky factor of its covariance: their coefficients are independent."""

    def __init__(self, process: _Process, sample: np.ndarray) -> None:
        self._origin, self._lengths = sample.mean(0), np.array([*[np.radians(process.degrees)] * 3, process.days])
        left, factor, chosen = np.ones(len(sample)), np.zeros((len(sample), _MOST_CENTRES)), list[int]()
        while len(chosen) < _MOST_CENTRES and left.max() > process.tolerance**2:
            k = int(np.argmax(left > 0.999 * left.max()))  # so that rounding does not choose among equals
            column = self._covariance(sample, sample[k : k + 1])[:, 0] - factor @ factor[k]
            factor[:, len(chosen)] = column = column / left[k] ** 0.5
            left -= column**2
            chosen.append(k)
        self.size, self._centres = len(chosen), sample[chosen]
        self._mixing = solve_triangular(factor[chosen, : self.size], np.eye(self.size), lower=True).T

    def _covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        first, second = (first - self._origin) / self._lengths, (second - self._origin) / self._lengths
        return np.exp(first @ second.T - np.vecdot(first, first)[:, None] / 2 - np.vecdot(second, second) / 2)

    def __call__(self, events: np.ndarray) -> np.ndarray:
        return self._covariance(events, self._centres) @ self._mixing


class Sky(InstrumentTerm):
    """Its mean over its views' rays is zero: the cameras' backgrounds hold that."""

    name, is_offset = "sky", True

    def __init__(self, views: list[View], span: np.ndarray | None = None) -> None:
        """Choose the functions that the views need.

        With a `span`, its functions are chosen to serve other views in that time too.
        """
        rays, days = _sample(views)
        self._sample = sample = _events(rays, days)
        wanted = sample if span is None else np.concatenate([sample, _extrapolated(rays, days, span)])
        self._functions = [_Functions(process, wanted) for process in _PROCESSES]
        self.prior = Bands(*(Band(f.size, *p.rms_r) for f, p in zip(self._functions, _PROCESSES, strict=True)))
        self._mean = np.hstack([functions(sample).mean(0) for functions in self._functions])
        self._kept: WeakKeyDictionary[View, np.ndarray] = WeakKeyDictionary()

    def covers(self, views: list[View]) -> bool:
        events = _events(*_sample(views))
        left_out = (1 - np.square(functions(events)).sum(1).mean() for functions in self._functions)
        return all(left < (2 * process.tolerance) ** 2 for left, process in zip(left_out, _PROCESSES, strict=True))

    def seen_in(self, views: list[View]) -> tuple[Sky, np.ndarray]:
        """Return the same sky less its mean over other views, and that mean by each unknown."""
        other = copy(self)
        other._sample = _events(*_sample(views))
        level = self._basis(other._sample).mean(0)
        other._mean, other._kept = self._mean + level, WeakKeyDictionary()
        return other, level

    def _basis(self, events: np.ndarray) -> np.ndarray:
        return np.hstack([functions(events) for functions in self._functions]) - self._mean

    def _columns(self, view: View) -> np.ndarray:
        """Return (ray, unknown): the sky's shapes along a view's rays, which are kept for the next call."""
        if not sees_stars(view):
            return np.zeros((len(view), self.size))
        if view not in self._kept:
            self._kept[view] = self._basis(_events(view.rays, _days(view)))
        return self._kept[view]

    def apply(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> np.ndarray:
        return image.radiance + self._columns(image.view) @ values

    def derivatives(self, image: Image, values: np.ndarray, per_view: np.ndarray) -> Derivatives:
        return Derivatives(self._columns(image.view))

    def reports(self) -> Iterator[Report]:
        x, y, z, days = self._sample.T
        middle = np.arctan2(y.mean(), x.mean())
        longitude = np.degrees(middle % (2 * np.pi) + np.angle((x + 1j * y) * np.exp(-1j * middle)))
        axes = {
            name: _SHOWN_DEG * np.arange(np.floor(angle.min() / _SHOWN_DEG), np.ceil(angle.max() / _SHOWN_DEG) + 1)
            for name, angle in (("ecliptic_latitude", np.degrees(np.arcsin(z))), ("ecliptic_longitude", longitude))
        }
        lat, lon = np.radians(np.meshgrid(*axes.values(), indexing="ij"))
        events = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), np.full_like(lat, days.mean())]
        matrix = self._basis(np.stack(events, -1).reshape(-1, 4)).reshape(*lat.shape, -1)
        yield Report("sky", "Sky at the frames' mean time, less its mean, in Rayleighs", RAYLEIGH, matrix, axes=axes)
        shown = np.linspace(days.min(), days.max() + 1e-3, _SHOWN_DAYS)
        places = np.stack(events[:3], -1).reshape(-1, 3)
        by_day = np.array([self._basis(np.column_stack([places, np.full(len(places), day)])) for day in shown])
        by_day, axes = by_day.reshape(len(shown), *matrix.shape), {"sky_day": shown, **axes}
        yield Report("sky_by_day", "The same sky through the window", RAYLEIGH, by_day, axes=axes)


def ecliptic_places(view: View, near_deg: float) -> dict[Hashable, np.ndarray]:
    """Return where a view's rays lie on the axes of the sky's reports, with longitudes that are near to one."""
    x, y, z, days = _events(view.rays, _days(view)).T
    longitude = near_deg + np.degrees(np.angle((x + 1j * y) * np.exp(-1j * np.radians(near_deg))))
    return {"sky_day": days, "ecliptic_latitude": np.degrees(np.arcsin(z)), "ecliptic_longitude": longitude}


def sees_stars(view: View) -> bool:
    """Return whether a view has what the sky's term needs."""
    return view.detector is not None and not np.isnat(view.time)
