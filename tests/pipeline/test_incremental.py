"""What a run redoes, and campaigns, on a real Prefect server."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import httpx
import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import FIRST, SECOND, START, WINDOWS, flags, quick, snapshot

from carruthers_tomo.cli import operations
from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import Ephemeris
from carruthers_tomo.observations.spice import write_spk
from carruthers_tomo.pipeline import stages
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration import flows
from carruthers_tomo.pipeline.orchestration.launch import run
from carruthers_tomo.pipeline.planning.plan import Plan, plan_files
from carruthers_tomo.pipeline.stages import perform
from carruthers_tomo.pipeline.store.index import Index
from carruthers_tomo.system import locks

LATE = "CARRUTHERS_GCI-WFI_L1C_20260315_v1.3.nc"


def pending(job, *settings):
    plan = Plan.of(job.model_copy(update={"config": load_config(None, settings, job.config)}))
    return [[item.label for item in items if item.state != "done"] for items in (plan.files, plan.windows)]


def test_a_second_run_does_nothing(finished, cli, prefect_url):
    before = snapshot(finished.out)
    assert {p.name for p in finished.products.iterdir()} == {
        n[:-2] + s for n in (FIRST, SECOND) for s in ("nc", "png", "html")
    }
    status, output, _ = cli(
        "run", *finished.inputs, "--out", finished.out, "--kernels", *finished.inputs, *flags(*WINDOWS)
    )
    assert status == 0
    assert "Files: 14 done. Windows: 2 done." in output
    assert snapshot(finished.out) == before
    artifacts = httpx.post(f"{prefect_url}/artifacts/filter", trust_env=False).json()
    assert {"run-summary", "latest-density"} <= {artifact["key"] for artifact in artifacts}


@pytest.mark.long
def test_one_more_window_opens_no_earlier_file(archive, no_figures, prefect_url, tmp_path, monkeypatch):
    config = quick("windows.length_days=2", "windows.step_hours=48")
    job = Job(
        inputs=tuple(path for path in archive.glob("*.nc") if path.name < f"{path.name[:23]}20260315"),
        out=tmp_path,
        config=config,
    )
    assert len(run(job).windows) == 2
    opened, real = set(), locks.is_locked  # which is asked before any stored file is opened
    monkeypatch.setattr(locks, "is_locked", lambda path: opened.add(path.name) or real(path))
    *earlier, last = run(job := job.model_copy(update={"inputs": (archive,)})).windows
    assert last.label in opened
    assert not opened & {window.label for window in earlier}
    assert not opened & {path.name for path in earlier[0].binned}
    page = (tmp_path / "report.html").read_text()
    assert all(window.label in page for window in (*earlier, last))

    # The index is no ledger: it is not believed of a file that changed, and may be damaged.
    shutil.copy(last.product, earlier[0].product)
    assert pending(job) == [[], [earlier[0].label]]
    (job.state / "index.json").write_text("{")
    assert pending(job) == [[], [earlier[0].label]]


def test_a_run_remembers_of_a_new_product_what_it_would_read_from_it(finished, tmp_path):
    remembered, fresh = Index(finished), Index(finished.model_copy(update={"out": tmp_path}))
    for product in (finished.products / name for name in (FIRST, SECOND)):
        copy = Path(shutil.copy(product, tmp_path))
        assert remembered.product(product) == fresh.product(copy) is not None
        assert replace(remembered.outline(product), path=str(copy)) == fresh.outline(copy)


def test_settings_redo_only_their_own_stage(finished):
    assert pending(finished, "retrieval.max_degree=3") == [[], [FIRST, SECOND]]
    assert pending(finished, "retrieval.device=cpu", "pipeline.settle_seconds=9") == [[], []]
    assert len(pending(finished, "binning.radial=30")[0]) == 14


def test_a_new_kernel_redoes_only_the_days_that_it_moves(finished, tmp_path):
    times = START + HOUR * np.arange(5 * 24 - 6, 5 * 24 + 18)
    with Ephemeris(finished.inputs[0]) as ephemeris:
        position = ephemeris.spacecraft_km(times) + 5
    shutil.copy(next(finished.inputs[0].glob("*.bsp")), tmp_path)
    assert pending(finished, f"spice.kernels={tmp_path}") == [[], []]
    write_spk(tmp_path / "update.bsp", -171, times, np.hstack([position, np.gradient(position, 3600, axis=0)]))
    assert pending(finished, f"spice.kernels={tmp_path}") == [[LATE.replace("WFI", "NFI"), LATE], [SECOND]]


def test_a_longer_irradiance_file_changes_no_earlier_window(finished, tmp_path):
    flux = tmp_path / "flux.csv"
    job = finished.model_copy(
        update={"config": load_config(None, ["physics.g_factor=", f"physics.solar_flux={flux}"], finished.config)}
    )
    keys = []
    for last in ("0.007", "0.008"):
        flux.write_text(f"time,irradiance\n2026-03-09,0.007\n2026-03-14,0.007\n2026-03-17,{last}")
        keys.append([window.key for window in Plan.of(job).windows])
    assert keys[0][0] == keys[1][0]
    assert keys[0][1] != keys[1][1]


def test_corrupt_late_copying_and_newer_files(own_archive, no_figures, prefect_url, cli, tmp_path):
    out, good = tmp_path / "out", (own_archive / LATE).read_bytes()
    command = "run", own_archive, "--out", out, *flags(*WINDOWS)
    (own_archive / LATE).write_bytes(good[: len(good) // 2])
    status, _, error = cli(*command)
    assert status == 1
    assert f"{LATE}: truncated" in error
    assert "Traceback" not in error
    first, second = (xr.load_dataset(out / "products" / name) for name in (FIRST, SECOND))
    assert LATE in second.missing_inputs
    assert second.quality_flag & 16
    assert not first.quality_flag & 16
    listing = json.loads(cli("status", out, "--json")[1])
    assert [file["name"] for file in listing["files"] if file["state"] == "failed"] == [LATE]
    assert listing["windows"][1]["reason"] == f"lacks {LATE}"
    before = snapshot(out)
    assert cli(*command)[0] == 1
    assert snapshot(out) == before

    with (own_archive / LATE.replace("1.3", "1.4")).open("wb") as copying:
        copying.write(good[:5000])
        copying.flush()
        assert cli(*command)[0] == 0
        assert snapshot(out) == before
        assert "still being copied" in cli("status", out)[1]
        copying.write(good[5000:])
    assert cli(*command)[0] == 0
    changed = {path.name for path, time in snapshot(out).items() if before.get(path) != time and path.suffix == ".nc"}
    assert SECOND in changed
    assert len(changed) == 2
    assert list(out.glob(f"replaced/*/{SECOND}"))
    second = xr.load_dataset(out / "products" / SECOND)
    assert not second.quality_flag & 16
    assert second.frames_used == 18
    assert LATE not in second.Parents

    os.utime(own_archive / LATE.replace("1.3", "1.4"))  # touched, with the same content
    job = Job.load(out)
    (stale,) = [file for file in plan_files(job) if file.state == "stale"]
    perform(job, stale)
    assert pending(job) == [[], []]


def test_a_file_that_changes_while_it_is_read_is_left_for_the_next_run(own_archive, tmp_path, monkeypatch):
    job, read = Job(inputs=(own_archive / LATE,), out=tmp_path / "out", config=quick()), stages.bin_file
    job.state.mkdir(parents=True)
    monkeypatch.setattr(stages, "bin_file", lambda path, *rest: (read(path, *rest), os.utime(path, (0, 0)))[0])
    perform(job, *plan_files(job))
    assert not list(job.out.rglob("*.nc"))
    assert pending(job)[0] == [LATE]


def test_only_passing_faults_are_retried(own_archive, tmp_path, monkeypatch, prefect_url):
    calls = []

    def flaky(job, item):
        calls.append(item.name.camera)
        if item.name.camera == "WFI":
            raise InputError("bad data")
        if len(calls) == 1:
            raise OSError(5, "Input/output error")
        perform(job, item)

    monkeypatch.setattr(flows, "perform", flaky)
    job = Job(inputs=tuple(own_archive.glob("*0310*")), out=tmp_path / "out", config=quick())
    assert flows.process(job, return_state=True).is_failed()
    assert calls == ["NFI", "NFI", "WFI"]
    assert [file.state for file in plan_files(job)] == ["done", "failed"]


def test_storm_windows_join_into_one_hourly_series(finished, no_figures, cli, tmp_path):
    settings = "retrieval.mode=storm", "windows.length_days=1", "windows.step_hours=6"
    limits = "--start", "2026-03-11T00:00", "--end", "2026-03-11T06:00"
    assert cli("run", *finished.inputs, "--out", tmp_path, *limits, *flags(*settings))[0] == 0
    with xr.open_mfdataset(sorted(tmp_path.glob("products/*.nc"))) as series:
        np.testing.assert_array_equal(series.time, START + HOUR * np.arange(21, 33))


def test_a_campaign_is_frozen_versioned_and_compared(finished, no_figures, cli, tmp_path):
    out = shutil.copytree(finished.out, tmp_path / "out")
    before, base = snapshot(out), ("reprocess", "--name", "new-g", "--out", out, "--workers", 1)
    define = *base, *finished.inputs, "--kernels", *finished.inputs, "--end", "2026-03-12"
    status, output, _ = cli(*define, *flags(*WINDOWS, "physics.g_factor=2.5e-3"), "--dry-run")
    assert status == 0
    assert "Windows: 1 due" in output
    assert snapshot(out) == before

    status, output, _ = cli(*define, *flags(*WINDOWS, "physics.g_factor=2.5e-3"))
    assert status == 0
    assert "Version 2.0 against 1.0" in output
    assert "median change -20.0" in output
    assert {p: t for p, t in snapshot(out).items() if "campaigns" not in p.parts} == before
    assert (out / "campaigns/new-g/products" / FIRST.replace("v1.0", "v2.0")).exists()

    assert "Windows: 1 done" in cli(*base)[1]
    status, _, error = cli(*define, *flags(*WINDOWS))
    assert status == 2
    assert "frozen" in error
    assert "physics.g_factor" in error
    assert "already used" in cli(*define, "--name", "other", *flags("product.version=2"))[2]
    assert cli(*define, "--name", "../escape")[0] == 2


def test_a_file_binned_without_the_attitude_is_binned_again_only_if_that_is_needed(archive, tmp_path):
    job = Job(inputs=(archive / LATE,), out=tmp_path, config=quick())
    job.state.mkdir()
    perform(job, *plan_files(job))
    with netCDF4.Dataset(next(job.binned.iterdir()), "a") as binned:
        binned.format_version = 1
    assert not pending(job, "instrument.fit=false")[0]
    assert pending(job)[0] == [LATE]
    perform(job, *plan_files(job))
    assert [file.binned.format_version for file in plan_files(job)] == [4]
    with netCDF4.Dataset(next(job.binned.iterdir()), "a") as binned:
        binned.format_version = 2
    assert not pending(job, "instrument.roll=sun")[0]
    assert pending(job)[0] == [LATE]


def test_a_damaged_product_is_named_made_again_and_kept_aside(finished, cli, no_figures, tmp_path):
    job = finished.model_copy(update={"out": Path(shutil.copytree(finished.out, tmp_path / "out"))})
    data = bytearray((product := job.products / FIRST).read_bytes())
    data[len(data) // 2 : len(data) // 2 + 4096] = bytes(4096)
    product.write_bytes(data)
    for words in (("status", job.out), ("series", job.products, "--out", tmp_path / "s.csv")):
        error = cli(*words)[2]
        assert FIRST in error
        assert "damaged" in error
    assert {window.state for window in run(job).windows} == {"done"}
    assert [path.read_bytes() for path in job.replaced.rglob("*.nc")] == [data]
    assert cli("series", job.products, "--out", tmp_path / "s.csv")[0] == 0


def test_two_different_files_of_one_day_are_refused_and_a_true_copy_is_not(own_archive, cli, tmp_path):
    (own_archive / "old").mkdir()
    copy = shutil.copy(own_archive / LATE, own_archive / "old")
    words = "retrieve", own_archive, "--out", tmp_path / "p.nc", "--start", "2026-03-15", *flags()
    assert cli(*words)[0] == 0
    with netCDF4.Dataset(copy, "a") as stale:
        stale["images"][:] *= 1.3
    status, _, error = cli(*words)
    assert status == 1
    assert f"old/{LATE}" in error


def test_a_link_is_followed_each_time(archive, own_archive, tmp_path):
    (link := tmp_path / "current").symlink_to(archive)
    job = operations._job([link], tmp_path / "out", quick(), None, None)
    before = len(plan_files(job))
    (own_archive / LATE).unlink()
    link.unlink()
    link.symlink_to(own_archive)
    assert len(plan_files(job)) == before - 1
