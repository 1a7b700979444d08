"""The g factor, from a LISIRD Lyman-alpha irradiance CSV."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.ndimage import median_filter

from ..converters.tables import Table, read_table
from ..converters.units import in_rayleighs
from ..converters.utc import DAY, iso
from ..errors import InputError
from .table_times import read_times, time_columns

_PHOTON_JOULES = 6.62607015e-34 * 299_792_458 / 121.567e-9
_PHYSICAL_W_M2 = (0.005, 0.015)  # since 1947 the daily means have kept between 0.0056 and 0.011 (Machol et al. 2019)
# How far a value may stand from its neighbours. The Sun's turning moves daily means by up to 4% a day, and a flare
# adds up to 30% for minutes.
_MOST_SPIKE, _MOST_A_DAY, _MOST_FLARE = 0.03, 0.04, 0.35
_LONGEST_GAP_DAYS = 10
_FLUX = re.compile(r"irradiance|flux|ly[\W_]?(man|a\b|alpha|α)")
_NOT_FLUX = re.compile(r"uncert|unc\b|err|sigma|std|precision|accuracy|flag|type|quality|units?$")
_IDLE = re.compile(
    r"\b(irradiance|flux|ly\W?(man)?\W?(alpha|a|α)?|solar|composite|daily|mean|average|value|line|h\W?i?|in|at|1\W?au|121[.,]\d+\W?nm)\b"
)
_ENERGY = {
    r"w(atts?)?(/|per)?m-?2": 1.0,
    r"m(illi)?w(atts?)?(/|per)?m-?2": 1e-3,
    r"ergs?/?(cm-?2/?s(-1)?|s(-1)?/?cm-?2)": 1e-3,
}
_NOT_OURS = re.compile(r"(/|per) ?nm|nm\W*-1|(at|true)\W(the )?earth|(not |un)(adjusted|corrected)", re.IGNORECASE)
_ADVICE = "give the whole line at 1 AU, headed as 'irradiance (W/m^2)', or with mW/m^2 or 1e11 photons/cm^2/s"


@dataclass(frozen=True)
class SolarFlux:
    """The Sun's Lyman-alpha irradiance in time, from which g follows."""

    path: Path
    times: np.ndarray
    irradiance_w_m2: np.ndarray  # at 1 AU
    lines: np.ndarray  # of the file

    def ends_before(self, time: np.datetime64) -> bool:
        """Return whether `g_factor` needs later values for it."""
        return bool(time > self.times[-1] + DAY)

    def _check(self, used: np.ndarray, days: np.ndarray) -> None:
        """Refuse a value that stands further from its neighbours than the Sun can. That would pass for a storm."""
        if len(days) < 3:
            return
        logs, gaps = np.log(self.irradiance_w_m2), np.pad(np.diff(days), 1, "edge")
        gap = np.maximum(gaps[:-1], gaps[1:])
        most = np.where(gap < 0.25, _MOST_FLARE, _MOST_SPIKE + _MOST_A_DAY * gap)
        usual = median_filter(logs, 5, mode="mirror")
        for k in used[(abs(logs - usual) > most)[used]][:1]:
            raise InputError(
                f"{self.path}, line {self.lines[k]}: {self.irradiance_w_m2[k]:g} W/m2 among values near "
                f"{np.exp(usual[k]):g} is a change that the Sun cannot make; correct that row, or delete it"
            )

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
        self._check(np.unique([after - (until > 0), after]).clip(0, len(known) - 1), known)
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
    values = table.numbers(range(1, len(table.header)))
    fits = np.array([((each >= _PHYSICAL_W_M2[0]) & (each <= _PHYSICAL_W_M2[1])).any() for each in values.T])
    if fits.sum() != 1:
        raise InputError(
            f"{table.path}: it has no header, and {fits.sum()} columns that could be the irradiance in W/m2: "
            "add a first row such as 'time,irradiance (W/m^2)'"
        )
    return replace(table, header=["time", *("irradiance" if each else "" for each in fits)])


def _watts_per_unit(table: Table, text: str) -> float | None:
    """Return the W/m^2 in the unit of a heading or a statement, or None if it has none."""
    unit = _IDLE.sub(" ", text.lower().replace("_", " ").replace("−", "-")).strip(" ,-()[]{}:")
    if not unit:
        return None
    for spelling, size in _ENERGY.items():
        if re.fullmatch(spelling, re.sub(r"[\s^*·.(){}]", "", unit)):
            return size
    if (
        "ph" in unit
        and "sr" not in unit
        and (rayleighs := in_rayleighs(unit + ")" * (unit.count("(") - unit.count(")"))))
    ):
        return rayleighs * 1e10 * _PHOTON_JOULES
    raise InputError(f"{table.path}: the unit {unit!r} in {text!r} is not understood; {_ADVICE}")


def _scale(table: Table, heading: str) -> float:
    """Return the W/m^2 in one unit of the irradiance. Where the table states none, it is W/m^2."""
    stated = {_watts_per_unit(table, text) for text in (heading, *table.stated("units?"))} - {None}
    if len(stated) > 1:
        raise InputError(f"{table.path}: it states several units; {_ADVICE}")
    return (stated.pop() if stated else None) or 1.0


def read_solar_flux(path: str | Path) -> SolarFlux:
    """Read an irradiance table, as LISIRD or a spreadsheet exports it."""
    wanted = "a time column and an irradiance column"
    table = read_table(Path(path), lambda names: all(_columns(names)), wanted, _is_record)
    table = table if any(table.header) else _headed(table)
    if len(fluxes := _columns(table.header)[1]) > 1:
        raise InputError(f"{path}: several irradiance columns ({', '.join(table.header[k] for k in fluxes)}); keep one")
    if other := _NOT_OURS.search(table.remarks):
        raise InputError(f"{path}: it says {other[0]!r}; {_ADVICE}")
    values = table.numbers(fluxes, fills=True)[:, 0] * _scale(table, table.header[fluxes[0]])
    if not len(rows := np.flatnonzero(values > 0)):
        raise InputError(f"{path}: every irradiance is missing or a fill value")
    table, values = table.of(rows), values[rows]
    for row in np.flatnonzero((values < _PHYSICAL_W_M2[0]) | (values > _PHYSICAL_W_M2[1]))[:1]:
        limits = "{:g} to {:g}".format(*_PHYSICAL_W_M2)
        problem = f"{values[row]:g} W/m2 is outside the physical range of Lyman-alpha, {limits}"
        raise table.error(row, f"{problem}; correct that row, or {_ADVICE}")
    times, first, back = np.unique(read_times(table, fluxes, daily=True), return_index=True, return_inverse=True)
    for row in np.flatnonzero(values != values[first][back])[:1]:
        raise table.error(row, f"a second, different irradiance for {iso(times[back[row]])}")
    return SolarFlux(Path(path), times, values[first], np.array(table.lines)[first])
