"""The gas at each hour: storms, their announcement, series of products, and the table that holds them."""

import csv
import re
import shutil
import warnings

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from conftest import DATA, START, errors, flags, quick

from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import BinnedFile, FrameInfo
from carruthers_tomo.observations.binned import write_binned
from carruthers_tomo.observations.binning import Bins
from carruthers_tomo.products import open_product, write_product
from carruthers_tomo.products.figures import Figures
from carruthers_tomo.products.report import write_report
from carruthers_tomo.retrieval import QualityFlag, retrieve_frames
from carruthers_tomo.retrieval.calm import jacobian, probe_points
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.simulation import Simulation, make_truth, simulate
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.truths import stormy

TRUTH, FIRST = make_truth("solar_max"), np.datetime64("2026-07-01", "ms")
POINTS = probe_points()[probe_points().norm(dim=1) < 10]
PEAK, DUSK = FIRST + 6 * DAY + 16 * HOUR, np.array([0, 0.8, 0])
OLD = DATA / "format1"


def gas(*storms, lopsided=DUSK):
    """Each storm is its peak's time and size. It rises over 6 hours and fades over a day."""

    def at(time):
        lags = [((time - peak) / HOUR, size) for peak, size in storms]
        rise = sum(size * np.exp(-((lag / 6) ** 2) if lag < 0 else -lag / 24) for lag, size in lags)
        return stormy(TRUTH, rise, 5.0, lopsided) if abs(rise) > 1e-4 else TRUTH

    return at


def binned(folder, truth_at, times, brightness=lambda camera, time: 1.0):
    data, files = observe(truth_at, times, quick(), np.random.default_rng(0), 58), []
    rays, starts = data.geom.rays.numpy(), data.geom.ray_starts.numpy()[:, 0, 0]
    for camera in ("NFI", "WFI"):
        own = np.flatnonzero(np.array(data.cameras) == camera)
        infos = [
            FrameInfo(camera, data.times[k], "test", position_re=tuple(starts[k]), sun_distance_au=1.0) for k in own
        ]
        images = [data.radiance[k] * brightness(camera, data.times[k]) for k in own]
        bins = [Bins(y, np.full(y.shape, data.variance), rays[k], 0) for k, y in zip(own, images, strict=True)]
        write_binned(folder / f"{camera}.binned", infos, bins, images[0].shape, {"release": 2, "name": camera})
        files.append(BinnedFile(folder / f"{camera}.binned"))
    return files


def every(hours, days=13):
    return FIRST + HOUR * np.arange(0, 24 * days + 1, hours)


def published(path, files, *window, config=None):
    write_product(path, result := retrieve_frames(files, config or quick(), *window))
    return result, open_product(path)


def misses(product, truth_at, time):
    """Returns the relative errors of the hourly density, and those in its sigmas."""
    (value, sigma), true = product.hourly_density(POINTS, time), truth_at(time)(POINTS).numpy()
    return abs(value / true - 1), abs(value - true) / sigma


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return binned(tmp_path_factory.mktemp("stormy"), gas((PEAK, 0.25)), every(4))


@pytest.fixture(scope="module")
def disturbed(files, tmp_path_factory):
    return published(tmp_path_factory.mktemp("disturbed") / "p.nc", files)


