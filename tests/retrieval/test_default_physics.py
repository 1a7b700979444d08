"""The default physics beside the independent simulator's kinetic gas: its light, and from L1C files to a product."""

import numpy as np
import pytest
import torch
import xarray as xr
from astropy.time import Time
from conftest import errors

from benchmarks import laica
from benchmarks.transfer import modelled_rays, reference_modules
from carruthers_tomo import ViewGeom
from carruthers_tomo.config import Config, load_config
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.physics import radiance
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.retrieval import QualityFlag
from carruthers_tomo.retrieval.configured import medium_of
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.orbit import SWING_END
from carruthers_tomo.simulation.truths import completed, make_truth

COARSE = ["binning.radial=40", "binning.angular=30", "retrieval.max_degree=4", "grid.radial=25"]


@pytest.fixture(scope="module")
def three_views(shared):
    """A mission of three views, and its light from a Monte Carlo."""
    (simulator,) = reference_modules(shared, "make_mission")
    mission = simulator.Mission(views=3)
    return mission, simulator.illuminate(mission, 1_000_000)


@pytest.mark.long
def test_the_radiance_matches_the_independent_monte_carlo(shared, three_views):
    (flight,), (mission, (light,)) = reference_modules(shared, "make_flight"), three_views
    gas, start = mission.exosphere(), flight.viewpoint(Time(mission.start))
    rays = modelled_rays(start)
    ours = radiance(lambda points: torch.from_numpy(gas(points.numpy())), ViewGeom(start, rays), 2e-3)
    errors = ours.numpy() / flight.Flight(gas, light, ()).geocorona(start, rays) - 1
    assert np.sqrt(np.mean(errors**2)) < 0.005
    assert abs(errors).max() < 0.015


def check(shared, folder, mission, lights, shrink, settings):
    """Scores a product for which only the solar flux and these settings are given."""
    simulator, scorer = reference_modules(shared, "make_mission", "score_mission")
    simulator.write_mission(folder, mission, shrink, lights)
    config = load_config(settings=[f"physics.solar_flux={folder / 'lyman_alpha.csv'}", *settings])
    retrieve([folder], folder / "p.nc", config)
    found = xr.load_dataset(folder / "p.nc")
    assert (found.transfer, found.velocities, found.detector_roll) == ("full", "kinetic", "header")
    score = scorer.score_mission(folder / "p.nc", folder)
    assert score["flag"] == (QualityFlag.LOW_TIME_COVERAGE if mission.views == 3 else 0)
    for part in ("outer", "inner", "hourly"):
        assert score[f"{part}_within_2_sigma"] > 0.9
    for name in ("exobase_density", "exobase_temperature", "escape_flux"):
        assert abs(score[f"{name}_error"]) < 2 * score[f"{name}_sigma"]
    found = [score[f"outer_{name}"] for name in ("max_error", "median_error", "median_sigma")]
    np.testing.assert_array_less(found, (0.22, 0.05, 0.08 if mission.views == 3 else 0.065))


@pytest.mark.long
def test_a_few_small_files_give_the_gas_within_its_error_bars(shared, three_views, tmp_path):
    check(shared, tmp_path, *three_views, 8, COARSE)


@pytest.mark.long
def test_default_settings_on_the_independent_simulator(shared, tmp_path):
    mission = reference_modules(shared, "make_mission")[0].Mission()
    check(shared, tmp_path, mission, None, 4, [])


@pytest.mark.long
def test_a_flight_image_is_fitted_and_has_a_tail_whichever_pixels_are_used(shared):
    """Kameda et al. (2017) found the gas denser by night than by day."""
    whole, inner = (laica.retrieve_image(shared / "data/laica_20150109.csv", edge) for edge in (30, 20))
    assert whole.quality == inner.quality == QualityFlag.LOW_ANGULAR_COVERAGE
    (density, sigma), (again, _) = (each.estimate.at(list(laica.PLACES_RE.values())) for each in (whole, inner))
    assert (abs(again - density) < sigma / 2).all()
    assert density[2] - density[0] > 2 * sigma[2]


@pytest.mark.long
def test_hot_atoms_that_the_limb_calls_for_are_fitted():
    """In a cold gas they outnumber the rest far out. Held at none, they put the median voxel 13% off."""
    real = load_config(settings=["physics.exobase_temperature=750", "physics.hot_share=0.015"])
    truth, medium = completed(make_truth("chamberlain"), medium_of(real), True, 1)
    times, rng = SWING_END + np.arange(-3, 4) * 2 * DAY, np.random.default_rng(1)
    result = observe(lambda _: truth, times, real, rng, 60, inner=True, medium=medium).retrieve(Config())
    assert errors(result, truth, Config()).median < 0.09
