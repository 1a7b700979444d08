"""Simulate, run the flow, and score the product against the truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from ..config import load_config
from ..products import open_product
from ..retrieval.paper import product_grid
from ..simulation import Simulation, make_truth, simulate
from ..simulation.archive import SPK_NAME
from ..simulation.experiments import Score, on_grid
from .job import Job
from .launch import prefect_api, run


def demo(out: Path) -> str:
    archive = out.absolute() / "l1c"
    config = load_config(
        settings=["physics.g_factor=2e-3", "pipeline.settle_seconds=0", f"spice.kernels={archive / SPK_NAME}"]
    )
    simulation = Simulation(
        np.datetime64("2026-03-15", "ms"), views=5, shrink=4, wfi_gain=1.1, wfi_background=40, stars=30
    )
    with prefect_api(meanwhile=lambda: simulate(archive, simulation, config)):
        path = run(Job(inputs=(archive,), out=out.absolute(), config=config)).windows[0].product
    with open_product(path).files[0].open() as product:
        found = product.isel(time=0).load()
    truth = on_grid(make_truth(simulation.model), product_grid(config))
    return "\n".join(
        [
            f"Error against the truth: {Score.of(found['density'].values, found['density_uncertainty'].values, truth)}",
            f"WFI gain {float(found['wfi_gain']):.3f} (true {simulation.wfi_gain}), "
            f"background {float(found['wfi_background']):.0f} R (true {simulation.wfi_background})",
            f"Images:  {archive}",
            f"Product: {path}",
            f"Figure:  {path.with_suffix('.png')}",
            f"Report:  {path.with_suffix('.html')}",
        ]
    )