def test_a_default_product_follows_a_one_sided_storm_and_keeps_the_calm_gas(disturbed):
    (result, product), truth_at = disturbed, gas((PEAK, 0.25))
    assert result.quality == 0
    assert not any(frame.left_out for frame in result.frames)
    assert result.estimate.change is None
    assert len(product.times) == 1
    calm = errors(result, TRUTH, quick())
    assert calm.median < 0.02
    assert calm.within_2_sigma > 0.9
    for lag in (-72, -6, -1.5, 0, 10, 30):
        relative, sigmas = misses(product, truth_at, time := PEAK + int(60 * lag) * HOUR // 60)
        assert relative.max() < 0.15
        assert np.mean(sigmas < 2) > 0.9
        change = product.hourly_density(POINTS, time)[0] / product.density(POINTS, time)[0]
        assert np.median(abs(change / (truth_at(time)(POINTS) / TRUTH(POINTS)).numpy() - 1)) < 0.025
    sides = np.array([[0, 5, 0], [0, -5, 0]])
    rise = product.hourly_density(sides, PEAK)[0] / product.density(sides, PEAK)[0] - 1
    np.testing.assert_allclose(rise, 0.25 * np.exp([0.8, -0.8]), atol=0.05)


def test_the_storm_is_announced(disturbed, tmp_path):
    product = disturbed[1]
    (storm,), root = product.storms, xr.load_dataset(product.files[0].path).isel(time=0)
    assert abs(storm.peak - PEAK) <= HOUR
    assert PEAK - 12 * HOUR <= storm.start < PEAK - 5 * HOUR
    assert storm.end > PEAK + DAY
    assert storm.size == pytest.approx(0.25 * np.sinh(0.8) / 0.8, abs=0.03)
    assert 4 < storm.radius_re < 6
    assert (root.storm_size, root.storm_start, root.storm_peak) == (storm.size, storm.start, storm.peak)
    write_report(Figures(product), tmp_path / "p.html")
    page = (tmp_path / "p.html").read_text()
    assert f"at {str(storm.peak)[:16]}" in page
    assert "From hour to hour" in page
    assert "cannot be told" in page


def test_sigma_grows_between_frames(tmp_path):
    times = np.delete(every(4, 6), slice(13, 22))  # none from hour 48 to hour 88
    product = published(tmp_path / "p.nc", binned(tmp_path, gas(), times))[1]
    value, sigma = product.hourly_density([0, 5, 0], FIRST + HOUR * np.array([48, 52, 68, 84, 88]))
    assert sigma[0] < sigma[1] < sigma[2] > sigma[3] > sigma[4]
    assert sigma[2] > 0.04 * value[2]
    assert not product.storms
    assert product.summary.storm_size == 0
    assert np.isnat(product.summary.storm_peak.values).all()


@pytest.mark.parametrize(
    ("storms", "hours"),
    [
        ([(FIRST + 5 * DAY, 0.12)], 24),
        ([(FIRST + 2 * DAY, -0.2)], 12),
        ([(FIRST + 9 * DAY, 1.0)], 6),
    ],
    ids=["daily frames", "a loss", "a doubling"],
)
def test_other_storms(tmp_path, storms, hours):
    truth_at = gas(*storms, lopsided=np.array([-0.2, 0.1, 0.2]))
    result, product = published(tmp_path / "p.nc", binned(tmp_path, truth_at, every(hours)))
    calm = errors(result, TRUTH, quick())
    assert result.quality == 0
    assert calm.median < 0.025
    assert calm.within_2_sigma > 0.88
    assert [storm.peak for storm in product.storms] == [peak for peak, _ in storms]
    for storm, (peak, size) in zip(product.storms, storms, strict=True):
        assert storm.size == pytest.approx(size, rel=0.15)
        sphere = storm.radius_re * POINTS / POINTS.norm(dim=1, keepdim=True)
        true = float(truth_at(peak)(sphere).sum() / TRUTH(sphere).sum()) - 1
        assert abs(storm.size - true) < 2.5 * storm.size_uncertainty
        assert np.mean(misses(product, truth_at, peak)[1] < 2) > 0.88


@pytest.mark.parametrize(("day", "size"), [(1, 0.3), (0, 0.06)])
def test_the_tail_of_an_early_lopsided_storm_is_not_taken_for_calm_gas(tmp_path, day, size):
    """As it fades, it changes the light as a dipole along the line of sight would."""
    result = retrieve_frames(binned(tmp_path, gas((FIRST + day * DAY, size)), every(6)), quick())
    calm = errors(result, TRUTH, quick())
    assert result.quality == 0
    assert calm.median < 0.05
    assert calm.within_2_sigma > 0.9


def test_storms_that_fill_most_of_a_window_keep_their_size_and_leave_the_calm_gas(tmp_path):
    peaks, days = FIRST + HOUR * np.array([48, 108, 192, 264]), np.arange("2026-06-30", "2026-07-16", dtype="M8[D]")
    truth_at, sphere = (
        gas(*zip(peaks, (0.25, 0.2, 0.25, 0.2), strict=True), lopsided=np.zeros(3)),
        5 * POINTS / POINTS.norm(dim=1, keepdim=True),
    )
    rows = (f"{day},{0.0068 + 1e-5 * k}" for k, day in enumerate(days))
    (tmp_path / "flux.csv").write_text("\n".join(["time,irradiance (W/m^2)", *rows]))
    told = quick("physics.g_factor=", f"physics.solar_flux={tmp_path / 'flux.csv'}")
    g_at, usual = load_settings(told).sunlight.by_time, quick().physics.g_factor
    files = binned(tmp_path, truth_at, every(6), lambda _, time: g_at(np.array([time]), np.ones(1)) / usual)
    result, product = published(tmp_path / "p.nc", files, config=told)
    assert result.quality == 0
    assert [storm.peak for storm in product.storms] == list(peaks)
    calm, mean = TRUTH(sphere).mean(), np.mean([truth_at(time)(sphere).mean() for time in every(6)])
    assert abs(product.density(sphere)[0].mean() - calm) < 0.3 * (mean - calm)
    sizes = [float(truth_at(peak)(sphere).mean() / calm) - 1 for peak in peaks]
    assert [storm.size for storm in product.storms] == pytest.approx(sizes, abs=0.025)
    assert all(np.median(misses(product, truth_at, peak)[0]) < 0.03 for peak in peaks)


def test_a_varying_sun_is_no_storm_if_its_flux_is_given(tmp_path):
    days = np.arange(-1, 10)
    flux = 0.007 * (1 + 0.08 * np.exp(-((days - 4) ** 2) / 2))
    rows = (f"{str(FIRST + day * DAY)[:16]},{value}" for day, value in zip(days + 0.25, flux, strict=True))
    (tmp_path / "flux.csv").write_text("\n".join(["time,irradiance (W/m^2)", *rows]))

    def brightness(camera, time):
        return (np.interp((time - FIRST) / DAY, days + 0.25, flux) / 0.007) ** 1.21

    files = binned(tmp_path, gas(), every(6, 8), brightness)
    told = quick("physics.g_factor=", f"physics.solar_flux={tmp_path / 'flux.csv'}")
    (given,), (unknown,) = (
        published(tmp_path / f"{k}.nc", files, config=c)[1].files for k, c in enumerate((told, None))
    )
    assert not given.announcements()
    assert "sun_or_gas" not in given.attributes
    assert "or a change of the Sun" in str(*unknown.announcements())
    assert "solar_flux" in unknown.attributes["sun_or_gas"]


def test_a_day_when_one_camera_reads_high_is_no_storm(tmp_path):
    def brightness(camera, time):
        return 1.2 if camera == "WFI" and 3 <= (time - FIRST) / DAY < 4 else 1.0

    result, product = published(tmp_path / "p.nc", binned(tmp_path, gas(), every(6, 8), brightness))
    steps = [float(re.match("WFI's gain, which stepped by (.*)%", words)[1]) for words in result.large_faults]
    assert steps == pytest.approx([20, -17], abs=2)
    assert not product.storms
    assert np.median(misses(product, gas(), FIRST + 84 * HOUR)[0]) < 0.03


@pytest.mark.parametrize("most_move", [jacobian.MOST_MOVE, 0])
def test_a_storm_keeps_its_size_when_one_camera_sees_nothing_else(files, tmp_path, monkeypatch, most_move):
    monkeypatch.setattr(jacobian, "MOST_MOVE", most_move)
    nfi, _ = binned(tmp_path, gas((PEAK, 0.25)), PEAK + HOUR * np.arange(-4, 40, 4))
    result = retrieve_frames([nfi, files[1]], quick())
    (storm,) = result.storms
    directions = torch.randn(20_000, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    sphere = storm.radius_re * directions / directions.norm(dim=1, keepdim=True)
    assert storm.size == pytest.approx(float(gas((PEAK, 0.25))(PEAK)(sphere).sum() / TRUTH(sphere).sum()) - 1, abs=0.03)
    calm, sigma = result.estimate.at(POINTS)
    assert np.mean(abs(calm - TRUTH(POINTS).numpy()) < 2 * sigma) > 0.9


def test_storm_mode_writes_the_same_fit_as_grids(files, tmp_path):
    window, hours = (PEAK - 2 * DAY, PEAK + DAY), PEAK + HOUR * np.arange(-30, 20, 7)[:, None]
    quiet = published(tmp_path / "q.nc", files, *window)[1]
    storm = published(tmp_path / "s.nc", files, *window, config=quick("retrieval.mode=storm"))[1]
    assert len(storm.times) == 73
    assert storm.storms == quiet.storms
    (value, sigma), expected = quiet.hourly_density(POINTS, hours), storm.density(POINTS, hours)
    np.testing.assert_allclose(value, expected[0], rtol=1e-9)
    np.testing.assert_allclose(sigma, expected[1], rtol=5e-3)  # the factor is rounded
    np.testing.assert_array_equal(storm.hourly_density(POINTS, hours), expected)
    np.testing.assert_allclose(storm.calm_density(POINTS, PEAK), quiet.density(POINTS, PEAK), rtol=1e-9)


@pytest.mark.long
def test_overlapping_windows_give_one_series_without_steps(files, tmp_path):
    for k, day in enumerate((0, 2, 7)):  # the last two overlap for one day, which holds neither's middle
        published(tmp_path / f"{k}.nc", files, FIRST + day * DAY, FIRST + (day + 6) * DAY)
    series, minutes = open_product(tmp_path), FIRST + np.arange(0, 13 * 1440 + 1, 10) * HOUR // 60
    value, point = series.hourly_density([5, 0, 0], minutes)[0], torch.tensor([[5.0, 0, 0]]).double()
    true = np.array([float(gas((PEAK, 0.25))(time)(point)[0]) for time in minutes[::24]])  # at the frames
    assert abs(np.diff(np.log(value))).max() < 0.008
    assert abs(np.diff(np.log(value[::24] / true))).max() < 4 * 0.015
    for k, time in ((0, FIRST + DAY), (1, FIRST + 5 * DAY), (1, PEAK), (2, FIRST + 9 * DAY)):
        alone = open_product(tmp_path / f"{k}.nc")
        np.testing.assert_array_equal(series.hourly_density(POINTS, time), alone.hourly_density(POINTS, time))
    assert [storm.peak for storm in series.storms] == [PEAK]
    assert np.isnan(series.hourly_density([5, 0, 0], [FIRST - HOUR, FIRST + 14 * DAY, None])).all()


def test_an_older_product_gives_its_density_with_a_warning():
    quiet, storm = (open_product(OLD / name) for name in ("quiet.nc", "storm.nc"))
    with pytest.warns(UserWarning, match="quiet.nc: no hourly change"):
        np.testing.assert_array_equal(quiet.hourly_density(POINTS), quiet.density(POINTS))
    with warnings.catch_warnings(action="error"):  # its density is hourly
        time = storm.times[1]
        np.testing.assert_array_equal(storm.hourly_density(POINTS, time), storm.density(POINTS, time))
    assert not quiet.storms


def test_hours_that_were_cut_are_refused(disturbed, tmp_path):
    with netCDF4.Dataset(path := shutil.copy(disturbed[1].files[0].path, tmp_path), "a") as dataset:
        dataset["retrieval/hourly/hour"][3] = dataset["retrieval/hourly/hour"][9]
    with pytest.raises(InputError, match="retrieval/hourly has been cut or joined"):
        open_product(path).hourly_density(POINTS)


def test_the_terminal_announces_a_storm(cli, tmp_path):
    simulate(tmp_path / "l1c", Simulation(START, days=2, views=17, shrink=16, storm=0.3), quick())
    status, output, _ = cli("retrieve", tmp_path / "l1c", "--out", tmp_path / "p.nc", *flags())
    assert status == 0
    assert "Its peak, at 2026-03-11T00:00, is +" in output
    assert "Without physics.solar_flux" in output
    assert not open_product(tmp_path / "p.nc").quality[0] & QualityFlag.POOR_FIT


def table(path):
    header, *rows = csv.reader(path.read_text().splitlines())
    return (
        header,
        np.array([row[0][:-1] for row in rows], "M8[ms]"),
        np.genfromtxt([",".join(r[1:]) for r in rows], delimiter=",", ndmin=2),
    )


def test_the_series_at_points(disturbed, cli, tmp_path):
    product, out = disturbed[1], tmp_path / "s.csv"
    assert cli("series", product.files[0].path, "--out", out)[0] == 0
    header, times, values = table(out)
    assert header[1:5] == ["x_gse_re", "y_gse_re", "z_gse_re", "density_cm3"]
    assert (times == every(1)).all()
    np.testing.assert_allclose(values[:, 3:5].T, product.hourly_density([10, 0, 0], times), rtol=1e-5)

    words = (
        "--point",
        "-4,3,1",
        "--point",
        "0 0 2",
        "--frame",
        "sm",
        "--start",
        "2026-07-07T10:30",
        "--end",
        "2026-07-08",
    )
    status, _, warned = cli("series", product.files[0].path, "--out", out, *words)
    header, times, values = table(out)
    assert status == 0
    assert header[1] == "x_sm_re"
    assert "14 of 28 rows" in warned
    assert np.isnan(values[1::2, 3:]).all()
    np.testing.assert_allclose(values[::2, 3], product.hourly_density([-4, 3, 1], times[::2], "SM")[0], rtol=1e-5)
    np.testing.assert_allclose(values[::2, 5], product.density([-4, 3, 1], times[::2], "SM")[0], rtol=1e-5)


TRAJECTORIES = {
    "plain": ("time,x,y,z\n2026-07-07T16:20,4,-3,1\n2026-07-02T01:00,0,6,0", "GSE"),
    "km, unsaid": ("UTC,X,Y,Z\n2026-07-07 16:20,25484,-19113,6371\n2026-07-02 01:00,0,38226,0", "GSE"),
    "a spreadsheet": (
        "Orbit\n\nDate;Time;Z GSM [Re];X GSM [Re];Y GSM [Re]\n2026-07-07;16:20;1,0;4;-3\n2026-07-02;1:00;0;0;6",
        "GSM",
    ),
    "with velocities": (
        "EPOCH,X_SM_(@_x_component_)_km,YSM km,SM_Z (km),vx (km/s),X_GEO (km)\n"
        "2026-07-07T16:20:00.000Z,25484,-19113,6371,1,9\n2026-07-02T01:00:00.000Z,0,38226,0,1,9",
        "SM",
    ),
}


@pytest.mark.parametrize("name", TRAJECTORIES)
def test_the_series_along_a_trajectory(disturbed, cli, tmp_path, name):
    (text, frame), product = TRAJECTORIES[name], disturbed[1]
    (tmp_path / "orbit.csv").write_text(text)
    assert not cli(
        "series", product.files[0].path, "--out", tmp_path / "s.csv", "--trajectory", tmp_path / "orbit.csv"
    )[0]
    header, times, values = table(tmp_path / "s.csv")
    points, expected = [[4, -3, 1], [0, 6, 0]], np.array(["2026-07-07T16:20", "2026-07-02T01:00"], "M8[ms]")
    assert header[1] == f"x_{frame.lower()}_re"
    assert (times == expected).all()
    assert (values[:, :3] == points).all()
    np.testing.assert_allclose(values[:, 3:5].T, product.hourly_density(points, expected, frame), rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "words", "cause"),
    [
        ("time,x_geo,y_geo,z_geo\n2026-07-03,4,0,0", (), "says 'geo', which is not understood"),
        ("time,x_gsm,y_gsm,z_gsm\n2026-07-03,4,0,0", ("--frame", "gse"), "it and --frame give the frames GSE and GSM"),
        ("time,x,y,z\n2026-07-03,4,0,0", ("--frame", "geo"), "--frame must be one of GSE, GSM, SM"),
        ("time,x,y,z\n2026-07-03,4,0,0", ("--point", "1,2,3"), "not both"),
        ("time,x,y\n2026-07-03,4,0", (), "columns x, y and z"),
        ("time,x,y,z\n2026-07-03,4,zero,0", (), "line 2: 'zero' is not a number"),
        ("time,x,y,z\n2026-07-03,3e7,0,0", (), "the unit of its distances is in doubt"),
        ("time,x,y,z\n2025-04-03,4,0,0", (), "no row has a density"),
        ("time,x,y,z\n2026-07-03,4,0,0", ("--out", "ORBIT"), "not a series of ours"),
    ],
)
def test_a_series_that_cannot_be_made_names_the_cause(disturbed, cli, tmp_path, text, words, cause):
    (orbit := tmp_path / "orbit.csv").write_text(text)
    words = "--out", tmp_path / "s.csv", "--trajectory", orbit, *(orbit if word == "ORBIT" else word for word in words)
    status, _, error = cli("series", disturbed[1].files[0].path, *words)
    assert status
    assert cause in error
    assert orbit.read_text() == text
    assert not (tmp_path / "s.csv").exists()


def test_frames_without_a_valid_bin_or_a_fault_are_refused_by_their_files_name(tmp_path):
    files = binned(tmp_path, gas(), every(24, 2), lambda camera, time: np.nan if camera == "WFI" else 1.0)
    with pytest.raises(InputError, match=r"WFI\.binned: the frame of 2026-07-01.* has no valid bin"):
        retrieve_frames(files, quick())
