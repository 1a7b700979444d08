import numpy as np
import pytest
import torch
from scipy import integrate, special

from carruthers_tomo import ViewGeom
from carruthers_tomo.observations.masks import is_modelled
from carruthers_tomo.observations.polar import polar_rays, unit
from carruthers_tomo.physics import Medium, radiance, zoennchen2015
from carruthers_tomo.physics.albedo import read_albedo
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


PUBLISHED = {  # c, k, and the rows a, b, p, q for the harmonics 10, 11, 20, 21 and 22
    "solar_min": (
        12264.1,
        2.87646,
        "938.00 92.20 -385.26 2042.26 -421.34  135.41 198.16 -597.06 -916.65 1196.10 "
        "0 4870.41 0 -2506.10 2783.95  0 -2632.88 0 1578.28 -1331.32",
    ),
    "solar_max": (
        16840.9,
        2.74640,
        "-921.29 6763.12 -494.96 -284.02 -556.96  790.11 -3088.94 -405.36 44.03 1303.13 "
        "0 1289.94 0 -753.84 2029.43  0 -788.54 0 256.56 -1084.30",
    ),
}


@pytest.mark.parametrize("model", PUBLISHED)
def test_reference_densities_follow_the_published_formula(model):
    c, k, table = PUBLISHED[model]
    a, b, p, q = 1e-4 * np.array(table.split(), float).reshape(4, 5, 1)
    r, e, phi = np.random.default_rng(0).uniform([[3], [0], [0]], [[12], [np.pi], [2 * np.pi]], (3, 50))
    degree, order, log = np.array([[1, 1, 2, 2, 2]]).T, np.array([[0, 1, 0, 1, 2]]).T, np.log(r.clip(max=8))
    waves = (a + b * log) * np.cos(order * phi) + (p + q * log) * np.sin(order * phi)
    expected = c * r**-k * (1 + np.sqrt(4 * np.pi) * (waves * special.sph_harm_y(degree, order, e, 0.0).real).sum(0))
    points = r[:, None] * np.stack([np.sin(e) * np.cos(phi), np.sin(e) * np.sin(phi), np.cos(e)], 1)
    np.testing.assert_allclose(zoennchen2015(points, model), expected, rtol=1e-9)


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


def test_looking_down_the_sunbeam_both_depths_are_the_same():
    sigma = 5.9e-12 / np.sqrt(800)
    depth = sigma * RE_CM * 2 * 9000 / 4 * np.arccos(4 / 100)
    expected = 1e-6 * 2e-3 * 7 / 6 * (1 - np.exp(-2 * depth)) / (2 * sigma)
    found = radiance(inverse_square, ViewGeom((230, 0, 4), (-1, 0, 0)), 2e-3, Medium(True, 800.0, None, "line_centre"))
    assert float(found) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("profile", [((3.0, 1000.0),), ((4.0, 500.0), (9.0, 2000.0))], ids=["level", "rising"])
def test_both_quadratures_match_a_plain_double_integral(profile):
    """Across the sunbeam, through a gas with no symmetry."""
    start, rays = np.array([205.0, -100, 12]), unit(np.array([[-205, 100, -8], [-205, 100, -19]]))

    def depth_per_re(points):
        radius = np.linalg.norm(points, axis=-1)
        density = zoennchen2015(points).numpy() * (radius < 100)
        return density, RE_CM * density * 5.9e-12 / np.sqrt(np.interp(radius, *np.transpose(profile)))

    expected, thin = [], []
    for ray in rays:
        s = np.sinh(np.linspace(-1, 1, 801) * np.arcsinh(100))
        points = start + (s - start @ ray)[:, None] * ray
        density, own = depth_per_re(points)
        x = points[:, :1] + np.geomspace(1, 201, 600) - 1
        sunward = np.stack(np.broadcast_arrays(x, points[:, 1:2], points[:, 2:]), -1)
        depth = integrate.cumulative_trapezoid(own, s, initial=0) + np.trapezoid(depth_per_re(sunward)[1], x)
        scale = 1e-6 * 2e-3 * RE_CM * (11 / 12 + ray[0] ** 2 / 4)
        expected.append(scale * np.trapezoid(density * np.exp(-depth), s))
        thin.append(scale * np.trapezoid(density, s))
    for medium, values in ((Medium(True, profile, transfer="line_centre"), expected), (THIN, thin)):
        np.testing.assert_allclose(radiance(zoennchen2015, ViewGeom(start, rays), 2e-3, medium), values, rtol=1e-3)
        np.testing.assert_allclose(Renderer(zoennchen2015, medium)(start, rays, 2e-3), values, rtol=1e-3)


def test_albedo_is_interpolated_and_held_past_its_end(tmp_path):
    (tmp_path / "a.csv").write_text("r_re,sza_deg,albedo\n3,0,1.6\n3,180,1.2\n8,0,1.1\n8,180,1.1\n")
    albedo = read_albedo(str(tmp_path / "a.csv"))

    def integrand(x):
        r = np.hypot(x, 4)
        return 9000 / r**2 * np.interp(r, [3, 8], [1.6 - 0.4 * np.arccos(x / r) / np.pi, 1.1])

    column = integrate.quad(integrand, -99.92, 99.92, points=[-(48**0.5), 48**0.5])[0]
    found = radiance(inverse_square, ViewGeom((230, 0, 4), (-1, 0, 0)), 2e-3, Medium(False, albedo=albedo))
    assert float(found) == pytest.approx(1e-6 * 2e-3 * 7 / 6 * RE_CM * column, rel=5e-4)


@pytest.mark.parametrize("transfer", [pytest.param("full", marks=pytest.mark.long), "line_centre"])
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
