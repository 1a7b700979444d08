"""The tracers against closed forms, fine sampling, each other and the peer."""

import math

import numpy as np
import pytest
import tomosphero
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from carruthers_tomo import Operator, ParallelGeom, SphericalGrid, ViewGeom

PI = math.pi
seeds = st.integers(0, 2**32 - 1)


def chord(starts, rays, radius):
    rays = rays / np.linalg.norm(rays, axis=-1, keepdims=True)
    start = (starts * rays).sum(-1)
    half = np.sqrt(np.maximum(radius**2 - (np.cross(starts, rays) ** 2).sum(-1), 0))
    return np.maximum(half - np.maximum(start, -half), 0)


def sampled(grid, x, starts, rays, steps=40_000):
    """The midpoint rule, with no knowledge of where boundaries are crossed."""
    out = []
    r_b, e_b, a_b = grid.r_b.numpy(), grid.e_b.numpy(), grid.a_b.numpy()
    for start, ray in zip(starts, rays / np.linalg.norm(rays, axis=-1, keepdims=True), strict=True):
        lo, hi = max(-start @ ray - r_b[-1], 0), max(-start @ ray + r_b[-1], 0)
        px, py, pz = (start + (lo + (np.arange(steps) + 0.5) / steps * (hi - lo))[:, None] * ray).T
        a = (np.arctan2(py, px) - a_b[0]) % (2 * PI) + a_b[0]
        values = np.sqrt(px**2 + py**2 + pz**2), np.arctan2(np.hypot(px, py), pz), a
        index = tuple(np.searchsorted(b, v) for b, v in zip((r_b, e_b, a_b), values, strict=True))
        out.append(np.pad(x, 1)[index].sum() * (hi - lo) / steps)
    return np.array(out)


def random_grid(rng, anywhere=True):
    def axis(lo, hi):
        cuts = np.sort(rng.uniform(lo, hi, rng.integers(2, 9)))
        if rng.random() < 0.6:
            cuts[0] = lo
        if rng.random() < 0.6:
            cuts[-1] = hi
        return torch.from_numpy(cuts)

    seam = rng.uniform(-7, 7) if anywhere and rng.random() < 0.5 else -PI
    return SphericalGrid(r_b=axis(0, 2), e_b=axis(0, PI), a_b=axis(seam, seam + 2 * PI))


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 1e-6)])
def test_unit_sphere(path, dtype, tolerance):
    geom = ParallelGeom((48, 48), (3, 2, 1), size=(2.1, 2.1))
    y = Operator(SphericalGrid((50, 50, 50)), geom, ftype=dtype, **path)(torch.ones(50, 50, 50, dtype=dtype))
    assert y.dtype == dtype
    assert np.abs(y.cpu().numpy() - chord(geom.ray_starts.numpy(), geom.rays.numpy(), 1)).max() < tolerance


@given(seeds)
@settings(max_examples=40)
def test_random_rays_match_sampling_and_the_compiled_tracer(path, seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng)
    starts = rng.normal(size=(300, 3)) * rng.choice([0.5, 3], (300, 1))  # inside and outside
    rays = rng.normal(size=(300, 3)) * 0.7 - starts
    x, geom = rng.random(grid.shape), ViewGeom(starts, rays)
    op, compiled = Operator(grid, geom, **path), Operator(grid, geom)
    y = op(x).cpu().numpy()
    np.testing.assert_allclose(y[:8], sampled(grid, x, starts[:8], rays[:8]), atol=6e-4)
    assert torch.equal(op.regs.cpu(), compiled.regs)
    np.testing.assert_allclose(op.lens.cpu(), compiled.lens, atol=1e-10)


@given(seeds)
@settings(max_examples=40)
def test_random_rays_match_the_peer(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, anywhere=False)
    grid = SphericalGrid((1, 1, int(rng.integers(3, 9))), r_b=grid.r_b, e_b=grid.e_b)
    starts = rng.normal(size=(200, 3))
    starts = torch.from_numpy(5 * starts / np.linalg.norm(starts, axis=1, keepdims=True))
    rays = torch.from_numpy(rng.normal(size=(200, 3))) - starts
    x = torch.from_numpy(rng.random(grid.shape))
    peer_grid = tomosphero.SphericalGrid(r_b=grid.r_b, e_b=grid.e_b, a_b=grid.a_b)
    theirs = tomosphero.Operator(peer_grid, tomosphero.ViewGeom(starts.clone(), rays.clone()))(x).numpy()
    ours = Operator(grid, ViewGeom(starts, rays))(x).numpy()
    assert np.median(np.abs(ours - theirs)) < 1e-9
    differ = np.flatnonzero(np.abs(ours - theirs) > 1e-6)[:3]
    if len(differ):  # the peer misses some crossings of cones near the equator: fine sampling decides
        truth = sampled(grid, x.numpy(), starts.numpy()[differ], rays.numpy()[differ], 1_000_000)
        np.testing.assert_allclose(ours[differ], truth, atol=2e-5)


