"""The time and memory of a whole command."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from carruthers_tomo.observations import BinnedFile

from .measure import peak_mb

_LOOK_SECONDS, _LOOKS_PER_TURN = 0.5, 4


@dataclass(frozen=True)
class Cost:
    """What one command took and left."""

    seconds: float
    peak_mb: float  # of the largest process
    windows: int
    frames: int
    stored_mb: float  # of products and binned files
    finished: list[float]  # when each window's report was written, in seconds

    def __str__(self) -> str:
        return f"{self.windows} windows of {self.frames} frames: {self.seconds:.0f} s, {self.peak_mb:.0f} MB"


def _move(processes: list[psutil.Process], seat: int) -> None:
    """Put every thread of these processes on the core whose turn it is (Linux)."""
    cores = sorted(os.sched_getaffinity(0))[:2]
    core = cores[(round(time.monotonic() / _LOOK_SECONDS) // _LOOKS_PER_TURN + seat) % len(cores)]
    with suppress(psutil.Error, OSError):
        for each in processes:
            for thread in each.threads():
                os.sched_setaffinity(thread.id, {core})


def cost_of(
    verb: str,
    files: Iterable[Path],
    *words: str,
    threads: int | None = None,
    tree: Path | None = None,
    seat: int | None = None,
) -> Cost:
    """Run `retrieve` or `run` on these files, with the package in `tree` if that is given, and return its cost.

    Commands in the `seat`s 0 and 1 have a core each, and swap them as they run. A virtual machine's cores drift apart
    in speed.
    """
    environment = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    environment |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    environment |= {"PYTHONPATH": str(tree)} if tree else {}  # for the processes that it starts in other folders
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        out, peak = Path(name), 0.0
        target = out if verb == "run" else out / "products/alone.nc"
        line = [sys.executable, "-m", "carruthers_tomo", verb, *map(str, files), "--out", str(target)]
        start = time.perf_counter()
        with psutil.Popen([*line, *words], cwd=tree, env=environment, stdout=log, stderr=log) as process:
            while process.poll() is None:
                with suppress(psutil.Error, OSError):  # if one has just ended
                    family = [process, *process.children(recursive=True)]
                    if seat is not None:
                        _move(family, seat)
                    peak = max(peak, *(peak_mb(each.pid) for each in family))
                time.sleep(_LOOK_SECONDS - time.monotonic() % _LOOK_SECONDS)  # so that both swap at once
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{verb} failed:\n{log.read()[-2000:]}")
        frames = sum(len(BinnedFile(path).infos) for path in out.glob("binned/*.nc"))
        stored = sum(path.stat().st_size for folder in ("products", "binned") for path in out.glob(f"{folder}/*"))
        finished = sorted(path.stat().st_mtime for path in out.glob("products/*.html"))
        return Cost(seconds, peak, len(list(out.glob("products/*.nc"))), frames, stored / 1e6, finished)
