"""The pieces of the calm fit, against direct computation."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from conftest import normal, quick

from carruthers_tomo.observations import FrameInfo
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.retrieval.calm.equations import NormalEquations
from carruthers_tomo.retrieval.calm.posterior import Precisions, solve
from carruthers_tomo.retrieval.density.basis import Basis
from carruthers_tomo.retrieval.density.design import Design
from carruthers_tomo.retrieval.forward import StateVector
from carruthers_tomo.retrieval.measurements.stacking import FrameMean
from carruthers_tomo.retrieval.measurements.views import View
from carruthers_tomo.retrieval.terms.change import TimeChange, precision_of

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("seeded")


def test_rounding_does_not_choose_which_rays_of_a_ring_are_sampled():
    start = np.array([210.0, 80, -20])
    rays = polar_rays(start, np.geomspace(3.2, 30, 15)[:, None], np.linspace(0, 6, 40))
    nudged = np.nextafter(rays, normal(*rays.shape).numpy())
    first, second = (
        View.select(0, start, each, np.ones((15, 40)), np.array(1.0), np.array(2e-3)) for each in (rays, nudged)
    )
    assert np.array_equal(first.thinned(50).index, second.thinned(50).index)


def test_bins_that_some_frames_lack_show_no_parallax():
    """Those frames' own gains would pass for it."""
    mean, impact, angle = FrameMean(), np.geomspace(3.2, 30, 15)[:, None], np.linspace(0, 6, 40)
    starts = np.array([[210.0, 80, -20], [210, 82, -20]])
    for start in starts:
        radiance = np.where(normal(15, 40).numpy() > 0.5, np.nan, 1e4 / impact**2)
        info = FrameInfo("WFI", np.datetime64("2026-07-01", "ms"), "test", position_re=tuple(start))
        rays = polar_rays(start, impact, angle)
        mean.add(SimpleNamespace(info=info, radiance=radiance, variance=np.ones((15, 40)), rays=rays, light=None), 2e-3)
    stack = mean.result()
    filled = np.isfinite(stack["radiance"])
    np.testing.assert_allclose(stack["starts"] - starts.mean(0), 0, atol=1e-12)
    missed = np.linalg.norm(np.cross(stack["starts"], stack["rays"]), axis=-1)
    np.testing.assert_allclose((stack["radiance"] * missed**2)[filled], 1e4)


@pytest.mark.parametrize("basis", [Basis((8, 8, 4, 4, 2, 2), 2.7, 900.0, zonal=2), Basis((4, 2))])
def test_every_path_evaluates_the_basis_as_its_definition_does(path, basis):
    starts, rays = normal(70, 3) * 8, torch.nn.functional.normalize(normal(70, 3))
    starts[0] = 5 * rays[0]  # straight outward
    nodes = ShellTracer(basis.shells_re, torch.device(path["device"]), path["backend"])(starts, rays)
    matrix = basis.matrix(nodes.points().flatten(0, 1)).view(70, -1, basis.size)
    design, coefficients = Design(basis, path["backend"]), normal(basis.size).to(path["device"])
    torch.testing.assert_close(design.density(nodes, coefficients) * nodes.ds, matrix @ coefficients * nodes.ds)
    torch.testing.assert_close(design.rows(nodes, nodes.ds), (matrix * nodes.ds[..., None]).sum(1))


def test_the_block_solver_matches_a_dense_one():
    """Unknowns 200 to 202 are model parameters, whose effect is Rodgers' G K_b."""
    size, views, own, held = 230, 4, 3, slice(200, 203)
    state = StateVector(normal(size), normal(views, own))
    state.static[held] = 0
    by_static, by_view, residual = normal(views, 90, size), normal(views, 90, own), normal(views, 90, 1)
    gradient = StateVector((by_static.mT @ residual).sum(0)[:, 0], (by_view.mT @ residual)[..., 0])
    gram = (by_static.mT @ by_static).sum(0).triu()
    equations = NormalEquations(gram, by_view.mT @ by_view, by_view.mT @ by_static, gradient)
    roots = normal(views, own, own)
    blocks = {"gas": 2 * torch.eye(200).double(), "sky": torch.eye(size - 203).double() + 0.1}
    priors = Precisions(blocks, {"gas": slice(200), "sky": slice(203, size)}, roots @ roots.mT + torch.eye(own))
    found = solve(equations, state, priors, held)

    fitted = [*range(200), *range(203, size)]

    def flat(values):
        return torch.cat([values.static[fitted], values.per_view.flatten()])

    jacobian = torch.cat([by_static.flatten(0, 1)[:, fitted], torch.block_diag(*by_view)], 1)
    covariance = (jacobian.T @ jacobian + torch.block_diag(*blocks.values(), *priors.per_view)).inverse()
    gain, count = covariance @ jacobian.T, len(fitted)
    torch.testing.assert_close(flat(found.mean), gain @ (residual.flatten() + jacobian @ flat(state)))
    assert not found.mean.static[held].any()
    torch.testing.assert_close(found.by_parameters[fitted], -gain[:count] @ by_static.flatten(0, 1)[:, held])
    modes = torch.cat([found.factor[fitted], found.loading().flatten(0, 1) @ found.factor])
    torch.testing.assert_close(modes @ found.factor[fitted].T, covariance[:, :count])
    of_views = covariance[count:, count:].reshape(views, own, views, own)
    torch.testing.assert_close(found.view_covariance(), torch.einsum("aiaj->aij", of_views))


def test_a_product_holds_the_rounds(archive, tmp_path, monkeypatch):
    # These pixels are so wide that their own error, which leaves no residual, would be half of the variance.
    monkeypatch.setattr(View, "fit_variance", property(lambda view: view.variance))
    (file,) = retrieve([archive], tmp_path / "p.nc", quick()).files
    rounds, about = file.load("solver"), file.attributes
    assert rounds.sizes["round"] == about["solver_rounds"]
    assert rounds.camera.values.tolist() == ["NFI", "WFI"]
    last = rounds.isel(round=-1)
    assert last.round_step_sigmas == about["solver_last_step_sigmas"] < 0.2 < rounds.round_step_sigmas.max()
    assert 0.7 * last.round_rays < last.round_chi2 < last.round_cost < 1.3 * last.round_rays
    assert about["solver_linearisations"] == 1


def test_only_a_change_found_above_the_noise_may_swell_one_shell():
    basis, sizes = TimeChange.basis, torch.tensor([0.005, 0.05], dtype=torch.float64)
    smooth = TimeChange.prior.precision({}) / sizes[:, None, None] ** 2
    torch.testing.assert_close(precision_of(sizes, were_found=False), smooth, rtol=1e-7, atol=1e-6)
    found = precision_of(sizes, were_found=True)
    torch.testing.assert_close(found[0], smooth[0], rtol=1e-7, atol=1e-6)
    shell, uniform = torch.zeros(2, basis.size, dtype=torch.float64)
    shell[basis.block(0)[0, 5]] = uniform[basis.block(0)[0]] = 1
    assert shell @ found[1] @ shell < 0.1 * shell @ smooth[1] @ shell
    torch.testing.assert_close(uniform @ found[1] @ uniform, uniform @ smooth[1] @ uniform, rtol=0.01, atol=0)
