import numpy as np
import pytest
import tomosphero
import torch

import carruthers_tomo as ours
from carruthers_tomo import ConeCircGeom, ConeRectGeom, Operator, SphericalGrid, ViewGeom, ZippedGeom, compat

POSES = [{"pos": (5, 0, 0)}, {"pos": (3, -2, 4), "lookdir": (-1, 1, -2)}, {"pos": (3, 1, 4), "updir": (0, 0, 2)}]


@pytest.mark.parametrize("pose", POSES)
@pytest.mark.parametrize("shape", [(5, 8), (1, 3), (4, 1)])
@pytest.mark.parametrize(
    ("kind", "extra"),
    [
        ("ConeRectGeom", {}),
        ("ConeRectGeom", {"fov": (10, 70)}),
        ("ConeCircGeom", {}),
        ("ConeCircGeom", {"fov": (5, 30)}),
        ("ParallelGeom", {"size": (2, 3)}),
    ],
)
def test_same_arguments_give_the_peers_rays(kind, extra, shape, pose):
    package = compat if "updir" in pose else ours  # that one leans
    mine, theirs = (getattr(library, kind)(shape, **pose, **extra) for library in (package, tomosphero))
    torch.testing.assert_close(mine.rays, theirs.rays, atol=1e-6, rtol=0)  # the peer works partly in float32
    torch.testing.assert_close(mine.ray_starts, theirs.ray_starts, atol=1e-6, rtol=0)


@pytest.mark.parametrize("lean", [0, 0.3, -2, 30])
def test_a_leaning_updir_keeps_the_field_of_view(lean):
    rays = ConeRectGeom((3, 3), (5, 0, 0), updir=(lean, 0, 1), fov=(20, 40)).rays
    assert float((rays[0, 1] @ rays[2, 1]).acos().rad2deg()) == pytest.approx(20)
    assert float((rays[1, 0] @ rays[1, 2]).acos().rad2deg()) == pytest.approx(40)
    starts = ours.ParallelGeom((2, 2), (5, 0, 0), updir=(lean, 0, 1), size=(2, 3)).ray_starts
    np.testing.assert_allclose(starts[..., 0], 5)


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"shape": (4, 5, 6), "size_r": (3, 25), "spacing": "log"},
        {"shape": (3, 2, 2, 2), "size_t": (0, 10), "size_e": (1, 2), "size_a": (0, 1)},
        {"r_b": torch.tensor([1.0, 2, 4]), "e_b": torch.tensor([0.0, 1]), "a_b": torch.tensor([-1.0, 0, 2])},
    ],
)
def test_same_arguments_give_the_peers_grid(arguments):
    mine, theirs = SphericalGrid(**arguments), tomosphero.SphericalGrid(**arguments)
    assert (mine.shape, mine.dynamic) == (theirs.shape, theirs.dynamic)
    torch.testing.assert_close(mine.mesh, theirs.mesh)
    torch.testing.assert_close(mine.mesh_b, theirs.mesh_b)


def test_log_rings_span_the_field_of_view():
    geom = ConeCircGeom((3, 4), (5, 0, 0), fov=(10, 40), spacing="log")
    angles = torch.rad2deg(torch.acos(geom.rays[:, 0] @ geom.lookdir))
    np.testing.assert_allclose(angles[[0, -1]], [5, 20])
    assert geom.r[1] ** 2 == pytest.approx(float(geom.r[0] * geom.r[2]))


def test_a_camera_over_the_pole_has_rays():
    assert ConeRectGeom((3, 3), (0, 0, 5)).rays[1, 1].tolist() == [0, 0, -1]


def test_times_round_trip():
    times = np.array(["2026-03-01T00:00", "2026-03-01T06:00"], "datetime64[s]")
    assert (SphericalGrid((2, 2, 2), t=times).nptime == times).all()


def test_composition_leaves_its_operands_alone():
    a, b = ConeRectGeom((2, 3), (5, 0, 0)), ours.ParallelGeom((2, 3), (0, 5, 0), mask=[True, False, True])
    pair = a + b
    grown = pair
    grown += a
    started = None
    started += a
    shapes = [g.shape for g in (a, pair, grown, started, sum([a, b, pair]), ZippedGeom(grown, grown))]
    assert shapes == [(2, 3), (2, 2, 3), (3, 2, 3), (1, 2, 3), (4, 2, 3), (3, 2, 2, 3)]
    assert pair[1] is b
    assert pair.mask.sum() == 10
    pair.mask = False
    assert (pair + a).mask.sum() == 6
    assert a.mask.all()


def test_a_subclass_may_define_its_own_rays():
    class Fan(ViewGeom):
        def __init__(self):
            self.ray_starts = torch.tensor([5.0, 0, 0])

        @property
        def rays(self):
            return torch.tensor([[-2.0, 0, 0], [0, 1, 0]])

    assert Operator(SphericalGrid((2, 2, 2)), Fan())(torch.ones(2, 2, 2)).tolist() == [2, 0]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ViewGeom((1, 0, 0), (0, 0, 0)), "zero direction"),
        (lambda: ViewGeom((1, 0, 0), (np.nan, 0, 1)), "rays must be finite"),
        (lambda: ViewGeom(np.ones((2, 3)), np.ones((3, 3))), "do not broadcast"),
        (lambda: ViewGeom(np.ones((2, 3)), np.ones((2, 3)), mask=[True] * 3), "mask"),
        (lambda: ConeRectGeom((2, 2), (0, 0, 0)), "lookdir"),
        (lambda: ConeRectGeom((2, 2), (1, 0, 0), fov=(200, 10)), "fov"),
        (lambda: ConeRectGeom((2, 2), (1, 0, 0)) + ConeRectGeom((2, 3), (1, 0, 0)), "same shape"),
        (lambda: SphericalGrid(r_b=[0, 2, 1]), "r_b must be sorted"),
        (lambda: SphericalGrid(size_e=(0, 180)), "radians"),
        (lambda: SphericalGrid(spacing="log"), "above 0"),
        (lambda: SphericalGrid((10**9, 10, 10)), "limit"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()
