"""The dates in a table's column. A spelling that could mean two dates is refused."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from ..converters.text import Table
from ..errors import InputError

_TIME = re.compile(r"\b(time|date|day|datetime|timestamp|epoch|utc|m?jd|yyyy\w*)\b|^(time|date)_")
_EPOCH = datetime(1970, 1, 1)
_SECONDS = {"milliseconds": 1e-3, "ms": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}
_MONTHS = "january february march april may june july august september october november december"
_GAP = r"(?:\s*[/._,-]\s*|\s+)"
_CLOCK = r"(?:(?:t|,?\s+)(?P<clock>.+)|\s*z|\s*utc)?"
_DAY, _MONTH, _YEAR, _NAME = r"(?P<day>\d\d?)", r"(?P<month>\d\d?)", r"(?P<year>\d{4})", r"(?P<name>[a-z]{3,9})\.?"
_NTH = rf"{_DAY}(?:st|nd|rd|th)?"
_YEAR_LAST = re.compile(rf"(?P<first>\d\d?){_GAP}(?P<second>\d\d?){_GAP}{_YEAR}{_CLOCK}")
_SPELLINGS = (
    _YEAR_LAST,
    re.compile(rf"{_YEAR}{_GAP}{_MONTH}{_GAP}{_DAY}{_CLOCK}"),
    re.compile(rf"{_YEAR}[ /:_-](?P<ordinal>\d{{3}}){_CLOCK}"),
    re.compile(rf"{_YEAR}(?P<month>\d\d)(?P<day>\d\d)[t ](?P<clock>.+)"),
    re.compile(rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}{_CLOCK}"),
    re.compile(rf"{_NTH}{_GAP}{_NAME}{_GAP}{_YEAR}{_CLOCK}"),
    re.compile(rf"{_NAME}{_GAP}{_NTH}{_GAP}{_YEAR}{_CLOCK}"),
)


def time_columns(names: list[str]) -> list[int]:
    """Return the columns whose headings speak of a time."""
    return [k for k, name in enumerate(names) if _TIME.search(name.replace("_", " "))]


def time_text(cells: list[str], columns: list[int]) -> str:
    """Return the first of the time's columns, with the next if that is a time of day."""
    clock = [cells[k] for k in columns[1:2] if re.match(r"\d\d?:\d\d", cells[k])]
    return " ".join([cells[columns[0]], *clock])


def read_dates(table: Table, heading: str, cells: list[tuple[int, str]]) -> list[datetime]:
    """Return UTC for each (line, text)."""
    cells = [(line, text.lower()) for line, text in cells]
    # Such as yyyymmdd, if the heading spells out a form.
    stated = re.search(r"(?<![a-z])(?:(?:yyyy|mm|ddd|dd)[\W_]?){2,3}", heading)
    form = re.sub(r"[\W_]", "", stated[0]) if stated and "yyyy" in stated[0] else ""
    day_first = _day_first(table, heading, cells)
    if not form and not re.search(r"julian|jd|since|after", heading) and _may_end_in_years([t for _, t in cells]):
        raise table.error(cells[0][0], f"{cells[0][1]!r} could begin or end with its year; write dates as 2026-03-15")
    packed = all(_packed(text) for _, text in cells)  # else 202603151200 counts milliseconds
    moments = []
    for line, text in cells:
        try:
            moment = _spelled(text, form, day_first) or (packed and _packed(text))
            moment = moment or _counted(table, line, text, heading, form)
        except (ValueError, OverflowError):
            moment = datetime.min
        if not 1900 <= moment.year <= 2200:
            raise table.error(line, f"{text!r} is not a date under the heading {heading!r}; write it as 2026-03-15")
        moments.append(moment)
    return moments


def _may_end_in_years(texts: list[str]) -> bool:
    """Return whether the dates may end in their years.

    1922026 may be 19 February 2026, or the 26th day of 1922. From row to row, the year changes least.
    """
    if not texts or not all(re.fullmatch(r"\d{2,4}(19|20)\d\d", text) for text in texts):
        return False
    return len({text[-4:] for text in texts}) <= len({text[:-4] for text in texts})


