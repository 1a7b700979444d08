"""Whole retrievals, from rays and from frames."""

from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import torch
from conftest import START, errors, needs_cuda, quick

from carruthers_tomo import Operator, ViewGeom
from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.observations import bin_file, find_l1c
from carruthers_tomo.physics import Medium, radiance
from carruthers_tomo.physics.harmonics import harmonics
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.products.figures import Figures
from carruthers_tomo.retrieval import QualityFlag, retrieve_frames, retrieve_rays
from carruthers_tomo.retrieval.measurements.frames import DISCORDANT, DUPLICATE
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.results.estimate import grid_directions
from carruthers_tomo.retrieval.solve import iteration
from carruthers_tomo.simulation import Simulation, make_truth, simulate
from carruthers_tomo.simulation.camera import Camera
from carruthers_tomo.simulation.experiments import Score, observe, on_grid
from carruthers_tomo.simulation.truths import enhanced

TRUTH = make_truth("solar_max")
MONTH = np.datetime64("2026-04-01", "ms") + 4 * DAY * np.arange(8)


def experiment(config, truth=TRUTH, times=MONTH, snr_db=60):
    return observe(lambda _: truth, times, config, np.random.default_rng(0), snr_db)


def binned(folder, tmp_path, config):
    return [bin_file(name.path, tmp_path / f"{k}.binned", config) for k, name in enumerate(find_l1c([folder]))]


BLEMISHED = {"blemishes": True, "wfi_gain": 1.1, "wfi_background": 40}


@pytest.mark.long
@pytest.mark.parametrize(
    ("window", "scene", "release", "most", "fit", "at_end"),
    [
        (("2026-11-24T12:00", 30, 10), {}, 1, (0.05, 0.01, 0.03), True, False),
        (("2026-11-24T12:00", 30, 10), BLEMISHED | {"extinction": True}, 2, (0.06, 0.01, 0.03), True, False),
        (("2026-11-24T12:00", 30, 10), BLEMISHED | {"extinction": True}, 2, (0.06, 0.01, 0.03), False, False),
        (("2026-11-14T12:00", 14, 14), {}, 2, (0.19, 0.05, 0.05), True, True),
    ],
    ids=["clean", "blemishes and extinction", "the same, of a camera known to be perfect", "end of the swing"],
)
def test_thin_gas_and_the_papers_extinction_on_the_independent_simulator(
    reference, tmp_path, window, scene, release, most, fit, at_end
):
    # At the swing's end the gain rests on WFI's pixels beside the core. A pixel's error goes as its area, so at a
    # quarter of the width it would add 0.7% to the gain's sigma, which the real camera does not have.
    reference.write_l1c(tmp_path, *window, reference.Scene(shrink=2 if at_end else 4, **scene), release)
    reference.write_spk(tmp_path / "c.bsp")
    settings = ["physics.g_factor=2e-3", f"physics.optical_depth={bool(scene)}", f"spice.kernels={tmp_path}"]
    settings += ["physics.transfer=line_centre", "physics.temperature_uncertainty=0"]  # as this simulator has them
    settings += [f"instrument.fit={fit}"]
    (file,) = retrieve([tmp_path], tmp_path / "p.nc", load_config(settings=settings)).files
    found = file.open().load().isel(time=0)
    truth = on_grid(lambda x: torch.tensor(reference.solar_max(x.numpy())), product_grid(load_config()))
    score = Score.of(found["density"].values, found["density_uncertainty"].values, truth)
    np.testing.assert_array_less((score.worst, score.median, score.median_sigma), most)
    assert score.within_2_sigma >= 0.9
    assert found["quality_flag"] == (QualityFlag.LOW_ANGULAR_COVERAGE if at_end else 0)
    assert found["frames_flagged"] == bool(scene)
    assert (found["pixels_rejected"] > 200) == bool(scene)
    assert abs(found["wfi_gain"] - scene.get("wfi_gain", 1)) < min(4 * found["wfi_gain_uncertainty"], 0.01)
    # An unknown plate scale, halo and flat field each mimic 0.4% or so of gain.
    assert found["wfi_gain_uncertainty"] < (0.011 if fit else 0.0025)
    assert abs(found["wfi_background"] - scene.get("wfi_background", 0)) < 3 * found["wfi_background_uncertainty"] < 30
    assert found.attrs["max_position_difference_km"] < 1
    assert file.path.stat().st_size <= 10e6


