"""The fused kernel: on a card, or else under Triton's interpreter. These tests need nothing of the mission's."""

import copy
import math
import os
import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch

from carruthers_tomo.projector import (
    ConeCircGeom,
    ConeRectGeom,
    Operator,
    ParallelGeom,
    SphericalGrid,
    ViewGeom,
    _fused,
)

ON_CARD = torch.cuda.is_available()
FUSED = {"backend": "fused", "device": "cuda" if ON_CARD else "cpu", "memory_budget": 1e8}
if not ON_CARD:
    os.environ["TRITON_INTERPRET"] = "1"  # before Triton is first imported
compiled = partial(Operator, memory_budget=1e8)  # the default budget would need psutil
ROOT = Path(__file__).resolve().parents[2]


def random_grid(rng):
    def axis(low, high):
        cuts = np.sort(rng.uniform(low, high, rng.integers(2, 9)))
        cuts[[0, -1]] = np.where(rng.random(2) < 0.6, (low, high), cuts[[0, -1]])
        return cuts

    seam = rng.uniform(-7, 7)
    return SphericalGrid(r_b=axis(0, 2), e_b=axis(0, math.pi), a_b=axis(seam, seam + 2 * math.pi))


def assert_agree(grid, geom, tolerance, batch=(), dtype=torch.float64, **options):
    """Forward and adjoint, beside the compiled back end in double precision."""
    ours, known = compiled(grid, geom, ftype=dtype, **FUSED, **options), compiled(grid, geom, **options)
    rng = np.random.default_rng(0)
    x, y = (torch.from_numpy(rng.random((*batch, *shape))) for shape in (known.domain_shape, known.range_shape))
    for found, expected in ((ours(x.to(dtype)), known(x)), (ours.T(y.to(dtype)), known.T(y))):
        assert found.dtype == dtype
        scale = max(float(expected.nan_to_num().abs().max()), 1)
        torch.testing.assert_close(found.cpu().double(), expected, rtol=0, atol=tolerance * scale, equal_nan=True)
    assert ours.nbytes == 0


@pytest.mark.parametrize("seed", range(12))
def test_random_rays_from_inside_and_outside(seed):
    rng = np.random.default_rng(seed)
    starts = rng.normal(size=(500, 3)) * rng.choice([0.5, 3], (500, 1))
    assert_agree(random_grid(rng), ViewGeom(starts, 0.7 * rng.normal(size=(500, 3)) - starts), 1e-9)


def lattice(seed, jitter=0.0):
    """Rays that meet edges, axes and tangents all the time."""
    rng = np.random.default_rng(seed)
    starts = rng.integers(-4, 5, (1500, 3)) / 2 * (rng.random((1500, 3)) < 0.7)
    rays = rng.integers(-1, 2, (1500, 3)).astype(float)
    rays[~rays.any(1)] = 1
    return ViewGeom(starts + jitter * rng.normal(size=starts.shape), rays + jitter * rng.normal(size=rays.shape))


@pytest.mark.parametrize("inner", [0, 0.5])
@pytest.mark.parametrize("jitter", [0, 1e-13])
def test_degenerate_rays_give_the_chord_of_every_shell(inner, jitter):
    grid, geom = SphericalGrid((1, 8, 8), r_b=np.arange(inner, 2.1, 0.5)), lattice(0, jitter)
    shells = torch.eye(grid.shape.r, dtype=torch.float64)[:, :, None, None].expand(-1, -1, 8, 8)
    ours, known = compiled(grid, geom, **FUSED), compiled(grid, geom)
    torch.testing.assert_close(ours(shells).cpu(), known(shells), rtol=0, atol=1e-7)


@pytest.mark.parametrize("shape", [(3, 3, 3), (3, 5, 7), (1, 1, 1)])
def test_degenerate_rays_that_lie_in_no_boundary_agree_voxel_by_voxel(shape):
    """They cross the axis and the origin. One that lies in a boundary may go to either neighbour."""
    assert_agree(SphericalGrid(shape, size_r=(0, 2.2), size_a=(0.1, 0.1 + 2 * math.pi)), lattice(1), 1e-7)


def test_a_wedge_includes_its_faces():
    grid = SphericalGrid((2, 2, 2), size_e=(0, math.pi / 2), size_a=(0, math.pi / 2))
    starts, rays = [(5, 0, 0.6), (0, 5, 0.6), (5, 0.6, 0), (5, -0.1, 0.6)], [(-1, 0, 0), (0, -1, 0), *[(-1, 0, 0)] * 2]
    for dtype in (torch.float64, torch.float32):
        found = Operator(grid, ViewGeom(starts, rays), ftype=dtype, **FUSED)(torch.ones(2, 2, 2, dtype=dtype))
        np.testing.assert_allclose(found.cpu(), [0.8, 0.8, 0.8, 0], atol=1e-6)


def test_single_precision_keeps_the_rays_place_from_260_re():
    grid = SphericalGrid((20, 9, 12), size_r=(3, 25), spacing="log")
    assert_agree(grid, ConeRectGeom((24, 24), (240, 95, 31), fov=(11, 11)), 3e-6, dtype=torch.float32)


