import shutil

import erfa
import numpy as np
import pytest
import spiceypy
from conftest import START

from carruthers_tomo.converters.utc import DAY, HOUR, tt_seconds
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import Ephemeris, L1CFile, find_l1c
from carruthers_tomo.observations.polar import unit
from carruthers_tomo.simulation.archive import SPK_NAME
from carruthers_tomo.simulation.orbit import halo_position_re

TIMES = START + HOUR * np.array([0, 12])


def positions(kernels, body=-171):
    with Ephemeris(kernels, body) as ephemeris:
        return ephemeris.spacecraft_km(TIMES)


def test_gse_and_the_simulated_orbit_agree_with_horizons(shared):
    rows = np.loadtxt(shared / "data/carruthers_trajectory.csv", delimiter=",", skiprows=1, dtype=str)
    times, gcrs, gse = rows[:, 0].astype("datetime64[ms]"), rows[:, 1:4].astype(float), rows[:, 4:].astype(float)
    with Ephemeris() as ephemeris:
        ours = np.einsum("nij,nj->ni", ephemeris.sky(times).gcrs_to_gse, gcrs)
    assert np.linalg.norm(ours - gse, axis=1).max() < 200
    assert np.linalg.norm(halo_position_re(times) - gse / 6371, axis=1).max() < 15


def test_gse_agrees_with_erfa_and_the_simulated_orbit_circles_l1():
    times = START + DAY * np.arange(0, 360, 7)
    days = 2451545.0, (times - np.datetime64("2000-01-01T12")) / DAY + 69.184 / 86400
    sunward, pole = unit(-erfa.epv00(*days)[0]["p"]), erfa.ecm06(*days)[:, 2]
    dusk = unit(np.cross(pole, sunward))
    with Ephemeris() as ephemeris:
        ours = ephemeris.sky(times).gcrs_to_gse
    np.testing.assert_allclose(ours, np.stack([sunward, dusk, np.cross(sunward, dusk)], 1), atol=1e-6)
    x, y, z = halo_position_re(times).T
    assert 180 < x.min() < 235 < x.max()
    assert 260 < np.linalg.norm([x, y, z], axis=0).max() < 275  # as far as the flown orbit reaches
    assert 25 < np.degrees(np.arctan2(y, x)).max() < 30
    assert np.ptp(z) > 40


def test_the_spk_matches_the_files_and_is_unloaded_after(archive):
    with L1CFile(find_l1c([archive])[0].path) as file:
        np.testing.assert_allclose(positions(archive), file.position_km, atol=0.01)
    assert spiceypy.ktotal("ALL") == 0


@pytest.mark.parametrize("centre", [10, 3])
def test_any_centre_and_body_id(archive, tmp_path, centre):
    et = tt_seconds(START + HOUR * np.arange(-6, 18))
    with Ephemeris(archive):
        states = np.array([spiceypy.spkgeo(-171, t, "ECLIPJ2000", centre)[0] for t in et])
    handle = spiceypy.spkopn(str(tmp_path / "other.bsp"), "test", 0)
    spiceypy.spkw13(handle, -999, centre, "ECLIPJ2000", et[0], et[-1], "test", 3, len(et), states, et)
    spiceypy.spkcls(handle)
    np.testing.assert_allclose(positions(tmp_path / "other.bsp", -999), positions(archive), atol=0.01)
    with pytest.raises(InputError, match="spice.body_id"):
        positions(tmp_path / "other.bsp")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_windows_meta_kernel_in_a_deep_folder_with_spaces(archive, tmp_path, encoding):
    folder = tmp_path / ("deep földer " * 12) / ("x" * 150)
    (folder / "my spk").mkdir(parents=True)
    shutil.copy(archive / SPK_NAME, folder / "my spk/it's (new).bsp")
    text = (
        "KPL/MK\n\\begindata\nPATH_VALUES=('my spk')\nPATH_SYMBOLS=('K')\nKERNELS_TO_LOAD=('$K\\it''s +',\n'(new).bsp')"
    )
    (folder / "meta.tm").write_text(text + "\n\\begintext\n", encoding, newline="\r\n")
    np.testing.assert_array_equal(positions(folder / "meta.tm"), positions(archive))


def test_bad_kernels_are_named(archive, tmp_path):
    (tmp_path / "meta.tm").write_text("\\begindata\nKERNELS_TO_LOAD = ( 'gone.bsp' )\n")
    (tmp_path / "cut.bsp").write_bytes((archive / SPK_NAME).read_bytes()[:3000])
    (tmp_path / "empty.bsp").touch()
    for name, message in (("meta.tm", "gone.bsp"), ("cut.bsp", "cut.bsp"), ("empty.bsp", "not a binary SPK")):
        with pytest.raises(InputError, match=message):
            positions(tmp_path / name)
