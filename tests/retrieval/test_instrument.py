"""The instrument's terms, against finite differences and a camera that is simulated in other terms."""

from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import torch
from conftest import START, errors, quick
from scipy.ndimage import shift
from scipy.special import ive

from benchmarks.jacobian import INSTRUMENT, Differences
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations import bin_file, find_l1c
from carruthers_tomo.observations.detector import CAMERAS, Detector, light_places, rays_through
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.observations.psf import PointSpread
from carruthers_tomo.physics import Medium
from carruthers_tomo.products import open_product, write_product
from carruthers_tomo.retrieval import QualityFlag, retrieve_frames, retrieve_rays
from carruthers_tomo.retrieval.calm import full_basis
from carruthers_tomo.retrieval.calm.view_jacobian import ViewJacobian, linearise
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.retrieval.measurements import from_rays
from carruthers_tomo.retrieval.measurements.views import View
from carruthers_tomo.retrieval.results.quality import time_coverage
from carruthers_tomo.retrieval.terms.base import Cause, Image
from carruthers_tomo.retrieval.terms.blur import Blur
from carruthers_tomo.retrieval.terms.halo import _scaled_bessels
from carruthers_tomo.retrieval.terms.instrument import instrument_terms
from carruthers_tomo.retrieval.terms.picture import Picture
from carruthers_tomo.retrieval.terms.survey import Stated
from carruthers_tomo.simulation import Simulation, make_truth, simulate
from carruthers_tomo.simulation.camera import Camera
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.orbit import halo_position_re
from carruthers_tomo.simulation.render import Renderer

TRUTH = make_truth("solar_max")
TIMES = np.datetime64("2026-04-01", "ms") + 3 * DAY * np.arange(6)
FINER = ("binning.radial=40", "binning.angular=30")
UNUSABLE = QualityFlag.POOR_FIT | QualityFlag.NOT_CONVERGED


def rms(values):
    return np.mean(np.square(values)) ** 0.5


def cameras(seed, size=1.0):
    return {name: Camera(name, seed, size) for name in CAMERAS}


def experiment(imperfect):
    return observe(lambda _: TRUTH, TIMES, quick(*FINER), np.random.default_rng(0), 58, imperfect)


@pytest.mark.parametrize("faults", [0, 1])
def test_every_terms_columns_match_finite_differences(faults):
    differences = Differences(Medium(False), faults=faults)
    bounds = dict.fromkeys(("scale", 2, "change", *INSTRUMENT), 1e-6)
    if faults:
        # These leave out a shift's second order: 0.1 Re, where a slope of the light changes by 90% in each Re.
        bounds |= dict.fromkeys(("scale", 2, "change", "pointing", "own pointing"), 0.1)
    found = {kind: max(differences.errors(kind)) for kind in bounds}
    assert {kind: error for kind, error in found.items() if not error < bounds[kind]} == {}


@pytest.mark.parametrize("name", list(CAMERAS))
def test_a_measured_blur_matches_a_direct_convolution(name):
    camera, position, places = Camera(name, 1), halo_position_re(TIMES[0]), light_places(name)
    light = Renderer(TRUTH, Medium()).seen_from(position, 2e-3)
    radius = np.geomspace(0.02, 400, 500)
    wings = (1 + radius / camera.wing_pixels) * np.exp(-radius / camera.wing_pixels)
    psf = PointSpread(radius, 1 - 0.97 * np.exp(-((radius / 0.9) ** 2) / 2) - 0.03 * wings)
    rays = polar_rays(position, np.geomspace(3.05, 6.5 if name == "NFI" else 28, 40)[:, None], np.arange(30) / 4.775)
    view = View.select(0, position, rays, light(rays), np.array(1.0), np.array(2e-3))
    near_earth = light(rays_through(position, *np.meshgrid(places, places, indexing="ij")))
    view = replace(view, detector=replace(Detector.nominal(name), light=near_earth))
    blur = Blur(0, psf)
    added = blur.apply(Image(view, 0 * view.radiance, Picture(view, view.radiance)), np.zeros(blur.size), np.zeros(0))
    direct = camera.blur(light, position, view.rays)
    # The simulator's Fourier transform ripples by about 1e-5 of the light.
    assert rms((added - direct) / view.radiance) < 0.1 * rms(direct / view.radiance) + 1e-5


