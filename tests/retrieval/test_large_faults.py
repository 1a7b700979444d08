"""Faults of a camera that are large or sudden, and what no camera can check. Each is fitted, or lies within sigma."""

import re
import shutil

import netCDF4
import numpy as np
import pytest
from conftest import errors, quick

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations import bin_file, find_l1c
from carruthers_tomo.retrieval import retrieve_frames
from carruthers_tomo.simulation import Simulation, make_truth, simulate

TRUTH, FIRST = make_truth("solar_max"), np.datetime64("2026-07-01T01", "ms")
DEGREE = "retrieval.max_degree=3"  # the truth's


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    simulate(folder := tmp_path_factory.mktemp("sound"), Simulation(FIRST, days=8, views=17, shrink=8), quick())
    return folder


def retrieved(sound, folder, variable, spoil, config=None, cameras=("NFI", "WFI")):
    """`spoil` is given a variable's values, their camera and their day."""
    files = []
    for name in (name for name in find_l1c([sound]) if name.camera in cameras):
        with netCDF4.Dataset(path := shutil.copy(name.path, folder), "a") as file:
            file[variable][:] = spoil(file[variable][:], name.camera, (name.day - FIRST.astype("M8[D]")) // DAY)
        files.append(bin_file(path, folder / f"{len(files)}.binned", quick()))
    result = retrieve_frames(files, config or quick(DEGREE))
    assert errors(result, TRUTH, quick()).within_2_sigma > 0.9
    assert not result.storms
    return result


@pytest.mark.parametrize(("stepping", "factor"), [("NFI", 1.15), ("WFI", 0.85)])
def test_a_step_of_the_gain_is_named(sound, tmp_path, stepping, factor):
    result = retrieved(sound, tmp_path, "images", lambda y, camera, day: y * factor ** (camera == stepping and day > 4))
    (words,) = result.large_faults
    size = re.fullmatch(f"{stepping}'s gain, which stepped by (.*)% at 2026-07-06T01:00", words)[1]
    assert float(size) == pytest.approx(100 * (factor - 1), abs=2)


def test_a_gradient_across_one_camera_is_fitted_and_named(sound, tmp_path):
    """Its size is that which the mission reports: 12% at 6 Re."""

    def tilted(images, camera, day):
        return images * (1 + 0.14 * (camera == "NFI") * np.linspace(-1, 1, images.shape[-1]))

    assert "NFI's flat field" in retrieved(sound, tmp_path, "images", tilted).large_faults


def test_a_background_that_jumps_for_a_day_is_no_storm(sound, tmp_path):
    result = retrieved(sound, tmp_path, "images", lambda y, camera, day: y + 300 * (day == 3))
    levels = [
        float(each.value) for frame in result.frames for each in frame.instrument if each.name == "frame_background"
    ]
    np.testing.assert_allclose(np.sort(levels)[-5:], [0, *[300] * 4], atol=30)


def test_a_step_of_the_pointing(sound, tmp_path):
    retrieved(sound, tmp_path, "cam_ctr", lambda centre, camera, day: centre + [0, 3 / 8 * (day > 2)])


def test_one_camera_alone_has_its_unknown_gain_in_sigma(sound, tmp_path):
    retrieved(sound, tmp_path, "images", lambda y, *_: 0.75 * y, cameras=("WFI",))


def test_an_unknown_sun_that_turns_is_in_sigma_and_no_storm(sound, tmp_path):
    def lit(images, camera, day):
        return images * 1.25 * (1 + 0.08 * np.sin(2 * np.pi * (day - 4) / 27))

    retrieved(sound, tmp_path, "images", lit, quick(DEGREE, "physics.g_factor="))


def test_without_a_fault_none_is_named(sound, tmp_path):
    assert not retrieved(sound, tmp_path, "images", lambda images, *_: images).large_faults
