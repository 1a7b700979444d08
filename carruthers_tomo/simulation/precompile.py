"""`python -m carruthers_tomo.simulation.precompile` fills Numba's cache, as the first retrieval otherwise would."""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np

from ..config import load_config
from ..observations import bin_file
from ..retrieval import retrieve_frames
from . import Simulation, simulate

if __name__ == "__main__":
    config = load_config(settings=["physics.g_factor=2e-3", "retrieval.max_degree=1"])
    with tempfile.TemporaryDirectory() as folder:
        first, _ = simulate(folder, Simulation(np.datetime64("2026-03-15", "ms"), views=1, shrink=16), config)
        retrieve_frames([bin_file(first, Path(folder, "binned.nc"), config)], config)
