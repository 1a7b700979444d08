"""The configuration, as people save and type it."""

import pytest
from conftest import ROOT

from carruthers_tomo.config import Config, load_config, to_toml
from carruthers_tomo.config.schema import changed
from carruthers_tomo.errors import ConfigError
from carruthers_tomo.physics import Medium
from carruthers_tomo.products.settings import effective
from carruthers_tomo.retrieval.configured import load_settings, medium_of


def write(tmp_path, text, encoding="utf-8"):
    (tmp_path / "input").write_bytes(text.encode(encoding))
    return tmp_path / "input"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_config_from_windows(tmp_path, encoding):
    text = "# München\r\n[Physics]\r\nOptical_Depth = False\r\nsolar_flux = 'tables\\é.csv'\r\n"
    text += "[retrieval]\r\nmode = 'Storm'"
    config = load_config(write(tmp_path, text, encoding), ["physics.temperature=900"])
    assert config.physics.solar_flux == tmp_path / "tables/é.csv"
    assert (config.physics.optical_depth, config.physics.temperature, config.retrieval.mode) == (False, 900, "storm")


def test_the_printed_config_loads_back(tmp_path):
    settings = [
        "physics.temperature=[[3,1000],[10,700]]",
        "physics.velocities=isothermal",
        'product.institution=A "B" \\ é\n[x]',
        "product.version=1.10",
    ]
    for config in (Config(), load_config(settings=settings)):
        assert load_config(write(tmp_path, to_toml(config))) == config
    assert config.product.version == "1.10"


def test_the_shipped_configs_load():
    loaded = {path.stem: load_config(path) for path in (ROOT / "configs").glob("*.toml")}
    assert (loaded["quiet"], loaded["storm"].retrieval.mode, loaded["paper"].retrieval.method) == (
        Config(),
        "storm",
        "paper",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[physics]\ng_facter = 2e-3", "did you mean 'physics.g_factor'"),
        ("[physic]\ntemperature = 900", "did you mean 'physics.temperature'"),
        ("mode = 'storm'", "did you mean 'retrieval.mode'"),
        ("[physics]\ng_factor = 0,002", "decimals with a point"),
        ('[physics]\nalbedo = "C:\\Users\\a.csv"', "single quotes"),
        ("[physics]\ng_factor = 2", "g_factor should be less than"),
        ("[physics]\ng_factor = 2e-3\nsolar_flux = 'a.csv'", "not both"),
        ("[physics]\ntemperature = [[9, 900], [3, 800]]", "increasing radii"),
        ("[grid]\nradial = 2000\ncolatitude = 360", "limit"),
        ("[binning]\nradial = 100000", "binning.radial"),
        ("[retrieval]\nmax_degree = 90", "max_degree"),
        ("[windows]\nstep_hours = 1e-9", "step_hours"),
        ("[product]\nprefix = '../x'", "prefix"),
        ("format_version = 3", "newer"),
    ],
)
def test_a_bad_config_names_the_file_and_the_cause(tmp_path, text, message):
    with pytest.raises(ConfigError, match=f"input: .*{message}"):
        load_config(write(tmp_path, text))


def test_a_motion_that_cannot_apply_is_refused_or_named(caplog):
    with pytest.raises(ConfigError, match="give physics.exobase_temperature"):
        load_config(settings=["physics.temperature=[[3,900],[9,500]]"])
    load_settings(load_config(settings=["physics.hot_share=0.01"]))
    assert not caplog.text
    load_settings(load_config(settings=["physics.hot_share=0.01", "physics.velocities=isothermal"]))
    assert "physics.hot_share has no effect" in caplog.text
    load_settings(load_config(settings=["physics.exobase_temperature=900", "physics.temperature=800"]))
    assert "physics.temperature has no effect" in caplog.text


def test_the_motions_keys_change_no_other_physics():
    for physics in ("physics.optical_depth=false", "physics.transfer=line_centre"):
        moved = load_config(settings=[physics, "physics.velocities=isothermal", "physics.hot_share=0.1"])
        assert effective(moved) == effective(load_config(settings=[physics]))
    assert effective(load_config(settings=["physics.hot_share=0.1"])) != effective(Config())


def test_only_the_velocities_make_a_gas_isothermal(tmp_path):
    warm = ["physics.temperature=900"]
    for config in (
        load_config(settings=warm),
        load_config(None, warm, Config()),
        load_config(write(tmp_path, "[physics]\ntemperature = 900")),
        Config(physics={"temperature": 900}),
        changed(Config(), "physics", temperature=900.0),
    ):
        assert medium_of(config) == Medium(temperature=900, transfer="full", velocities="kinetic")
        assert config.physics.temperature_uncertainty == 150
    for base in (None, Config()):
        at_rest = load_config(None, [*warm, "physics.velocities= Isothermal"], base)
        assert not medium_of(at_rest).is_kinetic
        assert at_rest.physics.temperature_uncertainty == 200
