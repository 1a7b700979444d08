"""The same lines of a script, run with TomoSphero and with our two ways of standing in for it."""

import importlib
import inspect
import math
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch
from conftest import uniform

MODULES = ("geometry", "raytracer", "model", "loss", "retrieval", "plotting")
pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted", "ignore:Converting a tensor")


def library(package):
    modules = [importlib.import_module(f"{package}.{name}") for name in reversed(MODULES)]
    return SimpleNamespace(**{name: value for module in modules for name, value in vars(module).items()})


PEER, OURS, COMPAT = map(library, ("tomosphero", "carruthers_tomo.projector", "carruthers_tomo.compat"))
BOTH = pytest.mark.parametrize("ours", [OURS, COMPAT], ids=["projector", "compat"])


def same(script, ours, tolerance=1e-5):
    torch.testing.assert_close(
        script(ours), script(PEER), atol=tolerance, rtol=tolerance, equal_nan=True, check_dtype=False
    )


def cameras(lib, count=3):
    return [lib.ConeRectGeom((5, 4), (4, k - 0.7, 1), fov=(21, 23)) for k in range(count)]


def operator(lib, **options):
    return lib.Operator(lib.SphericalGrid((2, 3, 4)), sum(cameras(lib)), **options)


X, Y = uniform(2, 3, 4) - 0.2, uniform(3, 5, 4)


@pytest.mark.parametrize("package", ["projector", "compat"])
@pytest.mark.parametrize("module", MODULES)
def test_every_public_name_and_argument_is_there(package, module):
    theirs, own = (importlib.import_module(f"{top}.{module}") for top in ("tomosphero", f"carruthers_tomo.{package}"))
    for name, thing in vars(theirs).items():
        if name.startswith("_") or getattr(thing, "__module__", None) != theirs.__name__:
            continue
        if name == "forward_fill_jit":
            with pytest.raises(ImportError, match="trace_indices"):
                own.forward_fill_jit  # noqa: B018
            continue
        mine = getattr(own, name)
        members = {member for member in dir(thing) if member[0] != "_"} if name != "IRLSLoss" else set()
        assert members - set(dir(mine)) <= {"coeffs_shape"}, name
        if not inspect.isclass(thing) or not issubclass(thing, tuple):
            wanted, taken = (inspect.signature(each).parameters for each in (thing, mine))
            assert "kwargs" in taken or wanted.keys() - {"args", "kwargs"} <= taken.keys(), name


@BOTH
def test_what_is_not_offered_names_its_replacement(ours):
    with pytest.raises(NotImplementedError, match="op.regs"):
        operator(ours, debug=True)
    with pytest.raises(NotImplementedError, match="SquareLoss"):
        ours.IRLSLoss(1)
    with pytest.raises(ValueError, match="grid.static"):
        ours.CubesModel(ours.SphericalGrid((2, 3, 3, 3)))


@BOTH
def test_an_operator_follows_its_attributes(ours):
    def script(lib):
        op, found = operator(lib), []
        op.dynamic = True
        found.append(op(uniform(3, 2, 3, 4)))
        op.dynamic = False
        found.append(op(uniform(3, 2, 3, 4)))
        op.lens = op.lens * X[tuple(op.regs)]
        found.append(op(X))
        op.lens[1] *= 3
        found += [op(X), op.T(Y), (X.flatten()[op.flat] * op.lens).sum(-1)]
        return [*found, lib.Operator(op.grid, op.geom[0], dynamic=True)(uniform(7, 2, 3, 4))]

    same(script, ours)
    op = operator(ours)
    op.lens = op.lens[..., 1:]
    with pytest.raises(ValueError, match="lens must have shape"):
        op(X)
    op = operator(ours)
    op.regs[0] += 2
    with pytest.raises(ValueError, match="within the grid"):
        op(X)


@BOTH
def test_small_functions_and_models(ours):
    def script(lib):
        grid = lib.SphericalGrid(rs_b=[0.3, 0.5, 1], phis_b=[0.4, 1, 2.5], thetas_b=[-1, 0, 2])
        points, rays = 2 * uniform(50, 3) - 1, torch.nn.functional.normalize(uniform(50, 1, 3)[:, 0] - 0.5)
        found = [grid.rs, grid.thetas_b, lib.cart2sph(points), lib.sph2cart(points), lib.find_starts(grid, points)]
        for cross, edges in ((lib.r_torch, grid.r_b), (lib.e_torch, grid.e_b), (lib.a_torch, grid.a_b)):
            t, *rest = cross(edges, points, rays)
            found += [t.isfinite(), *(part[t.isfinite()] for part in (t, *rest))]
        found += [lib.trace_indices(grid, points - 3 * rays, rays)[1].sum(-1), lib.color_negative(X)]
        found += [lib.isclose(X, X + 2e-5 * X), len(lib.ZippedGeom(sum(cameras(lib)), sum(cameras(lib))).leaves)]
        return found + [
            model(lib.SphericalGrid((9, 14, 17)))(None) for model in (lib.CubesModel, lib.AxisAlignmentModel)
        ]

    same(script, ours)


TERMS = {
    **dict.fromkeys(("SquareLoss", "AbsLoss", "HuberLoss", "SquareRelLoss"), ()),
    **dict.fromkeys(("NegRegularizer", "NegSumRegularizer"), ()),
    "CheaterLoss": (2 * X,),
    "ReqErrOld": (60 * X,),
    "RelError": (60 * X, None),
}


