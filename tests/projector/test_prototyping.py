"""The workflow of the paper's listings, the descent driver and the plots."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import carruthers_tomo
from carruthers_tomo import ConeCircGeom, ConeRectGeom, Operator, SphericalGrid
from carruthers_tomo.projector import FullyDenseModel, loss
from carruthers_tomo.projector.plotting import image_stack, loss_plot, preview3d
from carruthers_tomo.projector.retrieval import gd

pytestmark = pytest.mark.filterwarnings("ignore:Animation was deleted")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def problem():
    grid = SphericalGrid((3, 2, 2))
    op = Operator(grid, sum(ConeRectGeom((12, 12), p, fov=(28, 28)) for p in [(4, 1, 1), (-1, 4, 0), (1, -1, 4)]))
    truth = torch.linspace(0.5, 2, 12, dtype=torch.float64).reshape(grid.shape)
    return op, truth, op(truth)


def test_the_papers_listings_run_as_printed(shared):
    listings = re.findall(r"```\n(.*?)```", (shared / "tomosphero-paper.md").read_text(), re.DOTALL)
    names = {name: getattr(carruthers_tomo, name) for name in carruthers_tomo.__all__}
    for code in listings[:6]:
        exec(code, names)
    assert names["y"].shape == names["geom"].shape == (50, 100, 100)
    descent = listings[6].replace("'cuda'", "'cpu'").replace("loss.backward()", "optim.zero_grad(); loss.backward()")
    exec(descent.replace("range(500)", "range(5)"), names)
    assert (names["y"] - names["y_hat"]).norm() < names["y"].norm()


def test_an_orbit_of_cameras_and_a_plain_torch_loop_recover_a_shell():
    grid, geom = SphericalGrid((4, 1, 1)), None
    for turn in np.linspace(0, np.pi, 3):
        geom += ConeCircGeom((20, 3), (5 * np.cos(turn), 5 * np.sin(turn), 1), fov=(0, 24))
    op, truth = Operator(grid, geom), torch.tensor([0.0, 0, 1, 0]).double().view(grid.shape)
    y, x = op(truth), torch.zeros_like(truth, requires_grad=True)
    assert y.shape == (3, 20, 3)
    assert y[0, 0, 0] == pytest.approx(0.5)
    optimiser = torch.optim.Adam([x], lr=0.05)
    for _ in range(300):
        optimiser.zero_grad()
        (op(x) - y).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(x.detach(), truth, atol=0.01, rtol=0)


@pytest.mark.parametrize("term", [loss.SquareLoss(), loss.AbsLoss(), loss.HuberLoss(), loss.HuberLoss(delta=0.1)])
def test_descent_recovers_the_object(problem, term):
    op, truth, y = problem
    terms = [term, 0.1 * loss.NegRegularizer()]
    found, fitted, history = gd(op, y, FullyDenseModel(op.grid), None, 800, terms, lr=0.02, progress_bar=False)
    torch.testing.assert_close(found, truth, atol=0.05, rtol=0)
    torch.testing.assert_close(fitted, op(found))
    assert len(history[term]) == 800
    assert len(loss_plot(history).lines) == 2


def test_any_model_and_optimiser_with_masked_nans(problem):
    op, truth, y = problem
    y = y.clone()
    y[0, 5] = torch.nan
    start, terms = torch.zeros_like(truth), [loss.SquareLoss(mask=y.isfinite())]
    found, *_ = gd(op, y, torch.exp, start, 8, terms, torch.optim.LBFGS, line_search_fn="strong_wolfe")
    torch.testing.assert_close(found.exp(), truth, atol=0.01, rtol=0)
    y[0, 5] = torch.inf
    with pytest.raises(FloatingPointError, match="not finite"):
        gd(op, y, torch.exp, start, progress_bar=False)


def test_regularisers():
    x = torch.tensor([-1.0, 1, 5]).reshape(3, 1, 1)
    terms = loss.NegRegularizer(), 2 * loss.TikhonovRegularizer(), loss.TVRegularizer()
    assert [float(term(None, None, x, x)) for term in terms] == pytest.approx([1 / 3, 20, 3])


def test_plots_draw_and_collections_animate(problem, tmp_path):
    op, truth, y = problem
    assert len(op.grid.plot().collections) == 1
    assert len(Operator(op.grid, op.geom[0]).plot().collections) == 2
    polar = ConeCircGeom((6, 9), (4, 0, 0))
    assert image_stack(Operator(op.grid, polar)(truth), polar)._fig.axes[0].name == "polar"
    for animation in (op.plot(), op.geom.plot(), image_stack(y, op.geom, colorbar=True)):
        animation.save(tmp_path / "a.gif", writer="pillow", dpi=30)
        with pytest.importorskip("PIL.Image").open(tmp_path / "a.gif") as gif:
            assert gif.n_frames == 3


def test_preview_of_a_ball_is_its_diameter_in_each_colour():
    frames = preview3d(torch.ones(2, 2, 4, 1) * torch.tensor([1.0, 2, 3]), SphericalGrid((2, 2, 4)), shape=(9, 9))
    assert frames.shape == (4, 9, 9, 3)
    np.testing.assert_allclose(frames[:, 4, 4], [[2, 4, 6]] * 4, rtol=1e-6)


@pytest.mark.parametrize("kind", ["TVRegularizer", "TikhonovRegularizer"])
def test_a_regulariser_joins_the_seam_of_a_whole_turn_only(kind):
    term = getattr(loss, kind)(**({"axis": -1} if kind.startswith("Tik") else {}))
    x, geom = torch.zeros(2, 2, 6, dtype=torch.float64), ConeRectGeom((2, 2), (3, 0, 0))
    x[..., :3] = 1
    whole, wedge = (Operator(SphericalGrid(x.shape, size_a=(0, end)), geom) for end in (2 * torch.pi, 3))
    assert term(whole, None, x, x) == pytest.approx(float(term(whole, None, x.roll(1, -1), x)))
    assert term(wedge, None, x, x) < term(wedge, None, x.roll(1, -1), x)
