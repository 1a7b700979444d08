"""The demo, as its users start it."""

import re
from pathlib import Path

import pytest
import xarray as xr


@pytest.mark.long
def test_the_demo_recovers_its_truth_with_default_settings(cli, prefect_url, tmp_path):
    status, output, error = cli("demo", "--out", tmp_path)
    assert status == 0, error
    worst, median, within, sigma = map(float, re.findall(r"([\d.]+)%", output))
    assert worst < 15
    assert median < 2
    assert within > 90
    assert sigma < 5
    paths = {name: Path(path) for name, path in re.findall(r"^(Product|Figure|Report): +(.*)", output, re.MULTILINE)}
    assert paths["Figure"].read_bytes().startswith(b"\x89PNG")
    assert "A simulation" in paths["Report"].read_text()
    found = xr.load_dataset(paths["Product"]).isel(time=0)
    assert found["quality_flag"] == 0
    assert found["pixels_rejected"] > 100
    assert found.max_position_difference_km < 1
    assert abs(found["wfi_gain"] - 1.1) < 2 * found["wfi_gain_uncertainty"] < 0.04
    assert abs(found["wfi_background"] - 40) < 2 * found["wfi_background_uncertainty"] < 30
    assert paths["Product"].stat().st_size <= 10e6
