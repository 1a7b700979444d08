import subprocess
import sys

import netCDF4
import pytest
import torch
import xarray as xr
from conftest import START, flags, quick

from carruthers_tomo import __version__
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.simulation.archive import SPK_NAME

NAME = "CARRUTHERS_GCI-NFI_L1C_20260310_v1.3.nc"


def test_help_and_version_import_nothing_heavy(cli):
    code = "import sys, carruthers_tomo.cli; print({'torch', 'numpy', 'prefect', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
    assert cli("--version")[:2] == (0, f"carruthers-tomo {__version__}\n")
    assert all(command in cli("--help")[1] for command in ("demo", "retrieve", "run", "serve", "reprocess", "status"))


def edit(change):
    def apply(folder):
        with netCDF4.Dataset(folder / NAME, "a") as raw:
            change(raw)

    return apply


def displace(raw):
    raw["spacecraft_position"][0, 1] += 2000


def raise_flag(raw):
    raw["flag_sep_storm"][:] = 1


def late_spk(folder):
    simulate(folder.parent / "late", Simulation(START + 100 * DAY, views=1, shrink=16), quick())
    (folder.parent / "late" / SPK_NAME).replace(folder / SPK_NAME)


FAULTS = {
    "no files": (lambda folder: [p.unlink() for p in folder.glob("*.nc")], [], 1, "no L1C files"),
    "no frames": (None, ["--start", "2027-01-01"], 1, "no frames from 2027-01-01"),
    "missing variable": (
        edit(lambda raw: raw.renameVariable("cam_ctr", "c")),
        [],
        1,
        f"{NAME}: the variable 'cam_ctr'",
    ),
    "time encoding": (edit(lambda raw: raw["time"].setncattr("units", "ticks")), [], 1, "unknown time encoding"),
    "time scale": (edit(lambda raw: raw["time"].delncattr("TIME_SCALE")), [], 1, "unknown time encoding"),
    "image units": (edit(lambda raw: raw["images"].setncattr("units", "counts")), [], 1, "units 'counts'"),
    "truncated": (lambda folder: (folder / NAME).write_bytes((folder / NAME).read_bytes()[:9000]), [], 1, "truncated"),
    "outside the SPK": (late_spk, ["--kernels", "l1c"], 1, "outside the SPK"),
    "far from the SPK": (edit(displace), ["--kernels", "l1c"], 1, "2000 km"),
    "unknown key": (None, ["--set", "physics.gfactor=1"], 2, "did you mean 'physics.g_factor'"),
    "bad date": (None, ["--end", "March"], 2, "--end must be a UTC time"),
    "output over an input": (None, ["--out", f"l1c/{NAME}"], 2, "named like an L1C"),
    "output under a file": (None, ["--out", f"l1c/{NAME}/p.nc"], 1, "cannot write"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_bad_input_gives_one_message_and_no_product(own_archive, cli, monkeypatch, fault):
    spoil, words, expected, message = FAULTS[fault]
    monkeypatch.chdir(own_archive.parent)
    if spoil:
        spoil(own_archive)
    status, _, error = cli("retrieve", "l1c", "--out", "out/p.nc", *flags(), *words)
    assert status == expected
    assert message in error
    assert error.count("\n") == 1
    assert not (own_archive.parent / "out").exists()


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_an_absent_device_is_a_clear_error(archive, cli, tmp_path):
    status, _, error = cli("retrieve", archive, "--out", tmp_path / "p.nc", "--set", "retrieval.device=cuda")
    assert status == 2
    assert "'cuda' is not available" in error


def test_flagged_frames_and_a_nominal_g_are_reported(own_archive, cli, tmp_path):
    edit(raise_flag)(own_archive)
    words = "retrieve", own_archive, "--end", "2026-03-12", "--out", tmp_path / "p.nc"
    status, output, error = cli(*words, *flags("physics.g_factor="))
    assert status == 0
    assert "8 used, 2 flagged" in output
    assert "nominal g" in error
    assert xr.load_dataset(tmp_path / "p.nc").quality_flag & 8
    assert "10 used, 0 flagged" in cli(*words, *flags("retrieval.include_flagged=true"))[1]


def test_simulate_never_replaces_other_data(cli, tmp_path):
    (tmp_path / NAME).write_text("flight data")
    status, _, error = cli("simulate", tmp_path, "--start", "2026-03-10", "--shrink", 16, *flags())
    assert status == 2
    assert "not from this simulator" in error
    assert (tmp_path / NAME).read_text() == "flight data"


def test_too_long_a_window_is_refused(own_archive, cli, tmp_path):
    simulate(own_archive, Simulation(START + 100 * DAY, views=1, shrink=16), quick())
    status, _, error = cli("retrieve", own_archive, "--out", tmp_path / "p.nc", *flags("retrieval.mode=storm"))
    assert status == 2
    assert "longer than the limit" in error
    assert "--start" in error
