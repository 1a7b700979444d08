import json
import shutil
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import torch
import xarray as xr
from conftest import DATA, START, quick
from scipy import integrate

from carruthers_tomo import __version__, open_product
from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.errors import InputError, WriteError
from carruthers_tomo.observations import BinnedFile
from carruthers_tomo.observations.polar import unit
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval import retrieve_frames
from carruthers_tomo.retrieval.terms.base import Cause
from carruthers_tomo.simulation.orbit import halo_position_re
from carruthers_tomo.system.files import atomic


def centres(product):
    r, e, a = np.meshgrid(product.r, np.radians(product.colatitude), np.radians(product.azimuth), indexing="ij")
    return r[..., None] * np.stack([np.sin(e) * np.cos(a), np.sin(e) * np.sin(a), np.cos(e)], -1)


def test_the_layout_and_provenance(product_path, archive, tmp_path):
    product = xr.load_dataset(product_path)
    assert product.density.dims == product.density_uncertainty.dims == ("time", "r", "colatitude", "azimuth")
    assert product.density.units == "cm-3"
    assert product.time.values == [START + 3 * DAY]
    assert 0 <= product.data_fraction.min() < product.data_fraction.max() <= 1
    assert (product.format_version, product.software_version, product.Data_version) == (2, __version__, "1.0")
    assert sorted(p["name"] for p in json.loads(product.input_files)) == sorted(p.name for p in archive.glob("*.nc"))
    (tmp_path / "again.toml").write_text(product.configuration)
    assert load_config(tmp_path / "again.toml") == quick()
    assert product_path.with_suffix(".png").read_bytes().startswith(b"\x89PNG")
    frames = xr.load_dataset(product_path, group="retrieval/frames")
    assert frames.sizes["frame"] == 26
    assert 0.5 < frames.frame_chi2.mean() < 2


def test_the_diagnostics_have_their_meanings(product_path, storm_path):
    quiet, storm = map(xr.load_dataset, (product_path, storm_path))
    first, last = unit(halo_position_re(START + DAY * np.array([0, 6])))
    assert quiet.angular_coverage == pytest.approx(np.degrees(np.arccos(first @ last)), abs=0.01)
    by_frame = open_product(product_path).files[0].load("frames").frame_chi2
    assert float(quiet.chi2[0]) == pytest.approx(float(by_frame.mean()), rel=0.3)
    # Six days tell more than one.
    assert quiet.data_fraction.mean() > storm.data_fraction.mean()
    assert quiet.data_fraction.median() > 0.5
    np.testing.assert_array_equal(storm.time_bounds, storm.time.values[:, None] + np.array([-30, 30], "m8[m]"))
    parts = [storm[f"density_uncertainty_{cause}"] for cause in Cause]
    np.testing.assert_allclose(np.sqrt(sum(part**2 for part in parts)), storm.density_uncertainty, rtol=0.016)
    unseen, seen = (storm.isel(time=hour).mean() for hour in (6, 12))  # the frames are 12 hours apart
    assert unseen.density_uncertainty_structure > seen.density_uncertainty_structure
    assert unseen.density_uncertainty_noise < 1.1 * seen.density_uncertainty_noise


def test_the_stored_means_over_spheres_are_the_models(product_path, storm_path):
    for product in map(open_product, (product_path, storm_path)):
        stored = product.files[0].load("series").isel(step=-1)
        found = product.profile(stored.sphere.values, time=product.times[-1])
        np.testing.assert_allclose(found, [stored.shell_mean, stored.shell_mean_uncertainty], rtol=1e-4)


def test_a_gap_in_a_series_is_not_bridged(series, tmp_path):
    for k in (0, 1):
        with netCDF4.Dataset(shutil.copy(series / f"{k}.nc", tmp_path), "a") as product:
            product["time_bounds"][0] = product["time"][0] + np.array([-6, 6]) * 3_600_000
    product = open_product(tmp_path)
    found = product.density((5, 0, 0), product.times[0] + HOUR * np.array([0, 5, 12, 19, 24]))[0]
    np.testing.assert_allclose(found, [found[0], found[0], np.nan, found[4], found[4]], rtol=1e-12)
    assert abs(found[0] / found[4] - 1) > 1e-6


def test_the_api_reproduces_the_grid(product_path, storm_path):
    for path in (product_path, storm_path):
        stored = xr.load_dataset(path).isel(time=-1)
        density, sigma = open_product(path).density(centres(stored), stored.time.values)
        np.testing.assert_allclose(density, stored.density, rtol=1e-6)
        np.testing.assert_allclose(sigma, stored.density_uncertainty, rtol=1e-4)


def test_profiles_and_columns_agree_with_points(product_path, storm_path):
    mu, weights = np.polynomial.legendre.leggauss(8)
    a, s = np.arange(16) * np.pi / 8, np.sqrt(1 - mu**2)[:, None]
    sphere = np.stack(np.broadcast_arrays(s * np.cos(a), s * np.sin(a), mu[:, None]), -1)
    for path in (product_path, storm_path):
        product = open_product(path)
        time, estimate = product.times[0], product.estimate()
        mean, spread = product.profile(5.0, time=time)
        points, sigmas = product.density(5 * sphere, time)
        assert mean == pytest.approx(weights @ points.mean(1) / 2)
        assert 0 < spread < sigmas.mean()
        assert product.profile([5.0], (0, 0, 2), time)[0] == pytest.approx(product.density((0, 0, 5), time)[0])

        x = np.linspace(-99.8, 99.8, 4001)
        along, errors = estimate.at(np.stack([x, 0 * x + 5, 0 * x], 1))
        column, error = product.column((230, 5, 0), (-1, 0, 0), time)
        assert column == pytest.approx(integrate.simpson(along, x=x) * 6.371e8, rel=3e-4)
        assert 0 < error < 0.5 * integrate.simpson(errors, x=x) * 6.371e8


