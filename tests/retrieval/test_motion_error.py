"""The atoms' motion as a model parameter: its share of the error bars, and what a product says of it."""

import numpy as np
import pytest
import torch
from conftest import START, errors, quick

from carruthers_tomo import ViewGeom, open_product
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, radiance
from carruthers_tomo.physics.radiance import as_gas
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval import configured
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.retrieval.measurements.views import View
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.results.budget import Budget
from carruthers_tomo.retrieval.terms.base import Cause
from carruthers_tomo.retrieval.terms.motion import MotionError, moved
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe

TRUTH, FULL = make_truth("solar_max"), "physics.optical_depth=true"


HOT, KNOWN = "physics.hot_share=0.005", ("physics.temperature_uncertainty=0", "physics.satellite_radius_uncertainty=0")


@pytest.fixture(scope="module")
def hot():
    """A gas with hot atoms, and its retrieval without them, which is told that they are all that is uncertain."""
    data = observe(lambda _: TRUTH, START + 10 * DAY * np.arange(4), quick(FULL, HOT), np.random.default_rng(0), 50)
    return data, data.retrieve(quick(FULL, *KNOWN))


@pytest.mark.long
def test_sigma_holds_the_shift_that_the_motion_really_causes(hot, monkeypatch):
    """This gas has no departure from Chamberlain's motion, so those are left out of sigma."""
    monkeypatch.setattr(configured, "motion_sigmas", lambda kelvin, radius, share: [0, 0, 0, 0, 0, share, 0])
    data, grid = hot[0], product_grid(quick())
    usual = data.retrieve(quick(FULL, *KNOWN))
    told = data.retrieve(quick(FULL, HOT, *KNOWN, "physics.hot_share_uncertainty=0"))
    (density, sigma), (right, least) = (next(result.estimate.on_grid(grid)) for result in (usual, told))
    shift, added = abs(density / right - 1)[:6], np.sqrt(np.maximum(sigma**2 - least**2, 0))[:6] / right[:6]
    assert np.median(shift) > 0.01  # or the test would say little
    assert np.linalg.norm(added - shift) < 0.25 * np.linalg.norm(shift)
    transfer = Budget(usual, grid).split(density, sigma)[Cause.TRANSFER][:6] / right[:6]
    assert np.median(transfer / shift) > 0.9
    assert usual.quality == 0
    assert errors(usual, TRUTH, quick()).within_2_sigma > 0.9


def test_each_uncertainty_goes_to_its_own_unknown():
    keys = "exobase_temperature=800", "temperature_uncertainty=80", "satellite_radius_uncertainty=0.3"
    loaded = load_settings(quick(FULL, *(f"physics.{key}" for key in keys)))
    off = moved(loaded.medium, loaded.parameter_sigmas["motion"][:-1])
    found = np.log(off.exobase_kelvin / 800), np.log(off.satellite_radius_re / 3.2), off.hot_share
    assert found == pytest.approx((0.1, 0.3, 0.005))
    assert "opacity" not in loaded.parameter_sigmas


def test_the_columns_follow_hot_atoms_into_a_cold_gas():
    """Without the last column, which is for the two errors together, a third of the change is missed."""
    start, cpu, values = np.array([214.0, -112, 4]), torch.device("cpu"), [-0.17, 0, 0, 0, 0, 0.006]
    rays = polar_rays(start, np.geomspace(3.1, 20, 8)[:, None], np.arange(8) * np.pi / 4)
    view = View.select(0, start, rays, np.ones((8, 8)), np.array(1.0), np.array(1.0))
    columns = MotionError(Medium(), cpu, "auto").in_gas(as_gas(TRUTH)).columns(view).numpy()
    before, after = (
        radiance(TRUTH, ViewGeom(view.starts, view.rays), 1, m) for m in (Medium(), moved(Medium(), values))
    )
    change = (after - before).numpy()
    errors = [np.linalg.norm(columns @ [*values, joint] - change) for joint in (values[0] * values[-1], 0)]
    assert errors[0] < 0.15 * np.linalg.norm(change) < errors[1] / 2


def test_a_product_records_the_motion(hot, tmp_path):
    write_product(tmp_path / "p.nc", hot[1])
    product = open_product(tmp_path / "p.nc")
    (file,) = product.files
    motion = file.load("motion")
    assert (file.transfer, file.velocities, product.biases) == ("full", "kinetic", [])
    held = [
        motion[name + end]
        for name in ("assumed_exobase_temperature", "satellite_radius", "hot_share")
        for end in ("", "_uncertainty")
    ]
    np.testing.assert_allclose(held, [1000, 0, 3.2, 0, 0, 0.005])
    at_4 = [
        np.interp(4, motion.radius, motion[name])
        for name in ("radial_temperature", "transverse_temperature", "outflow")
    ]
    np.testing.assert_allclose(at_4, [771, 458, 0.16], rtol=0.025)  # from an independent quadrature


@pytest.mark.long
def test_an_isothermal_retrieval_is_biased_as_its_warning_says():
    data = observe(lambda _: TRUTH, START + 10 * DAY * np.arange(4), quick(FULL), np.random.default_rng(0), 60)
    found = data.retrieve(quick(FULL, "physics.velocities=isothermal")).estimate.shell_mean([4.5])[0]
    assert 0.85 < found / (16840.9 * 4.5**-2.7464) < 0.95
