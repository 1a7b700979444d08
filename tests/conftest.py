import importlib.util
import os
import shutil
import sys
from pathlib import Path
from unittest import mock

import matplotlib
import numpy as np
import pytest
import torch
from hypothesis import settings
from threadpoolctl import threadpool_limits

from carruthers_tomo.cli import main
from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.pipeline.job import Job
from carruthers_tomo.pipeline.orchestration.launch import prefect_api, run
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.products import pages
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.simulation import Simulation, simulate
from carruthers_tomo.simulation.experiments import Score, on_grid
from carruthers_tomo.system.process import tune_memory

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"  # before anything imports Triton
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
threadpool_limits(1, "blas")
os.environ.pop("PREFECT_API_URL", None)  # never the developer's own server
os.environ["PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL"] = "CRITICAL"

ROOT = Path(__file__).resolve().parents[1]
DATA = ROOT / "tests/data"
SHARED = ROOT.parent / "shared"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


QUICK_PACKAGES = ("cli", "config", "converters", "observations", "projector", "simulation", "system")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Marks the quick tests. In parallel, those that share the Prefect server, or else a file, go to one worker."""
    for item in items:
        if item.path.parent.name in QUICK_PACKAGES and not {"shared", "prefect_url"} & set(item.fixturenames):
            item.add_marker(pytest.mark.quick)
        if item.path.stem != "test_retrieve":  # whose tests are long, and share nothing
            item.add_marker(
                pytest.mark.xdist_group("prefect" if "prefect_url" in item.fixturenames else item.path.stem)
            )


def pytest_collection_finish():
    """The tests run with a worker's settings for memory, which save time."""
    tune_memory()


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "reference").is_dir():
        pytest.skip("the reference material (../shared) is absent")
    return SHARED


@pytest.fixture(
    scope="session",
    params=[
        pytest.param({"device": "cpu", "backend": "compiled"}, id="compiled"),
        pytest.param({"device": "cpu", "backend": "torch"}, id="torch-cpu"),
        pytest.param({"device": "cuda", "backend": "torch"}, id="cuda", marks=needs_cuda),
        pytest.param({"device": "cuda", "backend": "auto"}, id="cuda-fused", marks=needs_cuda),
    ],
)
def path(request):
    """Keyword arguments for each way of computing."""
    return request.param


@pytest.fixture
def seeded():
    torch.manual_seed(0)


def normal(*shape):
    return torch.randn(*shape, dtype=torch.float64)


def uniform(*shape):
    """The same values at every call with one shape."""
    return torch.rand(*shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


START = np.datetime64("2026-03-10", "ms")
# Coarse settings, under which a retrieval takes a second or two.
QUICK = [
    "physics.g_factor=2e-3",
    "physics.optical_depth=false",
    "binning.radial=24",
    "binning.angular=16",
    "retrieval.max_degree=2",
    "grid.radial=12",
    "grid.colatitude=9",
    "grid.azimuth=12",
    "pipeline.settle_seconds=0",
]


def quick(*settings):
    return load_config(settings=[*QUICK, *settings])


def flags(*settings):
    return [word for setting in (*QUICK, *settings) for word in ("--set", setting)]


def errors(result, truth, config, step=0):
    grid = product_grid(config)
    return Score.of(*list(result.estimate.on_grid(grid))[step], on_grid(truth, grid))


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """Six days of both cameras, twice a day. Not to be changed: see `own_archive`."""
    folder = tmp_path_factory.mktemp("archive")
    simulate(folder, Simulation(START, days=6, views=13, shrink=8), quick())
    return folder


@pytest.fixture
def own_archive(archive, tmp_path):
    return Path(shutil.copytree(archive, tmp_path / "l1c"))


@pytest.fixture(scope="session")
def product_path(archive, tmp_path_factory):
    path = tmp_path_factory.mktemp("product") / "p.nc"
    retrieve([archive], path, quick())
    return path


@pytest.fixture(scope="session")
def series(archive, tmp_path_factory):
    folder = tmp_path_factory.mktemp("series")
    for k in (0, 1):
        retrieve([archive], folder / f"{k}.nc", quick(), START + k * DAY, START + (k + 4) * DAY)
    return folder


@pytest.fixture(scope="session")
def storm_path(archive, tmp_path_factory):
    path = tmp_path_factory.mktemp("storm") / "s.nc"
    retrieve([archive], path, quick("retrieval.mode=storm"), START, START + DAY)
    return path


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command line in this process, and returns (status, output, errors)."""

    def call(*words):
        monkeypatch.setattr(sys, "argv", ["carruthers-tomo", *map(str, words)])
        capsys.readouterr()
        with mock.patch.dict(os.environ), pytest.raises(SystemExit) as end:
            main()
        return end.value.code or 0, *capsys.readouterr()

    return call


@pytest.fixture(scope="session")
def prefect_url(tmp_path_factory):
    """One real server for the whole run, which subprocesses find too."""
    os.environ["PREFECT_HOME"] = str(tmp_path_factory.mktemp("prefect-client"))
    with prefect_api(tmp_path_factory.mktemp("prefect")) as url:
        os.environ["PREFECT_API_URL"] = url
        yield url
        del os.environ["PREFECT_API_URL"]


WINDOWS = "windows.length_days=4", "windows.step_hours=48"  # March 10 to 14, and 12 to 16
FIRST, SECOND = (f"CARRUTHERS_GCI_L2-HDENSITY_202603{day}T000000_v1.0.nc" for day in (12, 14))


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than these small retrievals, and other tests look at it."""
    monkeypatch.setattr(pages, "png_bytes", lambda figure: b"")


def snapshot(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*.*") if path.is_file()}


@pytest.fixture(scope="session")
def finished(archive, tmp_path_factory, prefect_url):
    """A finished run from a private copy of the archive. A test that changes the copy puts it back."""
    root = tmp_path_factory.mktemp("finished")
    shutil.copytree(archive, root / "l1c")
    job = Job(inputs=(root / "l1c",), out=root / "out", config=quick(*WINDOWS, f"spice.kernels={root / 'l1c'}"))
    run(job)
    return job


@pytest.fixture(scope="session")
def reference(shared):
    """The independent simulator, as a module."""
    spec = importlib.util.spec_from_file_location("make_l1c", shared / "reference/make_l1c.py")
    module = sys.modules["make_l1c"] = importlib.util.module_from_spec(spec)
    exec(compile(Path(spec.origin).read_text(), spec.origin, "exec"), vars(module))  # leaves no bytecode there
    return module


def counting(monkeypatch, module, name):
    """Returns the list of the arguments of each later call of a function."""
    calls, real = [], getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args, **options: calls.append(args) or real(*args, **options))
    return calls
