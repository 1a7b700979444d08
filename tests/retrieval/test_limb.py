"""The gas from the exobase to 3 Re: its bins, its light, its retrieval, and what a product says of it."""

import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from conftest import DATA, ROOT, START, flags, quick
from scipy import integrate
from scipy.special import lpmv

from benchmarks.lyao import lyao_limb_errors
from carruthers_tomo import ViewGeom, open_product
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import BinnedFile, bin_file, find_l1c
from carruthers_tomo.observations.masks import crosses_shadow
from carruthers_tomo.observations.polar import closest_points, polar_rays, unit
from carruthers_tomo.physics import Medium, limb_radiance, radiance
from carruthers_tomo.physics.constants import EXOBASE_RE, RE_KM
from carruthers_tomo.physics.motion import jeans_flux
from carruthers_tomo.physics.nodes import sphere_rule
from carruthers_tomo.physics.transfer.limb import limb_nodes
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval import QualityFlag, retrieve, retrieve_frames
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.retrieval.density.basis import Basis
from carruthers_tomo.retrieval.density.inner import InnerBasis
from carruthers_tomo.retrieval.limb import fit, fit_limb
from carruthers_tomo.retrieval.limb.forward import GasState, LimbScene
from carruthers_tomo.retrieval.limb.jacobian import Differences, LimbPoint
from carruthers_tomo.retrieval.limb.prior import first_guess, inner_factor
from carruthers_tomo.retrieval.retrieve import invert_frames
from carruthers_tomo.retrieval.terms.motion import STEPS
from carruthers_tomo.simulation import Simulation, make_truth, simulate
from carruthers_tomo.simulation.inner_score import InnerScore
from carruthers_tomo.simulation.truths import with_inner_gas
from carruthers_tomo.system.cache import Cache

FULL, SEED, KELVIN = "physics.optical_depth=true", 1, 880
CONFIG, COOLER = quick(FULL), quick(FULL, f"physics.exobase_temperature={KELVIN}")
MEDIUM = Medium(exobase_temperature=KELVIN)
TRUTH = with_inner_gas(make_truth("solar_max"), MEDIUM, SEED)
DIRECTIONS, SHARES = (each.numpy() for each in sphere_rule(23, torch.device("cpu")))
PLACE = np.array([220.0, 70, 10])
EXOBASE = "exobase_density", "exobase_temperature", "escape_flux"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """Of a gas that is cooler than the retrieval is told, through a faulty camera."""
    folder = tmp_path_factory.mktemp("limb")
    simulate(folder, Simulation(START + 40 * DAY + HOUR, days=7, views=6, shrink=8, faults=1, seed=SEED), COOLER)
    return [bin_file(name.path, folder / f"{k}.nc", CONFIG) for k, name in enumerate(find_l1c([folder]))]


@pytest.fixture(scope="module")
def window(files, tmp_path_factory):
    """Retrieves the files, or others, with a cache that spares the work which is the same."""
    cache = Cache(tmp_path_factory.mktemp("cache"), 1e9)
    return lambda config=CONFIG, own=files: invert_frames(own, replace(load_settings(config), cache=cache))


@pytest.fixture(scope="module")
def result(window):
    return window()


@pytest.fixture(scope="module")
def stored(result, tmp_path_factory):
    write_product(path := tmp_path_factory.mktemp("inner") / "p.nc", result)
    return path


def scaled_copies(files, folder, factor, *names):
    copies = [BinnedFile(shutil.copy(file.path, folder)) for file in files]
    for copy in copies:
        with netCDF4.Dataset(copy.path, "a") as binned:
            for name in set(names) & set(binned.variables):
                binned[name][:] *= factor
    return copies


