"""What a product says of itself, and what `retrieve` may overwrite."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from conftest import ROOT, START, flags, quick

from carruthers_tomo import open_product
from carruthers_tomo.config import Config, load_config
from carruthers_tomo.converters.utc import DAY, HOUR
from carruthers_tomo.observations import bin_file
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval import retrieve_frames, retrieve_rays
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe


def recorded(path):
    path.with_suffix(".toml").write_text((attributes := open_product(path).files[0].attributes)["configuration"])
    return attributes, load_config(path.with_suffix(".toml"))


def test_retrieve_replaces_only_its_own_files_and_dates_them_by_the_data(archive, product_path, cli, tmp_path):
    out, figure = tmp_path / "p.nc", tmp_path / "p.png"
    command = "retrieve", *archive.glob("*0310*"), "--out", out, "--start", "2026-01-01", *flags()
    for theirs in (next(archive.glob("*.nc")).read_bytes(), b"notes"):
        out.write_bytes(theirs)
        status, _, error = cli(*command)
        assert status == 2
        assert "p.nc exists and is not" in error
        assert out.read_bytes() == theirs
    out.unlink()
    figure.write_text("their picture")
    status, output, error = cli(*command)
    assert status == 0
    assert "p.png is not a figure of ours" in error
    assert figure.read_text() == "their picture"
    product = open_product(out)
    assert product.times[0] == START + 6 * HOUR
    assert np.isnan(product.density((5, 0, 0), "2026-03-01")[0])
    assert "2 of the 2 L1C files are simulated" in output
    assert product.files[0].attributes["title"].startswith("SIMUL")
    shutil.copy(product_path, out)
    figure.unlink()
    assert cli(*command)[0] == 0
    assert open_product(out).times == product.times
    assert figure.exists()


def test_a_product_records_what_made_it(archive, tmp_path):
    path = Path(shutil.copy(min(archive.glob("*.nc")), tmp_path))
    with netCDF4.Dataset(path, "a") as raw:
        raw.delncattr("comment")  # which makes it pass for the mission's
    config = quick("physics.g_factor=3e-3")
    result = retrieve_frames([bin_file(path, tmp_path / "b.nc", config)], config)
    write_product(tmp_path / "p.nc", result)
    attributes, stored = recorded(tmp_path / "p.nc")
    assert stored == config
    assert [file["name"] for file in json.loads(attributes["input_files"])] == [path.name]
    assert "simulated" not in attributes
    assert "NASA" in attributes["acknowledgement"]
    write_product(tmp_path / "p.nc", result, Config(grid={"radial": 3, "colatitude": 3, "azimuth": 3}))
    stored = recorded(tmp_path / "p.nc")[1]
    assert (stored.physics, stored.retrieval, stored.grid.radial) == (config.physics, config.retrieval, 3)


def test_a_mixture_of_settings_is_named_and_not_blended(tmp_path):
    data = observe(lambda _: make_truth("solar_max"), START + DAY * np.array([0, 2]), quick(), np.random.default_rng(0))
    for k, g in enumerate((2e-3, 3e-3)):
        config, known = quick(f"physics.g_factor={g}", "instrument.fit=false"), {"times": data.times + k * DAY}
        result = retrieve_rays(data.geom, data.radiance, data.variance, config=config, g_factor=g, **known)
        write_product(tmp_path / f"{k}.nc", result)
        with netCDF4.Dataset(tmp_path / f"{k}.nc", "a") as product:
            product["time_bounds"][:] += np.array([-1, 1]) * 86_400_000
    with pytest.warns(UserWarning, match="0.nc and 1.nc. They differ in physics.g_factor"):
        series = open_product(tmp_path)
    first, early, late, last = series.density((5, 0, 0), series.times[0] + HOUR * np.array([0, 11, 13, 24]))[0]
    assert early == first
    assert late == last
    assert first / last == pytest.approx(1.5, rel=0.01)
    attributes = series.files[0].attributes
    assert attributes["g_factor_source"] == "given with the rays"
    assert "NASA" not in attributes["acknowledgement"]


@pytest.mark.long
@pytest.mark.skipif(not hasattr(os, "getuid"), reason="POSIX only")
def test_a_read_only_installation_without_a_home(tmp_path):
    """Even root cannot make a folder where a file stands."""
    package = ROOT / "carruthers_tomo"
    shutil.copytree(package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(tmp_path.rglob("__init__.py")):
        source.with_name("__pycache__").touch()
    environment = {"HOME": os.devnull, "TMPDIR": str(tmp_path), "PATH": os.environ["PATH"]}
    code = (
        "import numba, numpy as np, carruthers_tomo.pipeline.orchestration.flows;"
        "import carruthers_tomo.physics.transfer.diffuse as t; cells = np.ones((1, 2, 1, 1));"
        "print(t.__file__, t._intensity(cells, cells, 0 * cells, np.ones(1, bool)).sum())"
    )
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout.startswith(str(tmp_path))
    (home,) = tmp_path.glob("carruthers-tomo-*")
    assert done.stdout.endswith(" 2.0\n")
    assert any(home.rglob("*.nbi"))
    assert home.stat().st_mode & 0o777 == 0o700
