"""Units, packing, locks and releases: the ways in which one image can be stored."""

import math
import subprocess
import sys
import threading
from contextlib import contextmanager

import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import START, quick

from carruthers_tomo.converters.units import in_rayleighs
from carruthers_tomo.converters.utc import HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import L1CFile, bin_file, find_l1c
from carruthers_tomo.observations.packing import Packing
from carruthers_tomo.pipeline.planning.arrival import still_arriving
from carruthers_tomo.pipeline.stages import is_passing
from carruthers_tomo.retrieval import retrieve_frames
from carruthers_tomo.retrieval.measurements.frames import DUPLICATE
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.system import locks

NAME = "CARRUTHERS_GCI-WFI_L1C_20260310_v1.3.nc"
NAN = np.nan

UNITS = {
    1: [
        *("R", "r", " Rayleighs ", "RAYLEIGH", "Rayleighs (R)", "[R]", "Rayleigh (1e6 photons/s/cm2)"),
        *("1e6 photons/s/cm2", "1E+06 Photons/cm^2/sec", "10^6 ph cm-2 s-1", "10**6 photon cm**-2 s**-1"),
        *(
            "10⁶ photons·cm⁻²·s⁻¹",
            "1.0 x 10^6 photons/(cm2 s)",
            "$10^{6}$ photons cm$^{-2}$ s$^{-1}$",
            "1e6photons/s/cm2",
        ),
        *("10!U6!N photons cm!U-2!N s!U-1!N", "1e10 m-2 s-1", "1e10 photons.m-2.s-1", "megaphotons/cm2/s", "Mph/cm2/s"),
        *("1000000 photons per second per square centimetre", "1e6 photons/cm2-s", "1E6 PHOTONS/S/CM2", "1e6/cm2/s"),
        *("1e6/(4 pi) photons/s/cm2/sr", "(10^6/4π) ph/s/cm2/sr", "1e6 photons/s/cm2/(4 pi sr)", "1e6*photons/s/cm2"),
        *("1e6 photons/s/cm2 (over 4π sr)", "1e6 photons/s/cm2/4pi sr", "1e6 photons cm-2 s-1 (4π sr)^-1"),
    ],
    1e3: ["kR", "KR", "kilorayleighs", "kilo-Rayleigh (kR)", "k R", "1e9 photons/s/cm2", "1e3 R"],
    1e-6: ["photons/s/cm2", "#/cm2/s"],
    4 * math.pi: [
        "1e6 photons/s/cm2/sr",
        "1e6 photons s-1 cm-2 sr-1",
        "10^6 ph/(cm2 s steradian)",
        "1e6 ph/cm2-s-ster",
    ],
    4e-10 * math.pi: ["photons/m2/s/sr"],
}
NOT_RADIANCES = [
    *("", "1", "counts", "DN/s", "counts/s/cm2", "W/m2/sr", "R/sr", "R/nm", "R/pixel", "R (kR)", "1e6 photons/cm2"),
    *("10e6 photons/s/cm2", "106 photons/s/cm2", "1e6/4pi photons/s/cm2", "0 R", "-1 R", "10^999 R", "log10(R)", "(R"),
    *("1e6 photons/s/cm2 (per sr) extra", "Rayleighs (1e6 photons/s/cm2/sr)"),
]


def test_units_are_parsed():
    for size, spellings in UNITS.items():
        assert {text: in_rayleighs(text) for text in spellings} == dict.fromkeys(spellings, pytest.approx(size))
    assert {text: in_rayleighs(text) for text in NOT_RADIANCES} == dict.fromkeys(NOT_RADIANCES)


def first_frame(path):
    with L1CFile(path) as file:
        return file.frame(0), file.digest


def test_the_simulator_writes_the_archives_unit_and_steradians_are_converted(own_archive, caplog):
    before, digest = first_frame(own_archive / NAME)
    with netCDF4.Dataset(own_archive / NAME, "a") as raw:
        assert raw["images"].units == raw["images"].UNITS == "1e6 photons/s/cm2"
        raw["images"].units = "1e6 photons/s/cm2/sr"
    after, other = first_frame(own_archive / NAME)
    np.testing.assert_allclose(after.radiance, 4 * np.pi * before.radiance)
    assert digest != other
    assert "but UNITS" in caplog.text


