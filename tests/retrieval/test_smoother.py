"""The hourly stage's Kalman smoother, against a dense Gaussian process."""

from functools import partial

import numpy as np
import pytest
import torch
from conftest import normal

from carruthers_tomo.retrieval.hourly.smoother import MarkovChain


def smoothed(widths, knots, places, shape, rows, measured):
    """Return a chain, its solution, and the weights that interpolate to the places."""
    knot = (torch.searchsorted(knots, places.long(), right=True) - 1).clamp_max(len(knots) - 2)
    chain, share = MarkovChain(shape, widths, 0.25, knots), (places - knots[knot]) / knots.diff()[knot]
    chain.add(knot, share, rows.mT @ rows, (measured[:, None] @ rows)[:, 0])
    return chain, chain.solve(), (knot, 1 - share, share)


@pytest.mark.parametrize("knots", [range(10), (0, 1, 2, 6, 9)])
@pytest.mark.parametrize("widths", [[0.7] * 10, [0.01, 0.01, 0.01, 0.3, 2, 2, 0.5, 0.004, 0.004, 0.004]])
def test_the_smoother_matches_a_dense_gaussian_process(knots, widths, seeded):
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
    close(chain.cross_covariances(found), torch.einsum("aiaj->aij", moments[1, :-1, :, 1:]))
    close(found.mean_of(*weights), hats @ mean)
    close(found.covariance_of(*weights), hats @ covariance @ hats.mT)
    # A step that is no knot would add just the prior's covariance, which tells the evidence nothing.
    found.moments[1] += (count - len(knots)) * shape.inverse()
    close(found.moments, torch.einsum("ab,kaibj->kij", in_time.inverse(), moments))
