"""A folder that an earlier release filled never ends with two algorithms under one product version."""

import shutil

import netCDF4
import pytest
from conftest import FIRST, SECOND

from carruthers_tomo import __version__, open_product
from carruthers_tomo.pipeline import campaign
from carruthers_tomo.pipeline.orchestration.launch import run
from carruthers_tomo.pipeline.planning.plan import Plan
from carruthers_tomo.products import settings

pytestmark = pytest.mark.usefixtures("no_figures")


def made_by(version, *paths):
    for path in paths:
        with netCDF4.Dataset(path, "a") as product:
            product.software_version = version


def versions(folder):
    return {path.name: open_product(path).files[0].attributes["software_version"] for path in folder.glob("*.nc")}


@pytest.fixture
def job(finished, tmp_path):
    """A copy of the finished run's folder."""
    return finished.model_copy(update={"out": shutil.copytree(finished.out, tmp_path / "out")})


def test_a_new_algorithm_makes_every_window_stale_and_a_patch_none(job, monkeypatch):
    major, minor, patch = map(int, __version__.split("."))
    for version, state in ((f"{major}.{minor}.{patch + 1}", "done"), (f"{major}.{minor + 1}.0", "stale")):
        monkeypatch.setattr(settings.algorithm, "__defaults__", (version,))
        assert [window.state for window in Plan.of(job).windows] == [state, state]


def test_a_run_moves_out_an_earlier_algorithms_products_even_outside_its_range(job):
    made_by("0.1.0", job.products / SECOND)
    with pytest.warns(UserWarning, match="differ in algorithm"):
        open_product(job.products)
    run(job.model_copy(update={"end": "2026-03-13"}))
    assert versions(job.products) == {FIRST: __version__}
    assert [versions(folder) for folder in job.replaced.iterdir()] == [{SECOND: "0.1.0"}]


def test_a_campaign_that_an_earlier_algorithm_began_goes_on_under_a_new_version(job, caplog):
    def resumed():
        return campaign.freeze(campaign.define(job.out, "old", (), None, None, None))

    begun = campaign.freeze(campaign.define(job.out, "old", job.inputs, job.config, None, "2026-03-13"))
    begun.products.mkdir()
    old = shutil.copy(job.products / FIRST, begun.products / FIRST.replace("v1.0", "v2.0"))
    assert resumed().config.product.version == "2.0"
    made_by("0.1.0", old)
    run(resumed())
    assert "made again as version 3.0" in caplog.text
    assert versions(begun.products) == {FIRST.replace("v1.0", "v3.0"): __version__}
    assert resumed().config.product.version == "3.0"
