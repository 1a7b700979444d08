"""The first run on a GPU, as far as the CPU can stand in for one."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import QUICK, START, flags, quick

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.errors import ConfigError, TomoError
from carruthers_tomo.pipeline.single import check_resources, retrieve
from carruthers_tomo.projector import _portable, devices
from carruthers_tomo.retrieval import retrieve as stages
from carruthers_tomo.retrieval.configured import load_settings
from carruthers_tomo.retrieval.forward.gas import GasScene
from carruthers_tomo.retrieval.paper import PaperProblem
from carruthers_tomo.simulation import device_check, make_truth
from carruthers_tomo.simulation.experiments import observe

TRUTH = make_truth("solar_max")


@pytest.mark.parametrize(
    ("setting", "owner", "method"),
    [
        pytest.param("physics.optical_depth=true", GasScene, "_shine", marks=pytest.mark.long),
        ("retrieval.mode=storm", GasScene, "columns"),
        ("retrieval.method=paper", PaperProblem, "_rows"),
    ],
)
def test_a_retrieval_that_runs_out_of_device_memory_halves_its_chunks(setting, owner, method, monkeypatch):
    config, sizes, work = quick(setting, "retrieval.device=cpu"), [], getattr(owner, method)
    data = observe(lambda _: TRUTH, START + np.arange(2) * DAY, config, np.random.default_rng(0))
    whole = data.retrieve(config, "torch").estimate

    def short_of_memory(self, piece, *rest):
        sizes.append(len(piece.index[rest[0]] if owner is PaperProblem else piece))
        if sizes[-1] > 250:
            raise torch.OutOfMemoryError
        return work(self, piece, *rest)

    monkeypatch.setattr(owner, method, short_of_memory)
    torch.testing.assert_close(data.retrieve(config, "torch").estimate.mean, whole.mean, atol=1e-4, rtol=1e-4)
    assert max(sizes) > 250


@pytest.mark.long
def test_check_device_tells_a_good_device_from_a_bad_one(cli, monkeypatch):
    monkeypatch.setattr(device_check.check_projector, "__defaults__", (12,))
    status, output, _ = cli("check-device", "cpu", *flags())
    assert status == 0
    assert output.count(": agrees") == output.count("speed-up") == 5

    trace = _portable.TorchBackend._trace

    def faulty(*arguments):
        segments = trace(*arguments)
        segments.length.mul_(1.05)
        segments.entry.mul_(0.3)
        return segments

    monkeypatch.setattr(_portable.TorchBackend, "_trace", faulty)
    status, output, errors = cli("check-device", "cpu", *flags())
    assert status == 1
    assert "Projection: DISAGREES" in output
    assert "density: DISAGREES" in output
    assert "retrieval.device=cpu" in errors


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_check_device_says_when_there_is_none(cli):
    status, _, errors = cli("check-device")
    assert status == 2
    assert "not available" in errors


@pytest.fixture
def card(monkeypatch):
    """One that torch lists. A build of torch without CUDA then fails on it as one without its kernels does."""
    if torch.cuda.is_available():
        pytest.skip("there is a CUDA device")
    for name, value in {"is_available": True, "device_count": 2, "current_device": 0}.items():
        monkeypatch.setattr(torch.cuda, name, lambda value=value: value)


def test_a_card_is_tried_before_it_is_trusted(card, caplog):
    assert devices.as_device("auto") == devices.CPU
    assert len(caplog.messages) == 1
    assert "\n" not in caplog.messages[0]
    with pytest.raises(ConfigError, match="retrieval.device: cuda:1 cannot be used"):
        load_settings(quick("retrieval.device= CUDA:1"))
    assert check_resources(quick("retrieval.device=cuda:1"), on_workers=True)
    with pytest.raises(ConfigError, match="a card such as"):
        quick("retrieval.device=cuda:x")


@pytest.mark.parametrize("error", [torch.OutOfMemoryError("full"), RuntimeError("CUDA error: launch failure\nadvice")])
def test_a_card_that_fails_midway(card, error, monkeypatch, caplog, archive, tmp_path):
    def failing(views, settings, find_anchor=stages.find_anchor):
        if settings.device.type == "cuda":
            raise error
        return find_anchor(views, settings)

    monkeypatch.setattr(devices, "_tried", lambda *_: torch.device("cuda", 0))
    monkeypatch.setattr(stages, "find_anchor", failing)
    product = retrieve([archive], tmp_path / "p.nc", quick(), START, START)
    assert product.files[0].attributes["device"] == "cpu"
    assert caplog.text.count("Starting again on the CPU") == 1
    with pytest.raises((TomoError, torch.OutOfMemoryError), match="full|launch failure.: set retrieval.device=cpu"):
        retrieve([archive], tmp_path / "p.nc", quick("retrieval.device=cuda"), START, START)


def test_cached_blocks_count_as_free(monkeypatch):
    for name, value in {"mem_get_info": (5, 100), "memory_reserved": 90, "memory_allocated": 20}.items():
        monkeypatch.setattr(torch.cuda, name, lambda device, value=value: value)
    assert devices.available_bytes(torch.device("cuda")) == 75


@pytest.mark.long
def test_a_stored_operator_is_a_few_launches_on_the_stand_in(shared):
    source = f"""
