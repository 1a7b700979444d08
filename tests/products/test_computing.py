"""What a scientist computes from a product: draws, columns, light, comparisons with models, figures and VTK."""

import csv

import numpy as np
import pytest
import torch
import xarray as xr
from conftest import DATA, START, quick
from matplotlib import pyplot
from scipy import integrate
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLStructuredGridReader

from benchmarks import inside
from carruthers_tomo import ViewGeom, open_product
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, limb_radiance, radiance
from carruthers_tomo.physics.constants import EXOBASE_RE, RE_CM
from carruthers_tomo.products import read_heidi, write_product
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.camera import Camera
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.orbit import halo_position_re
from carruthers_tomo.simulation.truths import enhanced, with_inner_gas

# The sample is of this gas, which is 5% denser in the frames four hours before and after its middle.
SAMPLE, OUTER = DATA / "format2/quiet.nc", make_truth("solar_max")
TRUTH = with_inner_gas(OUTER, Medium(), 2)
POINTS = np.array([[1.08, 0, 0], [0, 1.5, 0], [0, 0, 2.99], [0, 0, 3.01], [10, 0, 0], [-4, 5, 1]])


@pytest.fixture(scope="module")
def product():
    return open_product(SAMPLE)


def test_draws_have_the_densitys_mean_and_sigma_and_follow_their_seed(product):
    draws, (value, sigma) = product.samples(POINTS, 4000, seed=1), product.density(POINTS)
    assert (abs(draws.mean(0) - value) < 0.06 * sigma).all()
    np.testing.assert_allclose(draws.std(0), sigma, rtol=0.06)
    assert np.corrcoef(draws[:, 2], draws[:, 3])[0, 1] > 0.99  # across the seam of the two gases
    np.testing.assert_allclose(product.samples(POINTS[3:], 4000, seed=1), draws[:, 3:])
    assert not np.allclose(product.samples(POINTS, 5, seed=2), product.samples(POINTS, 5, seed=1))
    assert np.isnan(product.samples([[[0.5, 0, 0], [30, 0, 0], [np.nan, 0, 0]]], 2)).all()
    for count in (0, 2.5, 10**9):
        with pytest.raises(ValueError, match="count must|at most"):
            product.samples(POINTS, count)


def test_draws_give_a_column_its_own_sigma(product):
    x = np.linspace(-8, 8, 161)
    draws = product.samples(np.stack([x, 0 * x + 4, 0 * x], 1), 3000, seed=0)
    sigma = product.column((8, 4, 0), (-1, 0, 0), length_re=16)[1]
    assert integrate.simpson(draws, x=x).std() * RE_CM == pytest.approx(sigma, rel=0.05)


def test_hourly_draws_are_joint_in_time(product):
    times = product.times[0] + HOUR * np.array([0, 1, 30])[:, None]
    draws, (value, sigma) = product.hourly_samples(POINTS, 4000, times, seed=1), product.hourly_density(POINTS, times)
    assert (abs(draws.mean(0) - value) < 0.1 * sigma).all()
    np.testing.assert_allclose(draws.std(0), sigma, rtol=0.1)
    change = draws[..., -1] / product.samples(POINTS[-1], 4000, seed=1)[:, None]
    correlation = np.corrcoef(change.T)[0]
    assert correlation[1] > 0.6 > abs(correlation[2])


