"""The tables, as people and spreadsheets save them."""

from contextlib import nullcontext
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from carruthers_tomo.converters.tables import Table
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations.solar import read_solar_flux
from carruthers_tomo.physics.albedo import read_albedo

NOON = np.array(["2026-03-12T12:00", "2026-03-13T12:00"], "datetime64[ms]")
HEAD = "time,irradiance (W/m^2)\n"


def write(tmp_path, text, encoding="utf-8"):
    (tmp_path / "input").write_bytes(text.encode(encoding))
    return tmp_path / "input"


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "2026-03-12,0.007\n2026-03-13,0.008",
        HEAD + "2026-03-13T12:00:00Z,8e-3\n2026-03-12 13:00+01:00,7e-3\n2026-03-14,-999\n2026-03-15,\n2026-03-16,99.0",
        "time (yyyyDDD),irradiance (W/m^2),uncertainty (W/m^2)\n2026071,0.007,0.0001\n2026072,0.008,0.0001",
        "time (yyyyMMdd),irradiance (mW/m^2)\n20260312,7\n20260313,8",
        HEAD + "12 Mar 2026,0.007\n13-Mar-2026,0.008",
        "time (Julian Date),irradiance (W/m^2)\n2461112.0,0.007\n2461113.0,0.008",
        "time (milliseconds since 1970-01-01),irradiance (W/m^2)\n1773316800000,0.007\n1773403200000,0.008",
        "\ufeffSolar Lyman-alpha;\r\n;\r\nTIME;Irradiance (W/m²)\r\n12.03.2026;0,007\r\n;\r\n13.03.2026;0,008\r\n",
        'Date\tIrradiance, mW m-2\n3/12/2026\t"7,0"\n3/13/2026\t8',
    ],
)
def test_every_spelling_of_the_irradiance_gives_one_g(tmp_path, text):
    photons = np.array([0.007, 0.008]) / 1.63403e-18 / 1e4
    found = read_solar_flux(write(tmp_path, text)).g_factor(NOON, np.full(2, 0.99))
    np.testing.assert_allclose(found, 3.47e-4 * (photons / 1e11) ** 1.21 / 0.99**2, rtol=1e-5)


ALWAYS_READ = [
    *(f"{{d.year}}{gap}{{d.month}}{gap}{{d.day}}" for gap in (" ", "-", "/", ".", "_", ". ", ",")),
    *("{d:%Y %j}", "{d:%Y%j}", "{d:%Y%m%d%H%M}", "{d:%Y%m%d%H%M%S}", "{d:%Y%m%d %H%M}"),
    *("{d:%b %d %Y}", "{d:%d %B %Y %I:%M %p}"),
]
EITHER_ORDER = ["{d.day} {d.month} {d.year}", "{d.day}/{d.month}/{d.year}", "{d.month}/{d.day}/{d.year}"]
NEVER_READ = [
    *("{d.year}'{d.month}'{d.day}", "{d.day}{d.month}{d.year}", "{d:%y %m %d}", "{d:%y%m%d}", "{d:%d%m%Y}"),
    *("{d:%Y.%j}", "{d:%Y%m%d%H}"),
]
# For each form, the days on which it can mean only one thing.
FORMS = {
    **dict.fromkeys(ALWAYS_READ, lambda day: True),
    **dict.fromkeys(EITHER_ORDER, lambda day: day.day > 12 or day.day == day.month),
    **dict.fromkeys(NEVER_READ, lambda day: False),
    "{d.year}{d.month}{d.day}": lambda day: min(day.month, day.day) >= 10,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_date_is_read_rightly_if_it_can_mean_only_one_thing_and_else_refused(tmp_path, form):
    heading = "time (yyyyMMdd)" if form == "{d.year}{d.month}{d.day}" else "time"  # without it, that is yyyyDDD
    for day in (datetime(2026, 1, 1, 12) + timedelta(k) for k in range(0, 365, 7)):
        path = write(tmp_path, f"{heading};irradiance\n{form.format(d=day)};0.007")
        if FORMS[form](day):
            assert read_solar_flux(path).times.tolist() == [day]
        else:
            with pytest.raises(InputError, match="input"):
                read_solar_flux(path)


@pytest.mark.parametrize(
    ("heading", "cells", "expected"),
    [
        ("time (yyyy-dd-mm)", "2026-12-03", "2026-03-12T12:00"),
        ("time (ms since 2000-1-1)", "826848000000", "2026-03-15T12:00"),
        ("time (hours since 2026-03-15 00:00 -05:00)", "1", "2026-03-15T06:00"),
        ("date;time", "2026-03-15;18:30", "2026-03-15T18:30"),
        ("time (microseconds since 2026-01-01)", "864000000000", None),
        ("time (yyyyDDD)", "2026 3 15", None),
        ("time", "2022026;0.007\n2022027", "2022-01-26T12:00"),
        ("time", "2022026;0.007\n2122026", None),
        ("time", "03.01.2026;0.007\n03.02.2026", None),
    ],
)
def test_the_heading_and_the_other_rows_settle_a_date(tmp_path, heading, cells, expected):
    path = write(tmp_path, f"{heading};irradiance\n{cells};0.007")
    if expected:
        assert read_solar_flux(path).times[0] == np.datetime64(expected)
    else:
        with pytest.raises(InputError, match="line 2"):
            read_solar_flux(path)


@pytest.mark.parametrize(
    ("cell", "value"),
    [
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("2.461.112", 2461112),
        ("0.007 12", 0.00712),
        ("3 5", None),
        ("1_5", None),
    ],
)
def test_digits_are_grouped_only_in_threes(cell, value):
    with nullcontext() if value else pytest.raises(InputError, match="not a number"):
        assert Table(Path("t"), ["x"], [1], [[cell]]).numbers([0]).item() == value


def test_missing_days_are_bridged_but_not_long_gaps(tmp_path):
    flux = read_solar_flux(write(tmp_path, HEAD + "2026-03-10,0.007\n2026-03-15,0.007\n2026-05-01,0.007"))
    assert np.ptp(flux.g_factor(NOON, np.ones(2))) == 0
    for days in (25, 90):
        with pytest.raises(InputError, match="no irradiance near"):
            flux.g_factor(NOON + np.timedelta64(days, "D"), np.ones(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "2026-03-12,7.1", "line 2: 7.1 W/m2 is outside the physical range"),
        (HEAD + "01/02/2026,0.007", "day or month first"),
        (HEAD + "2026-03-12,0,007", "more cells than the header"),
        (HEAD + "1.77332E+12,0.007", "rounded"),
        (HEAD + "2026-03-12,0.007\n2026-03-12,0.008", "second, different"),
        (HEAD + "2026366,0.007", "not a date"),
        ("time,irradiance (W/cm^2)\n2026-03-12,0.007", "the unit"),
        ("2026-03-12,0.007", "no header"),
    ],
)
def test_an_ambiguous_irradiance_file_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_solar_flux(write(tmp_path, text))


def test_the_albedo_table(tmp_path):
    rows = "SZA (deg);r (Re);Albedo\n0;3;1,5\n180;3;1,2\n0;8;1,1\n"
    assert read_albedo(write(tmp_path, rows + "180;8;1")).factor.tolist() == [[1.5, 1.2], [1.1, 1.0]]
    with pytest.raises(InputError, match="full grid"):
        read_albedo(write(tmp_path, rows))