@pytest.mark.parametrize(
    "device", [pytest.param("cpu", marks=pytest.mark.long), pytest.param("cuda", marks=needs_cuda)]
)
def test_the_torch_path_gives_the_compiled_paths_retrieval(device):
    config = quick(f"retrieval.device={device}", "physics.optical_depth=true")
    data = experiment(config, times=MONTH[::3])
    ours = data.retrieve(config, "torch")
    compiled = data.retrieve(quick("retrieval.device=cpu", "physics.optical_depth=true"))
    torch.testing.assert_close(ours.estimate.mean, compiled.estimate.mean, atol=1e-4, rtol=0)
    for result in (ours, compiled):
        assert result.quality == 0
        assert errors(result, TRUTH, config).worst < 0.2


@pytest.mark.long
def test_strong_harmonics_of_middle_degree_stay_within_the_error_bars():
    def truth(points):
        return TRUTH(points) * (
            1 + 0.04 * harmonics(points / points.norm(dim=-1, keepdim=True), 6)[[22, 27, 45]].sum(0)
        )

    config = quick("retrieval.max_degree=8", "binning.radial=40", "binning.angular=30")
    score = errors(experiment(config, truth, MONTH[:4], 65).retrieve(config), truth, config)
    assert score.within_2_sigma > 0.9
    assert score.worst < 0.5


@pytest.mark.long
def test_ripples_that_leave_no_residual_at_the_end_of_the_swing_stay_within_the_error_bars():
    def truth(points):
        radius = points.norm(dim=-1)
        return TRUTH(points) * (1 + 0.005 * (20 * radius.log()).sin() * harmonics(points / radius[..., None], 3)[12])

    config = quick("retrieval.max_degree=8", "binning.radial=40", "binning.angular=30")
    result = experiment(config, truth, np.datetime64("2026-11-15", "ms") + 4 * DAY * np.arange(4), 72).retrieve(config)
    assert result.quality == QualityFlag.LOW_ANGULAR_COVERAGE
    assert errors(result, truth, config).within_2_sigma > 0.95


@pytest.mark.long
def test_flight_data_that_no_density_explains_is_a_poor_fit(shared):
    table = np.loadtxt(shared / "data/twins_lad_sample.csv", delimiter=",", skiprows=1)
    result = retrieve_rays(ViewGeom(table[:, 1:4] / 6371, table[:, 4:]), table[:, 0])
    assert QualityFlag.POOR_FIT in result.quality
    assert QualityFlag.NOMINAL_G in result.quality


def test_radiances_that_no_density_explains_are_a_poor_fit():
    """Each ray is seen twice, and the second time is three times as bright."""
    rng = np.random.default_rng(0)
    geom = ViewGeom(*(np.tile(rng.normal(size=(500, 3)), (2, 1)) * size for size in (4, 1)))
    measured = radiance(TRUTH, geom, 2e-3, Medium(False)).numpy() * np.repeat([1, 3], 500)
    assert QualityFlag.POOR_FIT in retrieve_rays(geom, measured, config=quick()).quality


def test_a_fit_that_rejects_a_quarter_of_its_rays_is_poor():
    data = experiment(quick())
    for k, view in enumerate((1, 4, 11, 14)):
        data.radiance[view] = np.roll(data.radiance[view], 2 + k, 0)
    result = data.retrieve(quick())
    assert result.rejected_views.sum() == 4
    assert result.misfit.chi2 < 2
    assert QualityFlag.POOR_FIT in result.quality


