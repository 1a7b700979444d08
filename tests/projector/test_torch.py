"""The operator among torch's transforms, in other processes, and on a device that is short of memory."""

import copy
import gc
import pickle
import subprocess
import sys

import netCDF4
import numpy as np
import pytest
import torch
from conftest import uniform
from torch import func
from torch.autograd import forward_ad

from carruthers_tomo import ConeRectGeom, Operator, SphericalGrid, ViewGeom
from carruthers_tomo.projector import FullyDenseModel, _portable, loss
from carruthers_tomo.projector.retrieval import gd

close = torch.testing.assert_close
GEOM = sum(ConeRectGeom((7, 6), (4, k - 0.7, 1), fov=(21, 23)) for k in range(2))


@pytest.fixture(params=[(2, 3, 4), (2, 2, 3, 4)], ids=["static", "dynamic"])
def linear(request):
    """An operator, a point, and its matrix as SciPy has it."""
    op = Operator(SphericalGrid(request.param), GEOM)
    matrix = torch.from_numpy(op.to_scipy().toarray()).view(*op.range_shape, *op.domain_shape)
    return op, uniform(*op.domain_shape), matrix


def test_function_transforms(linear):
    op, x, matrix = linear
    y, batch = torch.tensordot(matrix, x, x.ndim), uniform(*x.shape, 5)
    close(func.vmap(op, -1, -1)(batch), torch.tensordot(matrix, batch, x.ndim))
    close(func.vmap(func.vmap(op.T))(y.expand(2, 3, *y.shape))[1, 2], torch.tensordot(y, matrix, 3))
    close(func.jacrev(op)(x), matrix)
    close(func.jacfwd(op)(x), matrix)
    close(func.hessian(lambda v: op(v).square().sum() / 2)(x), torch.tensordot(matrix, matrix, ([0, 1, 2],) * 2))
    close(func.vmap(func.grad(lambda v: (op(v) * y).sum()))(torch.stack([x, x]))[1], op.T(y))
    close(torch.autograd.functional.jacobian(op, x, vectorize=True), matrix)
    with forward_ad.dual_level():
        close(forward_ad.unpack_dual(op(forward_ad.make_dual(2 * x, x))).tangent, y)


@pytest.mark.filterwarnings("ignore")
def test_compiled_code_follows_the_operator(linear):
    op, x, matrix = linear
    torch.compiler.reset()
    y, x = torch.tensordot(matrix, x, x.ndim), x.requires_grad_()
    close(func.linearize(op, x.detach())[1](x.detach()), y)
    whole = torch.compile(lambda own, v: own(v).square().sum() / 2, fullgraph=True, backend="aot_eager")
    close(torch.autograd.grad(whole(op, x), x)[0], torch.tensordot(y, matrix, 3))
    other = Operator(op.grid, GEOM[::-1])
    close(whole(other, x), other(x).square().sum() / 2)
    compiled = torch.compile(lambda v: op(v) + 1, backend="aot_eager")
    close(compiled(x), y + 1)
    for factor in (2, 4):
        op.lens.mul_(2)
        close(compiled(x), factor * y + 1)


@pytest.mark.parametrize("budget", [None, 10_000])
def test_copies_stand_alone(path, budget):
    geom = ConeRectGeom((20, 20), (4, 0.3, 1), fov=(21, 23))
    op, x = Operator(SphericalGrid((2, 3, 4)), geom, memory_budget=budget, **path), uniform(2, 3, 4).requires_grad_()
    y = op(x)
    geom.pos = (9, 9, 9)  # too late, even for the rays that are traced again
    copies = [pickle.loads(pickle.dumps(op)), copy.deepcopy(op), copy.copy(op)]
    op.lens = 3 * op.lens
    close(pickle.loads(pickle.dumps(op))(x), 3 * y)
    del op
    gc.collect()
    for other in copies:
        close(other(x), y)
    close(torch.autograd.grad(y.sum(), x)[0], copies[0].T(torch.ones_like(y)).cpu())