import sys
sys.dont_write_bytecode = True
sys.path.insert(0, {str(shared / "reference")!r})
from cuda_stand_in import FakeCuda
import torch
from carruthers_tomo import ConeRectGeom, Operator, SphericalGrid
geom = sum(ConeRectGeom((48, 48), (5, k, 1), fov=(20, 20)) for k in range(6))
for shape, dtype in (((20, 20, 20), torch.float64), ((6, 20, 20, 20), torch.float32)):
    plain, x = Operator(SphericalGrid(shape), geom), torch.rand(3, *shape, dtype=dtype)
    expected = plain(x), plain.T(plain(x))
    with FakeCuda() as card:
        op = Operator(SphericalGrid(shape), geom, device="auto")
        for apply, given, wanted in zip((op, op.T), (x, expected[0]), expected):
            apply(given := given.cuda())
            card.clear()
            found = apply(given)
            assert 0 < card.n["launches"] <= 8 and not card.syncs and not card.uploads, card.report()
            torch.testing.assert_close(found.cpu(), wanted, rtol=1e-4, atol=1e-4)
with FakeCuda(limit=1e6):
    assert Operator(SphericalGrid(shape), geom, device="auto").device.type == "cpu"
"""
    subprocess.run([sys.executable, "-c", source], check=True)


@pytest.mark.long
def test_the_normal_equations_are_summed_and_solved_on_the_stand_in_in_every_mode(shared, archive):
    source = f"""
import sys, tempfile
sys.dont_write_bytecode = True
sys.path.insert(0, {str(shared / "reference")!r})
from cuda_stand_in import FakeCuda
import numpy as np
from carruthers_tomo.config import load_config
from carruthers_tomo.observations import bin_file, find_l1c
from carruthers_tomo.retrieval import retrieve_frames
with tempfile.TemporaryDirectory() as folder:
    names = find_l1c({str(archive)!r})
    files = [bin_file(name.path, folder + "/" + name.path.name, load_config(None, {QUICK})) for name in names]
    for mode, end in (("quiet", None), ("quiet", "2026-03-11"), ("storm", "2026-03-11")):
        config = load_config(None, [*{QUICK}, "retrieval.mode=" + mode])
        expected = retrieve_frames(files, config, end=end)
        with FakeCuda() as card:
            found = retrieve_frames(files, config, end=end)
        share = sum(n for name, n in card.n.items() if name.startswith("device flops")) / card.n["host flops"]
        print(mode, end, share)
        assert found.device == "cuda:0" and share > 1
        np.testing.assert_allclose(*(each.estimate.shell_mean([4, 8]) for each in (found, expected)), rtol=1e-4)
"""
    subprocess.run([sys.executable, "-c", source], check=True)


ON_A_CARD = """
from cuda_stand_in import FakeCuda
import numpy as np
from carruthers_tomo.config import load_config
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe

settings = "physics.g_factor=2e-3 binning.radial=12 binning.angular=8 retrieval.max_degree=1".split() + sys.argv[1:]
times, truth = np.datetime64("2026-03-10", "ms") + np.arange(2) * np.timedelta64(10, "D"), make_truth("solar_max")
config = load_config(settings=[*settings, "retrieval.device=cpu"])
data = observe(lambda _: truth, times, config, np.random.default_rng(0))
expected = data.retrieve(config).estimate.shell_mean([4.0, 8.0])
with FakeCuda() as card:
    found = data.retrieve(load_config(settings=[*settings, "retrieval.device=cuda"])).estimate
    assert card.n["launches"]
np.testing.assert_allclose(found.shell_mean([4.0, 8.0]), expected, rtol=1e-4)
"""


@pytest.mark.parametrize("thick", [False, pytest.param(True, marks=pytest.mark.long)])
def test_a_retrieval_keeps_to_cudas_rules(shared, thick):
    source = f"import sys; sys.path.append({str(shared / 'reference')!r})\n{ON_A_CARD}"
    command = [sys.executable, "-B", "-c", source, f"physics.optical_depth={thick}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
