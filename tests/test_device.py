"""The first run on a GPU, as far as the CPU can stand in for one."""

import numpy as np
import pytest
import torch
from conftest import START, flags, quick

from carruthers_tomo.projector import _portable
from carruthers_tomo.retrieval.forward.gas import LitGas
from carruthers_tomo.retrieval.paper import PaperProblem
from carruthers_tomo.simulation import device_check, make_truth
from carruthers_tomo.simulation.experiments import observe
from carruthers_tomo.times import DAY

TRUTH = make_truth("solar_max")


@pytest.mark.parametrize(
    ("setting", "owner", "method"),
    [
        ("physics.optical_depth=true", LitGas, "_shine"),
        ("retrieval.mode=storm", LitGas, "columns"),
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


def test_check_device_tells_a_good_device_from_a_bad_one(cli, monkeypatch):
    monkeypatch.setattr(device_check.check_projector, "__defaults__", (12,))
    status, output, _ = cli("check-device", "cpu", *flags())
    assert status == 0 and output.count(": agrees") == output.count("speed-up") == 5

    trace = _portable.TorchBackend._trace

    def faulty(*arguments):
        segments = trace(*arguments)
        segments.length.mul_(1.05)
        segments.entry.mul_(0.3)
        return segments

    monkeypatch.setattr(_portable.TorchBackend, "_trace", faulty)
    status, output, errors = cli("check-device", "cpu", *flags())
    assert status == 1 and "Projection: DISAGREES" in output and "density: DISAGREES" in output
    assert "retrieval.device=cpu" in errors


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_check_device_says_when_there_is_none(cli):
    status, _, errors = cli("check-device")
    assert status == 2 and "not available" in errors
