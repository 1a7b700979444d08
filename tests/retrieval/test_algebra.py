"""Each quick way of computing a thing, against the plain way."""

import numpy as np
import pytest
import torch
from conftest import normal

from carruthers_tomo.physics.harmonics import harmonics
from carruthers_tomo.retrieval import algebra
from carruthers_tomo.retrieval.calm import full_basis, probe_points, view_jacobian
from carruthers_tomo.retrieval.calm.probes import Probes
from carruthers_tomo.retrieval.density.squares import sampled_squares
from carruthers_tomo.retrieval.results.assembly import _turned
from carruthers_tomo.retrieval.solve.weights import spread

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("seeded")


@pytest.mark.parametrize("by_numpy", [True, False])
def test_products_are_the_same_by_either_library(by_numpy, monkeypatch):
    monkeypatch.setattr(algebra, "_on_one_thread", lambda matrix: by_numpy)
    rows, upper, total = normal(30, 210), normal(210, 210).triu().float(), torch.eye(210, dtype=torch.float64)
    algebra.add_gram(total, rows, -1)
    torch.testing.assert_close(algebra.mirrored(total), torch.eye(210) - rows.T @ rows)
    torch.testing.assert_close(algebra.product(rows.T, rows), rows.T @ rows)
    expected, close = (rows @ upper.double()).float(), {"rtol": 0, "atol": 1e-4}
    torch.testing.assert_close(algebra.single_product(rows, upper), expected, **close)
    torch.testing.assert_close(algebra.times_upper(rows, upper), expected, **close)
    torch.testing.assert_close(algebra.upper_times(upper.double(), rows.T), upper.double() @ rows.T)


@pytest.mark.parametrize("count", [0, 1, 31])
def test_the_compiled_products_with_rows_are_numpys(count):
    rows, weights, step = normal(count, 37).float().numpy(), normal(count).numpy(), normal(37).numpy()
    runs, stage = np.array([[0, 9, 0], [9, 20, 1], [20, 21, 2], [21, 37, 0]]), np.repeat([0, 1, 2, 0], [9, 11, 1, 16])
    expected = (stage == np.arange(3)[:, None]) * step @ rows.T
    np.testing.assert_allclose(view_jacobian._times(rows, runs, step), expected, atol=1e-12)
    np.testing.assert_allclose(view_jacobian._weighted_sum(rows, weights), weights @ rows, atol=1e-12)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1), (9, 7)])
def test_a_gram_is_added_to_part_of_a_matrix_from_rows_of_any_layout(shape, monkeypatch):
    monkeypatch.setattr(algebra, "_on_one_thread", lambda matrix: True)
    count, size = shape
    layouts = normal(count, size + 3)[:, 2:-1], normal(size, count).T, normal(1, size).expand(shape), normal(*shape)
    for rows in layouts:
        expected = (total := normal(size + 2, size + 2)).clone()
        algebra.add_gram(total[2:, 2:], rows)
        expected[2:, 2:] += (rows.T @ rows).triu()
        torch.testing.assert_close(total, expected)


def test_blas_is_given_no_matrix_that_it_would_misread(monkeypatch):
    monkeypatch.setattr(algebra, "_on_one_thread", lambda matrix: True)
    with pytest.raises(ValueError, match="by columns"):
        algebra.add_gram(torch.eye(5), normal(3, 5))


@pytest.mark.parametrize(("degree", "zonal"), [(0, 0), (3, 0), (4, 2)])
def test_a_few_directions_give_the_variance_in_all(degree, zonal):
    wanted = torch.nn.functional.normalize(normal(900, 3))
    plain, sampled = harmonics(wanted.roll(-1, -1), degree, zonal), sampled_squares(degree, zonal, wanted)
    factor = normal(2, 5, len(plain))
    assert sampled.angular.shape[1] < len(wanted) / 2
    torch.testing.assert_close(
        sampled.spread((factor @ sampled.angular).square().sum(1)), (factor @ plain).square().sum(1)
    )


@pytest.mark.parametrize("count", [1, 2, 6, 101, 1500])
def test_the_spread_is_numpys_quantile(count):
    z = normal(3, count).numpy()
    z[1, 1::3] = z[2] = np.nan
    expected = [*np.nanquantile(abs(z[:2]), 0.8, 1), np.nan]
    np.testing.assert_allclose(spread(z), np.divide(expected, 1.2816), rtol=1e-12)
    assert spread(z[0]) == spread(z)[0]


def test_the_probes_sigma_by_spheres_is_that_of_each_point():
    basis = full_basis(4, 2.75, 1000.0)
    factor = normal(basis.size + 3, 7)
    expected = (basis.matrix(probe_points()) @ factor[: basis.size]).norm(dim=1)
    torch.testing.assert_close(Probes(basis).sigma(factor), expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("singular", [False, True])
def test_a_turned_factor_keeps_its_covariance(singular):
    factor = normal(6, 9)
    factor[-1] *= not singular
    assert bool(torch.linalg.cholesky_ex(factor @ factor.T).info) == singular
    turned = _turned(factor)
    assert turned.equal(turned.tril())
    torch.testing.assert_close(turned @ turned.T, factor @ factor.T)
