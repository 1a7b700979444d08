"""What a table states is followed or refused, wherever it stands."""

import numpy as np
import pytest

from carruthers_tomo.converters.text import read_text
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations.solar import read_solar_flux
from carruthers_tomo.observations.trajectory import read_trajectory

WHEN = np.datetime64("2026-03-15T03:30", "ms")
RE, KM = "2026-03-15T03:30,4,-3,1\n", "2026-03-15T03:30,25484,-19113,6371\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    ("text", "frame"),
    [
        ("time,x,y,z\n" + RE, "GSE"),
        ("time,x,y,z\n" + KM, "GSE"),
        ("Epoch,XGSM (R_E),YGSM (R_E),ZGSM (R_E)\n" + RE, "GSM"),
        ("# Coordinates: Solar Magnetic\n# Units: metres\ntime,x,y,z\n2026-03-15T03:30,25484e3,-19113e3,6371e3", "SM"),
        ("Our orbit in GSM, saved 2026-04-01 10:00 EDT\n\ntime,x,y,z\n" + RE, "GSM"),
        ("Converted from J2000\ntime,x_gse,y_gse,z_gse\n" + RE, "GSE"),
        ("time,x,y,z\nUTC,km,km,km\n" + KM + "# in GSM\n", "GSM"),
        ("time,x,y,z,frame,unit\n2026-03-15T03:30,4,-3,1,sm,Re", "SM"),
        ("time,x_geo,y_geo,z_geo,x_sm,y_sm,z_sm,vx (km/s)\n2026-03-15T03:30,1,1,9,4,-3,1,3", "SM"),
        ("Time\tGSM (RE)\nyyyy ddd hh:mm\tX\tY\tZ\n2026 074 03:30\t4\t-3\t1\n", "GSM"),
        ("date,UT,x,y,z\n2026-03-15,3:30,4,-3,1", "GSE"),
        ("UT,date,x,y,z\n03:30:00,15 Mar 2026,4,-3,1", "GSE"),
        ("date,hour,minute,x,y,z\n2026-03-15,3,30,4,-3,1", "GSE"),
        ("date,UT (hours),x,y,z\n20260315,3.5,4,-3,1", "GSE"),
        ("time (UTC+9),x,y,z\n2026-03-15 12:30,4,-3,1", "GSE"),
        ("# Time zone: -05:00\ntime,x,y,z\n2026-03-14 22:30,4,-3,1", "GSE"),
        ("time,tz,x,y,z\n2026-03-15 09:00,UTC+5:30,4,-3,1", "GSE"),
        ("Times are in TAI\ntime,x,y,z\n2026-03-15 03:30:37,4,-3,1", "GSE"),
        ("time_tt,x,y,z\n2026-03-15 03:31:09.184,4,-3,1", "GSE"),
        ("GPS time,x,y,z\n2026-03-15 03:30:18,4,-3,1", "GSE"),
        ('time,x (km),y (km),z (km)\n2026-03-15T03:30,"25,484","-19,113","6,371.0"', "GSE"),
        ("time;x (km);y (km);z (km)\n15.03.2026 03:30;25.484;-19.113;6.371,0", "GSE"),
        ("time;x;y;z\n15.03.2026 03:30;4,000;-3,000;1,000", "GSE"),
    ],
)
def test_every_way_to_state_one_place_gives_it(saved, text, frame):
    found = read_trajectory(saved(text))
    assert (found.times[0], found.frame) == (WHEN, frame)
    np.testing.assert_allclose(found.points_re, [[4, -3, 1]])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("time,x_lvlh,y_lvlh,z_lvlh\n" + RE, "lvlh"),
        ("time,x (1000 km),y (1000 km),z (1000 km)\n" + RE, "1000"),
        ("time,x (Mm),y (Mm),z (Mm)\n" + RE, "mm"),
        ("REF_FRAME = NEWFRAME\ntime,x,y,z\n" + RE, "newframe"),
        ("Satellite: ICRF Position\ntime,x,y,z\n" + KM, "ICRF"),
        ("Positions in 1000 km\ntime,x,y,z\n" + RE, "1000 km"),
        ("In GSM\ntime,x_gse,y_gse,z_gse\n" + RE, "GSE and GSM"),
        ("time,x_gse,y_gsm,z_gsm\n" + RE, "could be y"),
        ("time,x,y,z,system\n2026-03-15T03:30,4,-3,1,TEME", "TEME"),
        ("time (JST),x,y,z\n" + RE, "jst"),
        ("time (MST),x,y,z\n" + RE, "mst"),
        ("local time,x,y,z\n" + RE, "local"),
        ("All times CET\ntime,x,y,z\n" + RE, "cet"),
        ("time,x,y,z\n2026-03-15 03:30 EST,4,-3,1", "not a date"),
        ("date,UT,x,y,z\n2026-03-15,0330,4,-3,1", "no stated unit"),
        ("date,hour,x,y,z\n2026-03-15,330,4,-3,1", "outside the day"),
        ('time,x,y,z\n2026-03-15T03:30,"25,484","-19,113","6,371"', "decimal comma"),
    ],
)
def test_what_is_not_understood_is_named(saved, text, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        read_trajectory(saved(text))


def test_the_frame_that_is_asked_for_must_agree_with_the_title(saved):
    assert read_trajectory(saved("time,x,y,z\n" + RE), "SM").frame == "SM"
    with pytest.raises(InputError, match="GSM and SM"):
        read_trajectory(saved("# GSM\ntime,x,y,z\n" + RE), "SM")


@pytest.mark.parametrize("fill", ["-9999", "99999.99", "-1.0E31", "-32768", "12345"])
def test_a_fill_value_is_no_place(saved, fill):
    found = read_trajectory(saved(f"# FILLVAL: 12345\ntime,x,y,z\n{KM}2026-03-16,{fill},{fill},{fill}"))
    np.testing.assert_allclose(found.points_re, [[4, -3, 1], [np.nan] * 3])


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("date,Lyman-alpha irradiance at 1 AU [W m^-2]", "0.0068"),
        ("date,flux (erg/cm2/s)", "6.8"),
        ("date,flux (10^11 photons/cm^2/s)", "4.1615"),
        ("date,flux (ph cm-2 s-1)", "4.1615e11"),
        ("# units: 1e11 photons/cm^2/s\ndate,flux", "4.1615"),
        ("date,flux\n,mW/m2", "6.8"),
        ("date,irradiance,unit", "6.8,mW/m^2"),
    ],
)
def test_an_irradiance_takes_the_unit_that_is_stated(saved, header, value):
    assert read_solar_flux(saved(f"{header}\n2026-12-10,{value}")).irradiance_w_m2 == pytest.approx([0.0068], rel=1e-4)


