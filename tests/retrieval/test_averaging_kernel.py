"""A model, as the retrieval would have seen it."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import DATA, quick

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import InputError
from carruthers_tomo.products import open_product, write_product
from carruthers_tomo.retrieval.calm import probe_points
from carruthers_tomo.retrieval.priors import Profiles
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.orbit import SWING_END

FIRST, POINTS = make_truth("solar_max"), probe_points()[probe_points().norm(dim=1) < 10].numpy()


def second(points):
    """Another gas, which differs most along the Sun line."""
    x, y, _ = (points / points.norm(dim=-1, keepdim=True)).unbind(-1)
    return FIRST(points) * (1.05 - 0.35 * x + 0.08 * y + 0.1 * x**2)


def model(truth):
    return lambda points: truth(torch.from_numpy(points)).numpy()


def retrieved(path, truth, config):
    """At the end of the swing, where the prior matters most. The noise is stated, but all but absent."""
    data = observe(lambda _: truth, SWING_END + DAY * np.arange(-6, 7, 4), config, np.random.default_rng(0), 200)
    write_product(path, replace(data, variance=100.0).retrieve(config))
    return open_product(path)


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    return retrieved(tmp_path_factory.mktemp("kernel") / "p.nc", FIRST, quick())


def foretold_and_itself(folder, *settings):
    """Returns how far a real retrieval of the second gas lies from the first's forecast of it, and from that gas."""
    config = quick("retrieval.max_degree=4", *settings)  # which holds both gases
    first, real = (retrieved(folder / f"{k}.nc", truth, config) for k, truth in enumerate((FIRST, second)))
    expected = real.density(POINTS)[0]
    return (abs(each / expected - 1) for each in (first.as_retrieved(model(second), POINTS), model(second)(POINTS)))


def test_it_foretells_the_retrieval_of_a_second_gas_under_the_same_prior(tmp_path, monkeypatch):
    monkeypatch.setattr(Profiles, "updated", lambda self, moved, *_: (self.widths(moved), 0.0))
    foretold, itself = foretold_and_itself(tmp_path)
    assert np.median(itself) > 0.02
    assert np.median(foretold) < np.median(itself) / 5
    assert foretold.max() < itself.max() / 4


@pytest.mark.parametrize("thick", [False, pytest.param(True, marks=pytest.mark.long)])
def test_it_foretells_much_of_it_where_the_second_gas_draws_a_wider_prior(tmp_path, thick):
    foretold, itself = foretold_and_itself(tmp_path, f"physics.optical_depth={thick}")
    assert np.median(foretold) < 0.7 * np.median(itself)
    assert foretold.max() < itself.max() / 2


def test_a_model_may_cover_only_some_radii(product):
    def inner(points):
        return np.where(np.linalg.norm(points, axis=1) < 12, model(second)(points), np.nan)

    whole = product.as_retrieved(model(second), POINTS)
    np.testing.assert_allclose(product.as_retrieved(inner, POINTS), whole, rtol=0.03)
    assert np.isnan(product.as_retrieved(inner, [[2, 0, 0], [26, 0, 0]])).all()
    with pytest.raises(ValueError, match="one density for each"):
        product.as_retrieved(lambda points: points, POINTS)
    with pytest.raises(ValueError, match="no finite density"):
        product.as_retrieved(lambda points: np.nan * points[:, 0], POINTS)


def test_the_degrees_of_freedom_by_degree(product):
    freedom, stored = product.degrees_of_freedom(), product.files[0].load("kernel")
    np.testing.assert_allclose(freedom, stored.degrees_of_freedom_by_degree, atol=1e-3)
    assert freedom.sum() == pytest.approx(float(product.summary.degrees_of_freedom[0]), abs=1e-3)
    assert (freedom > 0).all()
    assert (freedom < np.bincount(product.estimate().basis.layout[0])).all()


def test_an_older_product_has_no_kernel():
    with pytest.raises(InputError, match="quiet.nc: it has no averaging kernel"):
        open_product(DATA / "format1/quiet.nc").as_retrieved(model(FIRST), POINTS)
