"""The code for a device, beside the compiled code on the CPU: whether they agree, and which is faster."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..config import Config
from ..config.schema import changed
from ..converters.utc import duration
from ..observations.detector import CAMERAS
from ..projector import ConeRectGeom, Operator, SphericalGrid, ViewGeomCollection
from ..retrieval.configured import retrieval_device
from ..retrieval.paper import product_grid
from ..system.progress import log
from .camera import Camera
from .experiments import observe
from .truths import make_truth

_START = np.datetime64("2026-03-20", "ms")
_ROUNDING = 1e-9  # of the largest value, in float64
_SIGMAS = 0.3  # the step at which a fit counts as converged
_SIGMA_RATIO = 0.05


@dataclass(frozen=True)
class Agreement:
    """How one result on a device compares with the CPU's."""

    what: str
    difference: float
    limit: float
    unit: str
    cpu_seconds: float
    device_seconds: float

    @property
    def holds(self) -> bool:
        return self.difference <= self.limit  # false of NaN

    def __str__(self) -> str:
        return (
            f"{self.what}: {'agrees' if self.holds else 'DISAGREES'}, {self.difference:.1e} {self.unit} "
            f"(limit {self.limit:g}). CPU {self.cpu_seconds:.3g} s, device {self.device_seconds:.3g} s: "
            f"speed-up {self.cpu_seconds / self.device_seconds:.2f}"
        )


def _timed(work: Callable[[], Any], device: torch.device) -> tuple[Any, float]:
    """Time the second of two calls, since the first loads kernels and libraries."""
    for _ in range(2):
        start, result = time.perf_counter(), work()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    return result, time.perf_counter() - start


def check_projector(device: torch.device, pixels: int = 64) -> list[Agreement]:
    """Trace, project and back-project on the device and on the CPU, and compare them."""
    grid, rng = SphericalGrid((50, 50, 50)), np.random.default_rng(0)
    positions = rng.normal(size=(8, 3))
    positions *= 5 / np.linalg.norm(positions, axis=1, keepdims=True)
    geom = ViewGeomCollection(*(ConeRectGeom((pixels, pixels), position, fov=(22, 22)) for position in positions))
    x, y = (torch.from_numpy(rng.random(shape)) for shape in (grid.shape, geom.shape))

    def run(place: torch.device, backend: str) -> list[tuple[Any, float]]:
        op, tracing = _timed(lambda: Operator(grid, geom, device=place, backend=backend), place)
        own_x, own_y = x.to(place), y.to(place)
        projections = [_timed(lambda: op(own_x), place), _timed(lambda: op.T(own_y), place)]
        return [(op.lens.sum(-1), tracing), *projections]  # once `lens` is read, the fused kernel no longer serves

    own = "auto" if device.type == "cuda" else "torch"
    found, names = [], ("Tracing", "Projection", "Back-projection")
    for name, cpu, other in zip(names, run(torch.device("cpu"), "compiled"), run(device, own), strict=True):
        difference = float((other[0].cpu() - cpu[0]).abs().max() / cpu[0].abs().max())
        found.append(Agreement(name, difference, _ROUNDING, "of the largest value", cpu[1], other[1]))
    return found


def check_retrieval(config: Config) -> list[Agreement]:
    """Compare the retrievals of a simulated week through imperfect cameras, with these settings and on the device that
    they name.
    """
    on_cpu, truth = changed(config, "retrieval", device="cpu"), make_truth("solar_max", 0)
    times, cameras = _START + np.arange(7) * duration(24), {name: Camera(name, 0) for name in CAMERAS}
    data = observe(lambda _: truth, times, on_cpu, np.random.default_rng(0), imperfect=cameras)
    grids, seconds = [], []
    for chosen, backend in ((on_cpu, "auto"), (config, "torch")):
        log.info("Retrieving with the %s code", "torch" if backend == "torch" else "compiled")
        start, result = time.perf_counter(), data.retrieve(chosen, backend)
        seconds.append(time.perf_counter() - start)
        grids.append(next(result.estimate.on_grid(product_grid(config))))
    (density, sigma), (other, other_sigma) = grids
    return [
        Agreement("Retrieved density", float(np.max(abs(other - density) / sigma)), _SIGMAS, "sigma", *seconds),
        Agreement("Its sigma", float(np.max(abs(other_sigma / sigma - 1))), _SIGMA_RATIO, "of itself", *seconds),
    ]


def check_device(config: Config) -> tuple[str, list[Agreement]]:
    """Return the device's name, and how it compares."""
    device = retrieval_device(config)
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else "the CPU, with the code that runs on CUDA"
    return name, check_projector(device) + check_retrieval(config)
