import os
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
os.environ["COLUMNS"] = "200"

SHARED = Path(__file__).resolve().parents[2] / "shared"
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA device")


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
    ],
)
def path(request):
    """Keyword arguments for each way of computing."""
    return request.param
