"""Windows share their work, and that changes no answer."""

import shutil
from dataclasses import replace
from itertools import combinations

import netCDF4
import numpy as np
import pytest
from conftest import START, quick

from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.observations import BinnedFile, bin_file, find_l1c
from carruthers_tomo.retrieval import algebra, retrieve_frames
from carruthers_tomo.retrieval.anchored import anchor, fit, kept
from carruthers_tomo.retrieval.configured import load_setup
from carruthers_tomo.retrieval.frames import invert_frames
from carruthers_tomo.retrieval.inner import anchor as limb_anchor
from carruthers_tomo.retrieval.inputs.stacks import stacking
from carruthers_tomo.retrieval.inputs.stacks import window as stacked
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.solve import loop, stages
from carruthers_tomo.retrieval.solve.jacobian import FreshJacobian
from carruthers_tomo.retrieval.solve.normal import solve
from carruthers_tomo.retrieval.solve.records import sigmas_apart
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
    return invert_frames(files, replace(load_setup(config), cache=Cache(folder, 1e9)), start, start + 6 * DAY)


def on_grid(result):
    return np.array(next(result.estimate.on_grid(product_grid(CONFIG))))


@pytest.fixture(scope="module")
def alone(files):
    return window(files, SECOND)


@pytest.fixture(scope="module")
def filled(files, tmp_path_factory):
    """A cache that has served the first window: a copy of its folder as that left it, and itself."""
    cache = Cache(folder := tmp_path_factory.mktemp("cache"), 1e9)
    invert_frames(files, replace(load_setup(CONFIG), cache=cache), FIRST, FIRST + 6 * DAY)
    return shutil.copytree(folder, tmp_path_factory.mktemp("copy") / "cache"), cache


def counting(monkeypatch, module, name):
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or real(*args))
    return calls


def assert_same(result, expected):
    np.testing.assert_allclose(on_grid(result), on_grid(expected), rtol=1e-7)
    np.testing.assert_allclose(*([frame.chi2 for frame in each.frames] for each in (result, expected)), rtol=1e-6)


@pytest.mark.parametrize("worker", ["the same", "another"])
def test_a_further_window_reuses_the_work_and_equals_one_alone(files, alone, filled, tmp_path, monkeypatch, worker):
    cache = filled[1] if worker == "the same" else Cache(shutil.copytree(filled[0], tmp_path / "cache"), 1e9)
    sketches, stacks = counting(monkeypatch, anchor, "sketch"), counting(monkeypatch, fit, "linearise")
    result = invert_frames(files, replace(load_setup(CONFIG), cache=cache), SECOND, SECOND + 6 * DAY)
    assert not sketches and len(result.predict.views) == 14
    assert stacks and {int(view.time.item().day) for _, view in stacks} <= {12, 17, 18}
    assert_same(result, alone)


@pytest.mark.long
def test_windows_share_the_limbs_anchor_and_that_changes_no_answer(limb_files, tmp_path, monkeypatch):
    alone, fits = window(limb_files, SECOND, None, WITH_LIMB), counting(monkeypatch, limb_anchor, "converged_point")
    first, result = (window(limb_files, start, tmp_path, WITH_LIMB) for start in (FIRST, SECOND))
    assert len(fits) == 1 and first.exobase.density != result.exobase.density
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


def test_days_that_are_cut_short_have_fewer_rays_and_give_the_same_density(archive, tmp_path, monkeypatch):
    config, ends = quick("binning.radial=80", "binning.angular=25"), (START + 6 * HOUR, START + 126 * HOUR)
    files = [bin_file(name.path, tmp_path / f"{k}.nc", config) for k, name in enumerate(find_l1c([archive]))]
    monkeypatch.setattr(stacking, "MAX_RAYS", 13_000)
    monkeypatch.setattr(stacked, "_FEW_FRAMES", 0)
    merged = retrieve_frames(files, config, *ends)
    monkeypatch.setattr(stacked, "cut_short_merge", lambda shape, merge: merge)
    plain = retrieve_frames(files, config, *ends)
    shares = np.divide(*([len(view) for view in each.predict.views] for each in (merged, plain)))
    assert (shares[2:-2] == 1).all() and (shares[[0, 1, -2, -1]] < 0.7).all()
    (density, sigma), expected = on_grid(merged), on_grid(plain)[0]
    assert (abs(density - expected) / sigma).max() < 0.5
    np.testing.assert_allclose(*([f.residual_mean for f in each.frames] for each in (merged, plain)), atol=1e-3)


