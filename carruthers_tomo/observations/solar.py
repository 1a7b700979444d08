"""The g factor, from a LISIRD Lyman-alpha irradiance CSV."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..text import Table, read_table
from ..times import DAY, iso

_PHOTON_JOULES = 6.62607015e-34 * 299_792_458 / 121.567e-9
_PHYSICAL_W_M2 = (0.003, 0.02)
_LONGEST_GAP_DAYS = 10
_EPOCH = datetime(1970, 1, 1)
_TIME = re.compile(r"\b(time|date|day|datetime|timestamp|utc|m?jd|yyyy\w*)\b|^(time|date)_")
_FLUX = re.compile(r"irradiance|flux|ly\W?(man|a\b|alpha)")
_NOT_FLUX = re.compile(r"uncert|unc\b|err|sigma|std|precision|accuracy|flag|type|quality")
_MONTH_NAMES = ("%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y")
_SECONDS = {"milliseconds": 1e-3, "ms": 1e-3, "seconds": 1.0, "minutes": 60.0, "hours": 3600.0, "days": 86400.0}


@dataclass(frozen=True)
class SolarFlux:
    path: Path
    times: np.ndarray
    irradiance_w_m2: np.ndarray  # at 1 AU

    def g_factor(self, times: np.ndarray, sun_distance_au: np.ndarray) -> np.ndarray:
        """g in 1/s. The irradiance is interpolated across gaps, and held for a day past the file's ends."""
        known, wanted = (self.times - self.times[0]) / DAY, (times - self.times[0]) / DAY
        after = np.searchsorted(known, wanted)
        padded = np.concatenate([[-np.inf], known, [np.inf]])
        since, until = wanted - padded[after], padded[after + 1] - wanted
        uncovered = (np.minimum(since, until) > 1) & (since + until > _LONGEST_GAP_DAYS)
        if uncovered.any():
            raise InputError(
                f"{self.path}: no irradiance near {iso(times[uncovered][0])}; the file runs from {iso(self.times[0])} "
                f"to {iso(self.times[-1])}, and gaps of up to {_LONGEST_GAP_DAYS} days are bridged"
            )
        photons_cm2_s = np.interp(wanted, known, self.irradiance_w_m2) * 1e-4 / _PHOTON_JOULES
        return 3.47e-4 * (photons_cm2_s / 1e11) ** 1.21 / sun_distance_au**2


def _columns(names: list[str]) -> tuple[list[int], list[int]]:
    times = [k for k, name in enumerate(names) if _TIME.search(name.replace("_", " ")) and not _FLUX.search(name)]
    return times, [k for k, name in enumerate(names) if _FLUX.search(name) and not _NOT_FLUX.search(name)]


def read_solar_flux(path: str | Path) -> SolarFlux:
    table = read_table(Path(path), lambda names: all(_columns(names)), "a time column and an irradiance column")
    times, fluxes = _columns(table.header)
    if len(fluxes) > 1:
        raise InputError(f"{path}: several irradiance columns ({', '.join(table.header[k] for k in fluxes)}); keep one")
    rows = [(line, cells[times[0]], table.number(line, cells[fluxes[0]])) for line, cells in table.rows]
    rows = [row for row in rows if 0 < row[2] < 1e30 and not re.fullmatch(r"9{2,}(\.9*0*)?", f"{row[2]:f}")]  # fills
    if not rows:
        raise InputError(f"{path}: every irradiance is missing or a fill value")
    scale = _watts_per_unit(table, table.header[fluxes[0]], float(np.median([row[2] for row in rows])))
    heading = table.header[times[0]]
    day_first = _day_first(table, heading, [(line, text) for line, text, _ in rows])
    found: dict[datetime, float] = {}
    for line, text, value in rows:
        if not _PHYSICAL_W_M2[0] <= value * scale <= _PHYSICAL_W_M2[1]:
            raise table.error(
                line,
                f"{value * scale:g} W/m2 is outside the physical range of Lyman-alpha, "
                f"{_PHYSICAL_W_M2[0]} to {_PHYSICAL_W_M2[1]}; check the unit in the header",
            )
        try:
            moment = _moment(table, line, text, heading, day_first)
        except (ValueError, OverflowError):
            moment = datetime.min
        if not 1900 <= moment.year <= 2200:
            raise table.error(line, f"{text!r} is not a date under the heading {heading!r}; write it as 2026-03-15")
        if found.setdefault(moment, value) != value:
            raise table.error(line, f"a second, different irradiance for {text}")
    moments = sorted(found)
    stamps = np.array(moments, "datetime64[ms]")
    if not ((stamps - stamps[0].astype("datetime64[D]")) % DAY).any():
        stamps = stamps + DAY // 2  # daily means, labelled by their dates
    return SolarFlux(Path(path), stamps, np.array([found[moment] for moment in moments]) * scale)


