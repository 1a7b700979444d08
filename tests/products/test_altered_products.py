"""Products that other tools have joined, cut, averaged or replaced."""

import os
import shutil
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr

from carruthers_tomo import open_product
from carruthers_tomo.errors import InputError
from carruthers_tomo.products.archive import write_archive

POINT = (5, 1, 2)
pytestmark = pytest.mark.filterwarnings("ignore:Variable time has datetime type")


def resaved(source, path, change, group="/"):
    groups = xr.open_groups(source)
    try:
        groups[group] = change(groups[group].load())
        for name, each in groups.items():
            each.drop_encoding().to_netcdf(path, "w" if name == "/" else "a", group=name)
    finally:
        for each in groups.values():
            each.close()
    return path


def later(root):
    return root.assign_coords(time=root.time + np.timedelta64(1, "D")).assign(
        time_bounds=lambda moved: moved.time_bounds + np.timedelta64(1, "D")
    )


REFUSED = {
    "joined": (False, lambda root: xr.concat([root, later(root)], "time"), "/", "2 times but coefficients for 1"),
    "squeezed": (False, lambda root: root.isel(time=0), "/", "time axis"),
    "scaled": (False, lambda root: root.assign(density=1.05 * root.density), "/", "density is not what"),
    "fewer modes": (False, lambda model: model.isel(mode=slice(50)), "/retrieval/model", "coefficients have been cut"),
    "no flag": (False, lambda root: root.drop_vars("quality_flag"), "/", "quality_flag"),
    "later hours": (True, lambda root: root.isel(time=slice(5, None)), "/", "joined or cut"),
    "reversed": (True, lambda root: root.isel(time=slice(None, None, -1)), "/", "out of order"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_parts_that_do_not_belong_together_are_refused(product_path, storm_path, tmp_path, cli, name):
    storm, change, group, cause = REFUSED[name]
    path = resaved(storm_path if storm else product_path, tmp_path / "p.nc", change, group)
    with pytest.raises(InputError, match=f"p.nc: .*{cause}"):
        (product := open_product(path)).density(POINT, product.times[0])
    status, _, error = cli("report", path)
    assert status == 1
    assert cause in error
    assert error.count("\n") == 1


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda root: root.isel(azimuth=slice(6)), "along azimuth"),
        (lambda root: root.transpose("time", "azimuth", ...), "axes"),
        (lambda root: root.drop_dims("r"), "density"),
    ],
)
def test_a_cut_grid_still_has_its_coefficients_but_makes_no_report(product_path, tmp_path, cli, change, cause):
    path = resaved(product_path, tmp_path / "p.nc", change)
    assert open_product(path).density(POINT) == open_product(product_path).density(POINT)
    status, _, error = cli("report", path)
    assert status == 1
    assert cause in error


def test_a_copy_without_groups_says_who_dropped_them(product_path, tmp_path):
    xr.load_dataset(product_path).to_netcdf(tmp_path / "p.nc")
    with pytest.raises(InputError, match="xarray and CDO leave out groups"):
        open_product(tmp_path / "p.nc")


def test_a_product_that_is_replaced_while_open_is_not_mixed_in(series, tmp_path):
    path, expected = shutil.copy(series / "0.nc", tmp_path / "p.nc"), open_product(series / "0.nc").density(POINT)
    touched, replaced, deleted = (open_product(path) for _ in range(3))
    os.utime(path, (0, 0))
    assert touched.density(POINT) == expected
    shutil.copy(series / "1.nc", path)
    assert touched.density(POINT) == expected  # what it has read stays
    with pytest.raises(InputError, match="replaced after it was opened"):
        replaced.density(POINT)
    path.unlink()
    with pytest.raises(InputError, match="p.nc: cannot be read"):
        deleted.density(POINT)


def test_the_archive_copy_has_one_unit_for_each_variable_and_warns_of_a_second_making(product_path, tmp_path, caplog):
    (path,) = write_archive(product_path, tmp_path / "out")
    with netCDF4.Dataset(path) as copy:
        assert copy["time"].units.startswith("seconds since 1970-01-01")
        assert (copy["time_bounds"].UNITS, copy["time_bounds"].TIME_BASE) == ("s", "1970")
        units = [(each.units, each.UNITS) for each in copy.variables.values() if hasattr(each, "units")]
        assert len(units) > 25
        assert max(len(each.UNITS) for each in copy.variables.values()) <= 20
        assert all(cf == {" ": "1", "s": copy["time"].units}.get(istp, istp) for cf, istp in units)
    write_archive(product_path, tmp_path / "out")
    assert not caplog.text
    with netCDF4.Dataset(remade := shutil.copy(product_path, tmp_path), "a") as dataset:
        dataset.date_created = "2030-01-01T00:00:00Z"
    write_archive(remade, tmp_path / "out")
    assert "raise product.version" in caplog.text


@pytest.mark.skipif(not (shutil.which("ncks") and shutil.which("cdo")), reason="NCO and CDO are not installed")
def test_nco_and_cdo_themselves(series, storm_path, tmp_path):
    first, second, out = series / "0.nc", series / "1.nc", tmp_path / "p.nc"

    def density_after(*words):
        out.unlink(missing_ok=True)
        subprocess.run([*words, out], check=True, capture_output=True)
        return (product := open_product(out)).density(POINT, product.times[0])

    for words in (("ncks", "-L", "1"), ("ncks", "-d", "r,2,5"), ("ncatted", "-a", "note,global,c,c,mine")):
        assert density_after(*words, first) == open_product(first).density(POINT)
    alike = "-x", "-g", "frames,examples,instrument", first, second  # NCO needs equal shapes
    each = [open_product(path).density(POINT)[0] for path in (first, second)]
    assert density_after("nces", *alike)[0] == pytest.approx(np.mean(each))
    for words in (
        *((tool, first, second) for tool in ("ncrcat", "ncra")),
        *((tool, *alike) for tool in ("ncecat", "ncdiff")),
        ("ncks", "-d", "time,3,9", storm_path),
        ("cdo", "mergetime", first, second),
    ):
        with pytest.raises(InputError, match="not a whole"):
            density_after(*words)
    dates = subprocess.run(["cdo", "showtimestamp", *write_archive(first, tmp_path / "out")], capture_output=True)
    assert dates.stdout.split() == [b"2026-03-12T00:00:00"]
