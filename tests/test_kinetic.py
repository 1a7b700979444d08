"""A gas whose atoms move as an exosphere's do: its motion, its light, and its share of the error bars."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from conftest import START, errors, quick
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from benchmarks.lyao import lyao_errors
from benchmarks.transfer import EXOSPHERES, kinetic_errors, reference_modules
from carruthers_tomo import ViewGeom, open_product
from carruthers_tomo.converters.utc import DAY
from carruthers_tomo.observations.polar import polar_rays
from carruthers_tomo.physics import Medium, radiance, zoennchen2015
from carruthers_tomo.physics.constants import EXOBASE_RE
from carruthers_tomo.physics.motion import LOG_RADII, Motion, collisionless
from carruthers_tomo.physics.nodes import ShellTracer
from carruthers_tomo.physics.radiance import as_gas
from carruthers_tomo.physics.transfer import Departure, choose_transfer
from carruthers_tomo.physics.transfer.mesh import FINE, standard_mesh
from carruthers_tomo.physics.transfer.spectra import KineticSpectra
from carruthers_tomo.products import write_product
from carruthers_tomo.retrieval.configured import load_setup
from carruthers_tomo.retrieval.inputs.views import View
from carruthers_tomo.retrieval.paper import product_grid
from carruthers_tomo.retrieval.results.budget import Budget
from carruthers_tomo.retrieval.terms.base import Cause
from carruthers_tomo.retrieval.terms.motion import MotionError, moved
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe

CPU, RE_CM, SIGMA_CM2 = torch.device("cpu"), 6.371e8, 5.9e-12 / np.sqrt(1000)
RADII, TRACE = np.exp(LOG_RADII), ShellTracer(np.geomspace(3, 100, 20), CPU)
PLACE = np.array([205.0, -100, 12])
RAYS = polar_rays(PLACE, np.array([3.1, 5, 12])[:, None], np.array([0.0, 3.1]))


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


@pytest.mark.parametrize("kelvin", [640, 1300])
def test_a_gas_at_rest_gives_the_isothermal_light(kelvin):
    table = np.tile([[kelvin / 1000], [kelvin / 1000], [0]], len(RADII))

    class Still(Medium):
        motion = Motion(table, 7.58 * (1 / RADII - 1 / EXOBASE_RE))  # with the isothermal transfer's core

    still = Still()
    found, expected = (radiance(zoennchen2015, ViewGeom(PLACE, RAYS), medium=m) for m in (still, Medium(True, kelvin)))
    np.testing.assert_allclose(found, expected, rtol=1e-3)


def test_the_diffuse_light_conserves_photons():
    """In a flat spectrum from all sides, an atom scatters as much as it would without the gas, whatever its line."""
    mesh = standard_mesh(FINE, CPU)
    spectra, flat = KineticSpectra(mesh, Medium().motion), torch.ones(*mesh.column.shape, 1, 8).double()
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


ON_A_CARD = """
from cuda_stand_in import FakeCuda
import numpy as np
from carruthers_tomo.config import load_config
from carruthers_tomo.simulation import make_truth
from carruthers_tomo.simulation.experiments import observe

settings = "physics.g_factor=2e-3 binning.radial=12 binning.angular=8 retrieval.max_degree=1".split()
times, truth = np.datetime64("2026-03-10", "ms") + np.arange(2) * np.timedelta64(10, "D"), make_truth("solar_max")
config = load_config(settings=[*settings, "retrieval.device=cpu"])
data = observe(lambda _: truth, times, config, np.random.default_rng(0))
expected = data.retrieve(config).estimate.shell_mean([4.0, 8.0])
with FakeCuda() as card:
    found = data.retrieve(load_config(settings=[*settings, "retrieval.device=cuda"])).estimate
    assert card.n["launches"]
