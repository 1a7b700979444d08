"""What an operator sees of an archive with a decaying gain, stray light and bad frames, and what they can do."""

import errno
import json
import re
import shutil

import netCDF4
import numpy as np
import pytest
from conftest import DATA, quick

from carruthers_tomo import open_product
from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import ConfigError, WriteError
from carruthers_tomo.observations import find_l1c
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration.launch import run
from carruthers_tomo.pipeline.planning.plan import Plan
from carruthers_tomo.pipeline.store.activity import note_progress
from carruthers_tomo.products import frame_image
from carruthers_tomo.retrieval.results.quality import Misfit
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.system import files

FIRST = np.datetime64("2026-07-03", "ms")
BAD = "2026-07-04T12:00:00Z"


@pytest.fixture(scope="module")
def job(tmp_path_factory, prefect_url):
    """Two windows of three days. WFI decays by 1.5% a day, one frame of NFI's is striped, and a ghost comes last."""
    root = tmp_path_factory.mktemp("spoilt")
    simulate(root / "l1c", Simulation(FIRST, days=6, views=25, shrink=8, faults=1, roll="shown"), quick())
    for name in find_l1c([root / "l1c"]):
        day = (name.day - FIRST) // DAY
        with netCDF4.Dataset(name.path, "a") as file:
            images = file["images"]
            row, column = np.indices(images.shape[1:]) / images.shape[1]
            if name.camera == "WFI":
                images[:] *= 1 - 0.015 * (day + np.arange(len(images))[:, None, None] / 4)
            elif day == 1:
                images[2] *= 1 + 0.04 * np.sin(25 * row)
            elif day > 3:
                images[:] += 1500 * np.exp(-((row - 0.25) ** 2 + (column - 0.1 * day) ** 2) / 0.01)
    job = Job(inputs=(root / "l1c",), out=root / "out", config=quick("windows.length_days=3", "windows.step_hours=72"))
    run(job)
    return job


def test_status_and_the_report_show_each_fault(job, cli):
    status, page = cli("status", job.out)[1], (job.out / "report.html").read_text()
    for text in (status, page.replace("&#39;", "'")):
        first, last = map(float, re.search(r"WFI's gain over NFI's fell from ([\d.]+) to ([\d.]+)\.", text).groups())
        assert last / first == pytest.approx(0.955, abs=0.02)
        assert BAD in text
    assert "low_angular_coverage: The view turned" in status
    windows = json.loads(cli("status", job.out, "--json")[1])["windows"]
    assert ["poor_fit" in window["flags"] for window in windows] == [False, True]
    assert "The fit is poor because χ² is" in status
    assert "stepped" not in status
    assert all(f'href="./products/{window["name"][:-3]}.html"' in page for window in windows)
    assert all(f'id="{name}"' in page for name in re.findall('href="#(.*?)"', page))
    assert page.index('class="verdict') < page.index("Through the mission")


def test_a_run_ends_by_naming_the_flagged_windows(job, cli, tmp_path):
    (tmp_path / "c.toml").write_text(open_product(job.products).files[0].attributes["configuration"])
    last = cli("run", *job.inputs, "--out", job.out, "--config", tmp_path / "c.toml")[1].splitlines()[-1]
    assert last.startswith(f"Flagged: {max(job.products.glob('*.nc')).name} (")


def test_status_shows_a_run_only_while_it_holds_the_folder(job, cli):
    with job.locked():
        note_progress(job, "retrieve", 2, 7)
        assert "2 of 7 retrieve tasks" in cli("status", job.out)[1]
    assert "Running" not in cli("status", job.out)[1]


def test_frames_that_are_left_out_redo_only_their_windows(job, tmp_path, no_figures):
    config = load_config(None, ['retrieval.exclude=[["nfi", 2026-07-04T11:00:00, "2026-07-04 13:00"]]'], job.config)
    other = job.model_copy(update={"config": config, "out": shutil.copytree(job.out, tmp_path / "out")})
    assert [window.state for window in Plan.of(other).windows] == ["stale", "done"]
    frames = open_product(run(other).windows[0].product).files[0].load("frames")
    (left_out,) = np.flatnonzero(frames.left_out == "left out by retrieval.exclude")
    assert (frames.camera[left_out], frames.frame_time[left_out]) == ("NFI", np.datetime64(BAD[:-1]))
    assert len(list(other.replaced.rglob("*.nc"))) == 1
    assert not open_product(other.products).mixture


