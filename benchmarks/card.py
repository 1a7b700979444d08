"""Tests the projector on a GPU, and times it beside the peer if that is installed.

It needs only torch, Triton, Numba, NumPy, SciPy and pytest.
"""

from __future__ import annotations

import importlib
import importlib.util
import math
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

CASES = {  # views, pixels across, the grid, the camera's distance, and its field in degrees
    "1 x 256^2, 100^3": (1, 256, {"shape": (100,) * 3}, 5, 25),
    "1 x 512^2, 50^3": (1, 512, {"shape": (50,) * 3}, 5, 25),
    "30 x 64^2, 50^3": (30, 64, {"shape": (50,) * 3}, 5, 25),
    "50 x 512^2, 200 x 45 x 60": (50, 512, {"shape": (200, 45, 60), "size_r": (3, 25), "spacing": "log"}, 230, 12.5),
}
_WARM_UP = (2, 8, {"shape": (4,) * 3}, 5, 25)
_PEER_MOST_RAYS = 2**20  # past this its tables would fill the host's memory too


def _seconds(work: Callable[[], Any], card: torch.device, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        torch.get_device_module(card).synchronize(card)
        start = time.perf_counter()
        work()
        torch.get_device_module(card).synchronize(card)
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def measure(module: str, case: tuple[Any, ...], dtype: torch.dtype, card: torch.device, **options: Any) -> str:
    """Return a line with one library's times and memory."""
    library, (views, pixels, grid, distance, fov) = importlib.import_module(module), case
    places = [(distance * math.cos(0.3 + k), distance * math.sin(0.3 + k), distance / 5) for k in range(views)]
    geom = library.ViewGeomCollection(*(library.ConeRectGeom((pixels,) * 2, at, fov=(fov,) * 2) for at in places))
    x, held = torch.rand(grid["shape"], dtype=dtype, device=card, requires_grad=True), []
    if card.type == "cuda":
        torch.cuda.reset_peak_memory_stats(card)

    def first() -> None:
        held.append(library.Operator(library.SphericalGrid(**grid), geom, ftype=dtype, device=card, **options))
        held[0](x.detach())

    set_up = _seconds(first, card, 1)
    forward = _seconds(lambda: held[0](x.detach()), card, 21)
    both = _seconds(lambda: held[0](x).square().sum().backward(), card, 11)
    memory = torch.cuda.max_memory_allocated(card) / 1e6 if card.type == "cuda" else math.nan
    return (
        f"set-up and first projection {1e3 * set_up:.3g} ms; forward {1e3 * forward:.3g} ms, "
        f"{1e9 * forward / views / pixels**2:.3g} ns a ray; with backward {1e3 * both:.3g} ms; {memory:.0f} MB"
    )


def main() -> None:
    tests = [sys.executable, "-m", "pytest", "--noconftest", "-q", "tests/card"]
    if status := subprocess.run(tests, cwd=Path(__file__).parents[1]).returncode:
        sys.exit(status)
    if not torch.cuda.is_available():
        sys.exit("There is no GPU. The tests ran under Triton's interpreter, and nothing is timed.")
    card = torch.device("cuda")
    print(torch.cuda.get_device_name(card))
    rivals = {name: ("carruthers_tomo.projector", {"backend": name}) for name in ("fused", "torch")}
    rivals |= {"tomosphero": ("tomosphero", {})} if importlib.util.find_spec("tomosphero") else {}
    for dtype in (torch.float32, torch.float64):
        for title, case in CASES.items():
            print(f"{title}, {dtype}")
            for name, (module, options) in rivals.items():
                if name == "tomosphero" and case[0] * case[1] ** 2 > _PEER_MOST_RAYS:
                    print(f"  {name}: too large for it")
                    continue
                measure(module, _WARM_UP, dtype, card, **options)
                print(f"  {name}: {measure(module, case, dtype, card, **options)}")


if __name__ == "__main__":
    main()
