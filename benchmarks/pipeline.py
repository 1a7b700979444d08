"""Reading and binning."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from carruthers_tomo.config import load_config
from carruthers_tomo.observations import bin_file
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