def views(count, kind=ConeRectGeom, shape=(6, 5)):
    return sum(kind(shape, (3 * math.cos(k), 3 * math.sin(k), 1)) for k in range(count))


@pytest.mark.parametrize("kind", [ConeRectGeom, ConeCircGeom, ParallelGeom])
def test_views_that_share_a_start_or_a_direction(kind):
    assert_agree(SphericalGrid((2, 3, 4)), views(2, kind, (32, 32)), 1e-9)


def test_batches_dynamic_objects_and_missing_rays():
    assert_agree(SphericalGrid((3, 2, 3, 4)), views(3), 1e-9, batch=(2,))
    assert_agree(SphericalGrid((2, 2, 3, 4)), ConeRectGeom((6, 5), (3, 1, 1)), 1e-9)
    assert_agree(SphericalGrid((2, 3, 4)), views(2), 1e-9, dynamic=True)
    assert_agree(SphericalGrid((2, 3, 4)), ViewGeom([(3, 0.1, 0.2), (np.nan, 0, 0)], (-1, 0, 0)), 1e-9)


def test_autograd_and_the_functional_transforms():
    grid, geom = SphericalGrid((2, 2, 2)), views(2)
    x = torch.rand(2, 2, 2, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    def derivatives(op):
        def loss(each):
            return op(each).square().sum()

        own = x.to(op.device)
        return torch.vmap(torch.func.grad(loss))(own).cpu(), torch.func.jvp(
            torch.func.grad(loss), (own[0],), (own[1],)
        )[1].cpu()

    torch.testing.assert_close(derivatives(Operator(grid, geom, **FUSED)), derivatives(compiled(grid, geom)))


def test_copies_work_and_changed_tables_count():
    op, x = Operator(SphericalGrid((2, 3, 4)), views(1), **FUSED), torch.ones(2, 3, 4, dtype=torch.float64)
    image = op(x)
    for other in (copy.copy(op), pickle.loads(pickle.dumps(op))):
        assert torch.equal(other(x), image)
    op.lens *= 2
    torch.testing.assert_close(op(x), 2 * image)


def test_the_deterministic_adjoint_does_not_depend_on_the_order_of_the_rays():
    rng, grid = np.random.default_rng(0), SphericalGrid((2, 3, 4))
    starts, y = rng.normal(size=(600, 3)), torch.from_numpy(rng.integers(-99, 100, 600) / 128)
    rays, orders = 0.5 * rng.normal(size=(600, 3)) - starts, (np.arange(600), rng.permutation(600))
    spoilt = y.index_fill(0, torch.tensor([0]), torch.nan)
    torch.use_deterministic_algorithms(True)
    try:
        ops = [Operator(grid, ViewGeom(starts[order], rays[order]), **FUSED) for order in orders]
        first, second = (op.T(y[order]).cpu() for op, order in zip(ops, orders, strict=True))
        with_nan = ops[0].T(spoilt).cpu()
    finally:
        torch.use_deterministic_algorithms(False)
    known = compiled(grid, ViewGeom(starts, rays))
    assert torch.equal(first, second)
    torch.testing.assert_close(first, known.T(y), rtol=0, atol=1e-11)
    torch.testing.assert_close(with_nan, known.T(spoilt), equal_nan=True)


def test_a_kernel_that_errs_is_not_used(monkeypatch):
    launch = _fused.FusedRays._launch
    monkeypatch.setattr(_fused.FusedRays, "_launch", lambda self, x, y, *how: launch(self, 1.001 * x, y, *how))
    monkeypatch.setattr(_fused, "_fault", _fused._fault.__wrapped__)
    with pytest.raises(ValueError, match="does not agree with the CPU"):
        Operator(SphericalGrid((2, 2, 2)), views(1), **FUSED)


def in_new_process(*words):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    done = subprocess.run([sys.executable, *words], cwd=ROOT, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_cpus_path_never_imports_triton():
    code = "import sys, torch; from carruthers_tomo.projector import *;"
    code += (
        "Operator(SphericalGrid((2, 2, 2)), ConeRectGeom((2, 2), (3, 0, 0)), memory_budget=1e8)(torch.ones(2, 2, 2));"
    )
    assert in_new_process("-c", code + "print('triton' in sys.modules)") == "False\n"


def test_the_kernels_compile_for_two_cards_and_do_not_spill():
    lines = in_new_process("-m", "benchmarks.registers").splitlines()
    assert {line.split(",")[0] for line in lines} == {"sm_80", "sm_90"}
    assert all(line.endswith(" registers, 0 bytes spilled") for line in lines)


def test_the_cards_benchmark_needs_only_what_a_bare_machine_has():
    code = """
import os, sys, torch
sys.modules.update(dict.fromkeys(["astropy", "netCDF4", "pandas", "psutil", "pydantic", "spiceypy", "xarray", "rich"]))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
os.environ["TRITON_INTERPRET"] = str(int(device.type == "cpu"))
from benchmarks import card
case = 1, 4, {"shape": (1, 1, 1)}, 5, 25
print(card.measure("carruthers_tomo.projector", case, torch.float32, device, backend="fused", memory_budget=1e8))
"""
    assert " ns a ray" in in_new_process("-c", code)
