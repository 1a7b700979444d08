"""Archives as they lie on disk: packed, half downloaded, without locks, or with their times spelled otherwise."""

import errno
import fcntl
import json
import os
from datetime import datetime

import netCDF4
import numpy as np
import pytest
import xarray as xr
from astropy.time import Time
from conftest import START, WINDOWS, quick

from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import L1CFile, bin_file, find_l1c
from carruthers_tomo.observations.l1c import is_cut_short
from carruthers_tomo.observations.solar import read_solar_flux
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.planning.plan import Plan
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.pipeline.stages import is_passing, perform
from carruthers_tomo.retrieval import QualityFlag
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.system import locks

NAME = "CARRUTHERS_GCI-WFI_L1C_20260310_v1.3.nc"
TIMES = np.array([START, START + 12 * HOUR])


@pytest.mark.parametrize(
    "name",
    [
        *(NAME + ending for ending in (".gz", ".BZ2", ".zip", ".part", ".gz.crdownload", ".1", "4")),
        *(NAME.replace(".nc", " (1).nc"), "L1C_20260307.zip", "week.tar.gz", "week.tgz.part"),
    ],
)
def test_a_file_that_may_hold_frames_is_named(tmp_path, caplog, name):
    (tmp_path / name).touch()
    assert find_l1c([tmp_path], allow_none=True) == []
    assert name in caplog.text


def test_what_lies_beside_its_unpacked_copy_is_not(tmp_path, caplog):
    (tmp_path / "week").mkdir()
    for name in (f"week/{NAME}", f"{NAME}.gz", f"{NAME}.md5", "week.tar.gz", "notes.txt.gz"):
        (tmp_path / name).touch()
    assert len(find_l1c([tmp_path])) == 1
    assert not caplog.text
    (tmp_path / f"week/{NAME}.aria2").touch()
    with pytest.raises(InputError, match="no L1C files.*(compressed|not finished)"):
        find_l1c([tmp_path])


def test_a_window_without_such_a_file_is_flagged(own_archive, tmp_path):
    (own_archive / NAME).rename(own_archive / f"{NAME}.gz")
    product = retrieve([own_archive], tmp_path / "p.nc", quick(), START, START + DAY)
    assert QualityFlag.MISSING_INPUT in product.quality[0]
    assert [each["name"] for each in json.loads(product.files[0].attributes["missing_inputs"])] == [f"{NAME}.gz"]
    job = Job(inputs=(own_archive,), out=tmp_path / "out", config=quick(*WINDOWS))
    (item,) = (item for item in Plan.of(job).files if item.label.endswith(".gz"))
    with pytest.raises(InputError, match="compressed; unpack it") as refusal:
        perform(job, item)
    assert not is_passing(refusal.value)  # so its windows go ahead, flagged


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF3_64BIT_DATA"])
@pytest.mark.parametrize(("length", "types"), [(3, "i1 f8"), (None, "i2"), (None, "i1 i2 f4")])
def test_every_cut_of_a_classic_file_is_found(tmp_path, form, length, types):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=form) as dataset:
        dataset.title = "odd"
        dataset.createDimension("time", length), dataset.createDimension("xyz", 3)
        for kind in types.split():
            dataset.createVariable(kind, kind, ("time", "xyz"), fill_value=0)[:] = np.full((3, 3), 99)
    assert not is_cut_short(path)
    for size in range(len(path.read_bytes().rstrip(b"\0")) - 1, 3, -1):
        os.truncate(path, size)
        assert is_cut_short(path), size


def test_a_classic_l1c_file_that_was_cut_short_is_refused(tmp_path):
    _, source = simulate(tmp_path / "a", Simulation(START, views=1, shrink=16, release=1), quick())
    xr.load_dataset(source).to_netcdf(path := tmp_path / NAME, format="NETCDF3_64BIT")
    assert not bin_file(path, tmp_path / "b.nc", quick()).infos[0].fault
    os.truncate(path, path.stat().st_size - 8)
    with pytest.raises(InputError, match=f"{NAME}: truncated"):
        L1CFile(path)