@pytest.mark.parametrize(
    ("header", "value"),
    [
        ("date,flux", "6.8"),
        ("date,flux_1e11", "6.8"),
        ("date,irradiance (W/m^2/nm)", "0.0068"),
        ("date,irradiance at Earth", "0.0068"),
        ("# units: mW/m2\ndate,irradiance (W/m2)", "0.0068"),
    ],
)
def test_no_unit_is_guessed(saved, header, value):
    with pytest.raises(InputError, match="irradiance \\(W/m\\^2\\)"):
        read_solar_flux(saved(f"{header}\n2026-12-10,{value}"))


@pytest.mark.parametrize("wrong", [0, 5, 11])
@pytest.mark.parametrize("digit", [0.001, -0.001])
def test_a_wrong_digit_is_refused_where_it_is_used(saved, wrong, digit):
    days = np.datetime64("2026-12-08T12", "ms") + np.arange(12) * np.timedelta64(1, "D")
    values = 0.008 * (1 + 0.12 * np.sin(2 * np.pi * np.arange(12) / 27))

    def g_factor(times):
        rows = "".join(f"{day},{value}\n" for day, value in zip(days, values, strict=True))
        return read_solar_flux(saved("time,irradiance\n" + rows)).g_factor(times, np.ones(len(times)))

    right = g_factor(days)
    values[wrong] += digit * (1 + (wrong != 5))  # at an end the Sun's own slope can hide a part
    with pytest.raises(InputError, match=f"line {wrong + 2}.*the Sun cannot"):
        g_factor(days[[wrong]])
    assert g_factor(days[[wrong - 4]]) == right[wrong - 4]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_short_texts_are_decoded_rightly(saved, encoding):
    rng = np.random.default_rng(0)
    for _ in range(100):
        rows = "".join(
            f"2026-03-{day:02};{rng.random():.{rng.integers(1, 6)}f}\n" for day in range(1, rng.integers(2, 9))
        )
        text = (
            rng.choice(["", "# München\n", "Données à 1 AU, ±5 %\n", "Irradiance (W/m²) – µ\n"]) + "time;flux\n" + rows
        )
        assert read_text(saved(text, encoding)) == text