def _day_first(table: Table, heading: str, cells: list[tuple[int, str]]) -> bool:
    """Return whether 01/02/2026 is the first of February. The heading or another row must settle it."""
    dates = [(line, match) for line, text in cells if (match := _YEAR_LAST.fullmatch(text))]
    day_first = bool(re.search(r"dd\Wmm", heading)) or any(int(m["first"]) > 12 for _, m in dates)
    month_first = bool(re.search(r"(?<!yyyy\W)mm\Wdd", heading)) or any(int(m["second"]) > 12 for _, m in dates)
    if not day_first and not month_first:  # points are the custom where the day comes first, unless it never changes
        daily = len({m["first"] for _, m in dates}) >= len({m["second"] for _, m in dates})
        day_first = daily and all("." in m[0][:3] for _, m in dates)
    if dates and day_first == month_first:
        raise table.error(dates[0][0], f"{dates[0][1][0]!r} could be day or month first; write dates as 2026-03-15")
    return day_first


def _spelled(text: str, form: str = "", day_first: bool = False) -> datetime | None:
    """Read a date whose parts stand apart."""
    if not (match := next(filter(None, (spelling.fullmatch(text) for spelling in _SPELLINGS)), None)):
        return None
    parts = match.groupdict()
    if "ordinal" in parts:
        if form not in ("", "yyyyddd"):
            raise ValueError(text)
        return _at(_ordinal(int(parts["year"]), int(parts["ordinal"])), parts["clock"])
    if "first" in parts:
        day, month = (parts["first"], parts["second"])[:: 1 if day_first else -1]
    elif "name" in parts:
        day, month = parts["day"], [name.startswith(parts["name"]) for name in _MONTHS.split()].index(True) + 1
    elif form == "yyyyddd":  # 2026 3 15 is then the third day, at 15 hours
        raise ValueError(text)
    else:
        day, month = (parts["day"], parts["month"])[:: -1 if form == "yyyyddmm" else 1]
    return _at(datetime(int(parts["year"]), int(month), int(day)), parts["clock"])


def _ordinal(year: int, day: int) -> datetime:
    if (date := datetime(year, 1, 1) + timedelta(day - 1)).year != year:
        raise ValueError(day)
    return date


def _at(date: datetime, clock: str | None) -> datetime:
    """Return a date at the time of day that the text gives."""
    clock = re.sub(r"\s*(utc|gmt)$", "", clock or "").upper()
    if match := re.fullmatch(r"(\d\d?)(:[\d:]+)\s*([AP])M", clock):
        clock = f"{int(match[1]) % 12 + 12 * (match[3] == 'P')}{match[2]}"
    clock = re.sub(r"^(\d):", r"0\1:", clock)
    moment = datetime.fromisoformat(f"{date.date()} {clock}".strip())
    return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment


def _packed(text: str) -> datetime | None:
    """Read yyyyMMddHHmm, perhaps with seconds."""
    with suppress(ValueError):
        if re.fullmatch(r"(19|20)(\d{10}|\d{12})", text):
            return datetime.fromisoformat(f"{text[:8]}T{text[8:]}")
    return None


def _counted(table: Table, line: int, text: str, heading: str, form: str) -> datetime:
    """Read a date that is one number."""
    if re.fullmatch(r"\d([.,]\d{1,5})?e\+?1\d", text):
        raise table.error(line, f"a spreadsheet has rounded the time {text!r}; download the file again")
    try:
        value = table.number(line, text)
    except InputError:
        raise ValueError(text) from None
    if match := re.search(r"([a-z]*)[\s_]*(?:since|after)[\s_]+([^)\]]*)", heading):
        origin = _EPOCH if match[2].strip() == "1970" else _spelled(match[2].strip())
        if match[1] not in _SECONDS or not origin or origin.year < 1583:  # before that, calendars differ
            raise ValueError(text)
        return origin + timedelta(seconds=value * _SECONDS[match[1]])
    if re.search(r"\bmjd\b|modified", heading):
        value += 2_400_000.5
    whole = int(value)
    if 2_400_000 < value < 2_500_000 and not form:
        return _EPOCH + timedelta(days=value - 2_440_587.5)
    if 1_900_000 < value < 2_200_000 and form in ("", "yyyyddd"):
        return _ordinal(*divmod(whole, 1000)) + timedelta(days=value % 1)
    if 19_000_000 < value < 22_000_000 and form in ("", "yyyymmdd"):
        return datetime(whole // 10_000, whole // 100 % 100, whole % 100) + timedelta(days=value % 1)
    if abs(value) > 1e11 and not form:
        return _EPOCH + timedelta(milliseconds=value)
    raise ValueError(text)