PACKED = {
    "unsigned": ("i2", [1, -2, -1], {"_Unsigned": "True", "_FillValue": np.int16(-1)}, [1, 65534, NAN]),
    "unsigned, big-endian": (">i2", [1, -2], {"_Unsigned": "true", "scale_factor": 0.5}, [0.5, 32767]),
    "unsigned, wide fill": ("i1", [1, -2, -1], {"_Unsigned": "true", "missing_value": 255}, [1, 254, NAN]),
    "unsigned by its range": ("i1", [0, -56, -1], {"valid_range": np.int16([0, 250])}, [0, 200, NAN]),
    "unsigned range": ("i2", [1, -3, -2], {"_Unsigned": "true", "valid_range": np.int16([0, -3])}, [1, 65533, NAN]),
    "signed": ("u1", [1, 255], {"_Unsigned": "false"}, [1, -1]),
    "offset alone": ("i2", [1, 2], {"add_offset": 100.0}, [101, 102]),
    "single-precision scale": ("i4", [2**24 + 1], {"scale_factor": np.float32(0.5)}, [2**23 + 0.5]),
    "negative scale": ("i2", [1, -9], {"scale_factor": -2.0, "valid_max": 10.0}, [-2, NAN]),
    "numbers as text": ("i2", [4, -9], {"scale_factor": "0.5", "missing_value": "-9", "FILLVAL": "none"}, [2, NAN]),
    "several missing values": ("f4", [1, -8, -9.9], {"missing_value": [-8, -9.9]}, [1, NAN, NAN]),
    "a fill that the type lacks": ("u2", [0, 7], {"FILLVAL": -1e31}, [0, 7]),
    "a fill in unpacked units": ("i2", [2, -1998], {"scale_factor": 0.5, "missing_value": -999.0}, [1, NAN]),
    "never written": ("f4", [1, netCDF4.default_fillvals["f4"]], {}, [1, NAN]),
    "never written, packed": ("i2", [1, -32767], {"scale_factor": 2.0}, [2, NAN]),
    "bytes have no default fill": ("u1", [255], {}, [255]),
    "packed range": ("i2", [0, 1, 10], {"add_offset": -50.0, "valid_range": np.int16([1, 9])}, [NAN, -49, NAN]),
    "unpacked range": ("i2", [-41, 90, 101], {"scale_factor": 0.1, "valid_range": [-4.0, 10.0]}, [NAN, 9, NAN]),
    "a limit at zero": ("f8", [-3, 5, 11], {"valid_min": 0.0, "valid_max": 10.0, "VALIDMIN": 0.0}, [-3, 5, NAN]),
}


@contextmanager
def variable(dtype, stored, attributes):
    with netCDF4.Dataset("memory", "w", diskless=True) as dataset:
        dataset.createDimension("n", len(stored))
        endian = "big" if ">" in dtype else "native"
        made = dataset.createVariable("x", dtype, "n", fill_value=attributes.get("_FillValue"), endian=endian)
        made.set_auto_maskandscale(False)
        made[:] = np.array(stored, dtype)
        made.setncatts({name: value for name, value in attributes.items() if name != "_FillValue"})
        yield made


@pytest.mark.parametrize("case", PACKED)
def test_packing_conventions(case):
    *stored, expected = PACKED[case]
    with variable(*stored) as made:
        np.testing.assert_allclose(Packing.of(made).values(made[:], keep_negative=True), expected, rtol=1e-12)


@pytest.mark.parametrize(("name", "value"), [("scale_factor", 0.0), ("add_offset", "n/a"), ("valid_range", [1.0])])
def test_senseless_packing_is_refused(own_archive, name, value):
    with netCDF4.Dataset(own_archive / NAME, "a") as raw:
        raw["images"].setncatts({name: value})
    with pytest.raises(InputError, match=f"{NAME}: 'images' cannot be unpacked: .*{name}"):
        L1CFile(own_archive / NAME)


def test_every_variable_may_be_packed(tmp_path):
    _, path = simulate(tmp_path / "a", Simulation(START + 6 * HOUR, views=1, shrink=16, release=1), quick())
    ds = xr.load_dataset(path, decode_times=False, decode_timedelta=False)
    ds["mask_interpolation"][0, 9, 9] = 1
    ds.to_netcdf(path)
    small = {"dtype": "i2", "scale_factor": 1 / 65534, "add_offset": 0.5, "_FillValue": -32768}
    encoding = dict.fromkeys(("mask_fov", "mask_interpolation", "flag_sep_storm"), small)
    ds = ds.assign({name: ds[name].astype(float) for name in encoding})
    encoding["time"] = {"dtype": "i4", "scale_factor": 1000.0, "_FillValue": -1}
    encoding["flag_stray_light"] = {"_FillValue": 0}
    ds.to_netcdf(tmp_path / NAME, encoding=encoding)
    with L1CFile(tmp_path / NAME) as file:
        assert file.flags == [()]
        assert file.times[0] == START + 6 * HOUR
        np.testing.assert_array_equal(file.frame(0).radiance, first_frame(path)[0].radiance)


def test_a_writers_lock_is_waited_for_and_then_named(own_archive, monkeypatch):
    path, hold = (
        own_archive / NAME,
        "import netCDF4, sys; f = netCDF4.Dataset(sys.argv[1], 'a'); print(flush=True); input()",
    )
    with subprocess.Popen([sys.executable, "-c", hold, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        with monkeypatch.context() as patch, pytest.raises(InputError, match=f"{NAME}: locked") as refusal:
            patch.setattr(locks, "WAIT_SECONDS", 0.2)
            L1CFile(path)
        assert is_passing(refusal.value)
        assert still_arriving(sorted(own_archive.glob("*.nc")), 0) == {path}
        threading.Timer(0.5, lambda: (writer.stdin.write(b"\n"), writer.stdin.flush())).start()
        assert np.isfinite(first_frame(path)[0].radiance).any()


def test_the_releases_copies_count_once_across_midnight(tmp_path):
    """Release 2's copies are 69.184 s earlier in UTC, which puts the first on the day before. It lacks the last."""
    simulate(tmp_path / "one", Simulation(START, days=1, views=3, shrink=16, release=1), quick())
    earlier = START - np.timedelta64(69_184, "ms")
    simulate(tmp_path / "two", Simulation(earlier, days=0.5, views=2, shrink=16), quick())
    files = [bin_file(name.path, tmp_path / f"{k}.binned", quick()) for k, name in enumerate(find_l1c([tmp_path]))]
    frames = [frame for frame in retrieve_frames(files, quick()).frames if frame.info.camera == "NFI"]
    assert [frame.left_out for frame in frames] == ["", DUPLICATE, "", DUPLICATE, ""]
    assert [frame.info.time for frame in frames[::2]] == [earlier, earlier + 12 * HOUR, START + 24 * HOUR]
