"""Times. Everywhere else in the package, a time is a UTC `datetime64[ms]`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import ConfigError
from .times import as_times, offline_astropy, read_iso

HOUR = np.timedelta64(3_600_000, "ms")
DAY = 24 * HOUR
TT_AHEAD_OF_UTC = np.timedelta64(69_184, "ms")  # since the leap second of 2016
_J2000 = np.datetime64("2000-01-01T12:00:00", "ms")


def parse_utc(text: str, name: str = "time") -> np.datetime64:
    """Return the time that a user typed, or refuse it under the option's `name`."""
    try:
        moment = read_iso(text)
    except (ValueError, OverflowError):
        raise ConfigError(f"{name} must be a UTC time such as 2026-03-15 or 2026-03-15T06:00, not {text!r}") from None
    if not 1972 <= moment.year <= 2200:
        raise ConfigError(f"{name} must lie between 1972 and 2200, not {text!r}")
    return np.datetime64(moment, "ms")


def iso(time: np.datetime64) -> str:
    """Return a time as ISO text."""
    return f"{np.datetime_as_string(time, 'ms')}".removesuffix(".000") + "Z"


def compact(time: np.datetime64) -> str:
    """Return a time as 20260315T060000, for file names."""
    return f"{np.datetime_as_string(time, 's')}".replace("-", "").replace(":", "")


def milliseconds(times: Any) -> np.ndarray:
    """Return the milliseconds since 1970, as products store a time."""
    return np.asarray(times, "datetime64[ms]").astype(np.int64)


def duration(hours: float) -> np.timedelta64:
    """Return so many hours as NumPy's duration."""
    return np.timedelta64(round(hours * 3_600_000), "ms")


def to_utc(clock: np.ndarray, scale: str) -> np.ndarray:
    """Return UTC from the readings of a TT, TAI or UTC clock."""
    if scale != "utc" and len(clock):
        with offline_astropy() as Time:
            return as_times("the clock", Time(clock.astype("datetime64[ns]"), scale=scale))
    return (clock.astype("datetime64[ns]") + np.timedelta64(500, "us")).astype("datetime64[ms]")


def tt_seconds(utc: np.ndarray) -> np.ndarray:
    """Return TT seconds from J2000. They serve as SPICE's ephemeris time, from which they differ by under 2 ms."""
    with offline_astropy() as Time:
        clock = Time(np.asarray(utc, "datetime64[ns]"), scale="utc").tt.datetime64
    return (clock - _J2000) / np.timedelta64(1, "s")
