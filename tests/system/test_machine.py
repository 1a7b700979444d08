"""The cores, the memory and the cards that each process takes."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest
import torch
from conftest import quick

from carruthers_tomo.pipeline.orchestration import cluster, launch
from carruthers_tomo.system import machine

GROUPS = {
    "a container": ("0::/", {"memory.max": "9000000000", "memory.stat": "anon 500000000", "cpu.max": "550000 100000"}),
    "a batch job": (
        "0::/slurm/job/step",
        {
            "slurm/job/step/memory.max": "max",
            "slurm/job/step/memory.stat": "anon 1",
            "slurm/job/memory.max": "9000000000",
            "slurm/job/memory.stat": "file 7\nanon 500000000",
            "slurm/job/step/cpu.max": "max 100000",
            "slurm/cpu.max": "600000 100000",
        },
    ),
    "version 1": (
        "5:memory:/docker/abc\n4:cpu,cpuacct:/docker/abc",
        {
            "memory/memory.limit_in_bytes": "9000000000",
            "memory/memory.stat": "total_rss 500000000",
            "cpu/cpu.cfs_quota_us": "600000",
            "cpu/cpu.cfs_period_us": "100000",
        },
    ),
}


@pytest.mark.parametrize("kind", GROUPS)
def test_workers_fit_the_limits_and_the_mode(tmp_path, monkeypatch, kind):
    membership, files = GROUPS[kind]
    for name, text in {"own": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(machine, "CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(machine, "_allowed_cores", lambda: list(range(64)))
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**12))
    assert (machine.usable_cores(), machine.free_bytes()) == (6, 8.5e9)
    storms = (quick("retrieval.mode=storm", f"windows.length_days={days}") for days in (14, 28))
    assert [launch.default_workers(config) for config in (quick(), *storms)] == [3, 2, 1]


@pytest.mark.parametrize(("allotments", "threads"), [("aaaa", [2] * 4), ("aabc", [4, 4, 8, 8])])
def test_workers_share_their_cores_and_spread_over_the_cards(monkeypatch, allotments, threads):
    addresses, stored, taken, cards = [f"tcp://127.0.0.1:{port}" for port in range(5000, 5004)], {}, [], []
    client = SimpleNamespace(
        nthreads=lambda: [*addresses, "tcp://127.0.0.2:4000"],
        set_metadata=lambda keys, value: stored.update({keys[1]: value}),
        get_metadata=lambda key: stored,
    )
    monkeypatch.setattr(cluster, "_prepare_process", tuple)
    monkeypatch.setattr(cluster, "get_client", lambda: client)
    monkeypatch.setattr(cluster, "usable_cores", lambda: 8)
    monkeypatch.setattr(torch, "set_num_threads", taken.append)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    monkeypatch.setattr(torch.cuda, "set_device", cards.append)
    for device in ("cuda:1", "auto"):
        for address, own in zip(addresses, allotments, strict=True):
            monkeypatch.setattr(cluster, "get_worker", lambda address=address: SimpleNamespace(address=address))
            monkeypatch.setattr(cluster, "allotment", lambda own=own: own)
            cluster.share_machine(device)
    assert taken[4:] == threads
    assert cards == [0, 1, 2, 0]


def test_threads_project_at_once_on_numbas_own_pool():
    source = """
from concurrent.futures import ThreadPoolExecutor
import numba, torch
from carruthers_tomo import ConeRectGeom, Operator, SphericalGrid
def work(k):
    op = Operator(SphericalGrid((20, 20, 20)), ConeRectGeom((99, 99), (5, 0, 1), fov=(20, 20)))
    return float(op.T(op(torch.ones(20, 20, 20, dtype=torch.float64))).sum().round(decimals=3))
with ThreadPoolExecutor(4) as pool:
    assert len(set(pool.map(work, range(40)))) == 1 and numba.threading_layer() == "workqueue"
"""
    threads = {"NUMBA_THREADING_LAYER": "workqueue", "NUMBA_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    subprocess.run([sys.executable, "-c", source], env=os.environ | threads, check=True)