@pytest.fixture(scope="module")
def flown(tmp_path_factory):
    """From L1C files of an imperfect camera, two frames to a stack."""
    folder, config = tmp_path_factory.mktemp("flown"), quick(*FINER, "retrieval.max_degree=8")
    simulation = Simulation(TIMES[0], days=9.5, views=20, shrink=4, seed=3, faults=1.5)
    simulate(folder, simulation, config)
    files = [bin_file(name.path, folder / f"{k}.binned", config) for k, name in enumerate(find_l1c([folder]))]
    result = retrieve_frames(files, config)
    write_product(folder / "p.nc", result, config)
    return result, open_product(folder / "p.nc").files[0], cameras(simulation.seed, simulation.faults), files


def test_an_imperfect_camera_is_retrieved_through(flown):
    result, *_, files = flown
    score = errors(result, TRUTH, quick())
    assert result.quality == 0
    assert score.worst < 0.2
    assert score.within_2_sigma > 0.9
    assert result.roll == "raster"
    blind = retrieve_frames(files, quick(*FINER, "instrument.fit=false"))
    without = errors(blind, TRUTH, quick())
    assert without.worst > 2 * score.worst
    assert without.median_sigma > 2 * score.median_sigma
    assert blind.quality & (UNUSABLE | QualityFlag.UNEXPLAINED_PATTERN)


def test_the_product_gives_each_fault_within_its_error(flown):
    _, file, truth, _ = flown
    found = file.load("instrument")

    def sigmas(name, true):
        return abs(found[name].values - true) / found[f"{name}_uncertainty"].values

    for name, camera in truth.items():
        for axis, true in zip(("column", "row", "scale"), (*camera.offset_pixels, camera.scale), strict=True):
            assert sigmas(f"{name.lower()}_pointing_{axis}", true) < 2.5
    measured = np.hypot(found["wfi_pointing_column_uncertainty"], found["wfi_pointing_row_uncertainty"])
    assert measured < 0.5 * np.linalg.norm(truth["WFI"].offset_pixels)
    places = np.stack(np.meshgrid(found["column"], found["row"]), -1)
    radius = np.linalg.norm(places, axis=-1)
    # The gas can mimic one camera's flat field. NFI's is measured against the small part of WFI's that it overlaps.
    flat, seen = truth["NFI"].flat(places), (radius > 0.25) & (radius < 0.48)
    assert (found["nfi_flat"].values - flat)[seen].std() < 0.6 * flat[seen].std()
    assert np.mean(sigmas("nfi_flat", flat)[seen] < 2) > 0.8
    assert (found["sky_uncertainty"] > 0).all()
    assert found["wfi_blur_halo"].dims == ("halo_width",)


def test_each_frames_gain_and_wander_are_found(tmp_path):

    paths = simulate(tmp_path, Simulation(START, days=2.6, views=10, shrink=4), quick())
    with netCDF4.Dataset([path for path in paths if "WFI" in path.name][1], "a") as raw:
        raw["images"][0] *= 1.01
        raw["images"][1] = shift(raw["images"][1].filled(np.nan), (0, -0.1), order=1, cval=np.nan)  # 0.4 flight pixels
    files = [bin_file(path, tmp_path / f"{k}.binned", quick(*FINER)) for k, path in enumerate(paths)]
    write_product(tmp_path / "p.nc", retrieve_frames(files, quick(*FINER)), quick())
    frames = open_product(tmp_path / "p.nc").files[0].load("frames")
    frames = frames.isel(frame=frames["camera"] == "WFI")
    for name, place, size in (("frame_gain", 4, 0.01), ("wander_column", 5, 0.4)):
        values = frames[name].values - np.median(frames[name])
        assert values[place] == pytest.approx(size, rel=0.2)
        assert abs(np.delete(values, place)).max() < size / 3
        assert (frames[f"{name}_uncertainty"] < size / 3).all()


def test_sigma_is_split_by_cause(flown):
    result, file, *_ = flown
    with file.open() as product:
        parts = {cause: product[f"density_uncertainty_{cause}"].values for cause in Cause}
        sigma = product["density_uncertainty"].values
    np.testing.assert_allclose(np.sqrt(sum(part**2 for part in parts.values())), sigma, rtol=0.016)
    assert not parts.pop(Cause.TRANSFER).any()
    assert all(np.median(part / sigma) > 0.1 for part in parts.values())
    left = result.estimate.factor @ result.estimate.factor.T - sum(
        part @ part.T for part in result.diagnostics.causes.values()
    )
    assert torch.linalg.eigvalsh(left).min() > -1e-9  # the noise's part is a covariance