def test_the_limbs_bins_keep_off_earth_and_its_shadow_and_hold_the_light_of_their_rays(tmp_path):
    (path,) = simulate(tmp_path, Simulation(START, days=0, views=1, shrink=2, seed=SEED, cameras=("NFI",)), COOLER)
    (frame,) = bin_file(path, tmp_path / "binned.nc", CONFIG).read([0])
    start, seen = np.array(frame.info.position_re), np.isfinite(frame.limb.radiance)
    directions = unit(frame.limb.rays[seen])
    impact = np.linalg.norm(closest_points(start, directions), axis=1)
    assert 1.15 < impact.min() < 1.18
    assert 2.9 < impact.max() < 3
    assert seen.mean() > 0.6
    assert sum(crosses_shadow(tuple(start), tuple(ray), 1.1) for ray in directions) == 0
    error = frame.limb.radiance[seen] / limb_radiance(TRUTH, ViewGeom(start, directions), 2e-3, MEDIUM).numpy() - 1
    assert abs(error.mean()) < 0.002
    assert error.std() < 0.005


def test_the_limbs_light_meets_the_outer_light_and_is_thin_in_a_thin_gas():
    geom = ViewGeom(PLACE, polar_rays(PLACE, np.array([[3.0001]]), np.radians([0, 170, 240])))
    np.testing.assert_allclose(
        limb_radiance(TRUTH, geom, medium=MEDIUM), radiance(TRUTH, geom, medium=MEDIUM), rtol=0.02
    )
    directions = polar_rays(PLACE, np.array([[1.2], [2.0]]), np.radians([0])).reshape(-1, 3)
    found = limb_radiance(lambda x: 1e-2 * x.norm(dim=-1) ** -4, ViewGeom(PLACE, directions), 1.0)
    column = 1e-2 * np.pi / 2 / np.array([1.2, 2.0]) ** 3 * RE_KM * 1e5
    np.testing.assert_allclose(found, 1e-6 * (11 / 12 + directions[:, 0] ** 2 / 4) * column, rtol=2e-3)


def test_the_limb_is_refused_of_other_physics():
    with pytest.raises(ValueError, match="kinetic"):
        limb_radiance(TRUTH, ViewGeom(PLACE, [-1.0, -0.31, -0.05]), medium=Medium(False))


def test_the_law_of_scattering_is_why_the_limb_is_brighter_than_lyao_rts(shared):
    ours, under_its_law = np.array(list(lyao_limb_errors(shared).values())).T
    assert ours[0] > 0.05
    assert abs(under_its_law).max() < 0.02


def test_jeans_flux_is_the_maxwellians_outflow_above_the_speed_of_escape():
    mass, boltzmann, escape = 1.6735e-27, 1.380649e-23, np.sqrt(2 * 3.986004e14 / 6.871e6)
    width = np.sqrt(2 * boltzmann * 900 / mass)
    outflow = integrate.quad(lambda v: (v / width) ** 3 * np.exp(-((v / width) ** 2)), escape, 5 * escape)[0]
    assert jeans_flux(1e5, 900) == pytest.approx(1e5 * 100 * outflow / np.sqrt(np.pi), rel=0.01)


def random_gas(seed):
    torch.manual_seed(seed)
    basis = InnerBasis(Basis((8, 4, 4), 2.75, 1200.0))
    outer = 0.04 * torch.randn(basis.outer.size, dtype=torch.float64)
    outer[basis.outer.block(0)[0]] += 1
    bumps = inner_factor(basis) @ torch.randn(basis.size, dtype=torch.float64)
    bumps[: basis.monopole_size] *= 0.03
    return basis, GasState(outer, first_guess(basis, Medium()) + bumps, outer.new_zeros(len(STEPS)), outer.new_zeros(1))


@pytest.mark.parametrize("seed", range(3))
def test_any_inner_gas_joins_the_outer_with_no_kink(seed):
    (basis, gas), step, directions = random_gas(seed), 1e-4, torch.from_numpy(DIRECTIONS)
    inside, edge = (basis.density(r * directions, basis.parameters(gas.outer, gas.inner)) for r in (3 - step, 3))
    here, outside = (basis.outer.matrix(r * directions) @ gas.outer for r in (3, 3 + step))
    torch.testing.assert_close(edge, here)
    torch.testing.assert_close(inside - edge, here - outside, rtol=3e-3, atol=0)