@BOTH
@pytest.mark.parametrize("name", TERMS)
def test_losses(ours, name):
    gaps = Y.masked_fill(Y < 0.2, math.nan if name != "SquareRelLoss" else 0)
    masks = [{}, {"mask": Y > 0.4}] + [{"mask": Y, "obj_mask": X + 1}] * (ours is COMPAT or name != "HuberLoss")

    def script(lib):
        op, cases = (
            operator(lib),
            [(Y, mask) for mask in masks] + [(gaps, mask) for mask in masks[: 1 + 2 * (ours is COMPAT)]],
        )
        return [(3 * getattr(lib, name)(*TERMS[name], **mask))(op, y, X, X) for y, mask in cases]

    same(script, ours)
    assert getattr(ours, name).kind == getattr(PEER, name).kind


def descend(lib, y=Y, start=None, **options):
    class Capped(lib.FullyDenseModel):
        @property
        def coeffs_shape(self):
            return (2, 3, 4)

        def proj(self, coeffs):
            return coeffs.clamp(0.7, 1.02)

    class Constant(lib.Loss):
        def compute(self, f, y, x, c):
            return 0.25

    class Size(lib.Loss):
        def compute(self, f, y, x, c):
            return (x - 2 * X).square().mean()

    op = operator(lib)
    terms = [0.5 * Size(), Constant(), lib.RelError(99 * X, op.grid, interval=4), 50 * lib.CheaterLoss(-X)]
    terms += [] if y is None else [lib.SquareLoss(), lib.AbsLoss(use_grad=False)]
    coeffs, fitted, losses = lib.gd(op, y, Capped(op.grid), start, 9, terms, lr=0.05, progress_bar=False, **options)
    return coeffs, fitted, [losses[term] for term in terms]


@BOTH
@pytest.mark.parametrize("y", [Y, None])
def test_descent(ours, y, tmp_path):
    same(lambda lib: descend(lib, y, callbacks=[lib.LogCallback("a", tmp_path / str(lib is PEER), 4)]), ours)
    assert (tmp_path / "True").read_text() == (tmp_path / "False").read_text() != ""


def test_the_conventions_that_only_compat_follows():
    def script(lib):
        seen, start = [], torch.ones_like(X, requires_grad=True)

        def watch(at):
            names = ("it", "loss", "tot_loss", "f_stat", "r_stat", "o_stat", "best_loss", "best_coeffs", "x", "coeffs")
            seen.append([torch.as_tensor(at[name]).detach().clone() for name in names] + [at["coeffs"].grad.clone()])

        found = [descend(lib, start=start, callbacks=[watch]), seen, start]
        term, (a, b, c) = lib.SquareLoss(lam=5), cameras(lib)
        found += [(2 * (3 * term)).lam, term.lam]
        pair = a + b
        c + pair
        found += [pair.pos, isinstance(pair[:2], list), [view.pos for view in lib.ZippedGeom(pair, pair).geoms]]
        a.mask = Y[0] > 0.5
        found += [term(lib.Operator(lib.SphericalGrid((2, 3, 4)), pair), Y, X, X)]
        for times in (2, 3, 5):
            x = uniform(times, 2, 3, 4)
            found += [lib.Operator(lib.SphericalGrid(x.shape), geom)(x) for geom in (pair, a)]
        found += [lib.SphericalGrid(r_b=[1, 2, 8], e_b=[0, 1], a_b=[0, 1], spacing="log").r]
        found += [isinstance(lib.ConeCircGeom((2, 2), (5, 0, 0)), lib.ConeRectGeom)]
        found += [isinstance(lib.image_stack(Y[0]), plt.Figure), isinstance(lib.loss_plot({term: [2, 1]}), plt.Figure)]
        plt.close("all")
        moving = uniform(3, 2, 3, 5)
        views = (moving[0], lib.SphericalGrid((2, 3, 5))), (moving, lib.SphericalGrid(moving.shape))
        return found + [lib.preview3d(x, grid, (6, 6), elev=50, azim=10) for x, grid in views]

    same(script, COMPAT)


@pytest.mark.parametrize(
    ("script", "warning"),
    [
        (lambda lib: lib.ConeCircGeom((4, 3), (5, 0, 0), fov=(9, 40), spacing="log").rays, "outside fov"),
        (lambda lib: lib.SphericalGrid((2, 2, 2), r_b=[1, 2, 3]).r_b, "r_b: ignored"),
        (lambda lib: len(lib.SphericalGrid((2, 2, 2), t=[1, 2]).shape), "t: ignored"),
        (lambda lib: lib.SquareLoss(0, maks=0).mask, "ignores maks"),
        (lambda lib: lib.Operator(operator(lib).grid, lib.ViewGeom(Y[..., :3] - 0.3, 0.5 - Y[..., 1:]))(X), "behind"),
    ],
)
def test_compat_follows_a_mistake_with_a_warning(script, warning):
    with pytest.warns(UserWarning, match=warning):
        same(script, COMPAT)


def test_our_own_conventions_stay():
    term, seen = OURS.SquareLoss(lam=5), []
    assert ((2 * (3 * term)).lam, term.lam) == (30, 5)
    descend(OURS, callbacks=[lambda at: seen.append((at["iteration"], float(at["coeffs"].detach().min())))])
    assert seen[0] == (0, pytest.approx(0.95))  # after the first step
    inside = OURS.Operator(OURS.SphericalGrid((2, 3, 4)), OURS.ViewGeom([0.25, 0, 0], [1, 0, 0]))
    assert float(inside(torch.ones(2, 3, 4))) == pytest.approx(0.75)
    masked = OURS.SquareLoss(projection_mask=Y > 0.5)(op := operator(OURS), op(X) + 2, X, X)
    assert float(masked) == pytest.approx(4 * float((Y > 0.5).double().mean()))
