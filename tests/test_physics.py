import numpy as np
import pytest
import torch
from scipy import integrate, special

from carruthers_tomo import ViewGeom
from carruthers_tomo.observations.masks import is_modelled
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, radiance, zoennchen2015
from carruthers_tomo.physics.albedo import Albedo
from carruthers_tomo.physics.harmonics import harmonic_index, harmonics
from carruthers_tomo.simulation.orbit import halo_position_re
from carruthers_tomo.simulation.render import Renderer

RE_CM = 6.371e8
THIN = Medium(optical_depth=False)


def inverse_square(points):
    return 9000 / points.square().sum(-1)


def test_reference_densities_match_the_published_evaluator(shared):
    table = np.loadtxt(shared / "data/zoennchen2015_points.csv", delimiter=",", skiprows=1)
    for column, model in ((3, "solar_min"), (4, "solar_max")):
        np.testing.assert_allclose(zoennchen2015(table[:, :3], model), table[:, column], rtol=1e-9)


def test_harmonics_match_scipy():
    e, a = np.random.default_rng(0).uniform(0, [[np.pi], [2 * np.pi]], (2, 20))
    ours = harmonics(torch.tensor(np.stack([np.sin(e) * np.cos(a), np.sin(e) * np.sin(a), np.cos(e)], 1)), 8, zonal=2)
    for n, m in [(i, j) for i in range(9) for j in range(-i, i + 1)]:
        value = special.sph_harm_y(n, abs(m), e, a) * np.sqrt(4 * np.pi * (2 if m else 1)) * (-1) ** m
        np.testing.assert_allclose(ours[harmonic_index(n, m)], value.imag if m < 0 else value.real, atol=1e-12)
    np.testing.assert_allclose(ours[-1], np.sqrt(21) * special.eval_legendre(10, np.cos(e)), atol=1e-12)


def test_thin_radiance_has_its_closed_form():
    geom = ViewGeom([(230, 5, 0), (5, 0, 230), (0, 0, 4)], [(-1, 0, 0), (0, 0, -1), (0, 0, 1)])
    chord = 2 * 9000 / 5 * np.arccos(5 / 100)
    expected = 1e-6 * 2e-3 * RE_CM * np.array([chord * 7 / 6, chord * 11 / 12, 9000 * (1 / 4 - 1 / 100) * 11 / 12])
    np.testing.assert_allclose(radiance(inverse_square, geom, 2e-3, THIN), expected, rtol=1e-5)


@pytest.mark.parametrize("temperature", [800.0, ((3.0, 800.0), (50.0, 800.0))])
def test_looking_down_the_sunbeam_both_depths_are_the_same(temperature):
    sigma = 5.9e-12 / np.sqrt(800)
    depth = sigma * RE_CM * 2 * 9000 / 4 * np.arccos(4 / 100)
    expected = 1e-6 * 2e-3 * 7 / 6 * (1 - np.exp(-2 * depth)) / (2 * sigma)
    found = radiance(
        inverse_square, ViewGeom((230, 0, 4), (-1, 0, 0)), 2e-3, Medium(True, temperature, transfer="line_centre")
    )
    assert float(found) == pytest.approx(expected, rel=1e-3)


def test_albedo_is_interpolated_and_held_past_its_end():
    albedo = Albedo(np.array([3.0, 8.0]), np.array([0.0, 180.0]), np.array([[1.6, 1.2], [1.1, 1.1]]))

    def integrand(x):
        r = np.hypot(x, 4)
        return 9000 / r**2 * np.interp(r, [3, 8], [1.6 - 0.4 * np.arccos(x / r) / np.pi, 1.1])

    column = integrate.quad(integrand, -99.92, 99.92, points=[-(48**0.5), 48**0.5])[0]
    found = radiance(inverse_square, ViewGeom((230, 0, 4), (-1, 0, 0)), 2e-3, Medium(False, albedo=albedo))
    assert float(found) == pytest.approx(1e-6 * 2e-3 * 7 / 6 * RE_CM * column, rel=5e-4)


@pytest.mark.parametrize("transfer", ["full", "line_centre"])
def test_radiance_is_differentiable_through_the_transfer(transfer):
    geom = ViewGeom((200, 90, 10), polar_rays(np.array([200.0, 90, 10]), np.array([4.0, 7]), np.array([0.0, 3])))
    point = torch.tensor([9000.0, 2.2], dtype=torch.float64, requires_grad=True)
    medium = Medium(transfer=transfer)
    assert torch.autograd.gradcheck(
        lambda p: radiance(lambda x: p[0] * x.norm(dim=-1) ** -p[1], geom, 2e-3, medium), point
    )


@pytest.mark.parametrize("thick", [False, True])
def test_both_quadratures_match_the_independent_simulator(reference, thick):
    start = np.array([205.0, -100, 12])
    rays = polar_rays(start, np.geomspace(3.1, 30, 12)[:, None], np.array([0.0, 3.2, 1.6])).reshape(-1, 3)
    rays = rays[is_modelled(np.tile(start, (len(rays), 1)), rays)]
    depth = reference.sunward_depth(reference.solar_max) if thick else None
    expected = reference.radiance(start, rays, reference.solar_max, depth)
    assert len(rays) > 20
    medium = Medium(thick, transfer="line_centre")
    np.testing.assert_allclose(radiance(zoennchen2015, ViewGeom(start, rays), 2e-3, medium), expected, rtol=1e-3)
    np.testing.assert_allclose(Renderer(zoennchen2015, medium)(start, rays, 2e-3), expected, rtol=1e-3)


def test_units_agree_with_the_flight_figure():
    """WFI measured 5 kR at 5 Re on this day, of which the solar-maximum model explains 3 to 4 as thin gas."""
    start = halo_position_re(np.datetime64("2026-03-15", "ms"))
    geom = ViewGeom(start, polar_rays(start, np.linspace(4.5, 5.5, 5)[:, None], np.linspace(0, 6, 12)))
    assert 3000 < radiance(zoennchen2015, geom, 2e-3, THIN).mean() < 4000
