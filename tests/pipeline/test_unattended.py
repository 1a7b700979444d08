"""Runs on an archive and with settings that change between them."""

import json
import shutil
import socket
from dataclasses import replace

import httpx
import numpy as np
import pytest
from conftest import FIRST, SECOND, snapshot
from markdown_it import MarkdownIt

from carruthers_tomo import open_product
from carruthers_tomo.config import load_config
from carruthers_tomo.errors import TomoError
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration import flows
from carruthers_tomo.pipeline.orchestration.launch import prefect_api, run
from carruthers_tomo.pipeline.planning.plan import Plan, WindowItem
from carruthers_tomo.pipeline.planning.planner import Planner
from carruthers_tomo.pipeline.stages import perform
from carruthers_tomo.pipeline.store import replaced as replaced_folder

pytestmark = pytest.mark.usefixtures("no_figures")


@pytest.fixture
def job(finished, tmp_path):
    """A copy of the finished run, inside an archive of links to its inputs."""
    (archive := tmp_path / "l1c").mkdir()
    for path in finished.inputs[0].glob("*.nc"):
        (archive / path.name).symlink_to(path)
    job = finished.model_copy(update={"inputs": (archive,), "out": shutil.copytree(finished.out, archive / "out")})
    run(job)  # nothing is due, but the index learns of the copies
    return job


def with_settings(job, *settings, **fields):
    return job.model_copy(update={"config": load_config(None, settings, job.config), **fields})


def unmount(job, pattern):
    """Returns a function that brings the files back."""
    gone = {path: path.readlink() for path in job.inputs[0].glob(f"CARRUTHERS*{pattern}*")}
    for path in gone:
        path.unlink()
    return lambda: [path.symlink_to(target) for path, target in gone.items()]


def states(job):
    return [window.state for window in Plan.of(job).windows]


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("*.nc")}


def test_lost_frames_hold_products_until_they_return_or_the_loss_is_accepted(job, cli, caplog, tmp_path):
    before, restore = snapshot(job.out), unmount(job, "WFI")
    with pytest.raises(TomoError, match="2 windows.*WFI_L1C_20260310.*WFI_L1C_20260316.*--accept-loss"):
        run(job)
    assert snapshot(job.out) == before
    assert "Ignoring" not in caplog.text
    with pytest.raises(TomoError, match="accept-loss"):  # nor do other settings displace them
        run(with_settings(job, "retrieval.max_degree=1", "windows.step_hours=24"))
    assert snapshot(job.products).items() <= before.items()
    assert len(contents(job.products)) == 2
    restore()
    assert states(job) == ["done", "done"]

    old = contents(job.products)
    unmount(job, "WFI_L1C_2026031[456]")
    (tmp_path / "c.toml").write_text(open_product(job.out).files[0].attributes["configuration"])
    command = "run", *job.inputs, "--out", job.out, "--config", tmp_path / "c.toml"
    assert cli(*command)[0] == 1
    assert states(job) == ["done", "failed"]
    assert cli(*command, "--accept-loss")[0] == cli(*command)[0] == 0
    assert open_product(job.out).summary["frames_used"].values.tolist() == [17, 13]
    assert {name: data for each in job.replaced.iterdir() for name, data in contents(each).items()} == old

    unmount(job, "WFI_L1C_20260313")  # 3 of the first's 18 are gone, and then 5: small losses add up
    assert states(job)[0] == "stale"
    unmount(job, "WFI_L1C_20260312")
    assert states(job)[0] == "failed"


def test_products_outlast_their_inputs_and_status_says_what_is_gone(job, cli):
    before = snapshot(job.products)
    restore = unmount(job, "_2026031[012]")  # no window is spanned any more
    with pytest.raises(TomoError, match="20260310"):
        run(job)
    assert [w.state for w in run(job, accept_loss=True).windows] == states(job) == ["done", "done"]
    restore()
    run(job)
    unmount(job, "L1C")
    output = cli("status", job.out)[1]
    assert "No L1C files" in output
    assert "Windows: 2 failed" in output
    assert "NFI_L1C_20260310" in output
    assert [w["state"] for w in json.loads(cli("status", job.out, "--json")[1])["windows"]] == ["failed"] * 2
    assert snapshot(job.products) == before


def test_corrupt_newer_versions_give_way_to_the_newest_good_one(job):
    before, (good,) = snapshot(job.products), job.inputs[0].glob("*WFI*0313*")
    for version in ("1.4", "2.0"):
        good.with_name(good.name.replace("1.3", version)).write_bytes(good.read_bytes()[:5000])
    next(job.binned.glob("*WFI*0313*")).unlink()
    with pytest.raises(TomoError, match=r"(?s)v2\.0\.nc: truncated.*v1\.4\.nc: truncated"):
        run(job)
    assert snapshot(job.products) == before
    assert states(job) == ["done", "done"]


def test_other_settings_move_all_products_out_whole(job):
    old, pages = contents(job.products), {path.name for path in job.products.iterdir()}
    (job.products / "notes.nc").write_text("the user's own")
    storm = with_settings(job, "retrieval.mode=storm", "windows.length_days=1", "windows.step_hours=6")
    run(storm.model_copy(update={"start": "2026-03-12", "end": "2026-03-12"}))
    (kept,) = job.replaced.iterdir()
    assert contents(kept) == old
    assert {path.name for path in kept.iterdir()} == pages
    assert set(contents(job.products)) == {FIRST, "notes.nc"}
    assert open_product(job.products / FIRST).files[0].attributes["retrieval_mode"] == "storm"
    assert SECOND not in (job.out / "report.html").read_text()


