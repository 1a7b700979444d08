"""The pieces of the solver, against direct computation."""

import numpy as np
import pytest
import torch

from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.retrieval.basis import Basis
from carruthers_tomo.retrieval.design import Design
from carruthers_tomo.retrieval.forward import Linearised, State
from carruthers_tomo.retrieval.normal import NormalEquations, TimePrior, solve
from carruthers_tomo.retrieval.views import View

CPU = torch.device("cpu")


def random(*shape):
    return torch.randn(*shape, dtype=torch.float64)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def view(knot=0.0):
    start = np.array([210.0, 80, -20])
    rays = polar_rays(start, np.geomspace(3.2, 30, 15)[:, None], np.linspace(0, 6, 7))
    return View.select(1, knot, start, rays, np.ones((15, 7)), np.array(1.0), np.array(2e-3))


@pytest.mark.parametrize("basis", [Basis((8, 8, 4, 4, 2, 2), 2.7, 900.0, zonal=2), Basis((4, 2))])
def test_every_path_evaluates_the_basis_as_its_definition_does(path, basis):
    starts, rays = random(70, 3) * 8, torch.nn.functional.normalize(random(70, 3))
    starts[0] = 5 * rays[0]  # straight outward
    nodes = ShellTracer(basis.shells_re, torch.device(path["device"]), path["backend"])(starts, rays)
    matrix = basis.matrix(nodes.points().flatten(0, 1)).view(70, -1, basis.size)
    design, coefficients = Design(basis, path["backend"]), random(basis.size).to(path["device"])
    torch.testing.assert_close(design.density(nodes, coefficients) * nodes.ds, matrix @ coefficients * nodes.ds)
    torch.testing.assert_close(design.rows(nodes, nodes.ds), (matrix * nodes.ds[..., None]).sum(1))


def test_the_block_solver_matches_a_dense_one():
    size, knots, local = 230, 5, 3
    state = State(random(size), random(knots, local))
    equations, dense, residuals = NormalEquations(state, CPU), [], []
    for knot in (0.0, 0.3, 1.9, 4.0):
        rows, residual = Linearised(slice(None), 0, random(90, size), random(90, local)), random(90)
        equations.add(view(knot), rows, residual)
        weights = np.maximum(1 - abs(np.arange(knots) - knot), 0)
        dense.append(torch.cat([rows.by_static, *(w * rows.by_change for w in weights)], 1))
        residuals.append(residual)
    equations.finish()
    static, each, time = (
        torch.eye(size).double(),
        torch.tensor([1.0, 2, 3]).double().diag(),
        TimePrior.markov(knots, 0.8),
    )
    found = solve(equations, state, static, each, time)

    in_time = torch.tensor(0.8 ** abs(np.arange(knots) - np.arange(knots)[:, None])).inverse().contiguous()
    prior, jacobian = torch.block_diag(static, torch.kron(in_time, each)), torch.cat(dense)
    covariance, start = (jacobian.T @ jacobian + prior).inverse(), torch.cat([state.static, state.change.flatten()])
    mean = covariance @ jacobian.T @ (torch.cat(residuals) + jacobian @ start)
    torch.testing.assert_close(torch.cat([found.mean.static, found.mean.change.flatten()]), mean)
    torch.testing.assert_close(found.factor @ found.factor.T, covariance[:size, :size])
    torch.testing.assert_close(found.loading.flatten(0, 1) @ found.factor.T, covariance[size:, :size])
    blocks = covariance[size:, size:].reshape(knots, local, knots, local)
    torch.testing.assert_close(found.change_covariance(time), torch.einsum("ab,aibj->ij", in_time, blocks))