def test_a_good_fit_with_a_negative_density_is_poor():
    def truth(points):
        return 17000 * points.norm(dim=-1) ** -2.75 * (1 + 1.2 * points[..., 0] / points.norm(dim=-1))

    rng = np.random.default_rng(0)
    geom = ViewGeom(rng.normal(size=(4000, 3)) * 4, rng.normal(size=(4000, 3)))
    result = retrieve_rays(geom, rng.normal(radiance(truth, geom, 2e-3, Medium(False)), 5), 25.0, config=quick())
    assert not result.misfit.poor
    assert QualityFlag.POOR_FIT in result.quality


@pytest.mark.quick
def test_rays_from_inside_the_exosphere():
    rng = np.random.default_rng(0)
    geom = ViewGeom(rng.normal(size=(4000, 3)) * 4, rng.normal(size=(4000, 3)))
    measured = radiance(TRUTH, geom, 2e-3, Medium(False)).numpy() * rng.normal(1, 0.02, 4000)
    result = retrieve_rays(geom, measured, config=quick())
    assert result.quality == 0
    assert errors(result, TRUTH, quick()).worst < 0.1


def test_the_noises_scale_comes_from_the_residuals():
    data = experiment(quick(), times=MONTH[::2], snr_db=45)
    right, wrong = (replace(data, variance=share * data.variance).retrieve(quick()) for share in (1, 1 / 9))
    for camera in ("NFI", "WFI"):
        assert 7 < wrong.calibration[camera].variance_inflation / right.calibration[camera].variance_inflation < 10
    assert errors(wrong, TRUTH, quick()).median_sigma == pytest.approx(errors(right, TRUTH, quick()).median_sigma, 0.1)


def test_an_iteration_cut_short_is_flagged(monkeypatch):
    monkeypatch.setattr(iteration, "MAX_ROUNDS", 0)
    assert QualityFlag.NOT_CONVERGED in experiment(quick()).retrieve(quick()).quality


def test_rays_whose_jacobian_would_not_fit_in_memory_are_refused_at_once(monkeypatch):
    monkeypatch.setattr("carruthers_tomo.retrieval.configured.free_bytes", lambda: 10**6)
    data = experiment(quick(), times=MONTH[:1])
    with pytest.raises(ValueError, match="rays need .* average neighbouring pixels"):
        retrieve_rays(data.geom, data.radiance, config=quick())


@pytest.mark.parametrize("fault", [lambda y: y + 300, lambda y: y * 1.2, lambda y: np.roll(y, 1, 0), lambda y: 0 * y])
def test_an_unflagged_bad_view_and_hot_bins_are_rejected(fault):
    data = experiment(quick())
    data.radiance[5] = fault(data.radiance[5])
    data.radiance[2, 10:20, 8] *= 1.5
    result = data.retrieve(quick())
    assert np.flatnonzero(result.rejected_views).tolist() == [5]
    assert 10 <= result.rejected_rays <= 12
    assert result.quality == 0
    assert errors(result, TRUTH, quick()).worst < 0.08


def test_a_bad_view_is_rejected_in_storm_mode_too():
    config = quick("retrieval.mode=storm")
    data = experiment(config, times=START + HOUR * np.arange(6))
    data.radiance[5] *= 1.2
    assert np.flatnonzero(data.retrieve(config).rejected_views).tolist() == [5]


def test_unknown_day_to_day_changes_in_g_do_not_become_structure():
    data = experiment(quick())
    wobble = 1 + 0.03 * np.random.default_rng(1).normal(size=8).repeat(2)[:, None, None]
    result = replace(data, radiance=data.radiance * wobble / wobble.mean()).retrieve(quick())
    score = errors(result, TRUTH, quick())
    assert score.worst < 0.05
    assert score.median < 2 * score.median_sigma


@pytest.mark.parametrize("camera", ["NFI", "WFI"])
def test_one_camera_is_enough(archive, tmp_path, camera):
    files = [file for file in binned(archive, tmp_path, quick()) if file.infos[0].camera == camera]
    result = retrieve_frames(files, quick())
    assert list(result.calibration) == [camera]
    assert not result.quality & QualityFlag.POOR_FIT
    score = errors(result, TRUTH, quick())
    assert score.median < 0.06
    assert score.within_2_sigma > 0.8