def test_a_longer_step_leaves_no_product_between_the_new_ones(job):
    before = snapshot(job.products)
    (window,) = run(with_settings(job, "windows.step_hours=96")).windows
    assert snapshot(job.products).items() < before.items()
    assert list(contents(job.products)) == [window.label]
    assert {window.label, *contents(next(job.replaced.iterdir()))} == {FIRST, SECOND}


def test_replaced_products_are_bounded_but_the_latest_stay(job):
    for name in ("20260101T000000", "20260102T000000", "20260103T000000", "mine"):
        (job.replaced / name).mkdir(parents=True)
        (job.replaced / name / "p.nc").write_bytes(bytes(1000))
    for bound, left in ((3e-6, "123e"), (2.5e-6, "23e"), (0, "3e")):
        replaced_folder.trim(with_settings(job, f"pipeline.keep_replaced_gb={bound}"))
        assert "".join(sorted(path.name[:8][-1] for path in job.replaced.iterdir())) == left


def test_a_ranged_run_keeps_the_whole_folders_report_and_status(job, cli):
    before = cli("status", job.out, "--json")[1]
    (job.products / FIRST).unlink()
    assert len(run(job.model_copy(update={"start": "2026-03-11", "end": "2026-03-13"})).windows) == 1
    page = (job.out / "report.html").read_text()
    assert cli("status", job.out, "--json")[1] == before
    assert FIRST in page
    assert SECOND in page


def test_a_stored_range_grows_to_hold_each_run(tmp_path):
    for start, end, stored in (
        ("2026-03-10", "2026-03-12", None),
        ("20260309", "20260311", ("20260309", "2026-03-12")),
    ):
        Job(inputs=(), out=tmp_path, start=start, end=end).save()
        assert (Job.load(tmp_path).start, Job.load(tmp_path).end) == (stored or (start, end))


def test_windows_past_the_irradiance_wait_but_a_gap_in_it_fails(job, tmp_path):
    flux, rows = tmp_path / "flux.csv", "time,irradiance\n2026-03-09,0.007\n2026-03-14,0.007\n"
    flux.write_text(rows + "2026-03-15,\n")
    job = with_settings(job, "physics.g_factor=", f"physics.solar_flux={flux}")
    first, second = run(job).windows
    assert first.state == "done"
    assert "waits for the irradiance: flux.csv ends at 2026-03-14" in second.reason
    assert list(contents(job.products)) == [FIRST]
    assert not Plan.of(job).has_work
    flux.write_text(rows + "2026-04-14,0.007\n")
    with pytest.raises(TomoError, match="no irradiance near 2026-03-16"):
        run(job)
    flux.write_text(rows + "2026-03-16,0.007\n")
    assert [window.runnable for window in Plan.of(job).windows] == [False, True]


def test_a_binned_file_that_goes_or_rots_during_a_run_is_made_again(job, monkeypatch):
    expected, (gone, rotten, *_) = open_product(job.products / FIRST).density((5, 0, 0)), sorted(job.binned.iterdir())
    (job.products / FIRST).unlink()
    harms = [lambda: rotten.write_bytes(b"rot"), gone.unlink]

    def harmed(job, item):
        while isinstance(item, WindowItem) and harms:
            harms.pop()()
        perform(job, item)

    monkeypatch.setattr(flows, "perform", harmed)
    monkeypatch.setattr(flows, "work", flows.work.with_options(retry_delay_seconds=0))
    run(job)
    assert gone.exists()
    assert not list(job.state.glob("failures/*"))
    np.testing.assert_allclose(open_product(job.products / FIRST).density((5, 0, 0)), expected, rtol=1e-6)


def test_a_window_is_skipped_if_its_date_would_lie_outside_its_frames(job):
    shutil.rmtree(job.products)
    unmount(job, "_2026031[234]")
    assert states(job) == ["skipped", "skipped"]
    assert "one side of its middle" in Plan.of(job).windows[0].reason


def test_the_summary_shows_users_text_as_it_is(job, monkeypatch):
    pages, text = [], "a_b_c: ```\n# <b>x</b> [y](z) &amp; *\n````"
    monkeypatch.setattr(flows, "create_markdown_artifact", lambda page, key: pages.append(page))
    monkeypatch.setattr(flows, "create_image_artifact", lambda *_: None)
    planner = Planner(job)
    planner.plan = replace(planner.plan, files=[])
    flows._publish(planner, [text])
    blocks = [token.content for token in MarkdownIt().parse(pages[0]) if token.type == "fence"]
    assert blocks == [f"{text}\n", f"{job.products / SECOND}\n"]
    assert pages[0].startswith("# Files: none. Windows: 2")


def test_a_local_server_is_reached_past_a_proxy(prefect_url, monkeypatch):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        for name, scheme in (("http_proxy", "http"), ("HTTP_PROXY", "http"), ("ALL_PROXY", "socks5")):
            monkeypatch.setenv(name, f"{scheme}://127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("no_proxy", "")
        monkeypatch.setenv("NO_PROXY", "")
        with prefect_api() as url:
            assert httpx.get(f"{url}/health").is_success
        monkeypatch.delenv("ALL_PROXY")
        with pytest.raises(httpx.ConnectError):
            httpx.get(f"{url}/health")
