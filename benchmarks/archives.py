"""Simulated archives of small frames, with full transfer and an imperfect instrument."""

from __future__ import annotations

import multiprocessing
import os
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from carruthers_tomo.config import load_config
from carruthers_tomo.converters.utc import DAY, duration
from carruthers_tomo.observations import find_l1c
from carruthers_tomo.simulation import Simulation, simulate

G = "physics.g_factor=2e-3"
FIRST_DAY = np.datetime64("2026-03-01", "ms")
_SHRINK = {"NFI": 8, "WFI": 4}  # 128 pixels across: enough to fill most bins
_PUBLIC = {"NFI": 2425, "WFI": 1273}  # frames in 63 days; 3,639 are left without 2 April
_SPARSE_DAYS = 29


def _evenly(camera: str, start: np.datetime64, days: int, frames: int) -> Simulation:
    step = days / frames
    first = start + duration(12 * step)
    return Simulation(first, days - step, frames, shrink=_SHRINK[camera], faults=1, cameras=(camera,))


def _simulate(folder: Path, simulation: Simulation) -> None:
    torch.set_num_threads(1)
    simulate(folder, simulation, load_config(settings=[G]))


def _plans() -> dict[str, list[Simulation]]:
    return {
        "public": [_evenly(camera, FIRST_DAY, 63, frames) for camera, frames in _PUBLIC.items()],
        "storm": [replace(_evenly(c, FIRST_DAY + 7 * DAY, 1, n // 63), storm=0.3) for c, n in _PUBLIC.items()],
        "sparse": [_evenly(camera, FIRST_DAY, _SPARSE_DAYS, 2 * _SPARSE_DAYS) for camera in _PUBLIC],
        "turning": [replace(_evenly(camera, FIRST_DAY, 18, 145), roll="shown") for camera in _PUBLIC],
        "half_year": [replace(_evenly(camera, FIRST_DAY, 180, 180), roll="shown") for camera in _PUBLIC],
    }


@contextmanager
def kept_folder(name: str) -> Iterator[Path]:
    """Yield a path for what takes long to make. It lasts only if BENCH_DATA names a folder for it."""
    with tempfile.TemporaryDirectory() as temporary:
        yield Path(os.environ.get("BENCH_DATA") or temporary, name).absolute()


@contextmanager
def archive(name: str) -> Iterator[Path]:
    """Yield the folder of one of the planned archives, which is simulated unless it has been kept."""
    with kept_folder(name) as folder:
        if not (folder / "whole").exists():
            plans, context = _plans()[name], multiprocessing.get_context("spawn")
            with ProcessPoolExecutor(torch.get_num_threads(), context) as pool:
                list(pool.map(_simulate, [folder] * len(plans), plans))
            for missing in folder.glob("*_20260402_*"):
                missing.unlink()
            (folder / "whole").touch()
        yield folder


def first_days(folder: Path, days: int) -> dict[str, Path]:
    """The L1C files by name."""
    return {name.path.name: name.path for name in find_l1c([folder]) if name.day < FIRST_DAY + days * DAY}