def test_a_profile_is_nan_where_the_product_has_no_density(product_path, storm_path):
    for product in map(open_product, (product_path, storm_path)):
        for direction in (None, (1, 2, 0)):
            found = np.array(product.profile([10, 30, 2.9, 0, np.nan, np.inf, 3, 25], direction, product.times[0]))
            assert np.isfinite(found).tolist() == [[True, *[False] * 5, True, True]] * 2
            np.testing.assert_allclose(found[:, 0], product.profile(10, direction, product.times[0]))
        assert np.isnan(product.profile(-5, time=product.times[0])).all()
        with pytest.raises(ValueError, match="direction"):
            product.profile(5, (0, 0, 0), product.times[0])


def test_a_negative_estimate_is_published_as_zero_and_counted(tmp_path):
    result = retrieve_frames([BinnedFile(DATA / "format2/binned.nc")], quick())
    basis, mean = result.estimate.basis, result.estimate.mean.clone()
    mean[basis.block(1)[1]] = 2 * mean[basis.block(0)[0]]  # a dipole that outweighs the mean on the night side
    write_product(tmp_path / "p.nc", replace(result, estimate=replace(result.estimate, mean=mean)))
    stored, product = xr.load_dataset(tmp_path / "p.nc").isel(time=0), open_product(tmp_path / "p.nc")
    negative = (basis.matrix(torch.tensor(centres(stored)).view(-1, 3)) @ mean < 0).view(stored.density.shape).numpy()
    np.testing.assert_array_equal(stored.density == 0, negative)
    assert stored.voxels_clipped == negative.sum() > 100
    assert product.density((-5, 0, 0))[0] == product.column((-5, 0, 0), (-1, 0, 0))[0] == 0


def test_a_folder_is_one_series(series):
    with xr.open_mfdataset(sorted(series.glob("*.nc"))) as combined:
        assert combined.density.shape == (2, 12, 9, 12)
    product, point = open_product(series), (4, 3, 1)
    ends = [open_product(series / f"{k}.nc").density(point)[0] for k in (0, 1)]
    times = START + HOUR * np.array([1, 48, 54, 72, 500])
    np.testing.assert_allclose(
        product.density(point, times)[0], [ends[0], ends[0], np.dot(ends, (0.75, 0.25)), ends[1], np.nan]
    )
    assert np.isnan(product.density([(1, 0, 0), (30, 0, 0)], "2026-03-12T00:00Z")[0]).all()
    with pytest.raises(ValueError, match="say which"):
        product.density(point)
    with pytest.raises(InputError, match="one version at a time"):
        open_product([series, series / "0.nc"])


def test_other_and_newer_files_are_refused(archive, product_path, tmp_path):
    with pytest.raises(InputError, match="not a whole"):
        open_product(next(archive.glob("*.nc")))
    with netCDF4.Dataset(shutil.copy(product_path, tmp_path), "a") as newer:
        newer.format_version = 3
    with pytest.raises(InputError, match="needs a newer"):
        open_product(tmp_path)


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "p.nc").write_text("old")
    with pytest.raises(WriteError, match="p.nc: No space"), atomic(tmp_path / "p.nc") as partial:
        partial.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("p.nc", "old")]


def test_files_of_format_1_still_open():
    """These were written by the first release. Never write them again."""
    folder = DATA / "format1"
    for name in ("quiet.nc", "storm.nc"):
        stored = xr.load_dataset(folder / name).isel(time=0)
        found = open_product(folder / name).density(centres(stored), stored.time.values)
        np.testing.assert_allclose(found, [stored.density, stored.density_uncertainty], rtol=1e-4)
    (frame,) = BinnedFile(folder / "binned.nc").read([0])
    assert frame.info.time == START
    assert 2000 < np.nanmedian(frame.radiance) < 6000
    assert Job.load(folder).config.binning.radial == load_config(folder / "config.toml").binning.radial == 24


@pytest.mark.parametrize("version", [2, 3])
def test_binned_files_of_every_format_are_retrieved(version):
    """Never write the later ones again either."""
    old, new = (BinnedFile(DATA / f"format{k}/binned.nc") for k in (1, version))
    (without,), (frame,) = old.read([0]), new.read([0])
    assert (old.format_version, new.format_version) == (1, version)
    assert without.detector is None
    assert np.isfinite(frame.detector.roll_rad) == (version == 3)
    np.testing.assert_allclose(frame.detector.earth_rad, 0, atol=1e-6)
    assert np.nanmax(frame.light) > 2 * np.nanmax(frame.radiance)
    assert (abs(frame.pixels - 32) < 50).all()
    for file in (old, new):
        result = retrieve_frames([file], quick())
        assert {"flat", "pointing_row"} <= {each.name for each in result.instrument}
        assert result.estimate.shell_mean(4.0)[0] == pytest.approx(16840.9 * 4**-2.7464, rel=0.1)
