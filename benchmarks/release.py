"""The working tree beside an earlier release, on the same files and at the same time, with one thread each."""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from threading import Barrier

import numpy as np

from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations import find_l1c

from .archives import G, archive, kept_folder
from .commands import Cost, cost_of
from .measure import verdict

RELEASE = "9b4aa91"
_ROOT = Path(__file__).resolve().parents[1]
_SIMULATOR = _ROOT.parent / "shared/reference/make_mission.py"
_MISSION = ["--days", "18", "--views", "145", "--shrink", "8"]
_BUSY = "import numpy\nwhile True: numpy.linalg.inv(numpy.random.rand(500, 500))"
_CALLS = """
import timeit, torch, carruthers_tomo as ct
op, x = ct.Operator(ct.SphericalGrid((4, 4, 4)), ct.ConeRectGeom((2, 2), (5, 1, 1))), torch.ones(4, 4, 4).double()
print(sorted(timeit.repeat(lambda: op(x), number=1, repeat=5001))[2500])
"""


@contextmanager
def _mission() -> Iterator[tuple[Path, str]]:
    """Yield 18 days of files, from the independent simulator if it is there, and the setting that gives their g."""
    if not _SIMULATOR.exists():
        with archive("turning") as folder:
            yield folder, G
        return
    with kept_folder("mission") as folder:
        if not (folder / "truth.json").exists():
            subprocess.run([sys.executable, "-B", _SIMULATOR, folder, *_MISSION], check=True)
        yield folder, f"physics.solar_flux={folder / 'lyman_alpha.csv'}"


@contextmanager
def _released_tree() -> Iterator[Path]:
    """Yield the release's source, with its kernels compiled."""
    with kept_folder(RELEASE) as folder:
        if not (folder / "whole").exists():
            folder.mkdir(parents=True, exist_ok=True)
            packed = subprocess.run(["git", "archive", RELEASE], cwd=_ROOT, capture_output=True, check=True).stdout
            subprocess.run(["tar", "x"], cwd=folder, input=packed, check=True)
            subprocess.run([sys.executable, "-m", "carruthers_tomo.simulation.precompile"], cwd=folder, check=True)
            (folder / "whole").touch()
        yield folder


def _at_once(trees: tuple[Path, Path], verb: str, files: list[Path], *words: str) -> list[Cost]:
    """Return each tree's cost. The first to end keeps its core busy, since an idle one would speed up the other."""
    both_ended = Barrier(len(trees))

    def timed(tree: Path) -> Cost:
        try:
            return cost_of(verb, files, *words, threads=1, tree=tree, seat=trees.index(tree))
        finally:
            environment = os.environ | {"OMP_NUM_THREADS": "1"}
            with subprocess.Popen([sys.executable, "-c", _BUSY], cwd=tempfile.gettempdir(), env=environment) as busy:
                both_ended.wait()
                busy.kill()

    with ThreadPoolExecutor(len(trees)) as pool:
        return list(pool.map(timed, trees))


def call() -> None:
    """Print the fixed cost of a forward projection, which is its time for four rays. The trees take turns."""
    with _released_tree() as released:
        line = [sys.executable, "-c", _CALLS]
        turns = [[float(subprocess.check_output(line, cwd=tree)) for tree in (_ROOT, released)] for _ in range(3)]
    ours, its = 1e6 * np.median(turns, 0)
    print(f"A call's fixed cost: {ours:.0f} us, and {its:.0f} us in {RELEASE}")


def release() -> None:
    """Print what one window, and each further window of a run, cost now and in the release."""
    with _mission() as (folder, sunlight), _released_tree() as released:
        names, trees = find_l1c([folder]), (_ROOT, released)
        window = [name.path for name in names if name.day <= names[0].day + 14 * DAY]
        alone = _at_once(trees, "retrieve", window, "--set", sunlight)
        runs = _at_once(trees, "run", [name.path for name in names], "--set", sunlight, "--workers", "1")
    print(f"The working tree and {RELEASE} at once, on a thread each")
    ratio = alone[0].seconds / alone[1].seconds
    print(f"  `retrieve`: {alone[0].seconds:.1f} s and {alone[1].seconds:.1f} s, {ratio:.2f}x ({verdict(ratio <= 1)})")
    print(f"  `run`: {runs[0]}; and {runs[1]}")
    ours, its = (np.diff(each.finished).mean() for each in runs)
    print(f"  a further window: {ours:.1f} s and {its:.1f} s, {ours / its:.2f}x ({verdict(ours <= 0.85 * its)})")
    print("  in the median: {:.1f} s and {:.1f} s".format(*(np.median(np.diff(each.finished)) for each in runs)))
    peak = max(alone[0].peak_mb, runs[0].peak_mb)
    print(f"  memory: {peak:.0f} MB ({verdict(peak <= 2500)}), and {max(alone[1].peak_mb, runs[1].peak_mb):.0f} MB")