@pytest.mark.long
def test_the_noises_part_is_the_scatter_over_draws_of_the_noise():
    config, rng = quick("instrument.fit=false"), np.random.default_rng(0)
    data = observe(lambda _: TRUTH, TIMES[::2], config, rng, 300)
    draws = [replace(data, radiance=rng.normal(data.radiance, 5), variance=25.0).retrieve(config) for _ in range(8)]
    points = np.random.default_rng(1).normal(size=(300, 3))
    points *= np.geomspace(3.2, 10, 300)[:, None] / np.linalg.norm(points, axis=1, keepdims=True)
    values, sigma = np.array([draw.estimate.at(points) for draw in draws]).transpose(1, 0, 2)
    rows = draws[0].estimate.basis.matrix(torch.from_numpy(points))
    noise = sigma[0] ** 2 - sum((rows @ part).square().sum(1) for part in draws[0].diagnostics.causes.values()).numpy()
    assert 0.7 < np.median(values.var(0, ddof=1) / noise) ** 0.5 < 1.4
    assert np.median(noise / sigma[0] ** 2) < 0.5


def _places(data):
    """Each bin's east and north, in widths of its view; and each view's place in the window, from -1 to 1."""
    rings, angle = np.arange(40)[:, None], 2 * np.pi * (np.arange(30) + 0.5) / 30
    radius = np.array([0.5 * (3 / {"NFI": 7, "WFI": 32}[name]) ** (1 - rings / 39) for name in data.cameras])
    return radius * np.sin(angle), radius * np.cos(angle), np.linspace(-1, 1, len(TIMES)).repeat(2)[:, None, None]


def _spread_noise(y, east, north, when):
    noise = np.random.default_rng(1).normal(0, 2, y.shape)
    return y + sum(np.roll(noise, (a, b), (1, 2)) for a in range(3) for b in range(2))


UNMODELLED = {
    "rows through the core read low": lambda y, east, north, when: y - 80 * (abs(north) < 0.07),
    "a ghost that moves": lambda y, e, n, when: (
        y + 200 * np.exp(-((e - 0.2 - 0.05 * when) ** 2 + (n - 0.2) ** 2) / 2e-3)
    ),
    "a flat field that drifts": lambda y, east, north, when: y * (1 + 0.015 * when * np.sin(11 * east + 7 * north)),
    "correlated noise": _spread_noise,
}


@pytest.fixture(scope="module")
def sound():
    data = experiment(cameras(2))
    return data, errors(data.retrieve(quick()), TRUTH, quick())


@pytest.mark.parametrize("fault", UNMODELLED)
def test_a_fault_without_a_term_widens_sigma_to_cover_it(sound, fault):
    data, before = sound
    result = replace(data, radiance=UNMODELLED[fault](data.radiance, *_places(data))).retrieve(quick())
    score = errors(result, TRUTH, quick())
    assert result.quality & UNUSABLE or (score.within_2_sigma > 0.9 and score.median_sigma > 1.15 * before.median_sigma)
    assert (result.lasting_residual > 3e-4) == (fault != "correlated noise")
    assert (QualityFlag.UNEXPLAINED_PATTERN in result.quality) == (result.lasting_residual > 1e-3)


def test_a_fault_far_past_its_prior_is_a_poor_fit():
    imperfect = cameras(0, 0.0)
    imperfect["WFI"].offset_pixels = np.array([3.0, 0.0])
    assert QualityFlag.POOR_FIT in experiment(imperfect).retrieve(quick()).quality


def test_frames_that_cover_too_little_of_a_window_are_flagged(flown):
    result, *_, files = flown
    late = retrieve_frames(files[-6:], quick(*FINER), TIMES[0], TIMES[0] + 10 * DAY)
    assert result.time_coverage == pytest.approx(1)
    assert late.time_coverage < 0.5
    assert QualityFlag.LOW_TIME_COVERAGE in late.quality
    ends = START + DAY * np.array([0, 1, 15, 16])
    assert time_coverage(ends, ends[0], ends[-1]) == pytest.approx(6 / 16)
    assert time_coverage(ends[:1], ends[0], ends[0]) == 1


