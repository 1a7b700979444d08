"""The paper's Section 6 problem beside gradient descent with the peer, and a window of real size."""

from __future__ import annotations

import statistics
import tempfile
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from carruthers_tomo.config import Config, load_config
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations import BinnedFile, FrameInfo
from carruthers_tomo.observations.binned import write_binned
from carruthers_tomo.observations.binning import Bins
from carruthers_tomo.observations.detector import CAMERAS
from carruthers_tomo.physics.harmonics import harmonics
from carruthers_tomo.retrieval import retrieve_frames
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.results.estimate import grid_directions
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.camera import Attitude, Camera
from carruthers_tomo.simulation.experiments import Experiment, Score, observe, on_grid

from .measure import isolated, peak_mb, seconds, verdict

START = np.datetime64("2026-03-20", "ms")
TRUTH = make_truth("solar_max")
THIN = ["physics.g_factor=2e-3", "physics.optical_depth=false"]


def _section6_data() -> Experiment:
    times = START + np.arange(10) * 30 * DAY // 9
    return observe(lambda _: TRUTH, times, load_config(settings=THIN), np.random.default_rng(0))


def _ours(degree: int) -> tuple[float, Score]:
    config, data, found = load_config(settings=[*THIN, f"retrieval.max_degree={degree}"]), _section6_data(), []
    grid = product_grid(config)
    time = seconds(lambda: found.append(next(data.retrieve(config).estimate.on_grid(grid))), 3)
    return time, Score.of(*found[0], on_grid(TRUTH, grid))


def _peer() -> tuple[float, float]:
    import tomosphero

    data, held = _section6_data(), []
    grid = tomosphero.SphericalGrid((200, 45, 60), size_r=(3, 25), spacing="log")
    geom = tomosphero.ViewGeom(data.geom.ray_starts.expand_as(data.geom.rays).clone(), data.geom.rays)
    setup = seconds(lambda: held.append(tomosphero.Operator(grid, geom)))
    angular = harmonics(grid_directions(product_grid(load_config())), 3)
    c, y = torch.ones(200, 16, dtype=torch.float64, requires_grad=True), torch.from_numpy(data.radiance)
    optimiser = torch.optim.Adam([c])

    def step() -> None:
        optimiser.zero_grad()
        ((y - held[0]((c @ angular).view(200, 45, 60))).square().sum() + c.diff(dim=0).square().sum()).backward()
        optimiser.step()

    return setup, seconds(step, 3)


def section6() -> None:
    print("Section 6: 100,000 rays, 200 x 45 x 60 voxels, from binned data to density and sigma")
    time, score = isolated(_ours, 3)
    print(f"  L = 3: {time:.1f} s (target 5 s, {verdict(time <= 5)}); {score}")
    print("  L = 8, the default: {:.1f} s; {}".format(*isolated(_ours, 8)))
    setup, step = isolated(_peer)
    print(f"  tomosphero: {setup:.0f} s of set-up, {step:.2f} s a step (3 timed), so {2000 * step:.0f} s for 2,000")


def _write_window(folder: Path, frames: int, config: Config) -> None:
    """Bins of the truth with 45 dB of noise, at the mission's cadence: NFI twice as often as WFI."""
    rng = np.random.default_rng(0)
    times = START + np.arange(frames * 2 // 3 + 1) * 14 * DAY // (frames * 2 // 3)
    # The radiance is rendered once a day and interpolated, as it changes slowly.
    days = START + DAY * np.arange(15)
    daily = observe(lambda _: TRUTH, days, config, rng, 200, {name: Camera(name, 0, 0.0) for name in CAMERAS})
    rays, starts = daily.geom.rays.numpy(), daily.geom.ray_starts.numpy()[:, 0, 0]
    for offset, (camera, stamps) in enumerate({"NFI": times, "WFI": times[1::2]}.items()):
        splines = [CubicSpline(np.arange(15), values[offset::2]) for values in (daily.radiance, rays, starts)]
        sigma = float(np.sqrt(np.mean(daily.radiance**2))) / 10 ** (45 / 20)
        for day in range(15):
            infos, bins = [], []
            for time in stamps[(stamps - START) // DAY == day]:
                image, directions, start = (spline((time - START) / DAY) for spline in splines)
                infos.append(FrameInfo(camera, time, "simulated", position_re=tuple(start)))
                seen = Attitude.draw(camera, start, rng).raster, daily.detectors[2 * day + offset].light
                bins.append(Bins(rng.normal(image, sigma), np.full(image.shape, sigma**2), directions, 0, *seen))
            if infos:
                write_binned(folder / f"{camera}{day}.nc", infos, bins, (100, 50), {"release": 2})


def _retrieve_window(folder: Path, config: Config) -> tuple[float, float, int, Score]:
    grid, files, results = product_grid(config), [BinnedFile(path) for path in sorted(folder.iterdir())], []

    def work() -> None:
        result = retrieve_frames(files, config)
        results.append((result.rounds, next(result.estimate.on_grid(grid))))

    time = seconds(work)
    return time, peak_mb(), results[0][0], Score.of(*results[0][1], on_grid(TRUTH, grid))


def window() -> None:
    """Each transfer gets data made with itself, since a fit with the wrong physics takes more rounds."""
    frames, repeats = 820, 3
    settings = {
        "line_centre": "physics.transfer=line_centre",
        "isothermal": "physics.velocities=isothermal",
        "no instrument": "instrument.fit=false",
        "default": "",
    }
    configs = {name: load_config(settings=f"physics.g_factor=2e-3 {own}".split()) for name, own in settings.items()}
    with tempfile.TemporaryDirectory() as folder:
        data = {name: Path(folder, name if "physics" in own else "default") for name, own in settings.items()}
        for name in ("line_centre", "isothermal", "default"):
            isolated(_write_window, data[name], frames, configs[name])
        runs = [{n: isolated(_retrieve_window, data[n], configs[n]) for n in configs} for _ in range(repeats)]
    print(f"A binned window of {frames} frames, in turn with each setting; the median of {repeats} fresh processes")
    times = {name: statistics.median(run[name][0] for run in runs) for name in configs}
    for name, time in times.items():
        peak, (rounds, score) = max(run[name][1] for run in runs), runs[0][name][2:]
        print(f"  {name}: {time:.1f} s (target 60 s, {verdict(time <= 60)}), {rounds} rounds; {score}")
        print(f"    process {peak:.0f} MB (target 2000 MB, {verdict(peak <= 2000)})")
    pairs = ("default", "isothermal", 1.3), ("isothermal", "line_centre", 1.5), ("default", "no instrument", 1.5)
    for name, other, most in pairs:
        ratio = times[name] / times[other]
        print(f"  {name} takes {ratio:.2f}x as long as {other} (target {most}x, {verdict(ratio <= most)})")
