"""The choice of physics: its keys, its share of the error bars, and what products say of it."""

import shutil
import tomllib
from dataclasses import replace

import netCDF4
import numpy as np
import pytest
import xarray as xr
from conftest import DATA, START, errors, flags, quick

from carruthers_tomo import open_product
from carruthers_tomo.config import Config, load_config, to_toml
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import ConfigError
from carruthers_tomo.physics import Medium
from carruthers_tomo.physics.transfer.validity import is_within_range
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval import QualityFlag
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.simulation.truths import enhanced

FORMAT1 = DATA / "format1"
TRUTH, FULL = make_truth("solar_max"), "physics.optical_depth=true"
AT_REST = "physics.velocities=isothermal"
RADII = np.array([3.0, 3.5, 4])  # where the shift is large


def observed(truth, *settings):
    return observe(
        lambda _: truth, START + 10 * DAY * np.arange(4), quick(FULL, *settings), np.random.default_rng(0), 60
    )


@pytest.fixture(scope="module")
def hot():
    """Isothermal gas at 1200 K, and its retrieval at the default 1000."""
    data = observed(TRUTH, AT_REST, "physics.temperature=1200")
    return data, data.retrieve(quick(FULL, AT_REST))


@pytest.mark.long
def test_sigma_holds_the_shift_that_the_temperature_really_causes(hot):
    data, usual = hot
    known = data.retrieve(quick(FULL, AT_REST, "physics.temperature=1200", "physics.temperature_uncertainty=0"))
    (density, sigma), (right, least) = (result.estimate.shell_mean(RADII) for result in (usual, known))
    # 200 K is 10% of the depth at 1000 K, and 1200 K lowers it by 9.1%.
    np.testing.assert_allclose(0.91 * np.sqrt(sigma**2 - least**2), density - right, rtol=0.2)
    assert (density - right)[0] > 0.02 * right[0]
    assert usual.quality == 0
    assert errors(usual, TRUTH, quick()).within_2_sigma > 0.9


@pytest.mark.long
def test_the_error_of_scale_is_what_another_g_causes(hot, tmp_path):
    """The cameras are taken as perfect. Their priors would hide the wrong temperature, each fit to its own degree."""
    config = quick(FULL, AT_REST, "instrument.fit=false")
    usual, other = (replace(hot[0], g_factor=g).retrieve(config) for g in (2e-3, 2.06e-3))
    write_product(tmp_path / "p.nc", usual, quick(FULL, "physics.scale_uncertainty=0.03"))
    product = xr.load_dataset(tmp_path / "p.nc").isel(time=0, r=slice(6))
    moved = usual.estimate.shell_mean(product.r)[0] / other.estimate.shell_mean(product.r)[0] - 1
    np.testing.assert_allclose(product.relative_scale_uncertainty, moved, rtol=0.05)
    assert moved[0] > 1.2 * 0.03
    assert (product.transfer, product.velocities) == ("full", "isothermal")


@pytest.mark.long
def test_gas_outside_the_transfers_range_is_flagged():
    def within(factors, temperature=1000.0):
        return is_within_range(
            Medium(True, temperature, velocities="isothermal"), lambda r: np.outer(factors, 16840.9 * r**-2.7464)
        )

    assert within([0.25, 4], 600)
    assert within([1], ((3, 700), (9, 1500)))
    assert not (within([1, 0.2]))
    assert not (within([4.6]))
    assert not (within([1], 1600))
    assert not (within([1], ((3, 900), (20, 500))))
    kinetic = [Medium(exobase_temperature=kelvin) for kelvin in (690, 700, 1400, 1410)]
    assert [is_within_range(m, lambda r: 16840.9 * r[None] ** -2.7464) for m in kinetic] == [False, True, True, False]
    dense = enhanced(TRUTH, 4.0)
    result = observed(dense).retrieve(quick(FULL))
    assert result.quality == QualityFlag.OUTSIDE_TRANSFER_RANGE
    assert errors(result, dense, quick()).median < 0.05


@pytest.fixture
def albedo(tmp_path):
    (tmp_path / "albedo.csv").write_text("r_re,sza_deg,albedo\n3,0,1.2\n3,180,1.1\n")
    return f"physics.albedo={tmp_path / 'albedo.csv'}"


def test_an_albedo_table_keeps_line_centre_extinction(albedo, tmp_path):
    (tmp_path / "saved.toml").write_text(to_toml(Config()))
    assert tomllib.loads(to_toml(Config()))["physics"]["transfer"] == Config().physics.transfer == "full"
    for file, base in ((None, None), (tmp_path / "saved.toml", None), (None, Config())):
        assert load_config(file, [albedo], base).physics.transfer == "line_centre"
    assert load_config(None, ["physics.albedo="], load_config(settings=[albedo])).physics.transfer == "full"
    assert load_config(settings=["physics.transfer=Line-Center"]).physics.transfer == "line_centre"
    with pytest.raises(ConfigError, match="remove the table"):
        load_config(settings=[albedo, "physics.transfer=full"])


@pytest.mark.parametrize(
    ("transfer", "way"),
    [
        ("thin", "biased low"),
        pytest.param("line_centre", "biased high", marks=pytest.mark.long),
        ("full", "physics.velocities=kinetic"),
    ],
)
def test_biased_physics_is_stated_everywhere(archive, albedo, cli, tmp_path, transfer, way):
    settings = {"thin": [], "line_centre": [FULL, albedo], "full": [FULL, AT_REST]}[transfer]
    status, output, error = cli(
        "retrieve", archive, "--end", "2026-03-11", "--out", tmp_path / "p.nc", *flags(*settings)
    )
    product = xr.load_dataset(tmp_path / "p.nc")
    assert status == 0
    assert product.transfer == transfer
    assert way in output
    assert way in product.corrections
    if transfer == "full":  # the archive's gas is thin, and the fit that chases it must end flagged, and not overflow
        assert product.quality_flag.item() & QualityFlag.POOR_FIT
    assert error.count("already holds the sunward loss") == (albedo in settings)


def test_an_earlier_product_states_its_bias_beside_a_new_one(hot, cli, tmp_path):
    assert "biased low" in open_product(FORMAT1 / "quiet.nc").biases[0]
    with netCDF4.Dataset(shutil.copy(FORMAT1 / "quiet.nc", tmp_path), "a") as old:
        old.configuration = old.configuration.replace("optical_depth = false", "optical_depth = true")
    write_product(tmp_path / "new.nc", hot[1], quick(FULL))
    assert [file.transfer for file in open_product(tmp_path).files] == ["line_centre", "full"]
    assert cli("report", tmp_path)[0] == 0
    page = (tmp_path / "report.html").read_text()
    assert "biased high" in page
    assert "Good: no" not in page
