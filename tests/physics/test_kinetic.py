"""A gas whose atoms move as an exosphere's do, and its light."""

import numpy as np
import pytest
import torch
from scipy import special

from benchmarks.lyao import lyao_errors
from benchmarks.transfer import EXOSPHERES, kinetic_errors
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, zoennchen2015
from carruthers_tomo.physics.motion import LOG_RADII
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.physics.radiance import as_gas
from carruthers_tomo.physics.transfer import Departure, choose_transfer
from carruthers_tomo.physics.transfer.mesh import FINE, standard_mesh
from carruthers_tomo.physics.transfer.spectra import Spectra

CPU, RE_CM, SIGMA_CM2 = torch.device("cpu"), 6.371e8, 5.9e-12 / np.sqrt(1000)
TRACE = ShellTracer(np.geomspace(3, 100, 20), CPU)
PLACE = np.array([205.0, -100, 12])
RAYS = polar_rays(PLACE, np.array([3.1, 5, 12])[:, None], np.array([0.0, 3.1]))


def inverse_square(points):
    return 9000 / points.square().sum(-1)


def lines_along(points, direction):
    """The centre and width of the line, and the covariance of the velocity with that toward the Sun."""
    radius = np.linalg.norm(points, axis=-1)
    radial, transverse, outflow = (np.interp(np.log(radius), LOG_RADII, row) for row in Medium().motion.table)
    up, sun = points @ direction / radius, points[..., 0] / radius
    covariance = (transverse * direction[0] + (radial - transverse) * up * sun) / 2
    return outflow * up, np.sqrt(transverse + (radial - transverse) * up**2), covariance


def depth_from(point, direction, velocity):
    """In the inverse-square gas, to its edge."""
    path = np.sinh(np.linspace(0, np.arcsinh(220), 300))
    points = point + path[:, None] * direction
    squared, (centre, width, _) = np.square(points).sum(1), lines_along(points, direction)
    line = np.exp(-(((velocity[..., None] - centre) / width) ** 2)) / width
    return SIGMA_CM2 * RE_CM * np.trapezoid(line * 9000 / squared * (squared < 100**2), path)


@pytest.fixture(scope="module")
def light():
    return choose_transfer(Medium(), CPU).illuminate(as_gas(inverse_square))


def first_order(light, start, ray):
    nodes = TRACE(torch.tensor([start]).double(), torch.tensor([ray]).double())
    values = inverse_square(nodes.points())
    return nodes, light.shine(nodes, values, Departure(diffuse=0 * values)).brightness[0] * values[0]


@pytest.mark.parametrize("impact", [3.2, 6.0, 15.0])
def test_the_first_order_down_a_sunbeam_has_its_closed_form(light, impact):
    velocity = np.linspace(-4, 4, 801)
    depth = sum(depth_from(np.array([0, 0, impact]), np.array([way, 0, 0]), way * velocity) for way in (1.0, -1.0))
    expected = 1e-6 * 7 / 6 * np.trapezoid(-np.expm1(-2 * depth), velocity) / (2 * SIGMA_CM2 * np.sqrt(np.pi))
    assert float(first_order(light, [230, 0, impact], [-1, 0, 0])[1].sum()) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("degrees", [28, 90, 150])
def test_the_first_order_at_any_angle_is_the_mean_over_both_velocities(light, degrees):
    ray, sun = -np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees)), 0]), np.array([1.0, 0, 0])
    nodes, found = first_order(light, (-230 * ray + [0, 0, 4.5]).tolist(), ray.tolist())
    x, weights = special.roots_hermitenorm(24)
    expected = 0.0
    for point, ds in zip(nodes.points()[0].numpy(), nodes.ds[0].numpy(), strict=True):
        (centre, width, covariance), (sun_centre, sun_width, _) = lines_along(point, -ray), lines_along(point, sun)
        rho = 2 * covariance / (width * sun_width)
        lit = np.exp(-depth_from(point, sun, sun_centre + sun_width * x / np.sqrt(2)))
        emitted = centre + width * (rho * x[:, None] + np.sqrt(1 - rho**2) * x) / np.sqrt(2)
        share = (weights * lit) @ np.exp(-depth_from(point, -ray, emitted)) @ weights / (2 * np.pi)
        expected += 1e-6 * RE_CM * ds * 9000 / (point @ point) * share * (11 / 12 + ray[0] ** 2 / 4)
    assert float(found.sum()) == pytest.approx(expected, rel=1e-3)


def test_the_diffuse_light_conserves_photons():
    """In a flat spectrum from all sides, an atom scatters as much as it would without the gas, whatever its line."""
    mesh = standard_mesh(FINE, CPU)
    spectra, flat = Spectra(mesh, Medium().motion), torch.ones(*mesh.column.shape, 1, 8).double()
    terms = spectra.from_groups(flat)
    torch.testing.assert_close(terms, torch.eye(4).double()[0].expand_as(terms))
    torch.testing.assert_close(spectra.to_groups(terms)[:, :, 0] * spectra.opacity, spectra.opacity)
    even = torch.zeros(1, 4, FINE.intervals + 3, 4).double()
    even[0, 0, :, 0] = 1
    torch.testing.assert_close(spectra.scattered(even), even)


def test_both_paths_give_the_same_light_and_its_exact_slopes(path):
    device = torch.device(path["device"])
    starts, rays = torch.tensor(PLACE).expand(6, 3), torch.tensor(RAYS).view(6, 3)
    nodes, here = ShellTracer(np.geomspace(3, 100, 20), device)(starts, rays), TRACE(starts, rays)
    light = choose_transfer(Medium(), device, path["backend"], rough=True).illuminate(as_gas(zoennchen2015))
    shine = light.shine(nodes, zoennchen2015(nodes.points()), slopes=True)

    density = zoennchen2015(here.points()).requires_grad_()
    deeper, brighter = (torch.ones_like(density).requires_grad_() for _ in range(2))
    on_cpu = choose_transfer(Medium(), CPU, rough=True).illuminate(as_gas(zoennchen2015))
    brightness = on_cpu.shine(here, density, Departure(lambda _: deeper, brighter)).brightness
    expected = brightness, *torch.autograd.grad((brightness * density).sum(), (density, deeper, brighter))
    for found, wanted in zip((shine.brightness, *vars(shine.slopes).values()), expected, strict=True):
        # The slopes take the light that arrives on the grid of velocities, which ends in the wings.
        assert (found.cpu() - wanted).norm() < (1e-9 if wanted is brightness else 1e-4) * wanted.norm()


@pytest.mark.long
def test_radiance_matches_the_independent_monte_carlo(shared):
    errors = kinetic_errors(shared, EXOSPHERES["default"], "end", photons=700_000)
    for found in errors[:2]:
        assert np.sqrt(np.mean(found**2)) < 0.005
        assert abs(found).max() < 0.015
    assert all(np.sqrt(np.mean(at_limb**2)) < 0.015 for at_limb in errors[2:])


@pytest.mark.long
def test_radiance_is_near_lyao_rts(shared):
    found = {name.removeprefix("T1000_n1e5_"): abs(each).max() for name, each in lyao_errors(shared).items()}
    assert found["sat"] < 0.015
    assert found["sat_kinT, given its temperatures"] < 0.02 < found["sat_kinT, at rest"] / 3
