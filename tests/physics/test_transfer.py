"""Full radiative transfer, against closed forms and two Monte Carlos."""

import numpy as np
import pytest
import torch
from conftest import normal
from scipy import integrate

from benchmarks.jacobian import MOTION, Differences
from benchmarks.transfer import radiance_errors, simulated_sources, solved_sources
from carruthers_tomo import ViewGeom
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, radiance, zoennchen2015
from carruthers_tomo.physics.albedo import Albedo
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.physics.radiance import as_gas
from carruthers_tomo.physics.table import Table
from carruthers_tomo.physics.transfer import Departure, choose_transfer
from carruthers_tomo.physics.transfer.core import standard_profile
from carruthers_tomo.physics.transfer.diffuse import _Cells
from carruthers_tomo.simulation.render import Renderer

CPU, RE_CM = torch.device("cpu"), 6.371e8
START = np.array([205.0, -100, 12])
RAYS = polar_rays(START, np.array([3.1, 5, 12])[:, None], np.array([0.0, 3.1]))
GEOM = ViewGeom(START, RAYS)


def at_rest(temperature):
    return Medium(temperature=temperature, velocities="isothermal")


both_gases = pytest.mark.parametrize("medium", [Medium(), at_rest(1000)], ids=lambda medium: medium.velocities)


def test_the_first_order_down_a_sunbeam_has_its_closed_form():
    def density(points):
        return 9000 / points.square().sum(-1)

    sigma = 5.9e-12 / np.sqrt(800)
    depth = sigma * RE_CM * 2 * 9000 / 4 * np.arccos(4 / 100)
    over_line = integrate.quad(lambda x: -np.expm1(-2 * depth * np.exp(-x * x)), -8, 8)[0] / np.sqrt(np.pi)
    nodes = ShellTracer(np.geomspace(3, 100, 20), CPU)(*torch.tensor([[[230.0, 0, 4]], [[-1, 0, 0]]]).double())
    light, values = choose_transfer(at_rest(800), CPU).illuminate(as_gas(density)), density(nodes.points())
    found = light.shine(nodes, values, Departure(diffuse=torch.zeros_like(values))).brightness @ values[0]
    assert float(found) == pytest.approx(1e-6 * 7 / 6 * over_line / (2 * sigma), rel=1e-3)


def test_the_diffuse_light_of_the_densest_gas_matches_a_monte_carlo():
    def profile(radius):
        return 4 * 820 * standard_profile(radius) * torch.exp(-((radius / 9) ** 4)).clamp_min(1e-9)

    ours, simulated = solved_sources(profile, 600), simulated_sources(profile, 600, 15, 6_000_000)
    for radius, middle in ((3, 60), (3, 120), (5, 90)):  # farther out it counts too few photons
        zeniths = middle + np.arange(-9, 10, 2)  # the width of its cells
        mean = np.average([ours(radius, zenith) for zenith in zeniths], 0, np.sin(np.radians(zeniths)))
        assert mean == pytest.approx(simulated(radius, middle)[1], rel=0.04)


def test_the_diffuse_radiance_is_the_integral_of_a_monte_carlos_sources():
    """That scatters isotropically and forgets the frequency, which matters little in so thin a gas."""

    def profile(radius):
        return 820 * standard_profile(radius) * torch.exp(-((radius / 9) ** 4)).clamp_min(1e-9)

    def density(points):
        return profile(points.norm(dim=-1))

    simulated = simulated_sources(profile, 1000, 15, 6_000_000)
    y, x = np.linspace(-12, 12, 241), np.linspace(-4, 4, 81)[:, None]
    radius = np.hypot(y, np.hypot(2.5, 2.5))
    gas, sources = (
        profile(torch.tensor(radius)).numpy(),
        [simulated(r, np.degrees(np.arccos(2.5 / r)))[1] for r in radius],
    )
    depth = 5.9e-12 / np.sqrt(1000) * RE_CM * integrate.cumulative_trapezoid(gas, y, initial=0)
    escape = np.trapezoid(np.exp(-x * x - depth * np.exp(-x * x)), x, axis=0) / np.sqrt(np.pi)

    nodes = ShellTracer(np.geomspace(3, 100, 20), CPU)(*torch.tensor([[[2.5, -230, 2.5]], [[0, 1, 0]]]).double())
    light, values = choose_transfer(at_rest(1000), CPU).illuminate(as_gas(density)), density(nodes.points())
    whole, first = (
        light.shine(nodes, values, Departure(diffuse=0 * values + k)).brightness @ values[0] for k in (1, 0)
    )
    assert float(whole - first) == pytest.approx(1e-6 * RE_CM * np.trapezoid(gas * sources * escape, y), rel=0.06)


@pytest.mark.long
def test_radiance_matches_the_independent_monte_carlo(shared):
    errors = radiance_errors(shared, ("solstice-180", 1, 1000), "end", photons=500_000)
    assert np.sqrt(np.mean(errors**2)) < 0.005
    assert abs(errors).max() < 0.015


@both_gases
def test_faint_gas_is_thin_and_no_gas_is_dark(medium):
    def faint(points):
        return 1e-4 * zoennchen2015(points)

    np.testing.assert_allclose(
        radiance(faint, GEOM, medium=medium), radiance(faint, GEOM, medium=Medium(False)), rtol=3e-4
    )
    assert not radiance(lambda points: 0 * points[..., 0], GEOM, medium=medium).any()


