"""Each quick way of computing a thing, against the plain way."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import normal
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image
from scipy.special import ive

from carruthers_tomo.observations.binning import _running_median
from carruthers_tomo.physics import Medium, zoennchen2015
from carruthers_tomo.physics.harmonics import harmonics
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.physics.radiance import as_gas
from carruthers_tomo.physics.transfer import choose_transfer
from carruthers_tomo.physics.transfer.diffuse import _Cells
from carruthers_tomo.products.png import encode_png
from carruthers_tomo.retrieval import algebra, triangles
from carruthers_tomo.retrieval.anchored import tangent
from carruthers_tomo.retrieval.density.squares import sampled_squares
from carruthers_tomo.retrieval.rays import _turned
from carruthers_tomo.retrieval.solve.noise import spread
from carruthers_tomo.retrieval.solve.records import Fit, probe_points
from carruthers_tomo.retrieval.solve.stages import full_basis
from carruthers_tomo.retrieval.terms.halo import _scaled_bessels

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


@pytest.mark.parametrize("count", [0, 1, 2, 5, 8, 31])
def test_rows_that_are_read_four_at_once_each_count_once(count):
    rows, weights, steps = normal(count, 37).float().numpy(), normal(count).numpy(), normal(2, 20).numpy()
    np.testing.assert_allclose(tangent._times(rows, 9, *steps), steps @ rows[:, 9:29].T, atol=1e-12)
    np.testing.assert_allclose(tangent._weighted_sum(rows, weights), weights @ rows, atol=1e-12)
    if count:
        np.testing.assert_allclose(algebra.weighted_total(list(rows), list(weights)), weights @ rows, atol=1e-12)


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


@pytest.mark.parametrize("size", [1, 96, 97, 193, 400])
def test_a_factor_and_its_inverse_by_blocks_are_lapacks(size):
    """The matrix's condition number is 1e10, in units that differ by 1e6."""
    turn, units = np.linalg.qr(normal(size, size).numpy())[0], np.geomspace(1e-3, 1e3, size)
    plain = turn * np.geomspace(1, 1e-10, size) @ turn.T
    lower = np.asfortranarray(np.tril(plain * np.outer(units, units)) + np.triu(np.full((size, size), np.nan), 1))
    assert triangles.factorise(lower)
    root = lower / units[:, None]
    np.testing.assert_allclose(root @ root.T, plain, rtol=0, atol=1e-14)
    np.testing.assert_allclose(root.diagonal(), np.linalg.cholesky(plain).diagonal(), rtol=1e-5)
    triangles.invert(lower)
    np.testing.assert_allclose(lower * units @ root, np.eye(size), rtol=0, atol=1e-9)


@pytest.mark.parametrize(("place", "value"), [((0, 0), -1), ((150, 150), 0), ((150, 3), 2), ((199, 100), np.nan)])
def test_a_matrix_that_is_not_positive_definite_has_no_factor(place, value):
    matrix = np.eye(200, order="F")
    matrix[place] = value
    assert not triangles.factorise(matrix)


def test_blas_is_given_no_matrix_that_it_would_misread():
    for matrix in (np.eye(200), np.eye(200, dtype=np.float32, order="F")):
        with pytest.raises(ValueError, match="by columns"):
            triangles.factorise(matrix)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("empty", [0, 0.3, 0.95])
def test_the_running_median_is_numpys(empty):
    image = np.where(torch.rand(30, 23) < empty, np.nan, normal(30, 23).round(decimals=1))
    expected = np.nanmedian(sliding_window_view(image, (7, 3)), (2, 3))
    np.testing.assert_array_equal(_running_median(image, 7, 3), expected)


@pytest.mark.parametrize(("degree", "zonal"), [(0, 0), (3, 0), (4, 2)])
def test_a_few_directions_give_the_variance_in_all(degree, zonal):
    wanted = torch.nn.functional.normalize(normal(900, 3))
    plain, sampled = harmonics(wanted.roll(-1, -1), degree, zonal), sampled_squares(degree, zonal, wanted)
    factor = normal(2, 5, len(plain))
    assert sampled.angular.shape[1] < len(wanted) / 2
    torch.testing.assert_close(
        sampled.spread((factor @ sampled.angular).square().sum(1)), (factor @ plain).square().sum(1)
    )


def test_the_recurrence_gives_the_bessel_functions():
    x = np.geomspace(1e-6, 1e6, 200)
    found = _scaled_bessels(x)
    expected = ive(np.arange(len(found))[:, None], x)
    assert (abs(found - expected) < 1.1e-3 * expected[0]).all()


def test_the_compiled_sweep_is_torchs():
    depth, source = normal(3, 8, 4, 5, 2).exp(), normal(3, 8, 4, 5, 2)
    cells = _Cells(depth, torch.tensor([False, False, True, True]))
    torch.testing.assert_close(cells.intensity(source), cells.intensity(source.clone().requires_grad_()).detach())


@pytest.mark.parametrize("velocities", ["isothermal", "kinetic"])
def test_the_light_does_not_depend_on_the_near_gas_that_it_starts_from(velocities):
    transfer = choose_transfer(Medium(velocities=velocities), CPU)
    gas = as_gas(lambda points: zoennchen2015(points, "solar_max"))
    rays = torch.tensor([[-1.0, 0, 0]], dtype=torch.float64).repeat(3, 1)
    starts = torch.tensor([[200.0, 3.2, 0], [200, 0, 5], [200, -8, 8]], dtype=torch.float64)
    nodes = ShellTracer(np.geomspace(3, 100, 20), CPU)(starts, rays)

    def light(near):
        return (transfer.illuminate(gas, near).shine(nodes, gas(nodes)).brightness * gas(nodes)).sum(1)

    thinner = transfer.illuminate(lambda at: 0.85 * gas(at))
    torch.testing.assert_close(light(thinner), light(None), rtol=3e-4, atol=0)


@pytest.mark.parametrize("count", [1, 2, 6, 101, 1500])
def test_the_spread_is_numpys_quantile(count):
    z = normal(count).numpy()
    assert spread(z) == pytest.approx(np.quantile(abs(z), 0.8) / 1.2816, rel=1e-12)


def test_pillow_reads_the_png_back():
    pixels = np.random.default_rng(0).integers(0, 256, (7, 5, 4), np.uint8)
    image = Image.open(io.BytesIO(encode_png(pixels, "a program")))
    np.testing.assert_array_equal(np.asarray(image), pixels)
    assert image.info["Software"] == "a program"


def test_the_probes_sigma_by_spheres_is_that_of_each_point():
    basis = full_basis(4, 2.75, 1000.0)
    model = SimpleNamespace(gas=SimpleNamespace(basis=basis, density="gas"), layout={"gas": slice(basis.size)})
    factor = normal(basis.size + 3, 7)
    found = Fit(model, []).probe_sigma(SimpleNamespace(single_factor=factor.float()))
    expected = (basis.matrix(probe_points()) @ factor[: basis.size]).norm(dim=1)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("singular", [False, True])
def test_a_turned_factor_keeps_its_covariance(singular):
    factor = normal(6, 9)
    factor[-1] *= not singular
    assert bool(torch.linalg.cholesky_ex(factor @ factor.T).info) == singular
    turned = _turned(factor)
    assert turned.equal(turned.tril())
    torch.testing.assert_close(turned @ turned.T, factor @ factor.T)
