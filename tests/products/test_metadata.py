"""CF, ACDD and ISTP, in products and in their copies for an archive."""

import re
import shutil
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr
from compliance_checker.suite import CheckSuite
from conftest import DATA

from carruthers_tomo import open_product
from carruthers_tomo.errors import InputError
from carruthers_tomo.products.archive import write_archive

FORMAT1 = DATA / "format1"
REQUIRED = (
    "Data_type Data_version Descriptor Instrument_type Logical_file_id Logical_source Logical_source_description "
    "Mission_group PI_affiliation PI_name Source_name TEXT Date_Start Date_End"
)


def checker_errors(path, standard):
    suite = CheckSuite()
    suite.load_all_available_checkers()
    with suite.load_dataset(str(path)) as dataset:
        results, crashes = suite.run_all(dataset, [standard], skip_checks=[])[standard]
    assert not crashes
    return {(r.name, m) for r in results if r.weight == 3 and r.value[0] < r.value[1] for m in r.msgs}


def assert_istp(dataset):
    """What the guidelines require, apart from fill values and names."""
    assert all(dataset.getncattr(name).strip() for name in REQUIRED.split())
    assert dataset.dimensions["time"].isunlimited()
    dataset.set_auto_mask(False)
    step = {"milliseconds": "M8[ms]", "seconds": "M8[s]"}[dataset["time"].units.split()[0]]
    limits = dataset["time_bounds"][:].ravel()[[0, -1]].astype(int).astype(step).astype("M8[s]")
    assert [dataset.Date_Start, dataset.Date_End] == limits.astype(str).tolist()
    for name, each in dataset.variables.items():
        assert each.VAR_TYPE in ("data", "support_data")
        assert each.UNITS
        assert re.fullmatch(r"[IFE][\d.]+", each.FORMAT)
        assert len(each.CATDESC) <= 120
        assert len(each.FIELDNAM) <= 50
        assert len(each.LABLAXIS) <= 20
        assert name == "time_bounds" or each.long_name == each.CATDESC
        assert {each.FILLVAL.dtype, each.VALIDMIN.dtype, each.VALIDMAX.dtype} == {each.dtype}
        values = each[:][(each[:] != each.FILLVAL) & ~np.isnan(each[:])]
        assert ((values >= each.VALIDMIN) & (values <= each.VALIDMAX)).all(), name
        assert not each.VALIDMIN <= each.FILLVAL <= each.VALIDMAX
        if name not in dataset.dimensions:
            axes = [axis for axis in each.dimensions if axis != "bound"]
            assert [each.getncattr(f"DEPEND_{k}") for k in range(len(axes))] == axes
            assert axes[0] == "time"
        assert hasattr(each, "DISPLAY_TYPE") == (each.VAR_TYPE == "data")
    assert dataset["density"].VAR_TYPE == "data"
    assert dataset[dataset["density"].DELTA_PLUS_VAR].ndim == 4


@pytest.mark.filterwarnings("ignore")
def test_products_follow_cf_acdd_and_istp(product_path, storm_path):
    """ACDD wants a standard name on every variable, and CF forbids making one up where its table has none."""
    for path in (product_path, storm_path):
        assert checker_errors(path, "cf:1.11") == set()
        assert {message for _, message in checker_errors(path, "acdd:1.3")} == {"standard_name"}
        with netCDF4.Dataset(path) as dataset:
            assert_istp(dataset)


def test_the_first_releases_attributes_and_types_stay(product_path):
    old, new = (xr.load_dataset(path) for path in (FORMAT1 / "quiet.nc", product_path))
    assert old.attrs.keys() - {"max_position_difference_km"} <= new.attrs.keys()
    for name, each in old.variables.items():
        assert each.attrs.keys() - {"units_metadata"} <= new[name].attrs.keys()
        assert each.dtype == new[name].dtype


@pytest.mark.filterwarnings("ignore")
def test_archive_copies_of_new_and_old_products(archive, product_path, storm_path, tmp_path):
    with netCDF4.Dataset(gappy := Path(shutil.copy(product_path, tmp_path)), "a") as dataset:
        dataset["wfi_gain"][0] = np.nan
    for k, source in enumerate((gappy, storm_path, FORMAT1 / "quiet.nc", FORMAT1 / "storm.nc")):
        (path,) = write_archive(source, tmp_path / str(k))
        assert re.fullmatch(r"carruthers_gci_l2-hdensity_\d{8}t\d{6}_v1.0.nc", path.name)
        xr.testing.assert_equal(*(xr.load_dataset(each) for each in (path, source)))
        assert checker_errors(path, "cf:1.11") == set()
        with netCDF4.Dataset(path) as copy:
            assert_istp(copy)
            assert not copy.groups
            assert copy.Logical_file_id == path.stem
            assert path.name.startswith(copy.Logical_source)
            assert len({name.lower() for name in copy.ncattrs()}) == len(copy.ncattrs())
            filled = [each for name, each in copy.variables.items() if name not in (*copy.dimensions, "time_bounds")]
            assert all(each._FillValue == each.FILLVAL and not np.isnan(each[:]).any() for each in filled)
            assert (copy["wfi_gain"][0] == -1e31) == (source == gappy)
    with pytest.raises(InputError, match="archive copy has no coefficients"):
        open_product(path)


def test_the_archive_command_replaces_only_its_own_copies(series, cli, tmp_path):
    out = tmp_path / "out"
    assert [cli("archive", series, "--out", out)[:2] for _ in range(2)] == [(0, f"2 copies in {out}\n")] * 2
    first, second = sorted(out.iterdir())
    first.unlink()
    second.write_text("mine")
    status, _, error = cli("archive", series, "--out", out)
    assert status == 2
    assert second.name in error
    assert second.read_text() == "mine"
    assert not first.exists()
    assert "a folder of their own" in cli("archive", series, "--out", series)[2]
    assert "would both be" in cli("archive", series / "0.nc", shutil.copy(series / "0.nc", tmp_path), "--out", out)[2]
    with netCDF4.Dataset(tmp_path / "0.nc", "a") as dataset:
        dataset.Logical_source = "../elsewhere"
    status, _, error = cli("archive", tmp_path / "0.nc", "--out", out)
    assert status == 1
    assert "0.nc: its Logical_source" in error
    assert not list(tmp_path.glob("elsewhere*"))