def test_a_bad_frame_inside_a_stack_and_a_copy_are_left_out(tmp_path):
    paths = simulate(tmp_path / "l1c", Simulation(START, days=0.9, views=10, shrink=16), quick())
    with netCDF4.Dataset(paths[1], "a") as raw:
        raw["images"][4] += 100
    simulate(tmp_path / "l1c/old", Simulation(START, views=1, shrink=16, release=1), quick())
    result = retrieve_frames(binned(tmp_path / "l1c", tmp_path, quick()), quick())
    left_out = [frame for frame in result.frames if frame.left_out]
    assert [frame.left_out for frame in left_out] == [DUPLICATE, DUPLICATE, DISCORDANT]
    assert left_out[2].residual_mean > 0.05
    assert max(abs(frame.residual_mean) for frame in result.frames if not frame.left_out) < 0.002


def test_g_follows_the_irradiance_file(tmp_path):
    (tmp_path / "flux.csv").write_text("time,irradiance (W/m^2)\n2026-03-09,0.0065\n2026-03-13,0.009\n2026-03-17,0.007")
    config = quick("physics.g_factor=", f"physics.solar_flux={tmp_path / 'flux.csv'}")
    simulate(tmp_path / "l1c", Simulation(START, days=6, views=5, shrink=16), config)
    result = retrieve_frames(binned(tmp_path / "l1c", tmp_path, config), config)
    assert np.ptp([frame.g_factor for frame in result.frames]) > 5e-4
    assert max(abs(frame.residual_mean) for frame in result.frames) < 0.003
    assert QualityFlag.NOMINAL_G not in result.quality
    assert errors(result, TRUTH, config).median < 0.1


def test_an_albedo_table_is_taken_out_of_the_density(tmp_path):
    (tmp_path / "albedo.csv").write_text("r_re,sza_deg,albedo\n3,0,1.5\n3,180,1.3\n12,0,1.1\n12,180,1.1\n")
    without = "physics.optical_depth=true", "physics.transfer=line_centre", "physics.temperature_uncertainty=0"
    config = quick(*without, f"physics.albedo={tmp_path / 'albedo.csv'}")
    data, radius = replace(experiment(config, times=MONTH[::2], snr_db=200), variance=10.0), np.array([3.5, 5, 8])
    known, mean = data.retrieve(config), 16840.9 * radius**-2.7464
    # In thin gas. Under line-centre extinction no density gives so much light, and a fit without the table wanders.
    blind = experiment(quick(f"physics.albedo={tmp_path / 'albedo.csv'}"), times=MONTH[::2]).retrieve(quick())
    assert known.quality == 0
    assert errors(known, TRUTH, config).worst < 0.02
    assert (blind.estimate.shell_mean(radius)[0] > 1.15 * mean).all()


@pytest.mark.long
def test_a_storm_is_recovered_from_l1c_files(tmp_path):
    config = quick("retrieval.mode=storm")
    storm = Simulation(START, days=1, views=25, shrink=8, storm=0.3, stars=5)
    simulate(tmp_path / "l1c", storm, config)
    product = retrieve([tmp_path / "l1c"], tmp_path / "p.nc", config)
    with product.files[0].open() as root:
        density, times = root["density"].values, root["time"].values
    np.testing.assert_array_equal(times, storm.times)
    change = (density / density[0] - 1)[:, density[0] >= 25]
    assert abs(change - storm.enhancement(storm.times)[:, None]).max() < 0.05
    assert Figures(product).time == times[12]
    assert product.summary["frames_rejected"][0] == 0
    assert product.profile(5.0, time=times[12])[0] == pytest.approx(1.3 * 16840.9 * 5**-2.7464, rel=0.1)


