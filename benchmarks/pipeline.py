"""Reading and binning, and how a run scales with days and workers."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from carruthers_tomo.config import load_config
from carruthers_tomo.observations import bin_file
from carruthers_tomo.pipeline.launch import prefect_api
from carruthers_tomo.simulation import Simulation, simulate

from .measure import seconds, verdict

START = np.datetime64("2026-03-01", "ms")
THIN = ["physics.g_factor=2e-3", "physics.optical_depth=false", "pipeline.settle_seconds=0"]


def ingest() -> None:
    config = load_config(settings=THIN)
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "binned.nc")
        for path in simulate(folder, Simulation(START, days=0.5, views=4), config):
            each = seconds(lambda path=path: bin_file(path, out, config), 7) / 4  # type: ignore[misc]
            target = f" (target 0.1 s, {verdict(each <= 0.1)})" if "NFI" in path.name else ""
            size = out.stat().st_size / 4e3
            print(f"Reading and binning a full {path.name[15:18]} frame: {each:.3f} s{target}, {size:.0f} kB binned")


def _command(*words: object) -> tuple[float, float]:
    """The wall time, and the peak MB of the command's own process."""
    start = time.perf_counter()
    line = [sys.executable, "-m", "carruthers_tomo", *map(str, words)]
    with subprocess.Popen(line, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = status
    if status:
        raise RuntimeError(f"{' '.join(line)} failed")
    return time.perf_counter() - start, usage.ru_maxrss * 1024 / 1e6


def scaling() -> None:
    settings = [*THIN, "windows.length_days=2", "windows.step_hours=48", "retrieval.max_degree=3", "binning.radial=40"]
    flags = [word for setting in settings for word in ("--set", setting)]
    print("A run over small frames, one a day from each camera, with 2-day windows; the server is already up")
    with tempfile.TemporaryDirectory() as name, prefect_api() as url:
        os.environ["PREFECT_API_URL"], folder, times = url, Path(name), []
        for days, workers in ((2, 1), (20, 1), (20, 2)):
            archive = folder / f"days{days}"
            if not archive.exists():
                simulate(
                    archive,
                    Simulation(START + np.timedelta64(1, "D"), days, days + 1, shrink=8),
                    load_config(settings=THIN),
                )
            time, peak = _command("run", archive, "--out", folder / "out", "--workers", workers, *flags)
            windows = len(list(folder.glob("out/products/*.nc")))
            shutil.rmtree(folder / "out")
            times.append(time)
            print(
                f"  {days} days, {windows} windows, {workers} workers: {time:.0f} s"
                + f", {peak:.0f} MB" * (workers == 1)
            )
        del os.environ["PREFECT_API_URL"]
    print(f"  ten times the days take {times[1] / times[0]:.1f}x ({verdict(times[1] <= 10 * times[0])})")
    print(f"  two workers are {times[1] / times[2]:.2f}x as fast as one that has both cores")
