"""The g factor, from a LISIRD Lyman-alpha irradiance CSV."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

import numpy as np

from ..converters.text import Table, read_table
from ..converters.utc import DAY, iso
from ..errors import InputError
from .dates import read_dates, time_columns, time_text

_PHOTON_JOULES = 6.62607015e-34 * 299_792_458 / 121.567e-9
_PHYSICAL_W_M2 = (0.003, 0.02)
_LONGEST_GAP_DAYS = 10
_FLUX = re.compile(r"irradiance|flux|ly\W?(man|a\b|alpha)")
_NOT_FLUX = re.compile(r"uncert|unc\b|err|sigma|std|precision|accuracy|flag|type|quality")


@dataclass(frozen=True)
class SolarFlux:
    """The Sun's Lyman-alpha irradiance in time, from which g follows."""

    path: Path
    times: np.ndarray
    irradiance_w_m2: np.ndarray  # at 1 AU

    def ends_before(self, time: np.datetime64) -> bool:
        """Return whether `g_factor` needs later values for it."""
        return bool(time > self.times[-1] + DAY)

    def g_factor(self, times: np.ndarray, sun_distance_au: np.ndarray) -> np.ndarray:
        """Return g in 1/s. The irradiance is interpolated across gaps, and held for a day past the file's ends."""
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
        # Emerich et al. (2005): the flux at the line's centre is 0.64e12 (F / 1e11)^1.21 photons per cm^2, s and nm.
        # Times the line's integrated cross-section of 5.45e-16 cm^2 nm, that is g to within 0.5%.
        return 3.47e-4 * (photons_cm2_s / 1e11) ** 1.21 / sun_distance_au**2


def _columns(names: list[str]) -> tuple[list[int], list[int]]:
    times = [k for k in time_columns(names) if not _FLUX.search(names[k])]
    return times, [k for k, name in enumerate(names) if _FLUX.search(name) and not _NOT_FLUX.search(name)]


def _is_record(cells: list[str]) -> bool:
    """Return whether a row is a time and then values, as those of a HAPI server are."""
    return len(cells) > 1 and bool(re.fullmatch(r"\d{4}\W(\d\d\W\d\d|\d{3})([T ]\d.*|Z)", cells[0], re.IGNORECASE))


def _headed(table: Table) -> Table:
    """Name the columns of a HAPI file. LISIRD's is in W/m^2, and only the irradiance has the size of one."""
    values = np.array([[table.number(line, cell) for cell in cells[1:]] for line, cells in table.rows])
    fits = np.array([((each >= _PHYSICAL_W_M2[0]) & (each <= _PHYSICAL_W_M2[1])).any() for each in values.T])
    if fits.sum() != 1:
        raise InputError(
            f"{table.path}: it has no header, and {fits.sum()} columns that could be the irradiance in W/m2: "
            "add a first row such as 'time,irradiance (W/m^2)'"
        )
    return replace(table, header=["time", *("irradiance (w/m2)" if each else "" for each in fits)])


def read_solar_flux(path: str | Path) -> SolarFlux:
    """Read an irradiance table, as LISIRD or a spreadsheet exports it."""
    wanted = "a time column and an irradiance column"
    table = read_table(Path(path), lambda names: all(_columns(names)), wanted, _is_record)
    table = table if any(table.header) else _headed(table)
    times, fluxes = _columns(table.header)
    if len(fluxes) > 1:
        raise InputError(f"{path}: several irradiance columns ({', '.join(table.header[k] for k in fluxes)}); keep one")
    rows = [(line, time_text(cells, times), table.number(line, cells[fluxes[0]])) for line, cells in table.rows]
    rows = [row for row in rows if 0 < row[2] < 1e30 and not re.fullmatch(r"9{2,}(\.9*0*)?", f"{row[2]:f}")]  # fills
    if not rows:
        raise InputError(f"{path}: every irradiance is missing or a fill value")
    scale = _watts_per_unit(table, table.header[fluxes[0]], float(np.median([row[2] for row in rows])))
    dates = read_dates(table, table.header[times[0]], [(line, text) for line, text, _ in rows])
    found: dict[datetime, float] = {}
    for (line, text, value), moment in zip(rows, dates, strict=True):
        if not _PHYSICAL_W_M2[0] <= value * scale <= _PHYSICAL_W_M2[1]:
            raise table.error(
                line,
                f"{value * scale:g} W/m2 is outside the physical range of Lyman-alpha, "
                f"{_PHYSICAL_W_M2[0]} to {_PHYSICAL_W_M2[1]}; check the unit in the header",
            )
        if found.setdefault(moment, value) != value:
            raise table.error(line, f"a second, different irradiance for {text}")
    moments = sorted(found)
    stamps = np.array(moments, "datetime64[ms]")
    if not ((stamps - stamps[0].astype("datetime64[D]")) % DAY).any():
        stamps = stamps + DAY // 2  # daily means, labelled by their dates
    return SolarFlux(Path(path), stamps, np.array([found[moment] for moment in moments]) * scale)


def _watts_per_unit(table: Table, heading: str, typical: float) -> float:
    """Return W/m^2 for one unit of a column, from its heading or else from the size of its values."""
    if match := re.search(r"(?<![^\W_])(m?)w(?:atts?)?[\s_]*(?:/|per|[*·.])?[\s_]*m[\s^*{(−-]*2", heading):
        return 1e-3 if match[1] else 1.0
    if re.search(r"ph(otons?)?\W+(s\W+)?cm\W*2", heading):
        return 1e4 * _PHOTON_JOULES
    if re.search(r"[(\[].*[a-z].*[)\]]", heading):
        raise InputError(f"{table.path}: the unit in {heading!r} is not W/m^2, mW/m^2 or photons/cm^2/s")
    return 1e-3 if typical > 1 else 1.0  # no unit is given, and the two physical ranges are far apart