def test_an_anchor_whose_sky_would_run_away_takes_another_round(thin_files, monkeypatch):
    real, drifts = stages._drift, []

    def with_a_wild_sky_at_first(fit, state, span):
        (part,) = (part for term, part in fit.model.layout.items() if term.name == "sky")
        static = state.static.clone()
        static[part] = 0 if drifts else 300
        drifts.append(real(fit, replace(state, static=static), span))
        return drifts[-1]

    monkeypatch.setattr(stages, "_drift", with_a_wild_sky_at_first)
    assert retrieve_frames(thin_files, quick()).kept_jacobian
    assert len(drifts) == 2 and drifts[0] > 0.04 and drifts[1] < 1e-3


def test_changed_data_and_settings_are_not_served_from_the_cache(files, alone, filled, tmp_path):
    folder = shutil.copytree(filled[0], tmp_path / "cache")
    (place,) = (k for k, file in enumerate(files) if "WFI_L1C_20260315" in file.parent["name"])
    with netCDF4.Dataset(copy := shutil.copy(files[place].path, tmp_path), "a") as binned:
        binned["radiance"][:] *= 1.2
    result = window([*files[:place], BinnedFile(copy), *files[place + 1 :]], SECOND, folder)
    assert [f.info.time for f in result.frames if f.left_out] == [info.time for info in files[place].infos]
    hotter = quick("physics.optical_depth=true", "physics.temperature=1400")
    assert_same(window(files, SECOND, folder, hotter), window(files, SECOND, None, hotter))


@pytest.mark.parametrize("anchored", [True, pytest.param(False, marks=pytest.mark.long)])
def test_a_radiance_that_passes_through_zero_spoils_no_frame(files, alone, tmp_path, monkeypatch, anchored):
    """Too much of the interplanetary glow was subtracted, and more on each day."""
    darkened = [BinnedFile(shutil.copy(file.path, tmp_path)) for file in files]
    level = np.nanquantile(alone.examples["WFI"][1], 0.2)
    for file in darkened:
        with netCDF4.Dataset(file.path, "a") as binned:
            days = (np.array([info.time for info in file.infos]) - SECOND) / DAY
            binned["radiance"][:] -= level + 3 * days[:, None, None]
    if not anchored:
        monkeypatch.setattr(fit, "find_anchor", lambda *_: None)
    result = window(darkened, SECOND)
    assert (result.predict.nearby is not None) == anchored and result.quality == alone.quality and not result.storms
    chi2 = [frame.chi2 for frame in result.frames if frame.info.camera == "WFI"]
    assert max(chi2) < 2 * np.median(chi2)


def test_the_fit_is_that_of_the_model_itself(alone):
    """Not of its tangent: the remainder is interpolated well within the noise."""
    predictor = alone.predict
    assert predictor.nearby is not None and not alone.rejected_views.any()
    for view, fitted in zip(predictor.views, alone.fitted, strict=True):
        exact = predictor.scene.predict(view)
        assert np.std((exact - fitted.flat[view.index]) / np.sqrt(view.variance + (3e-4 * exact) ** 2)) < 0.3


def test_the_stored_sums_give_the_answer_and_error_that_fresh_jacobians_do(files, filled, tmp_path, monkeypatch):
    """With the same weights, of which some are out of line because of outliers."""
    spotted = [BinnedFile(shutil.copy(file.path, tmp_path)) for file in files]
    with netCDF4.Dataset(next(f.path for f in spotted if "NFI_L1C_20260313" in f.parent["name"]), "a") as binned:
        binned["radiance"][:, ::5, ::3] *= 1.02
    calls = counting(monkeypatch, fit, "conclude")
    assert window(spotted, SECOND, shutil.copytree(filled[0], tmp_path / "cache")).rejected_rays > 10
    jacobian, end = calls[0][:2]
    fresh = FreshJacobian(jacobian.fit)
    equations = fresh.equations(end, fresh.predict(end.state, jacobian.fit.views), end.last.weights)
    posterior = solve(equations, end.state, end.last.precisions)
    np.testing.assert_allclose(posterior.factor.norm(dim=1), end.last.posterior.factor.norm(dim=1), rtol=0.05)
    assert sigmas_apart(jacobian.fit, end.last, posterior.mean, end.state) < 0.3