np.testing.assert_allclose(found.shell_mean([4.0, 8.0]), expected, rtol=1e-4)
"""


@pytest.mark.long
def test_a_retrieval_keeps_to_cudas_rules(shared):
    command = [sys.executable, "-B", "-c", f"import sys; sys.path.append({str(shared / 'reference')!r})\n{ON_A_CARD}"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]


@pytest.mark.long
def test_radiance_matches_the_independent_monte_carlo(shared):
    errors = kinetic_errors(shared, EXOSPHERES["default"], "end", photons=700_000)
    for found in errors[:2]:
        assert np.sqrt(np.mean(found**2)) < 0.005 and abs(found).max() < 0.015
    assert all(np.sqrt(np.mean(at_limb**2)) < 0.015 for at_limb in errors[2:])


@pytest.mark.long
def test_radiance_is_near_lyao_rts(shared):
    found = {name.removeprefix("T1000_n1e5_"): abs(each).max() for name, each in lyao_errors(shared).items()}
    assert found["sat"] < 0.015 and found["sat_kinT, given its temperatures"] < 0.02 < found["sat_kinT, at rest"] / 3


TRUTH, FULL = make_truth("solar_max"), "physics.optical_depth=true"
HOT, KNOWN = "physics.hot_share=0.005", ("physics.temperature_uncertainty=0", "physics.satellite_radius_uncertainty=0")


@pytest.fixture(scope="module")
def hot():
    """A gas with hot atoms, and its retrieval without them, which is told that they are all that is uncertain."""
    data = observe(lambda _: TRUTH, START + 10 * DAY * np.arange(4), quick(FULL, HOT), np.random.default_rng(0), 50)
    return data, data.retrieve(quick(FULL, *KNOWN))


@pytest.mark.long
def test_sigma_holds_the_shift_that_the_motion_really_causes(hot):
    (data, usual), grid = hot, product_grid(quick())
    told = data.retrieve(quick(FULL, HOT, *KNOWN, "physics.hot_share_uncertainty=0"))
    (density, sigma), (right, least) = (next(result.estimate.on_grid(grid)) for result in (usual, told))
    shift, added = abs(density / right - 1)[:6], np.sqrt(np.maximum(sigma**2 - least**2, 0))[:6] / right[:6]
    assert np.median(shift) > 0.02 and np.linalg.norm(added - shift) < 0.25 * np.linalg.norm(shift)
    transfer = Budget(usual, grid).split(density, sigma)[Cause.TRANSFER][:6] / right[:6]
    assert np.median(transfer / shift) > 0.9
    assert usual.quality == 0 and errors(usual, TRUTH, quick()).within_2_sigma > 0.9


def test_each_uncertainty_goes_to_its_own_unknown():
    keys = "exobase_temperature=800", "temperature_uncertainty=80", "satellite_radius_uncertainty=0.3"
    setup = load_setup(quick(FULL, *(f"physics.{key}" for key in keys)))
    off = moved(setup.medium, setup.held_sigmas["motion"])
    found = np.log(off.exobase_kelvin / 800), np.log(off.satellite_radius_re / 3.2), off.hot_share
    assert found == pytest.approx((0.1, 0.3, 0.005)) and "opacity" not in setup.held_sigmas


def test_the_columns_follow_hot_atoms_into_a_cold_gas():
    """Without the last column, which is for the two errors together, a third of the change is missed."""
    start, cpu, values = np.array([214.0, -112, 4]), torch.device("cpu"), [-0.17, 0, 0.006]
    rays = polar_rays(start, np.geomspace(3.1, 20, 8)[:, None], np.arange(8) * np.pi / 4)
    view = View.select(0, start, rays, np.ones((8, 8)), np.array(1.0), np.array(1.0))
    columns = MotionError(Medium(), cpu, "auto").in_gas(as_gas(TRUTH)).columns(view).numpy()
    before, after = (
        radiance(TRUTH, ViewGeom(view.starts, view.rays), 1, m) for m in (Medium(), moved(Medium(), values))
    )
    change = (after - before).numpy()
    errors = [np.linalg.norm(columns @ [*values, joint] - change) for joint in (values[0] * values[2], 0)]
    assert errors[0] < 0.15 * np.linalg.norm(change) < errors[1] / 2


def test_a_product_records_the_motion(hot, tmp_path):
    write_product(tmp_path / "p.nc", hot[1])
    product = open_product(tmp_path / "p.nc")
    (file,) = product.files
    motion = file.load("motion")
    assert (file.transfer, file.velocities, product.biases) == ("full", "kinetic", [])
    held = [
        motion[name + end]
        for name in ("assumed_exobase_temperature", "satellite_radius", "hot_share")
        for end in ("", "_uncertainty")
    ]
    np.testing.assert_allclose(held, [1000, 0, 3.2, 0, 0, 0.005])
    at_4 = [
        np.interp(4, motion.radius, motion[name])
        for name in ("radial_temperature", "transverse_temperature", "outflow")
    ]
    np.testing.assert_allclose(at_4, [771, 458, 0.16], rtol=0.025)  # from an independent quadrature


@pytest.mark.long
def test_an_isothermal_retrieval_is_biased_as_its_warning_says():
    data = observe(lambda _: TRUTH, START + 10 * DAY * np.arange(4), quick(FULL), np.random.default_rng(0), 60)
    found = data.retrieve(quick(FULL, "physics.velocities=isothermal")).estimate.shell_mean([4.5])[0]
    assert 0.85 < found / (16840.9 * 4.5**-2.7464) < 0.95
