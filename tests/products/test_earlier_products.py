"""Products of earlier releases."""

import shutil
import tomllib
from pathlib import Path

import netCDF4
import pytest
import xarray as xr
from conftest import DATA

from carruthers_tomo import open_product
from carruthers_tomo.config import Config
from carruthers_tomo.products.settings import differences, signature, stored_signature

FORMAT1 = DATA / "format1"


@pytest.fixture
def released(tmp_path):
    """A product as a release wrote it for full transfer, before there was a kinetic gas."""
    path = Path(shutil.copy(FORMAT1 / "quiet.nc", tmp_path))
    physics = 'optical_depth = true\ntransfer = "full"\ntemperature_uncertainty = 200.0'
    with netCDF4.Dataset(path, "a") as old:
        old.configuration = old.configuration.replace("optical_depth = false", physics) + "[instrument]\nfit = true\n"
        old.transfer, old.corrections = "full", "Full radiative transfer is applied."
    return path


def test_an_isothermal_product_gains_a_warning(released, cli, tmp_path):
    (file,) = open_product(released).files
    assert file.velocities == "isothermal"
    assert "biased low" in file.bias
    assert "physics.velocities=kinetic" in file.bias
    assert cli("report", released)[0] == cli("archive", released, "--out", tmp_path / "copies")[0] == 0
    page = released.with_suffix(".html").read_text()
    assert "physics.velocities=kinetic" in page
    assert "Good: no" not in page
    assert xr.load_dataset(next((tmp_path / "copies").iterdir())).corrections == file.bias


def test_a_product_is_not_taken_for_one_of_the_physics_that_its_configuration_now_gives(released):
    attributes = open_product(released).files[0].attributes
    config = Config.model_validate(tomllib.loads(attributes["configuration"]))
    assert config.physics.is_kinetic
    assert {"algorithm", "physics.velocities"} <= set(differences(stored_signature(attributes), signature(config)))
