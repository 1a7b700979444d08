"""Whole commands with default settings on simulated archives: what windows cost, alone and in a series."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from carruthers_tomo.pipeline.orchestration.launch import default_workers

from .archives import G, archive, first_days
from .commands import Cost, cost_of
from .measure import verdict

_SPARSELY = ["--set", "windows.step_hours=48", "--workers", "1"]
_NO_GRIDS = [word for axis in ("radial", "colatitude", "azimuth") for word in ("--set", f"grid.{axis}=2")]


def _cost(verb: str, files: dict[str, Path], *words: str, threads: int | None = None) -> Cost:
    return cost_of(verb, files.values(), "--set", G, *words, threads=threads)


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


def proportion() -> None:
    """Print what a run of 18 days and one of 180 cost."""
    print("`run` of 18 and of 180 days, with a frame a day from each camera and a window every 48 hours")
    with archive("half_year") as folder:
        short, long = (_cost("run", first_days(folder, days), *_SPARSELY, threads=1) for days in (18, 180))
    print(f"  {short}\n  {long}")
    print(f"  {long.windows / short.windows:.0f}x the windows take {long.seconds / short.seconds:.1f}x the time")
    halves = (np.diff(half).mean() for half in np.array_split(long.finished, 2))
    print("  a window takes {:.1f} s in the first half, and {:.1f} s in the second".format(*halves))
    print(f"  and {long.peak_mb / short.peak_mb:.2f}x the memory")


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
