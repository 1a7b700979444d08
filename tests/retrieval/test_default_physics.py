"""The default physics from L1C files to a product, on the independent simulator's kinetic gas and faulty camera."""

import numpy as np
import pytest
import xarray as xr

from benchmarks.transfer import reference_modules
from carruthers_tomo.config import load_config
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.retrieval.calm import jacobian

COARSE = "binning.radial=40", "binning.angular=30", "retrieval.max_degree=4", "grid.radial=25"


@pytest.fixture(scope="module")
def mission(shared, tmp_path_factory):
    """Returns the files' folder, and a function that retrieves them."""
    (simulator,) = reference_modules(shared, "make_mission")
    folder, told = tmp_path_factory.mktemp("mission"), simulator.Mission(days=12, views=7)
    simulator.write_mission(folder / "l1c", told, 8, simulator.illuminate(told, 300_000))
    config = load_config(settings=[f"physics.solar_flux={folder / 'l1c/lyman_alpha.csv'}", *COARSE])
    return folder / "l1c", lambda name: retrieve([folder / "l1c"], folder / name, config).files[0].path


@pytest.fixture(scope="module")
def product(mission):
    return mission[1]("held.nc")


def test_the_gas_is_found_within_its_error_bars(shared, mission, product):
    score = reference_modules(shared, "score_mission")[0].score_mission(product, mission[0])
    assert score["flag"] == 0
    assert score["outer_max_error"] < 0.22
    assert score["outer_median_error"] < 0.05
    assert score["outer_median_sigma"] < 0.08
    for part in ("outer", "inner", "hourly"):
        assert score[f"{part}_within_2_sigma"] > 0.9
    for name in ("exobase_density", "exobase_temperature", "escape_flux"):
        assert abs(score[f"{name}_error"]) < 2 * score[f"{name}_sigma"]
    found = xr.load_dataset(product)
    assert (found.transfer, found.velocities, found.detector_roll) == ("full", "kinetic", "header")


def test_the_product_is_that_of_a_fit_that_linearises_in_every_round(mission, product, monkeypatch):
    monkeypatch.setattr(jacobian, "MOST_MOVE", 0.0)
    held, fresh = xr.load_dataset(product), xr.load_dataset(mission[1]("fresh.nc"))
    assert held.solver_linearisations == 1
    assert fresh.solver_linearisations == fresh.solver_rounds > 2
    for name in ("density", "inner_density"):
        sigma = fresh[f"{name}_uncertainty"]
        assert (abs(held[name] - fresh[name]) / sigma).max() < 0.3
        np.testing.assert_allclose(held[f"{name}_uncertainty"], sigma, rtol=0.15)
