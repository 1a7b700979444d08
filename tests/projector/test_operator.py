import numpy as np
import pytest
import tomosphero
import torch
from conftest import uniform
from scipy.sparse.linalg import lsqr

import carruthers_tomo as ours
from carruthers_tomo import ConeRectGeom, Operator, SphericalGrid
from carruthers_tomo.projector._compiled import _AHEAD, _CACHED_BYTES


def layout(name, library=ours):
    def orbit(height):
        return sum(library.ConeRectGeom((5, 4), (4, k - 0.7, height), fov=(21, 23)) for k in range(3))

    geom = {"single": orbit(1)[0], "zipped": library.ZippedGeom(orbit(1), orbit(-2))}.get(name, orbit(1))
    return library.SphericalGrid((2, 3, 4) if name in ("static", "forced") else (3, 2, 3, 4)), geom, name == "forced"


LAYOUTS = pytest.mark.parametrize("name", ["static", "dynamic", "forced", "single", "zipped"])


@LAYOUTS
def test_matches_the_peer(path, name):
    op = Operator(*layout(name), **path)
    x = uniform(*op.domain_shape)
    torch.testing.assert_close(op(x).cpu(), tomosphero.Operator(*layout(name, tomosphero))(x), atol=1e-5, rtol=0)


@LAYOUTS
@pytest.mark.parametrize("budget", [None, 10_000])
def test_adjoint_batches_and_exports(path, name, budget):
    op = Operator(*layout(name), memory_budget=budget, **path)
    x, y = uniform(2, *op.domain_shape), uniform(2, *op.range_shape)
    forward, back = op(x).cpu(), op.T(y).cpu()
    assert float((forward * y).sum()) == pytest.approx(float((x * back).sum()), rel=1e-13)
    for matrix in (op.to_scipy(), op.to_linear_operator()):
        np.testing.assert_allclose(matrix @ x[1].numpy().ravel(), forward[1].ravel(), atol=1e-13)
        np.testing.assert_allclose(matrix.T @ y[1].numpy().ravel(), back[1].ravel(), atol=1e-13)


@pytest.mark.parametrize("name", ["static", "zipped"])
def test_gradients_of_first_and_second_order(path, name):
    op = Operator(*layout(name), **path)
    for function, shape in ((lambda x: op(x) ** 2, op.domain_shape), (lambda y: op.T(y) ** 2, op.range_shape)):
        point = uniform(*shape).to(op.device).requires_grad_()
        assert torch.autograd.gradcheck(function, point, fast_mode=True, check_forward_ad=True, nondet_tol=1e-12)
        assert torch.autograd.gradgradcheck(function, point, fast_mode=True, nondet_tol=1e-12)


def test_out_of_core_gives_the_same_results(path):
    grid, geom = SphericalGrid((9, 8, 7)), sum(ConeRectGeom((30, 34), (3, k + 0.3, 1), fov=(30, 30)) for k in range(3))
    whole, chunked = Operator(grid, geom), Operator(grid, geom, memory_budget="0.5 MB", **path)
    assert whole.in_core
    assert not chunked.in_core
    assert 0 < chunked.nbytes <= 250_000
    results = []
    for op in (whole, chunked):
        x = uniform(*grid.shape).requires_grad_()
        y = op(x)
        y.square().sum().backward()
        results.append((y.cpu(), x.grad, op.lens.cpu()))
    torch.testing.assert_close(*results, atol=1e-10, rtol=1e-10)


def test_regs_and_lens_give_equation_5(path):
    op = Operator(*layout("static"), **path)
    x = uniform(*op.domain_shape).to(op.device)
    r, e, a = op.regs
    torch.testing.assert_close((x[r, e, a] * op.lens).sum(-1), op(x))


def test_scipy_solves_through_the_linear_operator():
    op = Operator(SphericalGrid((4, 1, 1)), ConeRectGeom((1, 30), (4, 0, 0), fov=(0, 28)))
    x = uniform(4, 1, 1)
    np.testing.assert_allclose(lsqr(op.to_linear_operator(), op(x).ravel().numpy(), atol=0, btol=0)[0], x.ravel())


@pytest.mark.parametrize("pixels", [1, 24])
def test_an_object_that_outgrows_the_cache_is_projected_as_its_matrix_does(pixels):
    op = Operator(SphericalGrid((70, 70, 70)), ConeRectGeom((pixels, pixels), (5, 0.3, 1), fov=(20, 20)))
    x, y, matrix = uniform(*op.domain_shape), uniform(*op.range_shape), op.to_scipy()
    assert x.nbytes > _CACHED_BYTES
    assert (matrix.nnz > _AHEAD) == (pixels > 1)
    np.testing.assert_allclose(op(x).ravel(), matrix @ x.ravel().numpy())
    np.testing.assert_allclose(op.T(y).ravel(), matrix.T @ y.ravel().numpy())


def test_rays_that_all_miss(path):
    op = Operator(SphericalGrid((2, 2, 2)), ConeRectGeom((2, 2), (5, 0, 0), lookdir=(1, 0, 0)), **path)
    assert not op(torch.ones(2, 2, 2)).any()
    assert not op.T(torch.ones(2, 2)).any()
    assert not op.lens.any()


def test_clear_errors():
    grid, geom, _ = layout("static")
    with pytest.raises(ValueError, match=r"object must have shape \(2, 3, 4\).*not \(4, 3, 2\)"):
        Operator(grid, geom)(torch.ones(4, 3, 2))
    with pytest.raises(ValueError, match="measurements must have shape"):
        Operator(grid, geom).T(torch.ones(5, 4))
    with pytest.raises(ValueError, match="7 times but the geometry has 3 views"):
        Operator(SphericalGrid((7, 2, 2, 2)), geom)
    with pytest.raises(ValueError, match="cuda:63' is not available"):
        Operator(grid, geom, device="cuda:63")
    with pytest.raises(ValueError, match="memory_budget"):
        Operator(grid, geom, memory_budget="plenty")
