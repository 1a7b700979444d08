"""The deployments, as their users start them."""

import importlib.util
import inspect

import pytest
import xarray as xr
import yaml
from conftest import FIRST, ROOT, WINDOWS, quick

from carruthers_tomo.config import load_config, to_toml


@pytest.fixture(scope="module")
def deployments():
    """Each with the flow that it names."""
    found = yaml.safe_load((ROOT / "flows/prefect.yaml").read_text())["deployments"]
    for each in found:
        file, name = each["entrypoint"].split(":")
        spec = importlib.util.spec_from_file_location("deployed", ROOT / file)
        spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
        each["flow"] = getattr(module, name)
    return {each["name"]: each for each in found}


@pytest.mark.parametrize("mode", ["quiet", "storm"])
def test_a_deployments_parameters_fit_its_flow(deployments, mode):
    parameters = deployments[mode]["parameters"]
    assert parameters.keys() == inspect.signature(deployments[mode]["flow"].fn).parameters.keys()
    assert load_config(ROOT / parameters["config"]).retrieval.mode == mode


@pytest.mark.long
def test_the_deployed_flow_makes_products_and_fails_clearly(deployments, archive, no_figures, prefect_url, tmp_path):
    update, settings = deployments["quiet"]["flow"], tmp_path / "my.toml"
    inputs = [str(path) for path in archive.glob("*WFI_L1C_2026031[0-4]*")]
    settings.write_text(to_toml(quick(*WINDOWS)))
    assert update(inputs, str(tmp_path / "out"), str(settings), return_state=True).is_completed()
    assert xr.load_dataset(tmp_path / "out/products" / FIRST).frames_used >= 8
    settings.write_text("[physics]\ngfactor = 1")
    state = update(inputs, str(tmp_path / "out"), str(settings), return_state=True)
    assert state.is_failed()
    assert "my.toml" in state.message
    assert "g_factor" in state.message
