"""Which gas a configuration means, and what stored work keeps: a temperature alone still means a gas at rest."""

import json
import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import netCDF4
import pytest
import xarray as xr

from carruthers_tomo import open_product
from carruthers_tomo.config import Config, load_config, to_toml
from carruthers_tomo.config.schema import MOTION_KEYS, changed
from carruthers_tomo.errors import ConfigError
from carruthers_tomo.physics import Medium
from carruthers_tomo.pipeline import campaign
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.store.index import Index
from carruthers_tomo.products.settings import effective, signature, stored_signature
from carruthers_tomo.retrieval.configured import load_setup, medium_of
from carruthers_tomo.system.files import stamp

FORMAT1 = Path(__file__).parent / "data/format1"


def test_a_medium_with_its_own_temperature_is_isothermal():
    usual, warm = Medium(), Medium(temperature=1000.0)
    assert (usual.velocities, usual.temperature, warm.velocities) == ("kinetic", 1000, "isothermal") and usual != warm
    assert not replace(usual, temperature=900).is_kinetic and replace(usual, transfer="full").is_kinetic
    assert pickle.loads(pickle.dumps(usual)).is_kinetic and replace(pickle.loads(pickle.dumps(usual))).is_kinetic
    assert replace(Medium(velocities="kinetic"), temperature=900).exobase_kelvin == 900
    assert not (Medium(False).is_kinetic or Medium(transfer="line_centre", velocities="kinetic").is_kinetic)
    assert [getattr(usual, key) for key in MOTION_KEYS] == [getattr(Config().physics, key) for key in MOTION_KEYS]


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"velocities": "fast"}, "'kinetic' or 'isothermal'"),
        ({"velocities": "kinetic", "temperature": ((3, 900), (9, 500))}, "no profile"),
        ({"hot_share": -0.1}, "hot_share must lie"),
        ({"exobase_temperature": float("nan")}, "exobase_temperature must be one finite"),
    ],
)
def test_a_medium_refuses_a_motion_that_is_none(fields, cause):
    with pytest.raises(ValueError, match=cause):
        Medium(**fields)


def test_a_configuration_with_its_own_temperature_is_isothermal(tmp_path):
    warm = ["physics.temperature=1000"]
    for config in (
        load_config(settings=warm),
        load_config(None, warm, Config()),
        load_config(None, warm, load_config(None, ["physics.g_factor=2e-3"], Config())),
        load_config(None, ["physics.velocities="], load_config(settings=[*warm, "physics.velocities=kinetic"])),
        Config(physics={"temperature": [[3, 900], [9, 500]]}),
        changed(Config(), "physics", temperature=900.0),
        load_config(FORMAT1 / "config.toml", ["physics.optical_depth=true"]),
    ):
        assert config.physics.velocities == "isothermal" and not medium_of(config).is_kinetic
        assert config.physics.temperature_uncertainty == 200
    (tmp_path / "saved.toml").write_text(to_toml(Config()))
    for config in (Config(), load_config(tmp_path / "saved.toml"), load_config(None, ["grid.radial=9"], Config())):
        assert config.physics.velocities == "kinetic" and medium_of(config).is_kinetic
        assert config.physics.temperature_uncertainty == 150
    mended = load_config(settings=["physics.temperature=900", "physics.velocities= Kinetic"])
    assert medium_of(mended).is_kinetic and medium_of(mended).exobase_kelvin == 900


def test_a_motion_that_cannot_apply_is_refused_or_named(caplog):
    with pytest.raises(ConfigError, match="give physics.exobase_temperature"):
        load_config(settings=["physics.temperature=[[3,900],[9,500]]", "physics.velocities=kinetic"])
    load_setup(load_config(settings=["physics.hot_share=0.01"]))
    assert not caplog.text
    load_setup(load_config(settings=["physics.hot_share=0.01", "physics.temperature=900"]))
    assert "physics.hot_share has no effect" in caplog.text


@pytest.fixture
def released(tmp_path):
    """A product and its settings, as the last release wrote them for full transfer."""
    path = Path(shutil.copy(FORMAT1 / "quiet.nc", tmp_path))
    physics = 'optical_depth = true\ntransfer = "full"\ntemperature_uncertainty = 200.0'
    with netCDF4.Dataset(path, "a") as old:
        old.configuration = old.configuration.replace("optical_depth = false", physics) + "[instrument]\nfit = true\n"
        old.transfer, old.corrections = "full", "Full radiative transfer is applied."
        (tmp_path / "old.toml").write_text(old.configuration)
    return path, load_config(tmp_path / "old.toml")


def test_a_released_product_keeps_its_settings_and_gains_a_warning(released, cli, tmp_path):
    path, config = released
    (file,) = open_product(path).files
    assert file.velocities == "isothermal" and "biased low" in file.bias and "physics.velocities=kinetic" in file.bias
    assert stored_signature(file.attributes) == signature(config)
    assert set(effective(config)[0]["physics"]) == {
        "g_factor",
        "optical_depth",
        "temperature",
        "transfer",
        "temperature_uncertainty",
    }
    assert effective(config) != effective(changed(config, "physics", velocities="kinetic"))
    mended = load_config(tmp_path / "old.toml", ["physics.velocities=kinetic"])
    assert (config.instrument.roll, mended.instrument.roll) == ("raster", "auto")

    assert cli("report", path)[0] == cli("archive", path, "--out", tmp_path / "copies")[0] == 0
    page = path.with_suffix(".html").read_text()
    assert "physics.velocities=kinetic" in page and "Good: no" not in page
    assert xr.load_dataset(next((tmp_path / "copies").iterdir())).corrections == file.bias


def test_an_earlier_index_does_not_hide_the_warning(released, tmp_path):
    job = Job(inputs=(), out=tmp_path)
    index = Index(job)
    outline = vars(index.outline(released[0])) | {"bias": ""}
    index.learn(released[0], {"stamp": list(stamp(released[0])), "outline": outline})
    index.save()
    assert "biased low" in Index(job).outline(released[0]).bias


def test_a_released_campaign_stays_isothermal(tmp_path):
    record = json.loads((FORMAT1 / "state/job.json").read_text())
    record["config"]["physics"] |= {"optical_depth": True, "transfer": "full", "temperature_uncertainty": 200.0}
    (tmp_path / "campaigns/old/state").mkdir(parents=True)
    (tmp_path / "campaigns/old/state/job.json").write_text(json.dumps(record))
    frozen = Job.load(tmp_path, "old")
    assert (frozen.config.physics.transfer, frozen.config.physics.velocities) == ("full", "isothermal")

    del record["config"]["physics"]["temperature"]
    repeated = Config.model_validate(record["config"])  # as the command that started it now reads
    assert repeated.physics.is_kinetic and campaign.define(tmp_path, "old", (), repeated, None, None) == frozen
    with pytest.raises(ConfigError, match="differs in physics.velocities"):
        campaign.define(tmp_path, "old", (), changed(repeated, "physics", velocities="kinetic"), None, None)


def test_the_motions_keys_change_no_other_physics():
    for physics in ("physics.optical_depth=false", "physics.transfer=line_centre"):
        moved = load_config(settings=[physics, "physics.velocities=isothermal", "physics.hot_share=0.1"])
        assert effective(moved) == effective(load_config(settings=[physics]))
    assert effective(load_config(settings=["physics.hot_share=0.1"])) != effective(Config())
