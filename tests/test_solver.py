"""The pieces of the solver, against direct computation."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from conftest import normal, quick

from carruthers_tomo import open_product
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.pipeline.single import retrieve
from carruthers_tomo.retrieval.density.basis import Basis
from carruthers_tomo.retrieval.density.design import Design
from carruthers_tomo.retrieval.forward import Linearised, State
from carruthers_tomo.retrieval.hourly.smoother import Chain
from carruthers_tomo.retrieval.inputs.views import View
from carruthers_tomo.retrieval.solve.equations import NormalEquations
from carruthers_tomo.retrieval.solve.normal import Precisions, solve
from carruthers_tomo.retrieval.terms.change import TimeChange, precision_of

CPU = torch.device("cpu")
pytestmark = pytest.mark.usefixtures("seeded")


def view():
    start = np.array([210.0, 80, -20])
    rays = polar_rays(start, np.geomspace(3.2, 30, 15)[:, None], np.linspace(0, 6, 7))
    return View.select(1, start, rays, np.ones((15, 7)), np.array(1.0), np.array(2e-3))


def test_rounding_does_not_choose_which_rays_of_a_ring_are_sampled():
    start = np.array([210.0, 80, -20])
    rays = polar_rays(start, np.geomspace(3.2, 30, 15)[:, None], np.linspace(0, 6, 40))
    nudged = np.nextafter(rays, normal(*rays.shape).numpy())
    first, second = (
        View.select(0, start, each, np.ones((15, 40)), np.array(1.0), np.array(2e-3)) for each in (rays, nudged)
    )
    assert np.array_equal(first.thinned(50).index, second.thinned(50).index)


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
    size, views, own = 230, 4, 3
    state = State(normal(size), normal(views, own))
    equations, dense, residuals = NormalEquations(state, size, CPU), [], []
    for number in range(views):
        places, first = (*range(200), *range(200 + number % 2, size, 2)), 7 * number  # as for two cameras
        rows = Linearised(slice(None), places, first, normal(90, 215 - first), normal(90, own))
        residuals.append(normal(90))
        equations.add(replace(view(), number=number), rows, residuals[-1])
        by_static = torch.zeros(90, size, dtype=torch.float64)
        by_static[:, places[first:]] = rows.by_static
        dense.append(torch.cat([by_static, *((k == number) * rows.by_own for k in range(views))], 1))
    equations.finish(lambda columns: columns)
    roots = normal(views, own, own)
    priors = Precisions(
        {"gas": 2 * torch.eye(200).double(), "sky": torch.eye(size - 200).double() + 0.1},
        roots @ roots.mT + torch.eye(own),
    )
    found = solve(equations, state, priors)

    def flat(values):
        return torch.cat([values.static, values.own.flatten()])

    jacobian = torch.cat(dense)
    covariance = (jacobian.T @ jacobian + torch.block_diag(*priors.static.values(), *priors.own)).inverse()
    mean = covariance @ jacobian.T @ (torch.cat(residuals) + jacobian @ flat(state))
    torch.testing.assert_close(flat(found.mean), mean)
    modes = torch.cat([found.factor, found.coupling().flatten(0, 1) @ found.factor])
    torch.testing.assert_close(modes @ found.factor.T, covariance[:, :size])
    blocks = covariance[size:, size:].reshape(views, own, views, own)
    torch.testing.assert_close(found.own_covariance(), torch.einsum("aiaj->aij", blocks))


def smoothed(widths, knots, places, shape, rows, measured):
    """Return a chain, its solution, and the weights that interpolate to the places."""
    knot = (torch.searchsorted(knots, places.long(), right=True) - 1).clamp_max(len(knots) - 2)
    chain, share = Chain(shape, widths, 0.25, knots), (places - knots[knot]) / knots.diff()[knot]
    chain.add(knot, share, rows.mT @ rows, (measured[:, None] @ rows)[:, 0])
    return chain, chain.solve(), (knot, 1 - share, share)


@pytest.mark.parametrize("knots", [range(10), (0, 1, 2, 6, 9)])
@pytest.mark.parametrize("widths", [[0.7] * 10, [0.01, 0.01, 0.01, 0.3, 2, 2, 0.5, 0.004, 0.004, 0.004]])
def test_the_smoother_matches_a_dense_gaussian_process(knots, widths):
    count, size, places = len(widths), 3, torch.tensor([0.0, 0.3, 1.9, 1.9, 6.0]).double()
    root, rows, measured = normal(size, size), normal(len(places), 2, size), normal(len(places), 2)
    shape, knots, widths = root @ root.T + torch.eye(size), torch.tensor(knots), torch.tensor(widths).double()
    chain, found, weights = smoothed(widths, knots, places, shape, rows, measured)

    steps = torch.arange(count).double()
    kicks = torch.cat([widths[:1], (1 - np.exp(-0.5)) ** 0.5 * widths[1:].maximum(widths[:-1])])
    fading = (0.25 * (steps - steps[:, None])).exp().tril() * kicks
    prior = torch.kron(in_time := fading @ fading.T, shape.inverse().contiguous())
    hats = torch.kron((1 - (steps - places[:, None]).abs()).clamp_min(0), torch.eye(size)).view(len(places), size, -1)
    jacobian = (rows @ hats).flatten(0, 1)
    covariance = (jacobian.T @ jacobian + prior.inverse()).inverse()
    mean = covariance @ jacobian.T @ measured.flatten()
    moments = torch.stack([mean.outer(mean), covariance]).view(2, count, size, count, size)
    close = partial(torch.testing.assert_close, rtol=1e-7, atol=1e-12)
    close(chain.means(found).flatten(), mean)
    close(chain.covariances(found), torch.einsum("aiaj->aij", moments[1]))
    close(found.mean_of(*weights), hats @ mean)
    close(found.covariance_of(*weights), hats @ covariance @ hats.mT)
    # A step that is no knot would add just the prior's covariance, which tells the evidence nothing.
    found.moments[1] += (count - len(knots)) * shape.inverse()
    close(found.moments, torch.einsum("ab,kaibj->kij", in_time.inverse(), moments))


def test_a_product_holds_the_rounds_and_says_why_it_fell_back(archive, product_path, tmp_path, monkeypatch, caplog):
    def singular(*_):
        raise torch.linalg.LinAlgError("singular")

    monkeypatch.setattr("carruthers_tomo.retrieval.rays.invert_anchored", singular)
    # These pixels are so wide that their own error, which leaves no residual, would be half of the variance.
    monkeypatch.setattr(View, "fit_variance", property(lambda view: view.variance))
    (usual,), (fallen,) = open_product(product_path).files, retrieve([archive], tmp_path / "p.nc", quick()).files
    assert (usual.attributes["solver_jacobian"], usual.attributes["solver_fallback"]) == ("kept from an anchor", "none")
    assert "every round" in fallen.attributes["solver_jacobian"] and fallen.attributes["solver_fallback"] in caplog.text
    for file in (usual, fallen):
        rounds, about = file.load("solver"), file.attributes
        assert rounds.sizes["round"] == about["solver_rounds"] and rounds.camera.values.tolist() == ["NFI", "WFI"]
        last = rounds.isel(round=-1)
        assert last.round_step_sigmas == about["solver_last_step_sigmas"] < 0.3 < rounds.round_step_sigmas.max()
        assert last.round_chi2 < last.round_cost < 1.3 * last.round_rays
    assert last.round_chi2 > 0.7 * last.round_rays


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
