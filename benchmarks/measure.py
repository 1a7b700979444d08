"""Timing, peak memory and fresh processes."""

from __future__ import annotations

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import psutil

T = TypeVar("T")


def timings(work: Callable[[], Any], repeats: int) -> list[float]:
    """Return the wall time of each of so many calls."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return times


def seconds(work: Callable[[], Any], repeats: int = 1) -> float:
    """Return the median wall time."""
    return statistics.median(timings(work, repeats))


def steal_seconds() -> float:
    """Return how long, on average, each core has so far waited for a virtual machine's host to run it (Linux)."""
    return statistics.mean(core.steal for core in psutil.cpu_times(percpu=True))


def _status_mb(field: str, process: int | str = "self") -> float:
    """Zero for a process that has ended."""
    lines = Path(f"/proc/{process}/status").read_text().splitlines()
    return sum(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def peak_mb(process: int | str = "self") -> float:
    return _status_mb("VmHWM", process)


def reset_peak_mb() -> float:
    """Forget the peak so far (Linux), and return the resident size."""
    Path("/proc/self/clear_refs").write_text("5")
    return _status_mb("VmRSS")


def isolated(function: Callable[..., T], *args: Any) -> T:
    """Call a function in a new process, whose memory is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
