"""A detector that turns under the raster: how it is found, and what is retrieved through it."""

import numpy as np
import pytest
from conftest import DATA, errors, quick

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import BinnedFile, bin_file, find_l1c
from carruthers_tomo.products import open_product, write_product
from carruthers_tomo.retrieval import retrieve_frames
from carruthers_tomo.retrieval.measurements import from_rays
from carruthers_tomo.retrieval.terms.survey import Stated, find_mountings
from carruthers_tomo.simulation import Simulation, make_truth, simulate
from carruthers_tomo.simulation.camera import Camera
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.orbit import SWING_END
from carruthers_tomo.simulation.readout import Readout

START = np.datetime64("2026-03-26", "ms")
FINER = ("binning.radial=40", "binning.angular=45")
SEED, TRUTH = 5, make_truth("solar_max")


def flown(folder, roll):
    simulate(folder, Simulation(START, days=9, views=10, shrink=2, seed=SEED, faults=1.5, roll=roll), quick())
    return [bin_file(name.path, folder / f"{k}.binned", quick(*FINER)) for k, name in enumerate(find_l1c([folder]))]


def found(result, name, camera):
    (each,) = (each for each in result.instrument if (each.name, each.camera) == (name, camera))
    return each.value


@pytest.fixture(scope="module")
def hidden(tmp_path_factory):
    return flown(tmp_path_factory.mktemp("hidden"), "hidden")


@pytest.mark.parametrize(
    ("roll", "source"), [pytest.param("shown", "header", marks=pytest.mark.long), ("hidden", "sun")]
)
def test_the_roll_and_the_rows_are_found_unasked(hidden, tmp_path, roll, source):
    result = retrieve_frames(hidden if roll == "hidden" else flown(tmp_path, roll), quick(*FINER))
    score = errors(result, TRUTH, quick())
    assert result.quality == 0
    assert score.worst < 0.25
    assert score.within_2_sigma > 0.9
    write_product(tmp_path / "p.nc", result)
    file = open_product(tmp_path / "p.nc").files[0]
    with file.open() as product:
        assert product.detector_roll == source
    terms = file.load("instrument")
    for camera in ("NFI", "WFI"):
        off = float(terms[f"{camera.lower()}_rows_angle"]) - np.degrees(Readout(camera, SEED).rows_rad)
        assert abs((off + 90) % 180 - 90) < 2  # a row has two ends
        assert 0.005 < terms[f"{camera.lower()}_row_sag"] < 0.015
    frames = file.load("frames")
    assert 4 < frames["half_step"][frames["camera"] == "WFI"].std() < 16  # 8.5 R rms were put in


@pytest.mark.parametrize(("roll", "source"), [("hidden", "sun"), ("shown", "header"), ("none", "raster")])
def test_the_readouts_faults_show_the_roll_where_the_view_hardly_turns(roll, source):
    times, cameras = SWING_END + DAY * np.arange(-6, 7, 2), {name: Camera(name, SEED) for name in ("NFI", "WFI")}
    data = observe(lambda _: TRUTH, times, quick(*FINER), np.random.default_rng(0), 70, cameras, 60, roll)
    given = data.geom, data.radiance, data.variance, data.g_factor, data.times, data.cameras
    views = from_rays(*given, True, data.detectors).views
    wfi = find_mountings({0: views[::2], 1: views[1::2]}, Stated())[1]
    off = np.degrees(wfi.rows_rad - cameras["WFI"].readout.rows_rad)
    assert wfi.roll == source
    assert roll == "none" or abs((off + 90) % 180 - 90) < 2


@pytest.mark.long
def test_taking_a_turning_detector_as_still_is_flagged(hidden):
    result = retrieve_frames(hidden, quick(*FINER, "instrument.roll=raster"))
    assert result.roll == "raster"
    assert result.quality != 0


def test_stated_rows_are_taken_as_they_are(hidden):
    result = retrieve_frames(hidden[:6], quick(*FINER, "instrument.roll=sun", "instrument.wfi_rows_deg=12.3"))
    assert result.roll == "sun"
    assert found(result, "rows_angle", "WFI") == pytest.approx(12.3)


def test_the_headers_roll_is_refused_of_a_file_that_lacks_it():
    file = BinnedFile(DATA / "format2/binned.nc")
    with pytest.raises(InputError, match="bin the L1C files again"):
        retrieve_frames([file], quick("instrument.roll=header"))
