"""Reading and binning, of clean files and of files as people re-save them."""

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from astropy.time import Time
from conftest import START, normal, quick
from numpy.lib.stride_tricks import sliding_window_view
from scipy.spatial.transform import Rotation

from carruthers_tomo.errors import InputError
from carruthers_tomo.observations import Ephemeris, L1CFile, bin_file, find_l1c, view_geometry
from carruthers_tomo.observations.binning import _running_median
from carruthers_tomo.observations.masks import is_modelled
from carruthers_tomo.observations.polar import unit
from carruthers_tomo.simulation import Simulation, simulate

NAME = "CARRUTHERS_GCI-NFI_L1C_20260310_v1.3.nc"


def binned(path, tmp_path, config=None):
    file = bin_file(path, tmp_path / "binned.nc", config or quick())
    return list(file.read(range(len(file.infos))))


@pytest.mark.parametrize("release", [1, 2])
def test_times_are_utc_to_the_millisecond(reference, tmp_path, release):
    """In TT this frame falls on the next day."""
    reference.write_l1c(tmp_path, "2026-12-01T23:59:30.123", 0, 1, reference.Scene(shrink=32), release)
    with L1CFile(find_l1c([tmp_path])[0].path) as file:
        assert (file.release, file.times[0]) == (release, np.datetime64("2026-12-01T23:59:30.123"))
        assert np.isnan(file.frame(0).radiance[0, 0])


@pytest.mark.parametrize("release", [1, 2])
def test_times_are_read_as_astropy_converts_them(tmp_path, release):
    """In TT this frame falls on the next day."""
    utc = np.datetime64("2026-12-01T23:59:30.123")
    path, _ = simulate(tmp_path, Simulation(utc, views=1, shrink=16, release=release), quick())
    since_j2000 = (Time(utc, scale="utc").tt - Time("2000-01-01T12:00", scale="tt")).sec
    with netCDF4.Dataset(path) as raw:
        assert raw["time"][0] == pytest.approx(86_370_123 if release == 1 else 1e9 * since_j2000, abs=0.1, rel=1e-13)
    with L1CFile(path) as file:
        assert (file.release, file.times[0]) == (release, utc)
        assert np.isnan(file.frame(0).radiance[0, 0])


def test_bins_of_a_known_image_have_its_mean_and_variance_without_its_stars(tmp_path):
    def glow(rays, position):
        impact = np.linalg.norm(np.cross(position, unit(rays)), axis=-1)
        return 5e4 * impact.clip(1) ** -1.6

    for path in simulate(tmp_path / "l1c", Simulation(START, views=1, shrink=2), quick()):
        with L1CFile(path) as file:
            image, field = glow(file.frame(0).rays(), file.position_km[0] / 6371), np.isfinite(file.frame(0).radiance)
        rng, sigma = np.random.default_rng(0), np.sqrt(0.3 * image + 9)
        image = rng.normal(image, sigma)
        image.flat[rng.choice(np.flatnonzero(field & (image < 4000)), 40, replace=False)] += 3000
        with netCDF4.Dataset(path, "a") as raw:
            raw["images"][0], raw["image_uncertainty"][0] = np.where(field, [image, sigma], np.nan)
            raw["flag_stray_light"][0] = 1
        (frame,) = binned(path, tmp_path, quick("binning.radial=100", "binning.angular=50"))
        valid, start = np.isfinite(frame.radiance), np.array(frame.info.position_re)
        z = (frame.radiance[valid] - glow(frame.rays[valid], start)) / np.sqrt(frame.variance[valid])
        assert abs(z.mean()) < 0.1
        assert 0.9 < z.std() < 1.1
        assert abs(z).max() < 6
        assert 0.5 < valid.mean() < 0.95
        assert is_modelled(np.tile(start, (valid.sum(), 1)), unit(frame.rays[valid])).mean() > 0.999
        assert 20 < frame.info.rejected_pixels <= 40
        assert frame.info.flags == "flag_stray_light"


def test_rays_follow_the_camera_model_with_skew(own_archive):
    with netCDF4.Dataset(own_archive / NAME, "a") as raw:
        raw["cam_skew"][0], raw["cam_focal_length"][0] = 30.0, (-2000, 2100)
        (cx, cy), quaternions = raw["cam_ctr"][0], [raw[k][0].data for k in ("spacecraft_attitude", "cam_attitude")]
    yn = (7 - cy) / 2100
    first, second = (Rotation.from_quat(q).as_matrix() for q in quaternions)
    with L1CFile(own_archive / NAME) as file:
        expected = unit(first @ second @ -np.array([(90 - cx - 30 * yn) / -2000, yn, 1]))
        np.testing.assert_allclose(file.frame(0).rays()[7, 90], expected, atol=1e-14)


def test_bins_have_the_right_mean_variance_and_masks(reference, tmp_path):
    reference.write_l1c(tmp_path / "l1c", "2026-12-14T12:00", 0, 1, reference.Scene(shrink=2, blemishes=True))
    frames = [
        binned(name.path, tmp_path, quick("binning.radial=100", "binning.angular=50"))[0]
        for name in find_l1c([tmp_path])
    ]
    assert view_geometry(frames).shape == (2, 100, 50)
    assert [frame.info.flags for frame in frames] == ["", "flag_stray_light"]
    for frame, offset in zip(frames, (0, 900), strict=True):
        valid, start = np.isfinite(frame.radiance), np.array(frame.info.position_re)
        rays = unit(frame.rays[valid])
        expected = reference.radiance(start, rays, reference.solar_max, None) + offset
        z = (frame.radiance[valid] - expected) / np.sqrt(frame.variance[valid])
        assert abs(z.mean()) < 0.1
        assert 0.9 < z.std() < 1.1
        assert abs(z).max() < 6
        assert is_modelled(np.tile(start, (len(rays), 1)), rays).mean() > 0.999
        assert 10 < frame.info.rejected_pixels < 60


