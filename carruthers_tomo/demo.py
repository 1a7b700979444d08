"""Simulate, run the flow, and score the product against the truth."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from .config import load_config
from .pipeline.job import Job
from .pipeline.orchestration.launch import prefect_api, run
from .products import open_product
from .products.axes import panels
from .products.figures import Figures, save_figure
from .products.planes import draw_planes, draw_ratio
from .retrieval.paper import product_grid
from .simulation import Simulation, make_truth, simulate
from .simulation.archive import SPK_NAME
from .simulation.experiments import Score, on_grid


def _truth_and_error(figures: Figures, truth: xr.DataArray) -> Figure:
    """Draw the truth, the retrieval and its error on the three planes."""
    figure, (known, found, wrong) = panels(11, 10.2, 3, 3, right=1.1, top=0.2)
    draw_ratio(known, truth, "Truth / its spherical mean")
    figures.product.plot_slices(found, figures.time, "ratio")
    error = 100 * (figures.fields["density"] / truth - 1)
    draw_planes(wrong, error, truth, "Retrieved / truth − 1 (%)", "black", vmin=-20, vmax=20, cmap="PuOr_r")
    figure.suptitle("The demo's truth, retrieval and error. Contour: 25 cm⁻³. Hatched: mostly from the prior", y=0.99)
    return figure


def demo(out: Path) -> str:
    """Simulate an archive in the folder, run the flow on it, and return the summary to print."""
    archive = out.absolute() / "l1c"
    config = load_config(
        settings=["physics.g_factor=2e-3", "pipeline.settle_seconds=0", f"spice.kernels={archive / SPK_NAME}"]
    )
    simulation = Simulation(
        np.datetime64("2026-03-15", "ms"), views=5, shrink=4, wfi_gain=1.1, wfi_background=40, stars=30
    )
    with prefect_api(meanwhile=lambda: simulate(archive, simulation, config)):
        path = run(Job(inputs=(archive,), out=out.absolute(), config=config)).windows[0].product
    figures = Figures(open_product(path))
    found = figures.fields
    truth = on_grid(make_truth(simulation.model), product_grid(config))
    figure = out.absolute() / "truth_and_error.png"
    save_figure(_truth_and_error(figures, found["density"].copy(data=truth)), figure)
    return "\n".join(
        [
            f"Error against the truth: {Score.of(found['density'].values, found['density_uncertainty'].values, truth)}",
            f"WFI gain {float(found['wfi_gain']):.3f} (true {simulation.wfi_gain}), "
            f"background {float(found['wfi_background']):.0f} R (true {simulation.wfi_background})",
            f"Images:  {archive}",
            f"Product: {path}",
            f"Figure:  {figure}",
            f"Report:  {path.with_suffix('.html')}",
        ]
    )