@pytest.mark.parametrize(("reach_re", "thick"), [pytest.param(np.inf, True, marks=pytest.mark.long), (4.0, False)])
def test_a_twelve_hour_storm_is_recovered_across_a_gap(reach_re, thick):
    config = quick("retrieval.mode=storm", f"physics.optical_depth={thick}")
    storm = Simulation(START, days=1.5, storm=0.3)
    times = START + np.timedelta64(20, "m") + HOUR * np.array([*range(0, 12, 3), *range(12, 25), 35])

    def truth_at(time):
        amplitude = float(storm.enhancement(time))
        return enhanced(TRUTH, amplitude, reach_re) if amplitude else TRUTH

    result = observe(truth_at, times, config, np.random.default_rng(0), 55).retrieve(config)
    grid = product_grid(config)
    density, sigma = np.array(list(result.estimate.on_grid(grid))).swapaxes(0, 1)
    known = np.array([on_grid(truth_at(time), grid) for time in result.times])
    assert np.diff(result.times).tolist() == [HOUR.item()] * 36
    assert not result.rejected_views.any()
    assert result.quality == QualityFlag.LOW_ANGULAR_COVERAGE
    assert abs(density / density[0] - known / known[0])[:, known[0] >= 25].max() < 0.05
    assert abs(density.mean((1, 2, 3)).argmax() - 18) <= 1
    assert sigma[30].mean() > sigma[35].mean()
    r, e, a = grid.mesh[3, 2, 5]
    point = [r * e.sin() * a.cos(), r * e.sin() * a.sin(), r * e.cos()]
    np.testing.assert_allclose(result.estimate.at(point, 18), (density[18, 3, 2, 5], sigma[18, 3, 2, 5]), rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("peak_re", [4, 8])
def test_a_storm_in_one_shell_is_recovered_through_full_transfer_and_a_faulty_camera(peak_re):
    config = quick("retrieval.mode=storm", "physics.optical_depth=true", "binning.radial=30", "grid.radial=40")
    storm, cameras = Simulation(START, days=1, storm=0.3), {name: Camera(name, peak_re) for name in ("NFI", "WFI")}

    def truth_at(time):
        def swollen(points):
            return TRUTH(points) * (1 + amplitude * torch.exp(-((points.norm(dim=-1) - peak_re) ** 2) / 3))

        return swollen if (amplitude := float(storm.enhancement(time))) else TRUTH

    result = observe(truth_at, START + HOUR * np.arange(25), config, np.random.default_rng(0), 60, cameras).retrieve(
        config
    )
    grid = product_grid(config)
    density = np.array([density for density, _ in result.estimate.on_grid(grid)])
    known = np.array([on_grid(truth_at(time), grid) for time in result.times])
    assert result.quality == QualityFlag.LOW_ANGULAR_COVERAGE
    assert not result.rejected_views.any()
    assert abs(density / density[0] - known / known[0])[:, known[0] >= 25].max() < 0.05
    assert errors(result, TRUTH, config).within_2_sigma > 0.8  # the storm has not bent the background


@pytest.mark.quick
def test_the_papers_method_minimises_equation_10():
    config = quick("retrieval.method=paper", "retrieval.paper_lambda=500")
    data, grid = experiment(config, times=MONTH[:2]), product_grid(config)
    result = data.retrieve(config)
    basis, coefficients = result.estimate.basis, result.estimate.mean.clone().requires_grad_()
    density = (
        on_grid(lambda points: points.norm(dim=-1), grid)[..., None] * grid_directions(grid).view(9, 12, 3).numpy()
    )
    density = (basis.matrix(torch.tensor(density).view(-1, 3)) @ coefficients).view(grid.shape)
    fitted = 1e-6 * 2e-3 * 6.371e8 * (11 / 12 + data.geom.rays[..., 0] ** 2 / 4) * Operator(grid, data.geom)(density)
    misfit = (torch.tensor(data.radiance) - fitted)[np.isfinite(result.fitted)].square().sum()
    penalty = 500 * coefficients.view(12, 9).diff(dim=0).square().sum()
    pull, push = (torch.autograd.grad(term, coefficients, retain_graph=True)[0] for term in (misfit, penalty))
    assert (pull + push).norm() < 1e-6 * push.norm()