def test_only_the_depths_matter_and_a_profile_sets_them_locally():
    usual = radiance(zoennchen2015, GEOM, medium=at_rest(1000))
    doubled = radiance(lambda points: 2 * zoennchen2015(points), GEOM, medium=at_rest(((3.0, 4e3), (9.0, 4e3))))
    np.testing.assert_allclose(doubled, 2 * usual, rtol=1e-9)
    hot, hot_outside = (radiance(zoennchen2015, GEOM, medium=at_rest(t)) for t in (1500, ((5, 1e3), (8, 1500))))
    share = (hot_outside - usual) / (hot - usual)
    assert (share[0] < 0.7).all()
    assert (abs(share[2] - 1) < 0.7).all()
    assert (share[0] > 0).all()


@both_gases
def test_the_light_is_smooth_in_the_viewing_angle(medium):
    """A step of 0.05% would read as 1% of density. Its fourth difference is three times its size."""
    turn = np.radians(np.linspace(-30, 30, 121))
    starts = 230 * np.stack([np.cos(turn), np.sin(turn), 0 * turn], 1)
    geom = ViewGeom(starts[:, None], np.array([polar_rays(s, np.array([3.2, 6]), np.array(0.1)) for s in starts]))
    share = (radiance(zoennchen2015, geom, medium=medium) / radiance(zoennchen2015, geom, medium=Medium(False))).numpy()
    assert abs(np.diff(share, 4, axis=0)).max() < 5e-5
    assert np.ptp(share, axis=0).min() > 0.01


@both_gases
def test_the_simulator_and_the_forward_model_agree(medium):
    np.testing.assert_allclose(
        Renderer(zoennchen2015, medium)(START, RAYS, 2e-3), radiance(zoennchen2015, GEOM, medium=medium), 2e-4
    )


@pytest.mark.parametrize("name", ["kinetic", pytest.param("full", marks=pytest.mark.long), "line_centre", "thin"])
def test_the_jacobian_matches_finite_differences(name):
    """What it lacks is the fine detail of shadows and of the diffuse light. The rest is exact."""
    others = {"kinetic": Medium(), "thin": Medium(False)}
    differences = Differences(others.get(name) or Medium(transfer=name, velocities="isothermal"))
    bounds = {
        "kinetic": {"scale": 0.015, 0: 0.07, 2: 0.07, 7: 0.15, "change": 0.03, "opacity": 0.08, "diffuse": 1e-4}
        | {kind: 0.2 if kind.startswith("departure") else 0.1 for kind in MOTION},
        "full": {"scale": 0.015, 0: 0.07, 2: 0.07, 7: 0.15, "change": 0.03, "opacity": 0.08, "diffuse": 1e-4},
        "line_centre": {"scale": 1e-3, 0: 0.12, 2: 0.12, "change": 0.04, "opacity": 1e-3},
        "thin": dict.fromkeys(("scale", 2, 7, "change"), 1e-6),
    }[name] | {"gain": 1e-6, "background": 1e-6}
    found = {kind: max(differences.errors(kind)) for kind in bounds}
    assert {kind: error for kind, error in found.items() if not error < bounds[kind]} == {}


@pytest.mark.parametrize(("parts", "channels"), [(3, 2), (1, 1), (1, 9)])
def test_a_table_reads_the_same_on_both_paths(parts, channels):
    rng = np.random.default_rng(0)
    shapes = (4, 5, 6, parts, channels), (7, 9, 3), (7, parts)
    values, places, weights = (torch.tensor(rng.normal(size=shape)) for shape in shapes)
    torch.testing.assert_close(Table(values)(places, weights), Table(values, "torch")(places, weights))


def test_an_albedo_table_excludes_full_transfer():
    albedo = Albedo(np.array([3.0]), np.array([0.0]), np.array([[1.2]]))
    assert [m.model for m in (Medium(), Medium(albedo=albedo), Medium(False))] == ["full", "line_centre", "thin"]
    with pytest.raises(ValueError, match="one or the other"):
        Medium(albedo=albedo, transfer="full")


def test_the_compiled_sweep_is_torchs(seeded):
    depth, source = normal(3, 8, 4, 5, 2).exp(), normal(3, 8, 4, 5, 2)
    cells = _Cells(depth, torch.tensor([False, False, True, True]))
    torch.testing.assert_close(cells.intensity(source), cells.intensity(source.clone().requires_grad_()).detach())


@pytest.mark.parametrize("velocities", ["isothermal", "kinetic"])
def test_the_light_does_not_depend_on_the_near_gas_that_it_starts_from(velocities):
    transfer = choose_transfer(Medium(velocities=velocities), CPU)
    gas = as_gas(lambda points: zoennchen2015(points, "solar_max"))
    rays = torch.tensor([[-1.0, 0, 0]], dtype=torch.float64).repeat(3, 1)
    starts = torch.tensor([[200.0, 3.2, 0], [200, 0, 5], [200, -8, 8]], dtype=torch.float64)
    nodes = ShellTracer(np.geomspace(3, 100, 20), CPU)(starts, rays)

    def light(near):
        return (transfer.illuminate(gas, near).shine(nodes, gas(nodes)).brightness * gas(nodes)).sum(1)

    thinner = transfer.illuminate(lambda at: 0.85 * gas(at))
    torch.testing.assert_close(light(thinner), light(None), rtol=3e-4, atol=0)