def test_the_limbs_jacobian_matches_finite_differences():
    basis, gas = random_gas(0)
    directions = polar_rays(PLACE, np.geomspace(1.17, 2.9, 8)[:, None], np.radians([0, 170, 240])).reshape(-1, 3)
    along = torch.from_numpy(PLACE).expand(len(directions), 3), torch.from_numpy(directions)
    lit, other = LimbScene(basis, Medium(), gas), random_gas(1)[1]
    tangent = LimbPoint(lit, Differences(lit)).along(*along)
    steps = {"outer": gas.outer, "inner": other.inner - gas.inner, "motion": torch.eye(len(STEPS))[0]}
    for name, step in steps.items():
        moved = gas._replace(**{name: getattr(gas, name) + 1e-3 * step})
        light = LimbPoint(LimbScene(basis, Medium(), moved), None).along(*along, tangent.differences).light
        change = (light / tangent.light).log()
        # The gas off each ray is differenced on a coarse mesh. A mesh of five times the cost still errs by 16%.
        error = (tangent.by_gas @ (torch.cat(moved) - torch.cat(gas)) - change).norm() / change.norm()
        assert error < (0.3 if name == "inner" else 0.15), name


@pytest.mark.long
def test_the_limbs_rough_jacobian_gives_the_sigma_of_an_exact_one(window, monkeypatch):
    ends, conclude = [], fit._conclude
    monkeypatch.setattr(fit, "_conclude", lambda *given: ends.append(given) or conclude(*given))
    window()
    problem, _, end = ends[-1]
    scene, nodes = replace(end.point.scene, near=None), limb_nodes(problem.rays.starts, problem.rays.rays)
    state, sizes = torch.cat(scene.gas), list(map(len, scene.gas))

    def log_light(values):
        return replace(scene, gas=GasState(*values.split(sizes))).along(nodes)[0].log()

    exact, before = end.jacobian.by_gas.clone(), log_light(state)
    for k in range(sizes[0], len(state)):
        exact[:, k] = (log_light(state + 1e-3 * (torch.arange(len(state)) == k)) - before) / 1e-3
    by_modes = scene.probe_rows @ problem.factor[torch.cat(problem.places[:2])]
    ours, its = (
        problem.innovation(scene, end.jacobian._replace(by_gas=rows), end.innovation.errors).sigma(by_modes)
        for rows in (end.jacobian.by_gas, exact)
    )
    assert not torch.allclose(exact, end.jacobian.by_gas, rtol=0.01)
    assert (ours / its - 1).abs().median() < 0.04
    assert (ours / its).min() > 0.9


def test_the_inner_gas_and_the_exobase_are_found_within_their_errors(result):
    score = InnerScore.of(result, TRUTH, KELVIN)
    assert result.quality == 0
    assert result.limb.residual_rms < 0.01
    assert score.gas.median < 0.12
    assert score.gas.within_2_sigma > 0.88
    assert score.gas.median_sigma < 0.25
    assert all(abs(error) < 2.5 * sigma for error, sigma in score.exobase.values())
    assert score.exobase["temperature"][1] < 0.9 * 150 / KELVIN  # the data add to the prior


@pytest.mark.long
def test_a_temperature_that_the_user_gives_narrows_the_escape_flux(result, window):
    told = window(quick(FULL, f"physics.exobase_temperature={KELVIN}", "physics.temperature_uncertainty=20"))
    found = InnerScore.of(told, TRUTH, KELVIN).exobase
    assert told.exobase.temperature.sigma < 20
    assert all(abs(error) < 2.5 * sigma for error, sigma in found.values())
    assert found["jeans_escape_flux"][1] < 0.7 * InnerScore.of(result, TRUTH, KELVIN).exobase["jeans_escape_flux"][1]


@pytest.mark.long
def test_a_fit_from_the_anchor_agrees_with_one_that_goes_on_from_the_prior(result, window, monkeypatch):
    monkeypatch.setattr(retrieve, "fit_limb", lambda calm, medium, start: fit_limb(calm, medium, None, 0.1))
    cold, points = window(), np.array([EXOBASE_RE, 1.3, 2, 2.9, 4])[:, None, None] * DIRECTIONS
    (density, sigma), (expected, expected_sigma) = result.estimate.at(points), cold.estimate.at(points)
    assert cold.limb.rounds > result.limb.rounds
    assert (abs(density - expected) / sigma).max() < 0.3
    np.testing.assert_allclose(sigma, expected_sigma, rtol=0.15)