def test_a_users_own_cameras_keep_their_own_terms_in_a_product(tmp_path):
    data = observe(lambda _: TRUTH, TIMES[:2], quick(), np.random.default_rng(0))
    radiance = data.radiance * np.array([1, 1.1, 1, 1.1])[:, None, None]
    result = retrieve_rays(
        data.geom, radiance, data.variance, config=quick(), times=data.times, cameras=["A/1", "a/1"] * 2
    )
    write_product(tmp_path / "p.nc", result, quick())
    found = open_product(tmp_path / "p.nc").files[0].load("instrument")
    assert found["camera0_gain"] == 1
    assert found["camera1_gain"] == pytest.approx(1.1, abs=0.01)


def test_the_recurrence_gives_the_bessel_functions():
    x = np.geomspace(1e-6, 1e6, 200)
    found = _scaled_bessels(x)
    expected = ive(np.arange(len(found))[:, None], x)
    assert (abs(found - expected) < 1.1e-3 * expected[0]).all()


def one_wfi_view(gain=1, background=0):
    """Return a view by WFI, a model with all the instrument's terms, and the state of that model's power law."""
    data = observe(lambda _: TRUTH, TIMES[:1], quick(), np.random.default_rng(0), 80)
    radiance = gain * data.radiance + background
    views = from_rays(data.geom, radiance, data.variance, 2e-3, data.times, data.cameras, True).views
    model = load_settings(quick()).model(full_basis(2, 2.75, 820.0), instrument_terms(views, {}, stated=Stated("sun")))
    state = model.zero(1)
    state.static[model.gas.basis.block(0)[0]] = 1
    return views[1], model, state


def test_the_flat_fields_columns_rest_on_nothing_that_an_anchor_cannot_know():
    """That is a view's own step between the detector's halves, and the sky of its day."""
    wfi, model, state = one_wfi_view()
    chain = model.chains[1]
    terms, scene = {term.name: term for term in chain.terms}, model.at(state.static)

    stepped = state.per_view[0].numpy().copy()
    stepped[chain.per_view[terms["readout"]]] = 40
    (image,) = scene.arriving(wfi)
    assert np.ptp(scene.measure(image, stepped) - scene.measure(image)) == pytest.approx(40)
    columns = (scene.derivatives(image, np.ones(len(wfi)), each).by_values for each in (None, stepped))
    np.testing.assert_array_equal(*(each[:, chain.static[terms["flat"]]] for each in columns))

    def flat_columns(static):
        found = linearise(model.at(static), wfi)
        return found["rows"][:, model.columns_of(1, lambda term: term.name == "flat")] * found["sigma"][:, None]

    other_day = state.static.clone()
    other_day[model.layout[terms["sky"]]][:3] = 300
    of_radiance = abs(model.at(other_day).predict(wfi) / scene.predict(wfi) - 1).max()
    assert of_radiance > 0.3
    moved = np.linalg.norm(flat_columns(other_day) - flat_columns(state.static), axis=1)
    # The columns of the bare model move as the radiance does. A plane takes up all but the sky's curvature.
    assert (moved / np.linalg.norm(flat_columns(state.static), axis=1)).max() < of_radiance / 5


def test_the_rows_give_a_factor_on_light_that_passes_through_zero():
    """Too much glow has been subtracted, in a camera whose gain is far from 1."""
    wfi, model, state = one_wfi_view(gain=1.4, background=-500)
    chain, step = model.chains[1], model.zero(1)
    terms = {term.name: term for term in chain.terms}
    state.static[model.layout[terms["gain"]]], state.static[model.layout[terms["background"]]] = 0.4, -400
    step.static[model.layout[terms["background"]]], step.per_view[0, chain.per_view[terms["frame_gain"]]] = 30, 0.05

    rows = ViewJacobian(**linearise(model.at(state.static), wfi))
    assert rows.multiplied.min() < 0 < rows.multiplied.max()
    found = rows.radiance_after(rows.times(torch.cat([step.static[chain.unknowns], step.per_view[0]]).numpy()))
    exact = model.at(state.static + step.static).predict(wfi, step.per_view[0].numpy())
    np.testing.assert_allclose(found, exact, rtol=0, atol=1e-3)
