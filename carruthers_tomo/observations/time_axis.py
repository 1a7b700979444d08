"""Reads an L1C file's times, as the mission, CF and ISTP spell their units and scales."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..converters.times import offline_astropy
from ..converters.utc import DAY, HOUR, iso, to_utc
from .packing import Packing

_SECOND = 10**9  # nanoseconds, as are all counts here
_STEPS = {
    1: "ns|nsecs?|nanosec(ond)?s?",
    10**3: "[uµμ](s|secs?)|microsec(ond)?s?",
    10**6: "ms|msecs?|millisec(ond)?s?",
    _SECOND: "s|sec(ond)?s?",
    60 * _SECOND: "min(ute)?s?",
    3600 * _SECOND: "h|hrs?|hours?",
    86400 * _SECOND: "d|days?",
}
_SCALES = {  # TDB keeps within 2 ms of TT
    "tt": "tt|tdt|tt2000|terrestrial (dynamic(al)? )?time|tdb|et|barycentric dynamical time",
    "tai": "tai|iat|international atomic time",
    "utc": "utc|gmt|z|coordinated universal time|universal time,? coordinated",
    "gps": "gps( time)?",
}
_J2000 = "2000-01-01T12:00"
_BASES = {"j2000": _J2000, "1970": "1970-01-01", "posix": "1970-01-01", "1900": "1900-01-01", "0 ?ad": "0000-01-01"}
_UNITS = re.compile(r"(?P<step>\S+?)(?:(?:\s+(?:since|after|from|ref)\s+|\s*@\s*)(?P<origin>.+))?")
_ORIGIN = re.compile(r"(?P<time>\d{4}-?\d\d?-?\d\d?(?:t\d)?[\d\s:.+-]*?)\s*(?P<scale>[a-z(].*)?")
_GPS_BEHIND_TAI = 19 * _SECOND
_FAR = 366 * 86400 * _SECOND  # a count this far from the file's day is a marker, and no time


@dataclass(frozen=True)
class TimeAxis:
    """What a count means."""

    step_ns: int
    origin_ns: int | None  # since 1970, as a clock of the scale reads it; None for the start of the file's day
    scale: str  # tt, tai or utc

    @classmethod
    def of(cls, variable: Any, median: float) -> TimeAxis:
        """Read a variable's attributes. `median` is of its counts. An unknown spelling raises ValueError."""

        def attribute(name: str) -> str:
            return str(getattr(variable, name, "")).strip().lower()

        units, stated = attribute("units") or attribute("UNITS"), attribute("TIME_SCALE")
        unknown = ValueError(
            f"unknown time encoding (units {units!r}, TIME_SCALE {stated.upper() or None}); expected 'ms' of the day, "
            "or '<unit> since <date>' with a TIME_SCALE of TT, TAI or UTC"
        )
        parts, scale = _UNITS.fullmatch(units), _named(_SCALES, stated)
        if not parts or not (step := _named(_STEPS, parts["step"])) or (stated and not scale):
            raise unknown
        if not parts["origin"] and step == 10**6 and median < 2 * DAY.astype(int) and scale in (None, "utc"):
            return cls(step, None, "utc")
        try:
            origin, own_scale = _origin(parts["origin"] or attribute("TIME_BASE"))
        except ValueError:
            raise unknown from None
        calendar = attribute("calendar")
        if not (scale := scale or _named(_SCALES, calendar) or own_scale) and origin == _nanoseconds(_J2000):
            raise unknown  # CF would have it be UTC, but that origin is nearly always meant in TT
        if scale in (None, "utc") and (calendar == "utc" or "utc" in attribute("units_metadata")):  # leap seconds count
            with offline_astropy() as Time:
                return cls(step, _nanoseconds(Time(np.datetime64(origin, "ns"), scale="utc").tai.datetime64), "tai")
        return cls(step, origin + _GPS_BEHIND_TAI, "tai") if scale == "gps" else cls(step, origin, scale or "utc")


def read_times(variable: Any, packing: Packing, raw: np.ndarray, day: np.datetime64) -> tuple[np.ndarray, TimeAxis]:
    """Return each frame's UTC, with NaT for one that has none. Times that cannot be right raise ValueError."""
    marked = ~np.isfinite(replace(packing, least=-np.inf, most=np.inf).values(raw.copy()))
    counts = packing.numbers(raw)[~marked].tolist()
    axis, start = TimeAxis.of(variable, float(np.median(counts or [0]))), _nanoseconds(day)
    origin = start if axis.origin_ns is None else axis.origin_ns
    of_day = [
        origin - start + int(count) * axis.step_ns + round((count - int(count)) * axis.step_ns) for count in counts
    ]
    present = ~marked
    present[~marked] = [abs(each) < _FAR for each in of_day]
    elapsed = np.array([each for each in of_day if abs(each) < _FAR], "m8[ns]")
    if (counts and not present.any()) or (abs(elapsed - DAY // 2) >= DAY // 2 + HOUR).any():
        raise ValueError(f"'time' has values that are not on the name's day, {iso(day)[:10]}")
    times = np.full(len(present), np.datetime64("NaT", "ms"))
    times[present] = to_utc(day + elapsed, axis.scale)
    return times, axis


def _named(spellings: dict[Any, str], text: str) -> Any:
    """Return the key whose spelling is the text, which may give it twice, as in "terrestrial time (tt)"."""
    parts = [part.strip() for part in re.split(r"[()]", text.replace("_", " ")) if part.strip()]
    found = {next((key for key, pattern in spellings.items() if re.fullmatch(pattern, p)), None) for p in parts}
    return found.pop() if len(found) == 1 else None


def _nanoseconds(time: Any) -> int:
    whole = np.datetime64(time).astype("M8[s]")
    return int(whole.astype(np.int64)) * _SECOND + int((np.datetime64(time) - whole).astype("m8[ns]").astype(np.int64))


def _origin(text: str) -> tuple[int, str | None]:
    """Return an origin in CF's spelling or as ISTP's TIME_BASE names it, with the scale that it implies."""
    if not (match := _ORIGIN.fullmatch(text)):
        base = next((time for name, time in _BASES.items() if re.fullmatch(rf"{name}(\.0)?( \(.*\))?", text)), None)
        if base is None:
            raise ValueError(text)
        return _nanoseconds(base), "tt" if base == _J2000 else None
    if (scale := _named(_SCALES, match["scale"] or "")) is None and match["scale"]:
        raise ValueError(text)
    # Not cftime's parser, which reads "2000-01-01 12" as midnight.
    return _nanoseconds(pd.to_datetime(match["time"].upper(), format="ISO8601", utc=True).to_datetime64()), scale