@pytest.mark.long
def test_the_reported_effect_of_the_scale_is_what_a_brighter_image_does(result, files, window, tmp_path):
    brighter = window(own=scaled_copies(files, tmp_path, 1.04, "radiance", "limb_radiance", "light"))
    radius = np.array([1.2, 2, 3, 8])
    moved = np.log(brighter.estimate.shell_mean(radius)[0] / result.estimate.shell_mean(radius)[0]) / np.log(1.04)
    np.testing.assert_allclose(moved, result.scale_response(radius), rtol=0.2)
    assert (
        moved[0] > moved[1] > moved[2] > max(moved[3], 1)
    )  # far out, the light that the core lends outweighs the loss


@pytest.mark.long
def test_a_limb_that_does_not_fit_is_dropped_and_the_outer_gas_stands(files, window, tmp_path, cli):
    striped = np.where(np.arange(32) // 4 % 2, 1.3, 0.8)[:, None]
    result = window(own=scaled_copies(files, tmp_path, striped, "limb_radiance"))
    without = window(quick(FULL, "retrieval.inner=false"))
    assert result.quality == QualityFlag.INNER_RAYS_DROPPED
    assert without.quality == 0
    assert without.exobase is None
    points = np.array([[2.0, 0, 0], [0, 4, 0], [-9, 0, 3]])
    np.testing.assert_allclose(result.estimate.at(points), without.estimate.at(points), rtol=1e-7)
    write_product(path := tmp_path / "p.nc", result)
    product = open_product(path)
    assert product.summary[list(EXOBASE)].to_array().isnull().all()
    assert np.isnan(product.density([2.0, 0, 0])).all()
    status, _, error = cli("export", path, "--format", "heidi", "--out", tmp_path / "h.dat")
    assert status == 1
    assert "no density below 3 Re" in error
    assert not (tmp_path / "h.dat").exists()


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_format_of_binned_file_retrieves_and_only_the_last_has_a_limb(version):
    file = BinnedFile(DATA / f"format{version}/binned.nc")
    result = retrieve_frames([file], CONFIG if version == 4 else quick())
    assert file.format_version == version
    assert not result.quality & QualityFlag.INNER_RAYS_DROPPED
    assert np.isfinite(result.estimate.at([[2.0, 0, 0], [5, 0, 0]])[0]).tolist() == [version == 4, True]


def test_the_product_answers_from_the_exobase_as_its_inner_grid_does(stored, result):
    product, root = open_product(stored), xr.load_dataset(stored).isel(time=0)
    r, e, a = np.meshgrid(root.inner_r, np.radians(root.colatitude), np.radians(root.azimuth), indexing="ij")
    points = r[..., None] * np.stack([np.sin(e) * np.cos(a), np.sin(e) * np.sin(a), np.cos(e)], -1)
    np.testing.assert_allclose(product.density(points), [root.inner_density, root.inner_density_uncertainty], rtol=1e-4)
    mean, sigma = product.profile([1.07, EXOBASE_RE, 2.99999, 3])
    assert np.isnan(mean[0])
    assert root.r[0] > 3
    assert (mean[2], sigma[2]) == pytest.approx((mean[3], sigma[3]), rel=1e-4)
    assert (mean[1], mean[1] * np.expm1(sigma[1] / mean[1])) == pytest.approx(  # it errs by a factor
        (root.exobase_density.item(), root.exobase_density_uncertainty.item()), rel=1e-5
    )
    thermal = jeans_flux(float(root.exobase_density), float(root.exobase_temperature))
    assert root.jeans_escape_flux == pytest.approx(thermal)
    assert 1.1 * thermal < root.escape_flux < 6 * thermal
    scale = [root.exobase_density_relative_scale_uncertainty, *root.inner_relative_scale_uncertainty.values]
    assert (np.diff([*scale, root.relative_scale_uncertainty[0]]) < 0).all()
    assert product.hourly_density([0, 2.0, 0], frame="SM")[0] == pytest.approx(
        product.density([0, 2, 0], frame="SM")[0], 0.02
    )
    manual = (ROOT / "docs/products.md").read_text()
    assert [name for name in root.data_vars if not name.endswith("_uncertainty") and f"`{name}`" not in manual] == []


def test_the_report_shows_the_exobase_and_an_altered_inner_grid_is_refused(stored, cli, tmp_path, no_figures):
    assert cli("report", stored, "--out", tmp_path / "r.html")[0] == 0
    assert all(words in (tmp_path / "r.html").read_text() for words in ("From the exobase", "Jeans escape flux"))
    with netCDF4.Dataset(copy := shutil.copy(stored, tmp_path), "a") as product:
        product["inner_density"][:] *= 1.01
    with pytest.raises(InputError, match="inner_density"):
        open_product(copy).density([2.0, 0, 0])


def as_heidi_evaluates(row, names, directions_sm):
    """With Legendre functions, and an azimuth that is zero at midnight."""
    x, y, z = directions_sm.T
    azimuth, total = np.arctan2(y, x) - np.pi, 1.0
    for name, value in zip(names, row[2:], strict=True):
        n, m = int(name[1]), int(name[2])
        norm = np.sqrt((2 * n + 1) / np.prod(np.arange(n - m + 1, n + m + 1)))
        total = total + 1e-4 * value * norm * lpmv(m, n, z) * (np.cos if name[0] == "A" else np.sin)(m * azimuth)
    return row[1] * total


@pytest.mark.parametrize("time", [None, "2026-04-20T05:00"])
def test_heidis_table_gives_the_products_density(stored, cli, tmp_path, time):
    out, product = tmp_path / "h.dat", open_product(stored)
    assert cli("export", stored, "--format", "HEIDI", "--out", out, *(["--time", time] if time else []))[0] == 0
    table, names = np.loadtxt(out, skiprows=2), out.read_text().splitlines()[1].split()[2:]
    assert table.shape == (40, 17)
    assert table[[0, -1], 0].tolist() == [6640, 62126]
    assert (np.diff(table[:, 1]) < 0).all()
    above, evaluate = table[table[:, 0] > 6871], product.hourly_density if time else product.density
    expected = evaluate(above[:, 0, None, None] / RE_KM * DIRECTIONS, time, "SM")[0]
    found = np.array([as_heidi_evaluates(row, names, DIRECTIONS) for row in above])
    assert np.median(abs(found / expected - 1)) < 0.005 < 0.05 < np.median(abs(above[:, 1:2] / expected - 1))


def test_heidis_table_has_the_rows_and_columns_of_hodges(stored, cli, tmp_path, shared):
    assert cli("export", stored, "--format", "heidi", "--out", out := tmp_path / "h.dat")[0] == 0
    hodges = np.genfromtxt(shared / "data/hodges1994.csv", delimiter=",", names=True)[:40]
    assert out.read_text().splitlines()[1].split() == list(hodges.dtype.names[2:])
    np.testing.assert_array_equal(np.loadtxt(out, skiprows=2)[:, 0], hodges["radius_km"])


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [(["--format", "cimi"], 2, "must be heidi"), (["--format", "heidi", "--time", "2027-01-01"], 1, "no density at")],
)
def test_an_export_that_cannot_be_made_names_the_cause(stored, cli, tmp_path, words, status, cause):
    found, _, error = cli("export", stored, "--out", tmp_path / "h.dat", *words)
    assert found == status
    assert cause in error
    assert not (tmp_path / "h.dat").exists()


def test_an_export_overwrites_only_its_own(stored, cli, tmp_path):
    (out := tmp_path / "notes.txt").write_text("mine")
    assert cli("export", stored, "--format", "heidi", "--out", out)[0] == 2
    assert out.read_text() == "mine"


@pytest.mark.long
def test_validate_scores_the_inner_gas(cli, tmp_path):
    output = cli("validate", "--out", tmp_path, "--trials", 1, *flags(FULL))[1]
    assert all(f"| {row}" in output for row in ("The gas from 1.15 Re", "Exobase temperature", "Jeans escape flux"))