def test_arrays_as_file_readers_give_them(tmp_path):
    op, x = Operator(SphericalGrid((2, 3, 4)), GEOM), uniform(2, 3, 4)
    y = op(x)
    close(op(x.numpy().astype(">f8")), y)
    close(op.T(y.numpy()[::-1].astype(">f4")[::-1]), op.T(y.float()))
    hole = np.zeros(x.shape, bool)
    hole[1, 1, 2] = True
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        variable = file.createVariable("x", "f8", [file.createDimension(f"d{n}", n) for n in x.shape])
        variable[:] = np.ma.array(x.numpy(), mask=hole)
        for given in (variable, variable[:], [*variable[:]]):
            close(op(given), y.masked_fill(op(hole) > 0, torch.nan), equal_nan=True)
    spoilt = np.ma.masked_greater(np.where(y > 1, 9e36, y).astype(">f8"), 1)
    assert spoilt.mask.any()
    assert loss.SquareLoss()(op, spoilt, x, x) == 0
    close(gd(op, spoilt, FullyDenseModel(op.grid), x, 2, progress_bar=False)[0], x)
    with pytest.raises(ValueError, match="masked"):
        ViewGeom(np.ma.masked_equal([1.0, 2, 3], 2), [1, 0, 0])


SCRIPT = """
import multiprocessing, torch
from carruthers_tomo import ConeRectGeom, Operator, SphericalGrid
torch.set_num_threads(2)
def both(x):
    op = Operator(SphericalGrid((40, 40, 40)), ConeRectGeom((50, 50), (5, 0, 1), fov=(25, 25)))
    return (op.T(op(x)) * x).sum().item()
x = torch.rand(40, 40, 40, dtype=torch.float64)
expected = both(x)
with multiprocessing.get_context("fork").Pool(2) as pool:
    found = pool.map_async(both, [x, x]).get(200)
found += torch.utils.data.DataLoader([x, x], None, num_workers=1, collate_fn=both, multiprocessing_context="fork")
assert len(found) == 4 and all(abs(value / expected - 1) < 1e-12 for value in found)
"""


def test_forked_workers_project_after_their_parent():
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("harm", ["emptied", "one bit", "unwritable", "nowhere"])
def test_a_kernel_compiles_again_whatever_became_of_its_cache(tmp_path, harm, monkeypatch):
    (source := tmp_path / "own.py").write_text(
        "from carruthers_tomo.projector.jit import kernel\n@kernel()\ndef twice(x):\n    return 2 * x\n"
    )

    def hits():
        exec(compile(source.read_text(), source, "exec"), names := {"__name__": "builtins"})
        assert names["twice"](21) == 42
        return sum(names["twice"].stats.cache_hits.values())

    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path / "cache"))
    assert (hits(), hits()) == (0, 1)
    for file in tmp_path.rglob("*.nb?"):
        data = bytearray(file.read_bytes())
        if harm == "one bit" and file.suffix == ".nbc":
            data[len(data) // 2] ^= 1
        file.write_bytes(b"" if harm == "emptied" else data)
        if harm == "unwritable":
            file.unlink()
            file.mkdir()
    if harm == "nowhere":
        monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert (hits(), hits()) == (0, harm in ("emptied", "one bit"))


def test_chunks_that_do_not_fit_the_device_are_halved(monkeypatch):
    grid, x, y = SphericalGrid((2, 3, 4)), uniform(3, 2, 3, 4), uniform(3, *GEOM.shape)
    expected, refused, most = Operator(grid, GEOM), [], 10
    trace, index_add = _portable.TorchBackend._trace, torch.Tensor.index_add_

    def allocate(name, too_much):
        if too_much:
            refused.append(name)
            raise torch.OutOfMemoryError

    def short_trace(self, starts, *rest):
        allocate("trace", len(starts) > most)
        return trace(self, starts, *rest)

    def short_sum(self, axis, index, values):
        calls.append(None)
        allocate("sum", len(calls) % 2 == 1 and len(index) > 30)  # so that it fails after a part is summed
        return index_add(self, axis, index, values)

    calls = []
    monkeypatch.setattr(_portable.TorchBackend, "_trace", short_trace)
    monkeypatch.setattr(torch.Tensor, "index_add_", short_sum)
    op = Operator(grid, GEOM, backend="torch")
    close((op(x), op.T(y), op.lens), (expected(x), expected.T(y), expected.lens))
    assert set(refused) == {"trace", "sum"}
    most = 0
    with pytest.raises(torch.OutOfMemoryError):
        Operator(grid, GEOM, backend="torch")