def test_the_moon_is_masked(archive, tmp_path, monkeypatch):
    (clear, _) = binned(archive / NAME, tmp_path)
    sky = Ephemeris.sky

    def with_moon_in_view(self, times):
        found = sky(self, times)
        found.moon_km[:] = 6371 * (np.array(clear.info.position_re) + 170 * clear.rays[15, 8])
        return found

    monkeypatch.setattr(Ephemeris, "sky", with_moon_in_view)
    (eclipsed, _) = binned(archive / NAME, tmp_path)
    assert np.isfinite(clear.radiance[15, 8])
    assert np.isnan(eclipsed.radiance[15, 8])
    assert np.isfinite(eclipsed.radiance[15, 0])


def in_kilorayleighs(ds):
    return ds.assign(images=(ds.images / 1000).assign_attrs(units="kR", UNITS="kR"))


RESAVED = {
    "plain": (lambda ds: ds, {}),
    "compressed float32": (lambda ds: ds, {"images": {"zlib": True, "dtype": "f4"}}),
    "fill value": (lambda ds: ds, {"images": {"_FillValue": -999.0}}),
    "packed": (lambda ds: ds, {"images": {"dtype": "i4", "scale_factor": 1e-3, "_FillValue": -(2**31)}}),
    "other dimensions": (lambda ds: ds.rename_dims(row="y", col="x", time="record"), {}),
    "kR": (in_kilorayleighs, {}),
    "out of order": (lambda ds: ds.isel(time=[1, 0]), {}),
    "other epoch": (lambda ds: ds, {"time": {"units": "seconds since 2026-01-01", "dtype": "f8"}}),
}


@pytest.mark.parametrize("change", RESAVED)
def test_a_resaved_file_gives_the_same_bins(archive, tmp_path, change):
    alter, encoding = RESAVED[change]
    alter(xr.load_dataset(archive / NAME)).to_netcdf(tmp_path / NAME, encoding=encoding)
    for ours, clean in zip(binned(tmp_path / NAME, tmp_path), binned(archive / NAME, tmp_path), strict=True):
        assert ours.info.time == clean.info.time
        np.testing.assert_allclose(ours.radiance, clean.radiance, rtol=1e-5)
        np.testing.assert_allclose(ours.variance, clean.variance, rtol=1e-2)


def test_release_1_survives_xarray(tmp_path):
    path, _ = simulate(tmp_path / "a", Simulation(START, days=0.5, views=2, shrink=16, release=1), quick())
    xr.load_dataset(path).to_netcdf(tmp_path / NAME)
    with L1CFile(tmp_path / NAME) as file:
        assert file.times.tolist() == [START.item(), (START + np.timedelta64(12, "h")).item()]


@pytest.mark.parametrize("uncertainty", ["absent", "a hundred times too large", "zero"])
def test_the_noise_scale_comes_from_the_data(tmp_path, uncertainty):
    path, _ = simulate(tmp_path / "a", Simulation(START, views=1, shrink=2), quick())
    ds = xr.load_dataset(path)
    ds["image_uncertainty"] *= 0 if uncertainty == "zero" else 100
    (ds.drop_vars("image_uncertainty") if uncertainty == "absent" else ds).to_netcdf(tmp_path / NAME)
    config = quick("binning.radial=100", "binning.angular=50")
    ratio = binned(tmp_path / NAME, tmp_path, config)[0].variance / binned(path, tmp_path, config)[0].variance
    assert np.nanmedian(ratio) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("variable", "value", "fault"),
    [
        ("images", np.nan, "no valid pixels"),
        ("images", 0, "no signal"),
        ("spacecraft_attitude", 0, "not a unit quaternion"),
        ("spacecraft_attitude", (0, 0, 0, 1), "Earth is outside"),
        ("spacecraft_position", np.nan, "is missing"),
    ],
)
def test_a_broken_frame_is_marked_and_the_rest_are_kept(own_archive, tmp_path, variable, value, fault):
    with netCDF4.Dataset(own_archive / NAME, "a") as raw:
        raw[variable][0] = value
    first, second = bin_file(own_archive / NAME, tmp_path / "b.nc", quick()).infos
    assert fault in first.fault
    assert not second.fault


def test_discovery_skips_other_files_and_older_versions(tmp_path):
    (tmp_path / "week").mkdir()
    newest = tmp_path / "week" / NAME.replace("1.3", "1.10")
    for path in (newest, tmp_path / NAME, tmp_path / "notes.txt", tmp_path / "p.nc", tmp_path / f"._{NAME}"):
        path.touch()
    (tmp_path / "week/loop").symlink_to(tmp_path)
    assert [name.path for name in find_l1c([tmp_path, newest])] == [newest]


def test_an_absurd_image_is_refused_before_it_is_read(tmp_path):
    with netCDF4.Dataset(tmp_path / NAME, "w") as raw:
        raw.createDimension("n", 100_000)
        raw.createVariable("images", "f4", ("n", "n", "n"), chunksizes=(1, 10, 10))
    with pytest.raises(InputError, match="the limit is"):
        L1CFile(tmp_path / NAME)


@pytest.mark.filterwarnings("ignore:All-NaN")
@pytest.mark.parametrize("empty", [0, 0.3, 0.95])
def test_the_running_median_is_numpys(empty, seeded):
    image = np.where(torch.rand(30, 23) < empty, np.nan, normal(30, 23).round(decimals=1))
    expected = np.nanmedian(sliding_window_view(image, (7, 3)), (2, 3))
    np.testing.assert_array_equal(_running_median(image, 7, 3), expected)
