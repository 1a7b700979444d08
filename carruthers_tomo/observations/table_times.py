"""The UTC of a table's rows: from its date, a time of day beside that, and the zone or scale that it states."""

from __future__ import annotations

import re

import numpy as np

from ..converters.tables import Table
from ..converters.utc import DAY, HOUR, to_utc
from ..errors import InputError
from .dates import SINCE, read_dates

_TIME = re.compile(r"\b(time|date|day|datetime|timestamp|epoch|utc|ut|m?jd|yyyy\w*|hh\w*)\b")
_OF_DAY = {r"hours?|hrs?|h|hh": 3600, r"minutes?|mins?": 60, r"seconds?|secs?|sod": 1}
_IDLE = re.compile(
    r"time|date|day|datetime|timestamp|stamp|tag|epoch|m?jd|julian|modified|iso|8601|iso8601|of|year|doy|obs|observation"
    r"|in|at|mid|middle|cent(er|re)|decimal|gregorian|calendar|mon|[ymdhstz]+|f+|hours?|hrs?|min(ute)?s?|sec(ond)?s?|sod"
)
_SCALES = {"tt": "tt", "tdt": "tt", "tdb": "tt", "tai": "tai", "gps": "gps"}  # TDB is within 2 ms of TT
_SCALES |= dict.fromkeys(("utc", "utcg", "ut", "ut1", "gmt", "universal", "zulu"), "utc")
_GPS_BEHIND_TAI = np.timedelta64(19, "s")
_OFFSET = re.compile(r"(?:utc|gmt|ut|^)\s*([-+−])\s*(\d\d?)(?::?(\d\d))?(?![\d.])\s*h?")
# In free text these name a clock, unless they follow a time of day, such as that of the download.
_NAMED = re.compile(
    r"(?<!:\d\d )(?<![AP]M )\b((?:UTC|GMT) ?[-+−] ?\d[\d:]*|UTC|TT|TD[TB]|TAI|TC[BG]|GPS(?= (?i:time|sec))"
    r"|(?:A[CEW]|NZ|AK|[ABCEHIJKMP])[SD]T|[CEW]ES?T|MSK"
    r"|(?i:(?:local|standard|daylight|summer|eastern|central|mountain|pacific|ephemeris|terrestrial) time))\b"
)
_ADVICE = "give the times in UTC, or with an offset, as in 'time (UTC+9)'"

_Clock = tuple[str, np.timedelta64]  # a scale, and how far the zone is ahead of it


def time_columns(names: list[str]) -> list[int]:
    """Return the columns whose headings speak of a time."""
    words = [name.replace("_", " ") for name in names]
    return [k for k, name in enumerate(words) if _TIME.search(name) and not re.search(r"(zone|scale|system)$", name)]


def _clock_of(table: Table, text: str) -> set[_Clock]:
    """Return the clocks that a heading or a statement names. All its words must be understood."""
    plain = SINCE.sub(lambda since: " ".join(re.findall(r"[a-z]{2,}$", since[2].strip())), text.lower())
    found: set[_Clock] = set()
    if offset := _OFFSET.search(plain):
        minutes = 60 * int(offset[2]) + int(offset[3] or 0)
        found.add(("utc", np.timedelta64(minutes if offset[1] == "+" else -minutes, "m")))
    for word in re.findall(r"[^\W_]+", _OFFSET.sub(" ", plain)):
        if word in _SCALES:
            found.add((_SCALES[word], np.timedelta64(0, "m")))
        elif not _IDLE.fullmatch(word) or (len(word) == 3 and word[-1] == "t" and word != "ddt"):
            raise InputError(f"{table.path}: {text!r} says {word!r} of the time, which is not understood; {_ADVICE}")
    return found


def _stated_clock(table: Table, columns: list[int], all_zoned: bool) -> _Clock:
    """Return the clock that the table states. Free text counts only where the headings and the cells name none."""
    texts = [*(table.header[k] for k in columns), *table.stated(r"time[ _]?(?:zone|scale|system)|zone|tz")]
    clocks = {clock for text in texts for clock in _clock_of(table, text)}
    if not clocks and not all_zoned:
        remarks = re.sub(r"(?i)magnetic local time", "", table.remarks)
        clocks = {clock for text in _NAMED.findall(remarks) for clock in _clock_of(table, text)}
    if len(clocks) > 1:
        raise InputError(f"{table.path}: it states several time zones or scales; {_ADVICE}")
    return clocks.pop() if clocks else ("utc", np.timedelta64(0, "m"))


def _time_of_day(table: Table, date: int, taken: list[int]) -> tuple[list[int], list[str], np.ndarray]:
    """Return the columns that hold the time, each row's text, and the seconds that columns of numbers add to it."""
    used, texts, seconds = [date], table.columns[date], np.zeros(len(table.lines))
    if any(re.search(r"\d:\d", text) for text in texts):
        return used, texts, seconds
    for k, (name, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        if k == date or k in taken or re.fullmatch(r"day|doy|day.of.year", name):
            continue
        sizes = [size for unit, size in _OF_DAY.items() if re.search(rf"(?<![a-z/])({unit})(?![a-z])", name)]
        if any(re.match(r"'?\d\d?:\d\d", cell) for cell in cells):
            texts = [f"{text} {cell.lstrip(chr(39)) or '?'}" for text, cell in zip(texts, cells, strict=True)]
        elif len(sizes) == 1:
            seconds = seconds + sizes[0] * table.numbers([k])[:, 0]
        elif k in time_columns(table.header):
            raise InputError(
                f"{table.path}: {name!r} is a second time, or one of no stated unit; write it as 03:30, or keep one"
            )
        else:
            continue
        used.append(k)
    for row in np.flatnonzero(~((seconds >= 0) & (seconds <= 86_400)))[:1]:
        raise table.error(row, "the time of day is missing, or lies outside the day; write it as 03:30")
    return used, texts, seconds


def read_times(table: Table, taken: list[int], daily: bool = False) -> np.ndarray:
    """Return each row's UTC, from columns other than those `taken`.

    If the rows may be `daily` means and are all dated at midnight, they stand at noon.
    """
    named = [k for k in time_columns(table.header) if k not in taken]
    date = next((k for k in named if re.search(r"\d{4}|\d[./-]\d+[./-]\d", table.columns[k][0])), named[0])
    used, texts, seconds = _time_of_day(table, date, taken)
    times, zoned = read_dates(table, date, texts)
    times = times + np.round(seconds * 1e3).astype("m8[ms]")
    if daily and (times == times.astype("M8[D]")).all():
        times = times + DAY // 2
    scale, ahead = _stated_clock(table, used, bool(zoned.all()))
    if abs(ahead) > 14 * HOUR:
        raise InputError(f"{table.path}: no time zone is {ahead} from UTC; {_ADVICE}")
    times = np.where(zoned, times, times - ahead)
    return to_utc(times + _GPS_BEHIND_TAI, "tai") if scale == "gps" else to_utc(times, scale)
