"""How the atoms of a collisionless exosphere move."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from benchmarks.transfer import reference_modules
from carruthers_tomo.physics.constants import EXOBASE_RE
from carruthers_tomo.physics.motion import LOG_RADII, collisionless

RADII = np.exp(LOG_RADII)


@settings(max_examples=5)
@given(st.floats(600, 1500), st.floats(1.5, 10), st.floats(0, 0.05))
def test_the_motion_conserves_atoms_and_momentum(kelvin, satellites, hot):
    """These are the first two moments of the collisionless Boltzmann equation, which the code does not use."""
    motion = collisionless(kelvin, satellites, hot, 5000.0)
    (radial, transverse, outflow), density = motion.table, np.exp(motion.log_density)

    def jeans(temperature):
        well = 7580 / temperature / EXOBASE_RE
        return np.sqrt(temperature / 1000) * (1 + well) * np.exp(-well) / (2 * np.sqrt(np.pi))

    flux = density * outflow * RADII**2
    np.testing.assert_allclose(flux, flux[0], rtol=1e-4)
    assert flux[0] / EXOBASE_RE**2 == pytest.approx((1 - hot) * jeans(kelvin) + hot * jeans(5000), rel=0.025)
    pressure = density * (radial + 2 * outflow**2)
    force = (
        pressure * np.gradient(np.log(pressure), LOG_RADII)
        + 2 * (pressure - density * transverse)
        + density * 7.58 / RADII
    )
    assert abs(force / pressure)[RADII > 1.5][:-1].max() < 2e-3


def test_with_every_satellite_the_density_is_chamberlains():
    well, top = 7.58 / RADII, 7.58 / EXOBASE_RE
    cone = well**2 / (well + top)
    reach = np.sqrt(np.maximum(top**2 - well**2, 0)) / top * np.exp(-cone)
    escaping = (special.gammaincc(1.5, well) - reach * special.gammaincc(1.5, well - cone)) / 2
    expected = (special.gammainc(1.5, well) + escaping) * np.exp(well - top)
    found = np.exp(collisionless(1000.0, 1e5, 0.0, 5000.0).log_density)
    np.testing.assert_allclose(found, expected / expected[0], rtol=2e-3)


def test_the_motion_matches_the_independent_one(shared, monkeypatch):
    """Its satellites fade out over 20% in perigee, so ours are made to."""
    monkeypatch.setattr("carruthers_tomo.physics.motion._FADE", np.pi / np.sqrt(3) / 0.2)
    (exosphere,) = reference_modules(shared, "exosphere")
    gas = exosphere.Exosphere(exobase_kelvin=900, satellites_re=2.5, hot_share=0.01)
    np.testing.assert_allclose(collisionless.__wrapped__(900, 2.5, 0.01, 4000).table.T, gas.motion(RADII), rtol=0.025)
