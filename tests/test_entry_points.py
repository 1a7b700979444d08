"""The demo and the deployments, as their users start them."""

import importlib.util
import inspect
import re
import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest
import xarray as xr
import yaml
from conftest import FIRST, WINDOWS, quick

from carruthers_tomo import moved
from carruthers_tomo.config import load_config, to_toml

ROOT = Path(__file__).parents[1]


@pytest.mark.long
def test_the_demo_recovers_its_truth_with_default_settings(cli, prefect_url, tmp_path):
    status, output, error = cli("demo", "--out", tmp_path)
    assert status == 0, error
    worst, median, within, sigma = map(float, re.findall(r"([\d.]+)%", output))
    assert worst < 15 and median < 2 and within > 90 and sigma < 5
    paths = {name: Path(path) for name, path in re.findall(r"^(Product|Figure|Report): +(.*)", output, re.MULTILINE)}
    assert paths["Figure"].read_bytes().startswith(b"\x89PNG") and "A simulation" in paths["Report"].read_text()
    found = xr.load_dataset(paths["Product"]).isel(time=0)
    assert found["quality_flag"] == 0 and found["pixels_rejected"] > 100 and found.max_position_difference_km < 1
    assert abs(found["wfi_gain"] - 1.1) < 2 * found["wfi_gain_uncertainty"] < 0.04
    assert abs(found["wfi_background"] - 40) < 2 * found["wfi_background_uncertainty"] < 30
    assert paths["Product"].stat().st_size <= 10e6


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


def test_the_deployed_flow_makes_products_and_fails_clearly(deployments, archive, no_figures, prefect_url, tmp_path):
    update, settings = deployments["quiet"]["flow"], tmp_path / "my.toml"
    inputs = [str(path) for path in archive.glob("*WFI_L1C_2026031[0-4]*")]
    settings.write_text(to_toml(quick(*WINDOWS)))
    assert update(inputs, str(tmp_path / "out"), str(settings), return_state=True).is_completed()
    assert xr.load_dataset(tmp_path / "out/products" / FIRST).frames_used >= 8
    settings.write_text("[physics]\ngfactor = 1")
    state = update(inputs, str(tmp_path / "out"), str(settings), return_state=True)
    assert state.is_failed() and "my.toml" in state.message and "g_factor" in state.message


def test_a_module_that_moved_still_imports_by_its_old_path():
    for old, new in moved._MOVED.items():
        assert import_module(f"carruthers_tomo.{old}") is import_module(f"carruthers_tomo.{new}")
    from carruthers_tomo.pipeline.agenda import Agenda
    from carruthers_tomo.pipeline.flows import process

    from carruthers_tomo.pipeline import launch

    assert (Agenda.__name__, process.name, launch.run.__name__) == ("Planner", "carruthers-tomo", "run")


def test_a_moved_module_still_runs_as_a_script(monkeypatch):
    ran = []
    run_module = runpy.run_module
    monkeypatch.setattr(runpy, "run_module", lambda name, **options: ran.append((name, options["run_name"])))
    monkeypatch.delitem(sys.modules, "carruthers_tomo.pipeline.precompile", raising=False)
    run_module("carruthers_tomo.pipeline.precompile", run_name="__main__")
    assert ran == [("carruthers_tomo.simulation.precompile", "__main__")]