def _watts_per_unit(table: Table, heading: str, typical: float) -> float:
    if match := re.search(r"(?<![^\W_])(m?)w(?:atts?)?[\s_]*(?:/|per|[*·.])?[\s_]*m[\s^*{(−-]*2", heading):
        return 1e-3 if match[1] else 1.0
    if re.search(r"ph(otons?)?\W+(s\W+)?cm\W*2", heading):
        return 1e4 * _PHOTON_JOULES
    if re.search(r"[(\[].*[a-z].*[)\]]", heading):
        raise InputError(f"{table.path}: the unit in {heading!r} is not W/m^2, mW/m^2 or photons/cm^2/s")
    return 1e-3 if typical > 1 else 1.0  # no unit is given, and the two physical ranges are far apart


_SLASHED = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})\b(.*)")


def _day_first(table: Table, heading: str, cells: list[tuple[int, str]]) -> bool:
    """Whether 01/02/2026 is the first of February. The heading or another row must settle it."""
    dates = [(line, match) for line, text in cells if (match := _SLASHED.match(text))]
    day_first = bool(re.search(r"dd\Wmm", heading)) or any(int(m[1]) > 12 or "." in m[0][:3] for _, m in dates)
    month_first = bool(re.search(r"(?<!yyyy\W)mm\Wdd", heading)) or any(int(m[2]) > 12 for _, m in dates)
    if dates and day_first == month_first:
        raise table.error(dates[0][0], f"{dates[0][1][0]!r} could be day or month first; write dates as 2026-03-15")
    return day_first


def _moment(table: Table, line: int, text: str, heading: str, day_first: bool) -> datetime:
    for spelled in _MONTH_NAMES if re.search("[a-z]{3}", text.lower()) else ():
        with suppress(ValueError):
            return datetime.strptime(text, spelled)
    if match := _SLASHED.match(text):
        day, month = (match[1], match[2]) if day_first else (match[2], match[1])
        text = f"{match[3]}-{month}-{day}{match[4]}"
    if match := re.fullmatch(r"(\d{4})[/.-](\d{1,2})[/.-](\d{1,2})(?!\d)T?(.*)", text.upper()):
        clock = re.sub(r"^(\d):", r"0\1:", match[4].removesuffix("UTC").strip())
        moment = datetime.fromisoformat(f"{match[1]}-{match[2]:0>2}-{match[3]:0>2} {clock}".strip())
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    if match := re.fullmatch(r"(\d{4})-(\d{3})", text):
        text = match[1] + match[2]
    if re.fullmatch(r"\d([.,]\d{1,5})?e\+?1\d", text.lower()):
        raise table.error(line, f"a spreadsheet has rounded the time {text!r}; download the file again")
    try:
        value = table.number(line, text)
    except InputError:
        raise ValueError(text) from None
    if match := re.search(rf"\b({'|'.join(_SECONDS)}) since (\d{{4}}-\d\d-\d\d(?:[t ]\d\d:\d\d(?::\d\d)?)?)", heading):
        return datetime.fromisoformat(match[2].upper()) + timedelta(seconds=value * _SECONDS[match[1]])
    if re.search(r"\bmjd\b|modified", heading):
        value += 2_400_000.5
    if 2_400_000 < value < 2_500_000:
        return _EPOCH + timedelta(days=value - 2_440_587.5)
    if 1_900_000 < value < 2_200_000 or 19_000_000 < value < 22_000_000:
        day = datetime.strptime(f"{int(value)}", "%Y%j" if value < 1e7 else "%Y%m%d")
        if day.year != int(f"{int(value)}"[:4]):  # day 366 of a common year
            raise ValueError(text)
        return day + timedelta(days=value % 1)
    if abs(value) > 1e11:
        return _EPOCH + timedelta(milliseconds=value)
    raise ValueError(text)