def test_draws_of_a_series_keep_their_spread_between_files_and_are_independent_across_them(series, storm_path):
    both = open_product(series)
    times = np.array([both.times[0], both.times[0] + DAY // 2, both.times[1]])
    draws = both.samples([0, 5, 0], 4000, times, seed=0)
    np.testing.assert_allclose(draws.std(0), both.density([0, 5, 0], times)[1], rtol=0.06)
    assert abs(np.corrcoef(draws[:, 0], draws[:, 2])[0, 1]) < 0.06
    storm = open_product(storm_path)
    times = storm.times[:3] + HOUR // 3
    np.testing.assert_allclose(
        storm.samples([0, 5, 0], 4000, times, seed=0).std(0), storm.density([0, 5, 0], times)[1], rtol=0.06
    )


@pytest.mark.long
def test_the_true_ratio_of_dawn_to_dusk_lies_within_two_sigma_of_the_draws(tmp_path):
    sides, held = torch.tensor([[0, -10.0, 0], [0, 10, 0]]).double(), []
    for seed in range(40):
        truth = make_truth(("solar_max", "solar_min", "geotail", "fine_structure")[seed % 4], seed)
        times, rng = START + DAY * (9 * seed + 2 * np.arange(8)), np.random.default_rng(seed)
        cameras = {name: Camera(name, seed) for name in ("NFI", "WFI")}
        config = quick("retrieval.max_degree=6", "binning.radial=40", "binning.angular=30")
        data = observe(lambda _, truth=truth: truth, times, config, rng, 50, cameras)
        write_product(tmp_path / "p.nc", data.retrieve(config))
        ratio = np.divide(*open_product(tmp_path / "p.nc").samples(sides, 1000, seed=0).T)
        held.append(abs(ratio.mean() - np.divide(*truth(sides).numpy())) < 2 * ratio.std())
    print(f"{sum(held)} of {len(held)}")
    assert np.mean(held) >= 0.9


@pytest.mark.parametrize(
    ("start", "direction", "length", "travelled"),
    [
        ((20, 1.5, 0), (-1, 0, 0), 40, 40),
        ((0, 6, 1), (0.2, -1, 0), 4.5, 4.5),
        ((0, 0, 9), (0, 0, -2), None, 9 - EXOBASE_RE),
        ((1.1, 0, 0), (1, 0, 0), 10, 10),
        ((5, 5, 0), (0, 0, 1), 0.01, 0.01),
    ],
)
def test_a_column_is_the_quadrature_of_the_density(product, start, direction, length, travelled):
    distance = np.linspace(0, travelled, 1601)
    along = product.density(start + distance[:, None] * direction / np.linalg.norm(direction))[0]
    expected = integrate.simpson(along, x=distance) * RE_CM
    assert product.column(start, direction, length_re=length)[0] == pytest.approx(expected, rel=2e-3)


def test_a_column_leaves_out_no_gas_in_silence(product, product_path):
    ray = (230, 1.5, 0), (-1, 0, 0)
    assert product.column(*ray)[0] > 2 * product.column(*ray, inner=False)[0]
    assert product.column(*ray, length_re=[0, 100])[0].tolist() == [0, 0]
    with pytest.warns(UserWarning, match="no inner gas"):
        assert np.isnan(open_product(product_path).column(*ray)).all()
    with pytest.warns(UserWarning, match="below the exobase"):
        assert np.isnan(product.column((1, 0, 0), (1, 0, 0))).all()
    with pytest.raises(ValueError, match="length_re"):
        product.column(*ray, length_re=-1)


def test_the_radiance_is_that_of_the_true_gas_from_outside_and_inside(product):
    place = halo_position_re(product.times[0])
    rays = polar_rays(place, np.array([[1.2], [2], [4], [8]]), np.radians([0, 180])).reshape(-1, 3)
    starts = np.array([*[place] * len(rays), (6.6, 0, 0), (0, 0, 7), (1.1, 0, 0)])
    rays = np.array([*rays, (1, 0, 0), (0.5, 0, -0.866), (1, 0, 0)])
    times = np.array([product.times[0] - DAY, product.times[0] - 4 * HOUR])[:, None]
    (calm, peak), (sigma, _) = product.radiance(starts, rays, times)
    expected = limb_radiance(TRUTH, ViewGeom(starts, rays), 2e-3).numpy()
    assert (abs(calm - expected) < 2.5 * sigma).all()
    assert (sigma[:8] < 0.05 * calm[:8]).all()
    stormy = limb_radiance(enhanced(TRUTH, 0.05), ViewGeom(starts, rays), 2e-3).numpy()
    np.testing.assert_allclose((peak / calm)[4:8], (stormy / expected)[4:8], rtol=0.015)
    with pytest.warns(UserWarning, match="below 1.08 Re"):
        assert np.isnan(product.radiance([(6.6, 0, 0), (0, 1.01, 0), (np.nan, 0, 0)], (-1, 0, 0))).all()


@pytest.mark.parametrize("method", ["column", "radiance"])
def test_sigma_covers_a_farthest_gas_that_is_in_free_flight_or_has_ended(product, method):
    ray, along = ((230, 30, 0), (-1, 0, 0)), np.linspace(-95, 95, 2000)
    radius, basis = np.hypot(30, along), product.estimate().basis
    points = torch.tensor(np.stack([along, 0 * along + 30, 0 * along], 1))
    fitted = (basis.matrix(points) @ product.estimate().mean).numpy()
    value, sigma = getattr(product, method)(*ray)
    for factor in ((radius / 40).clip(1) ** (basis.exponent - 2), radius < 40):
        assert abs((fitted * factor).sum() / fitted.sum() - 1) < 2.1 * sigma / value


@pytest.mark.parametrize("path", [DATA / "format1/quiet.nc", DATA / "format2/storm.nc"])
def test_a_product_without_the_inner_gas_gives_the_light_beyond_it(path):
    thin, ray = open_product(path), ((230, 5, 0), (-1, 0, 0))
    light, column = (np.array(each(*ray, thin.times[0])) for each in (thin.radiance, thin.column))
    np.testing.assert_allclose(light, 1e-6 * 2e-3 * 7 / 6 * column, rtol=0.02)
    with pytest.warns(UserWarning, match="no gas there"):
        assert np.isnan(thin.radiance((230, 2, 0), (-1, 0, 0), thin.times[0])).all()


def test_the_light_inside_the_gas_agrees_with_a_backward_monte_carlo():
    difference, sigma = inside.differences(list(inside.SIGHTS), 8000).T
    assert (abs(difference) < 0.02 + 2.5 * sigma).all()
    assert sigma.max() < 0.03


def test_the_physics_is_never_silently_wrong(product):
    geom = ViewGeom((230, 0, 2), (-1, 0, 0))
    assert radiance(TRUTH, geom) == pytest.approx(float(limb_radiance(TRUTH, geom)))
    with pytest.warns(UserWarning, match="The gas there is left out"):
        radiance(TRUTH, geom, medium=Medium(False))
    with pytest.warns(UserWarning, match="checked only to 4 times"):
        radiance(lambda points: 10 * OUTER(points), ViewGeom((230, 0, 5), (-1, 0, 0)))
    with pytest.raises(ValueError, match="one value for each point"):
        radiance(product.density, geom)
    with pytest.raises(ValueError, match="missing or negative between 2"):
        radiance(lambda points: OUTER(points).where(points.norm(dim=-1) < 25, torch.nan), geom)


def test_the_true_gas_agrees_at_any_calibration_and_another_shape_does_not(product):
    def truth(points):
        return OUTER(torch.from_numpy(points)).numpy()

    assert product.agreement(truth).probability > 0.01
    assert product.agreement(lambda points: 1.1 * truth(points)).probability > 0.01
    tilted = product.agreement(lambda x: truth(x) * (1 + 0.3 * x[:, 2] / np.linalg.norm(x, axis=1)))
    assert tilted.probability < 1e-6
    assert tilted.chi2 > 3 * tilted.degrees_of_freedom


def test_our_own_table_for_heidi_reads_back(product, cli, tmp_path):
    assert cli("export", SAMPLE, "--format", "heidi", "--out", path := tmp_path / "h.dat")[0] == 0
    model, points = read_heidi(path, product.times[0]), np.array([[0, 2.0, 0], [4, 1, 2], [-3, -5, 1]])
    np.testing.assert_allclose(model(points), product.density(points)[0], rtol=0.03)
    assert np.isnan(model([[12, 0, 0], [1, 0, 0]])).all()
    assert product.agreement(model).probability > 0.5
    with pytest.raises(ValueError, match="give time="):
        read_heidi(path)
    path.write_text(path.read_text().replace("   6686 ", "   6686 x "))
    with pytest.raises(InputError, match="line 6: a row must hold"):
        read_heidi(path, frame="GSE")


def test_hodges_table_reads_as_the_reference_evaluates_it(shared, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(shared / "reference")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    from hodges import hodges

    with (shared / "data/hodges1994.csv").open() as file:
        rows = [row[2:] for row in csv.reader(file) if row[:2] == ["equinox", "180"]]
    (tmp_path / "h.dat").write_text("Equinox 180\r\nr N\r\n" + "\r\n".join(map("\t".join, rows)))
    points = np.random.default_rng(0).normal(0, 2, (50, 3)).clip(-5, 5) + [0, 0, 0.1]
    points = points[np.linalg.norm(points, axis=1) > 1.1]
    expected = hodges("equinox-180", 0)(points * [-1, -1, 1])  # its azimuth runs from noon
    np.testing.assert_allclose(read_heidi(tmp_path / "h.dat", frame="GSE")(points), expected, rtol=0.02)


def test_the_figures_go_on_a_users_axes_and_hold_the_inner_gas(product):
    _, (*planes, profiles, hours) = pyplot.subplots(1, 5)
    assert product.plot_slices(planes, extent_re=5) is planes
    assert planes[0].images[0].get_array()[100, 146] == pytest.approx(product.density([2.325, 0.025, 0])[0], rel=0.15)
    assert product.plot_profiles(profiles, directions={"Dusk": (0, 1, 0)}) is profiles
    radius, dusk = profiles.lines[1].get_data()
    assert radius[0] == EXOBASE_RE
    np.testing.assert_allclose(dusk, product.profile(radius, (0, 1, 0))[0])
    times, values = product.plot_series(hours, (0, 5, 0)).lines[0].get_data()
    np.testing.assert_allclose(values, product.hourly_density((0, 5, 0), times)[0])
    assert len(product.plot_slices(quantity="sigma")) == 3
    pyplot.close("all")


def test_vtks_own_reader_finds_the_density_at_its_places(product, cli, tmp_path):
    words = "export", SAMPLE, "--format", "vtk", "--out"
    assert cli(*words, tmp_path / "h.vtk")[0] == 2
    assert cli(*words, path := tmp_path / "h.vts")[0] == 0
    assert list(tmp_path.iterdir()) == [path]
    reader = vtkXMLStructuredGridReader()
    reader.SetFileName(str(path))
    reader.Update()
    grid = reader.GetOutput()
    points = vtk_to_numpy(grid.GetPoints().GetData())
    found = [vtk_to_numpy(grid.GetPointData().GetArray(name)) for name in ("density", "density_uncertainty")]
    assert np.isfinite(found).all()
    np.testing.assert_allclose(np.array(found)[:, ::97], product.density(points[::97]), rtol=1e-5)
    radius = np.linalg.norm(points, axis=1)
    assert (radius.min(), radius.max(), *grid.GetBounds()[4:]) == pytest.approx((EXOBASE_RE, 25, -25, 25))
    assert b"carruthers-tomo export" in path.read_bytes()[:1024]  # so that it may be written again


@pytest.mark.parametrize("name", ["quiet.nc", "storm.nc"])
def test_the_samples_of_format_2_give_their_stored_grids(name):
    stored, root = open_product(DATA / "format2" / name), xr.load_dataset(DATA / "format2" / name).isel(time=-1)
    e, a = np.radians(root.colatitude.values[2]), np.radians(root.azimuth.values[3])
    found = stored.profile(root.r.values, (np.sin(e) * np.cos(a), np.sin(e) * np.sin(a), np.cos(e)), stored.times[-1])
    np.testing.assert_allclose(found, [root.density[:, 2, 3], root.density_uncertainty[:, 2, 3]], rtol=1e-3)
    assert stored.files[0].format_version == 2
