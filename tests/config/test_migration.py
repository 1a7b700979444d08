"""Configurations that each release printed, and the jobs that hold them."""

import json
import tomllib

import pytest
from conftest import DATA

from carruthers_tomo.config import Config, load_config, to_toml
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.retrieval.configured import medium_of

PRINTED = sorted(DATA.glob("format*/defaults*.toml"))


@pytest.mark.parametrize("path", PRINTED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_the_printed_defaults_of_every_release_are_the_present_ones(path):
    assert load_config(path) == Config.model_validate(tomllib.loads(path.read_text())) == Config()


def test_there_is_a_sample_of_the_present_format():
    assert tomllib.loads(PRINTED[-1].read_text())["format_version"] == Config().format_version


def edited(tmp_path, **physics):
    """Loads what was printed before there were velocities, with some values changed."""
    lines = (DATA / "format1/defaults_before_velocities.toml").read_text().splitlines()
    for key, value in physics.items():
        (place,) = (k for k, line in enumerate(lines) if line.startswith(f"{key} = "))
        lines[place] = f"{key} = {json.dumps(value)}"
    (tmp_path / "old.toml").write_text("\n".join(lines))
    return load_config(tmp_path / "old.toml")


def test_what_a_user_changed_is_kept(tmp_path):
    config = edited(tmp_path, temperature=900, temperature_uncertainty=50)
    assert medium_of(config).is_kinetic
    assert (medium_of(config).exobase_kelvin, config.physics.temperature_uncertainty) == (900, 50)
    paper = edited(tmp_path, transfer="line_centre").physics
    assert (paper.transfer, paper.temperature_uncertainty) == ("line_centre", 200)
    assert edited(tmp_path, transfer="Full") == Config()


@pytest.mark.parametrize(("temperature", "read"), [([[3, 900], [9, 500]], ((3, 900), (9, 500))), (250, 250)])
def test_a_temperature_that_no_exobase_has_opens_and_leaves_the_default_gas(tmp_path, temperature, read):
    config = edited(tmp_path, temperature=temperature)
    assert config.physics.temperature == read
    assert medium_of(config).motion is medium_of(Config()).motion
    (tmp_path / "new.toml").write_text(to_toml(config))
    assert load_config(tmp_path / "new.toml") == config


def test_stated_velocities_and_what_the_command_sets_are_not_migrated(tmp_path):
    text = (DATA / "format1/defaults.toml").read_text().replace('"kinetic"', '"isothermal"')
    (tmp_path / "old.toml").write_text(text)
    assert load_config(tmp_path / "old.toml").physics.velocities == "isothermal"
    config = load_config(DATA / "format1/defaults_before_velocities.toml", ["physics.temperature_uncertainty=200"])
    assert config.physics.temperature_uncertainty == 200


def test_a_stored_job_opens_with_its_settings_and_the_present_defaults():
    job = Job.load(DATA / "format1")
    assert job.config == load_config(DATA / "format1/config.toml")
    assert (job.config.binning.radial, job.config.instrument) == (24, Config().instrument)