@pytest.mark.parametrize(
    "span", ['"XFI", "2026-07-01", "2026-07-02"', '"NFI", "2026-07-02", "2026-07-01"', '"NFI", "1/7/26", "2"']
)
def test_a_span_that_is_not_understood_is_refused(span):
    with pytest.raises(ConfigError, match="retrieval.exclude"):
        load_config(None, [f"retrieval.exclude=[[{span}]]"])


@pytest.mark.parametrize("camera", ["NFI", "WFI"])
def test_a_frames_model_fits_it_as_well_as_the_retrieval_did(job, camera):
    product, time = open_product(job.products), FIRST + 2 * DAY + 12 * HOUR
    image = frame_image(next(job.inputs[0].glob(f"*{camera}*0705*")), time + HOUR, product)
    assert (image.time, image.left_out) == (time, "")
    place = image.outer.rays[np.isfinite(image.outer.observed)]
    bare = product.radiance(image.position_re, place, time)[0] / image.outer.observed[np.isfinite(image.outer.observed)]
    assert np.nanmedian(abs(image.outer.residual)) < 0.012
    assert np.nanstd(image.outer.residual) < np.std(bare) / 2
    columns, rows = image.raster.pixels(np.array([-image.position_re, place[len(place) // 2]])).round().astype(int).T
    assert image.masked[rows, columns].tolist() == [True, False]


def test_show_draws_a_frame_and_keeps_a_users_file(job, cli, tmp_path):
    path, out = next(job.inputs[0].glob("*NFI*0704*")), tmp_path / "frame.png"
    assert BAD in cli("show", path, "--out", out, "--time", BAD, "--product", job.out)[1]
    wide = out.stat().st_size
    assert cli("show", path, "--out", out)[0] == 0
    assert out.stat().st_size < wide
    assert "far from the time" in cli("show", path, "--out", out, "--time", "2027-01-01")[2]
    assert "outside the product" in cli("show", path, "--out", out, "--product", DATA / "format1/quiet.nc")[2]
    out.write_text("mine")
    assert (cli("show", path, "--out", out)[0], out.read_text()) == (2, "mine")


def test_compare_gives_the_exobase_and_the_settings_that_differ(cli, tmp_path):
    with netCDF4.Dataset(other := shutil.copy(DATA / "format2/quiet.nc", tmp_path / "<b>.nc"), "a") as product:
        product["escape_flux"][:] *= 1.64
        product.configuration = product.configuration.replace("hot_share = 0.0", "hot_share = 0.01")
    output = cli("compare", DATA / "format2/quiet.nc", other, "--out", page := tmp_path / "c.html")[1]
    assert "median change +0.00%" in output
    assert "; escape flux +64%" in output
    assert "<td>physics.hot_share</td><td>0.0</td><td>0.01</td>" in page.read_text()
    assert "<b>" not in page.read_text()


def test_a_poor_fit_gives_its_own_cause():
    assert Misfit(1.2, 0.001, 0.01).causes == []
    assert Misfit(141, 0.004, 0).causes == ["χ² is 141, with 0.4% of the radiance unexplained"]
    assert Misfit(1, 0, 0.3).causes == ["30% of the rays are rejected"]


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EDQUOT])
def test_a_full_disk_is_called_one(tmp_path, monkeypatch, number):
    def refuse(descriptor):
        raise OSError(number, "")

    monkeypatch.setattr(files.os, "fsync", refuse)
    with pytest.raises(WriteError, match="the disk is full"), files.atomic(tmp_path / "p.nc"):
        raise RuntimeError("NetCDF: HDF error")
    assert not list(tmp_path.iterdir())
