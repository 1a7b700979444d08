"""Windows share their work, and that changes no answer."""

import shutil
from copy import copy
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import torch
from conftest import START, counting, quick

from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import BinnedFile, bin_file, find_l1c
from carruthers_tomo.retrieval import algebra, anchor, retrieve, retrieve_frames
from carruthers_tomo.retrieval.calm import equations, fit, jacobian
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.retrieval.measurements import stacking, stacks
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.retrieve import invert_frames
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.system.cache import Cache

CONFIG, WITH_LIMB = (quick("physics.optical_depth=true", f"retrieval.inner={inner}") for inner in (False, True))
# Windows of six days from these have one anchor: the block of 14 to 16 March.
FIRST, SECOND = START + 30 * HOUR, START + 54 * HOUR


def flown(folder, config):
    simulate(folder, Simulation(START + HOUR, days=9, views=28, shrink=8, faults=1), config)
    return [bin_file(name.path, folder / f"{k}.nc", config) for k, name in enumerate(find_l1c([folder]))]


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("shared"), CONFIG)


@pytest.fixture(scope="module")
def limb_files(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("limb"), WITH_LIMB)


@pytest.fixture(scope="module")
def thin_files(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("thin")
    return [bin_file(name.path, folder / f"{k}.nc", quick()) for k, name in enumerate(find_l1c([archive]))]


def window(files, start, folder=None, config=CONFIG):
    return invert_frames(files, replace(load_settings(config), cache=Cache(folder, 1e9)), start, start + 6 * DAY)


def on_grid(result):
    return np.array(next(result.estimate.on_grid(product_grid(CONFIG))))


@pytest.fixture(scope="module")
def alone(files):
    return window(files, SECOND)


@pytest.fixture(scope="module")
def filled(files, tmp_path_factory):
    """A cache that has served the first window: a copy of its folder as that left it, and itself."""
    cache = Cache(folder := tmp_path_factory.mktemp("cache"), 1e9)
    invert_frames(files, replace(load_settings(CONFIG), cache=cache), FIRST, FIRST + 6 * DAY)
    return shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "cache"), cache


def assert_same(result, expected):
    np.testing.assert_allclose(on_grid(result), on_grid(expected), rtol=1e-7)
    np.testing.assert_allclose(*([frame.chi2 for frame in each.frames] for each in (result, expected)), rtol=1e-6)


@pytest.mark.parametrize("worker", ["the same", "another"])
def test_a_further_window_reuses_the_work_and_equals_one_alone(files, alone, filled, tmp_path, monkeypatch, worker):
    cache = filled[1] if worker == "the same" else Cache(shutil.copytree(filled[0], tmp_path / "cache"), 1e9)
    guesses, linearised = counting(monkeypatch, anchor, "first_guess"), counting(monkeypatch, jacobian, "linearise")
    result = invert_frames(files, replace(load_settings(CONFIG), cache=cache), SECOND, SECOND + 6 * DAY)
    assert not guesses
    assert len(result.measurements.views) == 14
    assert linearised
    assert {int(view.time.item().day) for _, view in linearised} <= {12, 17, 18}
    assert_same(result, alone)


@pytest.mark.long
def test_windows_share_the_limbs_anchor_and_that_changes_no_answer(limb_files, tmp_path, monkeypatch):
    alone, fits = window(limb_files, SECOND, None, WITH_LIMB), counting(monkeypatch, anchor, "fit_limb")
    first, result = (window(limb_files, start, tmp_path, WITH_LIMB) for start in (FIRST, SECOND))
    assert len(fits) == 1
    assert first.exobase.density != result.exobase.density
    assert_same(result, alone)
    np.testing.assert_allclose(result.exobase.escape_flux, alone.exobase.escape_flux, rtol=1e-6)


def test_windows_have_one_anchor_for_a_week_wherever_their_first_and_last_frames_fall():
    rng, week = np.random.default_rng(0), np.array(["2026-03-12", "2026-03-19"], "M8[ms]")
    for start in week[0] - 7 * DAY + 6 * HOUR * np.arange(2, 27):
        late, early = rng.integers(1, 6, 2) * HOUR
        np.testing.assert_array_equal(anchor.block_of(start + late, start + 14 * DAY - early), week)
    noon = week[0] + 12 * HOUR  # the mean time of a whole day's stack
    np.testing.assert_array_equal(anchor.block_of(noon - 3 * DAY, noon + 10 * DAY), week)


def test_frames_outside_a_window_and_its_stated_ends_do_not_count(files, alone, tmp_path):
    inside = []
    for k, file in enumerate(files):
        part = bin_file(
            file.path.with_name(file.parent["name"]), tmp_path / f"{k}.nc", CONFIG, SECOND, SECOND + 6 * DAY
        )
        inside += [part] * bool(part.infos)
    np.testing.assert_allclose(on_grid(retrieve_frames(inside, CONFIG)), on_grid(alone), rtol=1e-7)


