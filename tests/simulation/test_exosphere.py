"""The kinetic exosphere, against Chamberlain's closed form and the reference's own test particles."""

import numpy as np
import pytest
import torch

from carruthers_tomo.physics import Medium
from carruthers_tomo.physics.climatology import climatology
from carruthers_tomo.physics.motion import jeans_flux
from carruthers_tomo.simulation.exosphere import Conditions, fly

RADII = torch.tensor([1.5, 3, 6, 10]).double()


@pytest.mark.long
def test_without_sunlight_or_protons_the_atoms_follow_chamberlains_law():
    still = Conditions(day_excess=0, g_factor=0, ionisation=0, solar_wind=0, plasmasphere=1e-9)
    gas, law = fly(still, atoms=2**15), Medium(satellite_radius_re=0.5).motion  # nothing fills the satellites' orbits
    np.testing.assert_allclose(gas.motion.density(RADII.log()), law.density(RADII.log()), rtol=0.05)
    assert gas.escape_speed == pytest.approx(jeans_flux(1, 1000), rel=0.12)  # orbits past 100 Re count as escape


@pytest.mark.long
def test_the_flown_gas_has_the_tail_and_the_escape_of_the_references(shared, monkeypatch):
    monkeypatch.syspath_prepend(shared / "reference")
    monkeypatch.setattr("sys.dont_write_bytecode", True)
    from particles import particles

    known, gas = particles("particles-mean"), fly(Conditions(), atoms=2**16)
    points = (RADII[1:, None, None] * torch.tensor([[1.0, 0, 0], [-0.98, 0.2, 0], [0, 0, 1]])).flatten(0, 1)
    np.testing.assert_allclose(gas(points) * known.conditions.exobase_cm3, known(points.numpy()), rtol=0.15)
    assert gas.escape_speed * known.conditions.exobase_cm3 == pytest.approx(known.escape_flux, rel=0.1)


def test_the_climatologys_other_escape_is_comparable_to_jeans():
    assert 0.5 < np.exp(climatology().escape[0]) / jeans_flux(1, 1000) < 3
