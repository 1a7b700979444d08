"""Times, from astropy, NumPy, pandas, `datetime` or text. One that states no scale or zone is UTC."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, date, datetime
from typing import Any

import numpy as np

from .arrays import split_mask

_MISSING = np.datetime64("NaT", "ms")


def as_times(name: str, value: Any) -> np.ndarray:
    """Return UTC `datetime64[ms]` in the shape of the value, with NaT for what is missing."""
    if _is_astropy(value):
        return _from_astropy(value)
    if isinstance(value, list | tuple):
        return np.array([as_times(name, item) for item in value], "M8[ms]")
    if value is np.ma.masked:
        return np.array(_MISSING)
    data, mask = split_mask(np.asanyarray(value))
    times, present = np.full(data.shape, _MISSING), ~np.broadcast_to(mask, data.shape)
    data = np.asarray(data)[present]
    if data.dtype.kind == "M":
        if (data.astype("M8[Y]") > np.datetime64("9999")).any():
            raise ValueError(f"{name} lies past the year 9999: NumPy takes a date without dashes for a year")
        times[present] = data
    else:
        times[present] = np.array([_one(name, item) for item in data.tolist()], "M8[ms]")
    return times


def as_time(name: str, value: Any) -> np.datetime64:
    """Return one time, which must not be missing."""
    times = as_times(name, value)
    if times.size != 1 or np.isnat(times).any():
        raise ValueError(f"{name} must be one time, not {value!r}")
    return times.ravel()[0]


def as_limits(start: Any, end: Any) -> tuple[np.datetime64 | None, np.datetime64 | None]:
    """Return the two ends of a span, of which either may be None."""
    return None if start is None else as_time("start", start), None if end is None else as_time("end", end)


def holds_times(value: Any) -> bool:
    """Return whether a value is made of dates, as opposed to numbers or durations."""
    kind = getattr(getattr(value, "dtype", None), "kind", None)
    if isinstance(value, list | tuple) or kind == "O":
        return any(map(holds_times, np.ravel(value) if kind else value))
    return _is_astropy(value) or isinstance(value, str | date) or kind in ("M", "U")


def read_iso(text: str) -> datetime:
    """Return the UTC of an ISO 8601 date or time, with or without its dashes. Other text raises ValueError."""
    # Python would take any character between the date and the clock, even a digit or a zone's sign.
    day, *clock = re.split(r"[T _]", text.strip().upper().removesuffix("UTC").strip(), maxsplit=1)
    return _in_utc(datetime.fromisoformat("T".join([date.fromisoformat(day.removesuffix("Z")).isoformat(), *clock])))


@contextmanager
def offline_astropy() -> Iterator[Any]:
    """Yield astropy's `Time`, which within the block downloads no tables."""
    from astropy.time import Time
    from astropy.utils import iers

    with iers.conf.set_temp("auto_download", False), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(dubious year|leap-second).*")
        yield Time


def _in_utc(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _is_astropy(value: Any) -> bool:
    return isinstance(value, getattr(sys.modules.get("astropy.time"), "Time", ()))


def _from_astropy(time: Any) -> np.ndarray:
    """Return an astropy time as NumPy's. A leap second runs on into the next day."""
    with offline_astropy():
        fields = np.asarray(time.unmasked.utc.ymdhms)
    months = ((fields["year"] - 1970) * 12 + fields["month"] - 1).astype("M8[M]")
    seconds = ((fields["day"] - 1) * 24 + fields["hour"]) * 3600 + fields["minute"] * 60 + fields["second"]
    return np.where(time.mask, _MISSING, months + np.floor(seconds * 1e3 + 0.5).astype("m8[ms]"))


def _one(name: str, item: Any) -> Any:
    """Return one time of any kind as NumPy's."""
    if _is_astropy(item) or isinstance(item, np.datetime64):
        return as_times(name, item)
    if item is None or item is getattr(sys.modules.get("pandas"), "NA", None) or item != item:  # NaT and NaN
        return _MISSING
    if isinstance(item, date):
        return np.datetime64(_in_utc(item) if isinstance(item, datetime) else item, "ms")
    if not isinstance(item, str | bytes):
        kind = "a number" if isinstance(item, int | float) else type(item).__name__
        raise ValueError(f"{name} must be a time, such as an astropy Time, a datetime64 or ISO text, not {kind}")
    text = item.decode(errors="replace") if isinstance(item, bytes) else item
    try:
        if re.fullmatch(r"(\d{4}(-\d\d)?|nat|now|today)?", text, re.IGNORECASE):  # NumPy's own spellings
            return np.datetime64(text, "ms")
        return np.datetime64(read_iso(text), "ms")
    except (ValueError, OverflowError):
        raise ValueError(f"{name} must be a time such as 2026-03-15 or 2026-03-15T06:00, not {text!r}") from None