def test_the_rounding_of_another_library_hardly_moves_the_answer(thin_files, monkeypatch):
    """A worker with one thread multiplies in NumPy, and one with more in torch."""
    found = []
    for by_numpy in (True, False):
        monkeypatch.setattr(algebra, "_on_one_thread", lambda matrix, by_numpy=by_numpy: by_numpy)
        found.append(on_grid(retrieve_frames(thin_files, quick())))
    np.testing.assert_allclose(*found, rtol=1e-6)


@pytest.mark.long
def test_days_that_are_cut_short_have_fewer_rays_and_give_the_same_density(archive, tmp_path, monkeypatch):
    config, ends = quick("binning.radial=80", "binning.angular=25"), (START + 6 * HOUR, START + 126 * HOUR)
    files = [bin_file(name.path, tmp_path / f"{k}.nc", config) for k, name in enumerate(find_l1c([archive]))]
    monkeypatch.setattr(stacking, "MAX_RAYS", 13_000)
    monkeypatch.setattr(stacks, "_FEW_FRAMES", 0)
    merged = retrieve_frames(files, config, *ends)
    monkeypatch.setattr(stacks, "cut_short_merge", lambda shape, merge: merge)
    plain = retrieve_frames(files, config, *ends)
    shares = np.divide(*([len(view) for view in each.measurements.views] for each in (merged, plain)))
    assert (shares[2:-2] == 1).all()
    assert (shares[[0, 1, -2, -1]] < 0.7).all()
    (density, sigma), expected = on_grid(merged), on_grid(plain)[0]
    assert (abs(density - expected) / sigma).max() < 0.5
    np.testing.assert_allclose(*([f.residual_mean for f in each.frames] for each in (merged, plain)), atol=1e-3)


def test_changed_data_and_settings_are_not_served_from_the_cache(files, alone, filled, tmp_path):
    folder = shutil.copytree(filled[0], tmp_path / "cache")
    (place,) = (k for k, file in enumerate(files) if "WFI_L1C_20260315" in file.parent["name"])
    with netCDF4.Dataset(copy := shutil.copy(files[place].path, tmp_path), "a") as binned:
        binned["radiance"][:] *= 1.2
    result = window([*files[:place], BinnedFile(copy), *files[place + 1 :]], SECOND, folder)
    assert [f.info.time for f in result.frames if f.left_out] == [info.time for info in files[place].infos]
    thin = quick()
    assert_same(window(files, SECOND, folder, thin), window(files, SECOND, None, thin))
    others = "physics.temperature=1400", "retrieval.max_degree=3", "instrument.roll=sun", "physics.hot_share=0.01"
    settings = [
        load_settings(quick("physics.optical_depth=true", other)) for other in ("retrieval.inner=false", *others)
    ]
    assert len({each.digest for each in (*settings, load_settings(WITH_LIMB))}) == 6


@pytest.mark.long
def test_a_radiance_that_passes_through_zero_spoils_no_frame(files, alone, tmp_path):
    """Too much of the interplanetary glow was subtracted, and more on each day."""
    darkened = [BinnedFile(shutil.copy(file.path, tmp_path)) for file in files]
    level = np.nanquantile(alone.examples["WFI"][1], 0.2)
    for file in darkened:
        with netCDF4.Dataset(file.path, "a") as binned:
            days = (np.array([info.time for info in file.infos]) - SECOND) / DAY
            binned["radiance"][:] -= level + 3 * days[:, None, None]
    result = window(darkened, SECOND)
    assert result.quality == alone.quality
    assert not result.storms
    chi2 = [frame.chi2 for frame in result.frames if frame.info.camera == "WFI"]
    assert max(chi2) < 2 * np.median(chi2)


@pytest.fixture(scope="module")
def calm(files, filled, tmp_path_factory):
    """The calm fit of a window that has outliers, so that some of its weights are out of line."""
    folder = tmp_path_factory.mktemp("spotted")
    spotted = [BinnedFile(shutil.copy(file.path, folder)) for file in files]
    with netCDF4.Dataset(next(f.path for f in spotted if "NFI_L1C_20260313" in f.parent["name"]), "a") as binned:
        binned["radiance"][:, ::5, ::3] *= 1.02
    with pytest.MonkeyPatch.context() as monkeypatch:
        calls = counting(monkeypatch, retrieve, "fit_hourly")
        assert window(spotted, SECOND, shutil.copytree(filled[0], folder / "cache")).rejected_rays > 10
    return calls[0][1]


