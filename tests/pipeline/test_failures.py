"""Kills, full disks, clusters and schedules, with real processes."""

import json
import os
import random
import resource
import shutil
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import numpy as np
import psutil
import pytest
import xarray as xr
from conftest import flags, quick

from carruthers_tomo import open_product
from carruthers_tomo.observations import BinnedFile
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration.launch import run

WINDOWS = "windows.length_days=6", "windows.step_hours=24"


def command(verb, archive, out, *more):
    return [sys.executable, "-m", "carruthers_tomo", verb, str(archive), "--out", str(out), *flags(*WINDOWS), *more]


@contextmanager
def started(words, **options):
    """A process that is ended afterwards, with the children that it has then."""
    with psutil.Popen(words, **{"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}) as process:
        try:
            yield process
        finally:
            with suppress(psutil.NoSuchProcess):
                for each in (*process.children(recursive=True), process):
                    with suppress(psutil.NoSuchProcess):
                        each.kill()


def wait_for(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)
    return found


@pytest.fixture(scope="module")
def undisturbed(archive, tmp_path_factory, prefect_url):
    job = Job(inputs=(archive,), out=tmp_path_factory.mktemp("undisturbed"), config=quick(*WINDOWS))
    assert len(run(job).windows) == 1
    return job.products


def assert_same(products, expected):
    assert sorted(p.name for p in products.iterdir()) == sorted(p.name for p in expected.iterdir())
    for path in expected.glob("*.nc"):
        ours, theirs = xr.load_dataset(products / path.name), xr.load_dataset(path)
        near_zero = ["nfi_background", "wfi_background"]  # so their rounding is measured against their sigma
        xr.testing.assert_allclose(ours.drop_vars(near_zero), theirs.drop_vars(near_zero), rtol=1e-5)
        for name in near_zero:
            assert abs(ours[name] - theirs[name]) < 1e-5 * theirs[f"{name}_uncertainty"]


def assert_whole(out):
    binned = list(out.glob("binned/*.nc"))
    assert binned
    assert all(np.isfinite(next(BinnedFile(path).read([0])).radiance).any() for path in binned)
    for path in out.glob("products/[!.]*.nc"):
        assert open_product(path).density((5, 0, 0))[0] > 0


def test_a_writer_that_is_killed_halfway_leaves_the_old_product(archive, product_path, tmp_path):
    old = Path(shutil.copy(product_path, tmp_path)).read_bytes()
    dying = "from carruthers_tomo.products import writer; import os; writer.groups = lambda *_: os._exit(9)"
    code = f"{dying}; from carruthers_tomo.cli import main; main()"
    words = command("retrieve", archive, tmp_path / product_path.name, "--end", "2026-03-10")[3:]
    assert subprocess.run([sys.executable, "-c", code, *words], capture_output=True).returncode == 9
    assert (tmp_path / product_path.name).read_bytes() == old
    assert any(tmp_path.glob(".*.partial"))


@pytest.mark.long
def test_a_killed_flow_a_full_disk_and_two_runs_at_once(archive, undisturbed, tmp_path):
    words, products, rng = command("run", archive, tmp_path), tmp_path / "products", random.Random(0)
    for sign, most in (("binned/*.nc", 1.0), ("products/.*.partial", 0.1)):
        with started(words):
            wait_for(lambda sign=sign: any(tmp_path.glob(sign)))
            time.sleep(rng.uniform(0, most))
        assert_whole(tmp_path)

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (40_000, 40_000))

    full = subprocess.run(words, preexec_fn=small_disk, capture_output=True, text=True)
    assert full.returncode == 1
    assert "cannot write" in full.stderr
    assert "Traceback" not in full.stderr
    assert_whole(tmp_path)

    with started(words) as one, started(words) as other:
        assert (one.wait(200), other.wait(200)) == (0, 0)
    assert_same(products, undisturbed)


@pytest.mark.long
def test_a_killed_local_worker(archive, undisturbed, tmp_path):
    with started(command("run", archive, tmp_path, "--workers", "2")) as flow:
        wait_for(lambda: len(list(tmp_path.glob("binned/*.nc"))) > 2)
        next(child for child in flow.children() if "spawn_main" in " ".join(child.cmdline())).kill()
        assert flow.wait(300) == 0
    assert_same(tmp_path / "products", undisturbed)


@pytest.mark.long
def test_a_campaign_on_a_separate_cluster(archive, undisturbed, tmp_path, cli):
    dask, file = str(Path(sys.executable).with_name("dask")), tmp_path / "scheduler.json"
    local = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0", "--scheduler-file", str(file)
    worker = [dask, "worker", *local, "--nthreads", "2", "--no-nanny"]
    with started([dask, "scheduler", "--port", "0", *local]), started(worker), started(worker):
        address = wait_for(
            lambda: file.exists() and file.read_text().strip().endswith("}") and json.loads(file.read_text())
        )
        words = command("reprocess", archive, tmp_path / "out", "--name", "all", "--scheduler", address["address"])
        status, _, error = cli(*words[3:])
    assert status == 0, error
    assert_same(tmp_path / "out/campaigns/all/products", undisturbed)


@pytest.mark.long
def test_serve_does_what_is_due_and_then_picks_up_a_new_file(archive, tmp_path, prefect_url):
    def runs():
        found = httpx.post(f"{prefect_url}/flow_runs/filter", json={"sort": "START_TIME_DESC"}, trust_env=False).json()
        return [run for run in found if run["auto_scheduled"]]

    (inbox := tmp_path / "inbox").mkdir()
    first, second, *_ = archive.glob("*.nc")
    os.symlink(first, inbox / first.name)
    with started(command("serve", inbox, tmp_path / "out", "--cron", "* * * * * */20")):
        wait_for(lambda: any(tmp_path.glob("out/binned/*.nc")))
        assert not runs()
        os.symlink(second, inbox / second.name)
        wait_for(lambda: time.sleep(1) or any(run["state_type"] == "COMPLETED" for run in runs()))
    assert len(list(tmp_path.glob("out/binned/*.nc"))) == 2
    assert any(r["name"].startswith("update 20") for r in runs())


def test_a_run_that_is_killed_is_finished_by_the_next(archive, undisturbed, tmp_path):
    with started(command("run", archive, tmp_path)) as process:
        wait_for(lambda: any(tmp_path.glob("cache/*.npz")))
        assert process.poll() is None
    assert_whole(tmp_path)
    assert not any(tmp_path.glob("products/*.nc"))
    run(Job(inputs=(archive,), out=tmp_path, config=quick(*WINDOWS)))
    assert_same(tmp_path / "products", undisturbed)
