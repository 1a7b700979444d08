"""The measure of how far fitted radiances lie from measured ones."""

import numpy as np
import pytest

from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.retrieval.measurements import View
from carruthers_tomo.retrieval.results.quality import misfit


def measured(error, sky):
    """Of a glow that falls from 3000 to 30 R, with 1 R of noise, from which some sky is subtracted."""
    start, impact = np.array([230.0, 0, 0]), np.geomspace(3.1, 31, 100)[:, None]
    rays = polar_rays(start, impact, np.arange(50) * np.pi / 25)
    view = View.select(0, start, rays, np.tile(3000 * (3.1 / impact) ** 2 - sky, 50), np.ones(1), np.ones(1))
    draws = np.random.default_rng(0).normal(size=(2, len(view)))
    return misfit([view], [view.radiance + draws[0] + error(view.radiance) * draws[1]], [np.ones(len(view), bool)])


@pytest.mark.parametrize("sky", [0, 50])
def test_a_radiance_that_passes_through_zero_neither_makes_a_poor_fit_nor_hides_one(sky):
    slight, gross = measured(lambda y: np.hypot(0.5, 0.002 * y), sky), measured(lambda y: 0.03 * y, sky)
    assert slight.chi2 > 2
    assert not slight.poor
    assert gross.poor
    assert gross.unexplained < 0.03  # the faintest quarter counts for less