def test_the_fit_is_that_of_the_model_itself(calm):
    """Not of its linearisation: the remainder is interpolated well within the noise."""
    assert calm.jacobian.linearisations == 1
    scene = calm.model.at(calm.end.state.static)
    for view, fitted, per_view in zip(calm.views, calm.end.radiances, calm.end.state.per_view.numpy(), strict=True):
        exact = scene.predict(view, per_view)
        assert np.std((exact - fitted) / np.sqrt(view.variance + (3e-4 * exact) ** 2)) < 0.3


def test_the_stored_sums_give_the_normal_equations_of_the_rows(calm, monkeypatch):
    held, root = copy(calm.jacobian), calm.weights.root
    stored = held.by_view
    assert all(each.gram is not None for each in stored)
    held.by_view = [replace(each, gram=None, view_products=None) for each in stored]
    plain = equations.normal_equations(held, calm.end.radiances, root)
    held.by_view = [held.by_view[0], *stored[1:]]
    monkeypatch.setattr(equations, "_SAME_WEIGHT", 1e-9)
    found = equations.normal_equations(held, calm.end.radiances, root)
    for name in ("static", "per_view", "coupling"):
        ours, expected = (getattr(each, name) for each in (found, plain))
        assert (ours - expected).norm() < 1e-8 * expected.norm()
    rows = held.by_view[3].rows * (root[3] * held.by_view[3].sigma)[:, None]
    of_view = rows[:, -calm.model.view_size :]
    np.testing.assert_allclose(plain.per_view[3], of_view.T @ of_view, rtol=1e-6, atol=1e-6)


def test_the_jacobian_is_computed_again_when_the_state_has_moved(thin_files, monkeypatch):
    """The anchor is made a third too dense."""
    usual, real = retrieve_frames(thin_files, quick()), retrieve.find_anchor

    def far(views, settings):
        found = real(views, settings)
        model, static = found.point.scene.model, found.point.scene.static.clone()
        static[model.density] *= 1.33
        return replace(found, point=jacobian.LinearisationPoint(model.at(static)))

    monkeypatch.setattr(retrieve, "find_anchor", far)
    result = retrieve_frames(thin_files, quick())
    assert usual.history[-1].linearisations == 1 < result.history[-1].linearisations < result.rounds
    (density, sigma), (expected, expected_sigma) = on_grid(result), on_grid(usual)
    assert (abs(density - expected) / sigma).max() < 0.3
    np.testing.assert_allclose(sigma, expected_sigma, rtol=0.1)


def test_a_block_that_cannot_be_fitted_gives_way_to_all_the_views(thin_files, monkeypatch):
    real, tried = anchor.first_guess, []

    def failing_at_first(views, *rest):
        tried.append(len(views))
        if len(tried) == 1:
            raise InputError("no signal")
        return real(views, *rest)

    monkeypatch.setattr(anchor, "first_guess", failing_at_first)
    result = retrieve_frames(thin_files, quick())
    assert tried[0] < tried[1] == len(result.measurements.views)
    assert not result.misfit.poor


@pytest.mark.parametrize("runs_away", [False, True])
def test_a_fit_that_does_not_settle_begins_again_with_lower_weights(thin_files, monkeypatch, runs_away):
    """Until no residual is held harmless, each round's step is made to look large, or to overflow."""
    real, harmless_shares = fit.next_round, []

    def restless(held, now, harmless):
        harmless_shares.append(harmless)
        if harmless and runs_away:
            held.by_view.clear()  # what it leaves cannot serve again
            raise torch.linalg.LinAlgError
        return replace(now, move_sigmas=5.0) if harmless else real(held, now, harmless)

    monkeypatch.setattr(fit, "next_round", restless)
    assert retrieve_frames(thin_files, quick()).last_step_sigmas < 0.2
    assert harmless_shares[0] > harmless_shares[-1] == 0


@pytest.mark.long
@pytest.mark.parametrize("limb", [False, True])
def test_the_answer_is_that_of_a_fit_that_linearises_in_every_round(request, monkeypatch, limb):
    """Each is a whole retrieval with the default physics, and has its own anchor, weights and priors."""
    files, config = request.getfixturevalue("limb_files" if limb else "files"), WITH_LIMB if limb else CONFIG
    held = window(files, SECOND, None, config) if limb else request.getfixturevalue("alone")
    monkeypatch.setattr(jacobian, "MOST_MOVE", 0.0)
    fresh = window(files, SECOND, None, config)
    assert held.history[-1].linearisations == 1
    assert fresh.history[-1].linearisations == fresh.rounds > 2
    (density, sigma), (expected, expected_sigma) = on_grid(held), on_grid(fresh)
    assert (abs(density - expected) / sigma).max() < 0.3
    assert held.quality == fresh.quality
    np.testing.assert_allclose(sigma, expected_sigma, rtol=0.15)
    np.testing.assert_allclose(*([f.residual_mean for f in each.frames] for each in (held, fresh)), atol=1e-3)
