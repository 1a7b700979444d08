"""The configuration and the tables, as people and spreadsheets save them."""

from contextlib import nullcontext, suppress
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest

from carruthers_tomo.config import Config, load_config, to_toml
from carruthers_tomo.converters.text import Table
from carruthers_tomo.errors import ConfigError, InputError
from carruthers_tomo.observations.solar import read_solar_flux
from carruthers_tomo.physics.albedo import read_albedo

NOON = np.array(["2026-03-12T12:00", "2026-03-13T12:00"], "datetime64[ms]")
HEAD = "time,irradiance (W/m^2)\n"


def write(tmp_path, text, encoding="utf-8"):
    (tmp_path / "input").write_bytes(text.encode(encoding))
    return tmp_path / "input"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_from_windows(tmp_path, encoding):
    text = "# München\r\n[Physics]\r\nOptical_Depth = False\r\nsolar_flux = 'tables\\é.csv'\r\n"
    text += "[retrieval]\r\nmode = 'Storm'"
    config = load_config(write(tmp_path, text, encoding), ["physics.temperature=900"])
    assert config.physics.solar_flux == tmp_path / "tables/é.csv"
    assert (config.physics.optical_depth, config.physics.temperature, config.retrieval.mode) == (False, 900, "storm")


def test_the_printed_config_loads_back(tmp_path):
    settings = [
        "physics.temperature=[[3,1000],[10,700]]",
        'product.institution=A "B" \\ é\n[x]',
        "product.version=1.10",
    ]
    for config in (Config(), load_config(settings=settings)):
        assert load_config(write(tmp_path, to_toml(config))) == config
    assert config.product.version == "1.10"


def test_the_shipped_configs_load():
    loaded = {path.stem: load_config(path) for path in (Path(__file__).parents[1] / "configs").glob("*.toml")}
    assert (loaded["quiet"], loaded["storm"].retrieval.mode, loaded["paper"].retrieval.method) == (
        Config(),
        "storm",
        "paper",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[physics]\ng_facter = 2e-3", "did you mean 'physics.g_factor'"),
        ("[physic]\ntemperature = 900", "did you mean 'physics.temperature'"),
        ("mode = 'storm'", "did you mean 'retrieval.mode'"),
        ("[physics]\ng_factor = 0,002", "decimals with a point"),
        ('[physics]\nalbedo = "C:\\Users\\a.csv"', "single quotes"),
        ("[physics]\ng_factor = 2", "g_factor should be less than"),
        ("[physics]\ng_factor = 2e-3\nsolar_flux = 'a.csv'", "not both"),
        ("[physics]\ntemperature = [[9, 900], [3, 800]]", "increasing radii"),
        ("[grid]\nradial = 2000\ncolatitude = 360", "limit"),
        ("[binning]\nradial = 100000", "binning.radial"),
        ("[retrieval]\nmax_degree = 90", "max_degree"),
        ("[windows]\nstep_hours = 1e-9", "step_hours"),
        ("[product]\nprefix = '../x'", "prefix"),
        ("format_version = 2", "newer"),
    ],
)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(ConfigError, match=f"input: .*{message}"):
        load_config(write(tmp_path, text))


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
        'Date\tIrradiance\n3/12/2026\t"7,0"\n3/13/2026\t8',
    ],
)
def test_every_spelling_of_the_irradiance_gives_one_g(tmp_path, text):
    photons = np.array([0.007, 0.008]) / 1.63403e-18 / 1e4
    found = read_solar_flux(write(tmp_path, text)).g_factor(NOON, np.full(2, 0.99))
    np.testing.assert_allclose(found, 3.47e-4 * (photons / 1e11) ** 1.21 / 0.99**2, rtol=1e-5)


FORMS = [
    *(f"{{d.year}}{gap}{{d.month}}{gap}{{d.day}}" for gap in (" ", "-", "/", ".", "_", "'", ". ", "", ",")),
    *(f"{{d.day}}{gap}{{d.month}}{gap}{{d.year}}" for gap in (" ", "/", "")),
    *("{d.month}/{d.day}/{d.year}", "{d:%y %m %d}", "{d:%y%m%d}", "{d:%d%m%Y}", "{d:%Y.%j}", "{d:%Y %j}", "{d:%Y%j}"),
    *("{d:%Y%m%d%H}", "{d:%Y%m%d%H%M}", "{d:%Y%m%d%H%M%S}", "{d:%Y%m%d %H%M}", "{d:%b %d %Y}", "{d:%d %B %Y %I:%M %p}"),
]


@pytest.mark.parametrize("form", FORMS)
def test_no_spelling_of_a_date_becomes_another(tmp_path, form):
    heading = "time (yyyyMMdd)" if form == "{d.year}{d.month}{d.day}" else "time"  # without it, that is yyyyDDD
    right = 0
    for day in (datetime(2026, 1, 1, 12) + timedelta(k) for k in range(0, 365, 7)):
        with suppress(InputError):
            found = read_solar_flux(write(tmp_path, f"{heading};irradiance\n{form.format(d=day)};0.007"))
            assert found.times.tolist() == [day]
            right += 1
    assert right == 53 or form not in ("{d.year} {d.month} {d.day}", "{d:%Y%m%d%H%M}", "{d:%d %B %Y %I:%M %p}")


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
        assert Table(Path("t"), [], []).number(1, cell) == value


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