DEGENERATE = {
    "along x": ((5, 0, 0), (-1, 0, 0)),
    "along -x, the seam": ((-5, 0, 0), (1, 0, 0)),
    "along y": ((0, 5, 0), (0, -1, 0)),
    "along z": ((0, 0, 5), (0, 0, -1)),
    "parallel to z": ((0.3, 0.2, -5), (0, 0, 1)),
    "through the origin": ((3, 4, 5), (-3, -4, -5)),
    "through the z axis": ((3, 4, 0.3), (-3, -4, 0)),
    "in an azimuth plane": ((3, 3, 1), (-1, -1, -0.2)),
    "in the equator": ((5, 0.3, 0), (-1, 0, 0)),
    "on a cone": ((3, 0, 3), (-1, 0, -1)),
    "parallel to a cone": ((3.2, 0.1, 3), (-1, 0, -1)),
    "tangent to a cone": ((0.4, 5, 0.4), (0, -1, 0)),
    "tangent to a sphere": ((5, 0.5, 0), (-1, 0, 0)),
    "tangent to the grid": ((5, 1, 0), (-1, 0, 0)),
    "across the seam": ((-0.6, 5, 0.1), (0, -1, 0)),
    "from the origin": ((0, 0, 0), (1, 2, 3)),
    "from a sphere": ((0.5, 0, 0), (-1, 1, 0.3)),
    "from the surface": ((0, 1, 0), (0.1, -1, 0.3)),
    "from the z axis": ((0, 0, 0.6), (-1, -0.3, 0.1)),
    "from a cone": ((0.5, 0, 0.5), (0, 1, -0.3)),
    "from far away": ((1e6, 0.3, 0.2), (-1, 0, 0)),
    "from far away, slanted": ((6e5, 8e5, 0.2), (-0.6, -0.8, 0)),
    "missing": ((5, 3, 0), (-1, 0, 0)),
    "facing away": ((5, 0, 0), (1, 0, 0)),
}


@pytest.mark.parametrize("inner", [0, 0.25])
def test_degenerate_rays_give_the_chord_of_every_shell(path, inner):
    grid = SphericalGrid((1, 8, 8), r_b=np.arange(inner, 1.01, 0.25))
    starts, rays = (np.array(part, float) for part in zip(*DEGENERATE.values(), strict=True))
    shells = torch.eye(grid.shape.r, dtype=torch.float64)[:, :, None, None].expand(-1, -1, 8, 8)
    found = Operator(grid, ViewGeom(starts, rays), **path)(shells).cpu().numpy()
    expected = np.diff([chord(starts, rays, r) for r in grid.r_b.tolist()], axis=0)
    for k, name in enumerate(DEGENERATE):
        np.testing.assert_allclose(found[:, k], expected[:, k], atol=1e-9, err_msg=name)


@given(seeds, st.sampled_from([0, 1e-16, 1e-13, 1e-9]))
@settings(max_examples=30)
def test_every_segment_of_a_lattice_ray_lies_in_its_voxel(path, seed, jitter):
    """Lattice rays meet edges, axes and tangents all the time. Where they do, either neighbour is right."""
    rng = np.random.default_rng(seed)
    grid = SphericalGrid((4, rng.choice([1, 2, 4, 8]), rng.choice([1, 2, 4, 8])), size_r=(0, 2))
    starts = rng.integers(-4, 5, (2000, 3)) / 2 * (rng.random((2000, 3)) < 0.7)
    rays = rng.integers(-1, 2, (2000, 3)).astype(float)
    rays[~rays.any(1)] = 1
    geom = ViewGeom(starts + jitter * rng.normal(size=starts.shape), rays + jitter * rng.normal(size=rays.shape))
    op = Operator(grid, geom, **path)
    lens, regs, starts, rays = (t.cpu().numpy() for t in (op.lens, op.regs, geom.ray_starts, geom.rays))
    np.testing.assert_allclose(lens.sum(1), chord(starts, rays, 2), atol=2e-7)
    leave = -(starts * rays).sum(1) + np.sqrt(np.maximum(4 - (np.cross(starts, rays) ** 2).sum(1), 0))
    for fraction in (0.1, 0.9):
        t = (leave - lens.sum(1))[:, None] + lens.cumsum(1) - fraction * lens
        real = lens > 1e-3
        x, y, z = (starts[:, None] + t[..., None] * rays[:, None])[real].T
        r, e, a = regs[:, real]
        assert (abs(np.sqrt(x**2 + y**2 + z**2) - grid.r.numpy()[r]) < 0.25 + 1e-6).all()
        assert (abs(np.arctan2(np.hypot(x, y), z) - grid.e.numpy()[e]) < PI / grid.shape.e / 2 + 1e-6).all()
        excess = abs((np.arctan2(y, x) - grid.a.numpy()[a] + PI) % (2 * PI) - PI) - PI / grid.shape.a
        assert (excess * np.hypot(x, y) < 1e-6).all()


def test_a_wedge_includes_its_faces(path):
    grid = SphericalGrid((2, 2, 2), size_e=(0, PI / 2), size_a=(0, PI / 2))
    geom = ViewGeom(
        [(5, 0, 0.6), (0, 5, 0.6), (5, 0.6, 0), (5, -0.1, 0.6)], [(-1, 0, 0), (0, -1, 0), *[(-1, 0, 0)] * 2]
    )
    y = Operator(grid, geom, **path)(torch.ones(2, 2, 2, dtype=torch.float64))
    np.testing.assert_allclose(y.cpu(), [0.8, 0.8, 0.8, 0], atol=1e-12)


def test_only_real_segments_are_stored(path):
    op = Operator(SphericalGrid((5, 20, 20)), ViewGeom((3, 4, 5.5), (-3, -4, -5.5)), **path)
    np.testing.assert_allclose(op.lens.cpu(), [0.2] * 10)
