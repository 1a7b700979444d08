"""Whole commands with default settings on simulated archives: what windows cost, alone and in a series."""

from __future__ import annotations

import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from carruthers_tomo.observations import BinnedFile
from carruthers_tomo.pipeline.orchestration.launch import default_workers

from .archives import G, archive, first_days
from .measure import peak_mb, verdict

_NO_GRIDS = [word for axis in ("radial", "colatitude", "azimuth") for word in ("--set", f"grid.{axis}=2")]


@dataclass(frozen=True)
class Cost:
    seconds: float
    peak_mb: float  # of the largest process
    windows: int
    frames: int
    stored_mb: float  # of products and binned files

    def __str__(self) -> str:
        return f"{self.windows} windows of {self.frames} frames: {self.seconds:.0f} s, {self.peak_mb:.0f} MB"


def _peak_mb(process: psutil.Process) -> float:
    """The most that it, or any process under it, has held so far (Linux)."""
    with suppress(psutil.Error, OSError):
        return max(peak_mb(each.pid) for each in (process, *process.children(recursive=True)))
    return 0.0


def _cost(verb: str, files: dict[str, Path], *words: str, threads: int | None = None) -> Cost:
    environment = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    environment |= {"OMP_NUM_THREADS": str(threads)} if threads else {}
    with tempfile.TemporaryDirectory() as name, tempfile.TemporaryFile("w+") as log:
        out, peak = Path(name), 0.0
        target = out if verb == "run" else out / "products/alone.nc"
        line = [sys.executable, "-m", "carruthers_tomo", verb, *map(str, files.values()), "--out", str(target)]
        start = time.perf_counter()
        with psutil.Popen([*line, "--set", G, *words], env=environment, stdout=log, stderr=log) as process:
            while process.poll() is None:
                peak = max(peak, _peak_mb(process))
                time.sleep(0.5)
        seconds = time.perf_counter() - start
        if process.returncode:
            log.seek(0)
            raise RuntimeError(f"{verb} failed:\n{log.read()[-2000:]}")
        frames = sum(len(BinnedFile(path).infos) for path in out.glob("binned/*.nc"))
        stored = sum(path.stat().st_size for folder in ("products", "binned") for path in out.glob(f"{folder}/*"))
        return Cost(seconds, peak, len(list(out.glob("products/*.nc"))), frames, stored / 1e6)


def _further(folder: Path, fewer_days: int, more_days: int) -> tuple[Cost, Cost]:
    """Two runs, and from their difference a further window beside one alone."""
    alone = _cost("retrieve", first_days(folder, 14))
    fewer, more = (_cost("run", first_days(folder, days)) for days in (fewer_days, more_days))
    each = (more.seconds - fewer.seconds) / (more.windows - fewer.windows)
    share = alone.seconds / each
    print(f"  `retrieve` of one window: {alone.seconds:.0f} s, {alone.peak_mb:.0f} MB")
    print(f"  `run`, {fewer}\n  `run`, {more}, {more.stored_mb:.0f} MB stored")
    print(
        f"  each further window: {each:.1f} s (aim 5 s), 1/{share:.1f} of one alone (target 1/5, {verdict(share >= 5)})"
    )
    return fewer, more


def public() -> None:
    print("An archive like the public one, and its first 19 days")
    with archive("public") as folder:
        fewer, more = _further(folder, 19, 63)
    ratio = more.seconds / fewer.seconds
    print(f"  the archive: {more.seconds / 60:.1f} min (aim 30 min, {verdict(more.seconds <= 1800)})")
    print(f"  {more.windows / fewer.windows:.1f}x the windows take {ratio:.1f}x (target 11x, {verdict(ratio <= 11)})")
    print(f"  and {more.peak_mb / fewer.peak_mb:.2f}x the memory")


def sparse() -> None:
    print("Two frames a day from each camera")
    with archive("sparse") as folder:
        more = _further(folder, 15, 29)[1]
        one = _cost("run", first_days(folder, 29), "--workers", "1", threads=1)
        is_default = default_workers() == os.cpu_count() == 2
        two = more if is_default else _cost("run", first_days(folder, 29), "--workers", "2", threads=1)
    ratio = one.seconds / two.seconds
    print(f"  one worker of one thread, {one}")
    print(f"  two are {ratio:.2f}x as fast (target 1.7x, {verdict(ratio >= 1.7)})")


def storm() -> None:
    print("`retrieve` of 14 days like the public archive's with a 12-hour storm, on a grid of 8 voxels")
    with archive("public") as calm, archive("storm") as stormy:
        files = first_days(calm, 14) | first_days(stormy, 14)
        quiet, hourly = (
            _cost("retrieve", files, *_NO_GRIDS, "--set", f"retrieval.mode={m}") for m in ("quiet", "storm")
        )
    ratio = hourly.seconds / quiet.seconds
    print(
        f"  quiet {quiet.seconds:.0f} s, storm {hourly.seconds:.0f} s: {ratio:.1f}x (target 4x, {verdict(ratio <= 4)})"
    )
    print(f"  storm {hourly.peak_mb:.0f} MB (target 4000 MB, {verdict(hourly.peak_mb <= 4000)})")