def test_a_disk_without_locks(archive, tmp_path, monkeypatch, caplog):
    def no_locks(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", no_locks)
    monkeypatch.delenv("HDF5_USE_FILE_LOCKING", raising=False)
    with Job(inputs=(), out=tmp_path).locked(), L1CFile(archive / NAME) as file:
        assert len(file) == 2
        assert "only one run at a time" in caplog.text
    monkeypatch.setattr(locks.netCDF4, "Dataset", no_locks)
    with pytest.raises(InputError, match="no file locks: set HDF5_USE_FILE_LOCKING") as refusal:
        L1CFile(archive / NAME)
    assert is_passing(refusal.value)


def with_times(folder, counts, **attributes):
    dataset = xr.load_dataset(folder / NAME, decode_times=False)
    dataset.assign_coords(time=("time", np.array(counts), attributes)).to_netcdf(folder / NAME)
    return folder / NAME


def elapsed(origin, scale):
    return (Time(TIMES) - Time(origin, scale=scale)).sec.round(6)


def by_the_clock(origin):
    return (TIMES - np.datetime64(origin)) / np.timedelta64(1, "s")


J2000 = elapsed("2000-01-01T12:00", "tt")
SPELLINGS = [
    (J2000, {"units": "secs since 2000-1-1 12:0:0", "TIME_SCALE": "Terrestrial Time (TT)"}),
    (J2000 / 60, {"units": "Minutes since 2000-01-01T12:00:00.000000000 TT"}),
    ((J2000 * 1e3).round().astype(int) * 10**6, {"UNITS": "ns", "TIME_BASE": "J2000"}),
    (J2000, {"units": "s since J2000", "TIME_SCALE": "TDT"}),
    (elapsed("1958-01-01", "tai"), {"units": "seconds since 1958-01-01", "calendar": "tai"}),
    (elapsed("1980-01-06", "utc"), {"units": "seconds since 1980-01-06", "TIME_SCALE": "GPS"}),
    (elapsed("2010-01-01", "utc"), {"units": "seconds since 2010-01-01", "calendar": "utc"}),
    (by_the_clock("2010-01-01") / 3600, {"units": "hr since 2009-12-31 18:00 -6:00"}),
    (by_the_clock("2000-01-01T12") / 86400, {"units": "d since 20000101T120000Z"}),
    (by_the_clock("2010-01-01T12") / 3600, {"units": "hours since 2010-01-01 12"}),
    (by_the_clock("1970-01-01") * 1e3, {"units": "ms", "TIME_BASE": "1970 (POSIX)", "TIME_SCALE": "UTC "}),
    (by_the_clock("0000-01-01") * 1e3, {"UNITS": "ms", "TIME_BASE": "0 AD"}),
]


@pytest.mark.parametrize(("counts", "attributes"), SPELLINGS, ids=lambda each: str(each)[:40])
def test_cf_and_istp_spellings_of_time(own_archive, counts, attributes):
    with L1CFile(with_times(own_archive, counts, **attributes)) as file:
        assert file.times.tolist() == TIMES.tolist()


@pytest.mark.parametrize(
    ("counts", "attributes", "cause"),
    [
        (J2000, {"units": "s since 2000-01-01 12:00", "TIME_SCALE": "TT (UTC)"}, "unknown time encoding"),
        ([0, 12], {"units": "hours since 2026-03-10 00:00 EST"}, "unknown time encoding"),
        ([0, 36], {"units": "hours since 2026-03-10"}, "not on the name's day"),
        (J2000, {"units": "ms since J2000"}, "not on the name's day"),
    ],
)
def test_times_that_cannot_be_right_are_refused(own_archive, counts, attributes, cause):
    with pytest.raises(InputError, match=cause):
        L1CFile(with_times(own_archive, counts, **attributes))


@pytest.mark.parametrize(
    ("marker", "attributes"), [(np.nan, {}), (0, {}), (-1e31, {}), (J2000[0], {"FILLVAL": J2000[0]})]
)
def test_a_frame_without_a_time_is_left_out_alone(own_archive, tmp_path, caplog, marker, attributes):
    path = with_times(own_archive, [marker, J2000[1]], units="s since J2000", **attributes)
    binned = bin_file(path, tmp_path / "b.nc", quick())
    assert [(info.time, info.fault) for info in binned.infos] == [(TIMES[1], "")]
    assert binned.parent["frames_without_time"] == 1
    assert f"{NAME}: leaving out 1 of 2" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "2026-03-10T12:00:00.000Z,0.0071,7.1E-4,5\n2026-03-11T12:00:00.000Z,0.0073,7.3E-4,5\n",
        "2026-069Z;12;0,0071\n2026-070Z;12;0,0073\n2026-071Z;12;-1e31\n",
        '#{"HAPI":"3.0","parameters":[{"name":"time"},{"name":"irradiance"}]}\n2026-03-10Z,0.0071\n2026-03-11Z,0.0073',
    ],
)
def test_a_hapi_file_has_no_header(tmp_path, text):
    (tmp_path / "f.csv").write_text(text)
    flux = read_solar_flux(tmp_path / "f.csv")
    assert flux.irradiance_w_m2.tolist() == [0.0071, 0.0073]
    assert flux.times[0] == datetime(2026, 3, 10, 12)


@pytest.mark.parametrize("row", ["2026-03-10Z,150.2", "2026-03-10Z,0.0071,0.0069"])
def test_without_a_header_one_column_must_be_the_irradiance(tmp_path, row):
    (tmp_path / "f.csv").write_text(row)
    with pytest.raises(InputError, match="has no header"):
        read_solar_flux(tmp_path / "f.csv")
