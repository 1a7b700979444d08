"""The dates in a table's column. A spelling that could mean two dates is refused."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..converters.tables import Table

_GAP = r"[\s/._,-]+"
_PARTS = re.compile(
    rf"(?P<date>\d{{4}}[ /:_-]\d{{3}}|\w+{_GAP}\w+{_GAP}\d+(?:st|nd|rd|th)?|\d{{8}})"
    r"(?:(?:[t_:]|,?\s+)(?P<clock>\d.*)|\s*(?P<z>z|utc))?"
)
_PACKED = re.compile(r"((?:19|20)\d{6})(\d{4}|\d{6})")
_FORMATS = ("%Y-%m-%d", "%Y-%j", "%Y%m%d", "%Y-%b-%d", "%d-%b-%Y", "%b-%d-%Y")
_ORDERS = {"ddmmyyyy": "%d-%m-%Y", "mmddyyyy": "%m-%d-%Y"}
_STATED = {"yyyyddmm": "%Y-%d-%m", "yyyyddd": "%Y-%j"}
_SECONDS = {"milliseconds": 1e-3, "ms": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
SINCE = re.compile(r"([a-z]*)[\s_]*(?:since|after)[\s_]+([^)\]]*)")
_ZONED = re.compile(r"(z|utc|gmt|\d\s*[+-]\d\d(:?\d\d)?)$")


def _parsed(texts: list[str], form: str) -> np.ndarray:
    """Return UTC, or NaT where a text is not of this format."""
    return pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None).to_numpy("M8[ms]")


def _days(table: Table, dates: list[str], form: str) -> np.ndarray:
    """Return the days that these spell. Whether 01/02/2026 is in February, the heading or another row must settle."""
    unique, back = np.unique(dates, return_inverse=True)
    plain = [
        re.sub(r"(?<=\d)(st|nd|rd|th)|(?<=[a-z]{3})[a-z]+", "", re.sub(rf"{_GAP}|:", "-", date)) for date in unique
    ]
    plain = [
        date if re.search(r"\d{4}", date) and not date[:-1].isdigit() or len(date) == 8 and date.isdigit() else ""
        for date in plain
    ]
    days = np.full(len(plain), np.datetime64("NaT", "ms"))
    for each in [_STATED[form]] if form in _STATED else _FORMATS:
        days = np.where(np.isnat(days), _parsed(plain, each), days)
    overrun = [date.endswith("-366") and date[:4] != str(day)[:4] for date, day in zip(plain, days, strict=True)]
    days[overrun] = np.datetime64("NaT", "ms")  # pandas carries the 366th day of a common year into the next
    readings = np.array([_parsed(plain, _ORDERS[each]) for each in ([form] if form in _ORDERS else _ORDERS)])
    if (year_last := ~np.isnat(readings).all(0)).any():
        whole = [each for each in readings[:, year_last] if not np.isnat(each).any()]
        dotted = all("." in date[:3] for date in unique[year_last])  # the custom where the day comes first
        if dotted and len(whole) == 2 and len(set(whole[0].astype("M8[M]"))) <= len(set(whole[1].astype("M8[M]"))):
            whole.pop()
        if not whole or (whole[0] != whole[-1]).any():
            row = int(year_last[back].argmax())
            raise table.error(row, f"{dates[row]!r} could be day or month first; write dates as 2026-03-15")
        days[year_last] = whole[0]
    return days[back]


def _clock(text: str) -> str:
    """Return a time of day as ISO 8601 spells it."""
    text = re.sub(r"\s*(utc|gmt|ut)(?=[+-]|$)", "", text).replace(",", ".")
    if match := re.fullmatch(r"(\d\d?)(:[\d:.]+)\s*([ap])m", text):
        text = f"{int(match[1]) % 12 + 12 * (match[3] == 'p')}{match[2]}"
    text = re.sub(r"^(\d\d)(\d\d)(\d\d)?(?![\d:])", lambda m: ":".join(filter(None, m.groups())), text)
    return re.sub(r"^(\d):", r"0\1:", text).upper() if ":" in text[:3] else "?"


def _spelled(table: Table, texts: list[str], form: str) -> np.ndarray:
    """Return the times of texts whose parts stand apart, or that are packed as yyyyMMddHHmm."""
    parts = [_PARTS.fullmatch(re.sub(rf"^{_PACKED.pattern}$", r"\1 \2", text)) for text in texts]
    days = _days(table, [part["date"] if part else "" for part in parts], form)
    clocks, back = np.unique([part and part["clock"] or "00:00" for part in parts], return_inverse=True)
    return (
        days + (_parsed([f"1970-01-01T{_clock(clock)}" for clock in clocks], "ISO8601") - np.datetime64(0, "ms"))[back]
    )


def _counted(table: Table, column: int, heading: str, form: str) -> np.ndarray:
    """Return the times of a column of plain numbers. Without a heading that says, their size must leave no doubt."""
    values, texts = table.numbers([column])[:, 0], table.columns[column]
    if rounded := [k for k, text in enumerate(texts) if re.fullmatch(r"\d([.,]\d{1,5})?[eE]\+?1\d", text)]:
        raise table.error(
            rounded[0], f"a spreadsheet has rounded the time {texts[rounded[0]]!r}; download the file again"
        )
    wholes = [f"{value // 1:.0f}" for value in values]
    # 1922026 may be 19 February 2026, or the 26th day of 1922. From row to row, the year changes least.
    if (
        not re.search("yyyy|julian|jd|since|after", heading)
        and all(re.fullmatch(r"\d{2,4}(19|20)\d\d", each) for each in wholes)
        and len({each[-4:] for each in wholes}) <= len({each[:-4] for each in wholes})
    ):
        raise table.error(0, f"{texts[0]!r} could begin or end with its year; write dates as 2026-03-15")
    origin, seconds = np.array([0], "M8[ms]"), np.full(len(values), np.nan)
    if since := SINCE.search(heading):
        origin = origin if since[2].strip() == "1970" else _spelled(table, [since[2].strip()], "")
        seconds = values * _SECONDS.get(since[1], np.nan) * (1 if origin[0] > np.datetime64("1583") else np.nan)
    elif re.search(r"mjd|modified", heading):
        seconds = (values - 40_587) * 86_400
    elif not form and np.nanmax(abs(values - 2_450_000)) < 50_000:  # Julian dates
        seconds = (values - 2_440_587.5) * 86_400
    elif not form and np.nanmin(abs(values)) > 1e11:
        seconds = values / 1e3
    elif not re.search("julian|jd", heading):
        dates = [f"{each[:4]}-{each[4:]}" if len(each) == 7 and form != "yyyymmdd" else each for each in wholes]
        origin, seconds = _days(table, dates, form), values % 1 * 86_400
    return origin + np.where(abs(seconds) < 1e11, np.round(seconds * 1e3), np.nan).astype("m8[ms]")


def read_dates(table: Table, column: int, texts: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the times of a column's `texts`, which may have had a clock added; and which state their own zone."""
    heading, texts = table.header[column], [text.lower().removeprefix("'") for text in texts]
    stated = re.search(r"(?<![a-z])(?:(?:yyyy|mm|ddd|dd)[\W_]?){2,3}", heading)
    form = re.sub(r"[\W_]", "", stated[0]) if stated and "yyyy" in stated[0] else ""
    is_counted = all(re.fullmatch(r"[-+]?(\d{1,3}([,. '’]\d{3})+|\d+)([.,]\d*)?(e[-+]?\d+)?|", text) for text in texts)
    times = np.full(len(texts), np.datetime64("NaT", "ms"))
    if not is_counted or (all(map(_PACKED.fullmatch, texts)) and not SINCE.search(heading)):
        times = _spelled(table, texts, form)
    if is_counted and np.isnat(times).any():
        times = _counted(table, column, heading, form)
    for row in np.flatnonzero(~((times > np.datetime64("1900")) & (times < np.datetime64("2200"))))[:1]:
        raise table.error(
            row, f"{texts[row]!r} is not a date under the heading {heading!r}; write it as 2026-03-15T06:00"
        )
    return times, np.array([bool(_ZONED.search(text)) and (":" in text or text[-1].isalpha()) for text in texts])