@pytest.mark.long
@pytest.mark.parametrize("limb", [False, True])
def test_every_way_of_getting_the_jacobian_gives_the_same_density(request, monkeypatch, limb):
    """Each is a whole retrieval, with its own weights and priors."""
    files, config = request.getfixturevalue("limb_files" if limb else "files"), WITH_LIMB if limb else CONFIG
    alone = window(files, SECOND, None, config) if limb else request.getfixturevalue("alone")
    monkeypatch.setattr(kept, "_MOST_DENSITY_MOVE", 0.0)
    second = window(files, SECOND, None, config)
    monkeypatch.setattr(fit, "find_anchor", lambda *_: None)
    fresh = window(files, SECOND, None, config)
    assert [each.kept_jacobian for each in (alone, second, fresh)] == [True, True, False]
    assert second.predict.nearby is None and "took a second" in second.fallback and not alone.fallback
    for one, other in combinations((alone, second, fresh), 2):
        (density, sigma), (expected, expected_sigma) = on_grid(one), on_grid(other)
        assert (abs(density - expected) / sigma).max() < 0.3 and one.quality == other.quality
        np.testing.assert_allclose(sigma, expected_sigma, rtol=0.15)
        np.testing.assert_allclose(*([f.residual_mean for f in each.frames] for each in (one, other)), atol=1e-3)


def test_a_fit_that_diverges_begins_again_and_says_so(files, filled, alone, tmp_path, monkeypatch):
    """Until no residual is held harmless, each round's step is made to look twice as large as the last."""
    real = loop.take_round

    def overshooting(jacobian, now, *given):
        now = real(jacobian, now, *given)
        if not (jacobian.is_kept and now.harmless):
            return now
        last = replace(now.history[-1], step_sigmas=2.0 ** len(now.history))
        return replace(now, step_sigmas=last.step_sigmas, history=(*now.history[:-1], last))

    monkeypatch.setattr(loop, "take_round", overshooting)
    result = window(files, SECOND, shutil.copytree(filled[0], tmp_path / "cache"))
    assert "diverged" in result.fallback and result.kept_jacobian and result.quality == alone.quality
    (density, sigma), expected = on_grid(result), on_grid(alone)[0]
    assert (abs(density - expected) / sigma).max() < 1


def test_the_large_first_step_about_a_second_anchor_is_no_divergence(files, filled, alone, tmp_path, monkeypatch):
    """The first anchor's steps are made to creep upward, and the second's first to look large."""
    real, jacobians = loop.take_round, []

    def creeping(jacobian, now, *given):
        jacobians.append(jacobian)
        now = real(jacobian, now, *given)
        if jacobian is not jacobians[0] and jacobians.count(jacobian) > 1:
            return now
        last = replace(now.history[-1], step_sigmas=1 + len(jacobians) / 100 if jacobian is jacobians[0] else 8.0)
        return replace(now, step_sigmas=last.step_sigmas, history=(*now.history[:-1], last))

    monkeypatch.setattr(loop, "take_round", creeping)
    monkeypatch.setattr("carruthers_tomo.retrieval.solve.solution.MAX_ROUNDS", 5)
    result = window(files, SECOND, shutil.copytree(filled[0], tmp_path / "cache"))
    assert "did not converge" in result.fallback and result.quality == alone.quality
    assert result.last_step_sigmas < 0.3


def test_the_foreseen_radiances_leave_out_a_steps_own_error(files, filled, tmp_path, monkeypatch):
    """They are linear in the step, as the model's own radiances are not."""
    calls = counting(monkeypatch, fit, "conclude")
    window(files, SECOND, shutil.copytree(filled[0], tmp_path / "cache"))
    anchored, end = calls[0][:2]
    views = anchored.fit.views
    for jacobian in (anchored, FreshJacobian(anchored.fit)):
        before, found = jacobian.predict(end.state, views), []
        if jacobian.is_kept:
            jacobian.equations(end, before, end.last.weights)
        for factor in (1.05, 0.95):
            after = jacobian.predict(replace(end.state, static=factor * end.state.static), views)
            found.append([np.concatenate(y) for y in (jacobian.foreseen(before, after), after.radiances)])
        linear, curved = abs(np.mean(found, 0) / np.concatenate(before.radiances) - 1).mean(1)
        assert linear < curved / 10
