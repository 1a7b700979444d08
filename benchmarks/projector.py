"""The three cases of the TomoSphero paper's Table 3 beside the peer, and the out-of-core case."""

from __future__ import annotations

import importlib
import math
import statistics
from typing import Any

import torch

from .measure import isolated, peak_mb, reset_peak_mb, seconds, steal_seconds, timings, verdict

CASES = ((1, 256, 100), (1, 512, 50), (30, 64, 50))  # views, pixels across, voxels across


def _orbit(library: Any, views: int, pixels: int, distance: float, fov: float) -> Any:
    angles = [0.3 + 2 * math.pi * k / views for k in range(views)]
    positions = [(distance * math.cos(a), distance * math.sin(a), distance / 5) for a in angles]
    return library.ViewGeomCollection(*(library.ConeRectGeom((pixels, pixels), p, fov=(fov, fov)) for p in positions))


def _case(module: str, views: int, pixels: int, voxels: int) -> dict[str, float]:
    library = importlib.import_module(module)
    small = library.Operator(library.SphericalGrid((4, 4, 4)), _orbit(library, 2, 8, 5, 25))
    small(torch.ones(4, 4, 4, dtype=torch.float64, requires_grad=True)).sum().backward()
    ours = module == "carruthers_tomo"

    baseline = reset_peak_mb()
    grid, geom = library.SphericalGrid((voxels,) * 3), _orbit(library, views, pixels, 5, 25)
    torch.manual_seed(0)
    x = torch.rand(voxels, voxels, voxels, dtype=torch.float64, requires_grad=True)
    held: list[Any] = []

    def build() -> None:
        held.clear()
        held.append(library.Operator(grid, geom))

    def both() -> None:
        x.grad = None
        held[0](x).square().sum().backward()

    precompute = seconds(build, 7 if ours else 1)
    with torch.no_grad():
        stolen = steal_seconds()
        forward = timings(lambda: held[0](x), 501 if ours else 5)  # seconds of each, since the host drifts
        stolen = steal_seconds() - stolen
        total = float(held[0](x).sum())
    return {
        "precompute": precompute,
        "forward": statistics.median(forward),
        "quickest": min(forward),
        "steal": stolen / sum(forward),
        "forward+backward": seconds(both, 51 if ours else 5),
        "memory": peak_mb() - baseline,
        "process": peak_mb(),
        "bytes": held[0].nbytes if ours else 0,
        "total": total,
    }


def _bandwidth() -> float:
    """Bytes a second, reading an array far larger than the caches on all threads."""
    array = torch.ones(2**27, dtype=torch.float64)
    return array.nbytes / min(min(seconds(array.sum), seconds(lambda: array @ array)) for _ in range(5))


def _out_of_core(views: int) -> tuple[float, float]:
    import carruthers_tomo as library

    grid = library.SphericalGrid((200, 45, 60), size_r=(3, 25), spacing="log")
    x = torch.rand(grid.shape, dtype=torch.float64, requires_grad=True)
    geom = _orbit(library, views, 512, 230, 12.5)
    return seconds(lambda: library.Operator(grid, geom, memory_budget="2GB")(x).square().sum().backward()), peak_mb()


def table3() -> None:
    bandwidth = isolated(_bandwidth)
    print(f"Projector: float64, {torch.get_num_threads()} threads, memory bandwidth {bandwidth / 1e9:.1f} GB/s")
    for case in CASES:
        ours, peer = isolated(_case, "carruthers_tomo", *case), isolated(_case, "tomosphero", *case)
        difference = abs(ours["total"] / peer["total"] - 1)
        print(f"  {case[0]} x {case[1]} x {case[1]} rays, {case[2]}^3 voxels (images differ by {difference:.0e})")
        for name, target in (("precompute", 50), ("forward", 130), ("forward+backward", 40), ("memory", 20)):
            scale, unit = (1, "MB") if name == "memory" else (1e3, "ms")
            ratio = peer[name] / ours[name]
            print(
                f"    {name:17}{ours[name] * scale:8.1f} {unit}, tomosphero {peer[name] * scale:8.0f} {unit}:"
                f"{ratio:5.0f}x (target {target}x, {verdict(ratio >= target)})"
            )
        print(f"    whole process {ours['process']:.0f} MB, tomosphero {peer['process']:.0f} MB")
        print(f"    the forward streams its segments at {ours['bytes'] / ours['forward'] / bandwidth:.0%} of bandwidth")
        print(
            f"    its quickest call took {ours['quickest'] * 1e3:.1f} ms, tomosphero's {peer['quickest'] * 1e3:.0f} ms;"
            f" the host withheld {ours['steal']:.0%} of the cores' time, and {peer['steal']:.0%} from tomosphero"
        )


def out_of_core() -> None:
    print("Out of core: views of 512 x 512, 200 x 45 x 60 voxels, 2 GB budget; set-up, forward and backward")
    for views in (10, 25, 50):
        time, peak = isolated(_out_of_core, views)
        rate = time / views / 512**2 * 1e6
        print(f"  {views} views: {time:.1f} s, {rate:.2f} us a ray, process {peak:.0f} MB ({verdict(peak <= 2000)})")
