"""A grid's spheres, cones and half-planes, as the tables that the walks search."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ._segments import cos_sin, is_whole_turn
from ._walk import FACE, OUTSIDE
from .grid import SphericalGrid


class Boundaries(NamedTuple):
    """The tables of angles have the rows key, cosine and sine. That of the planes repeats for three turns."""

    spheres: np.ndarray  # (1, sphere): the squares of the radii
    cones: np.ndarray
    planes: np.ndarray
    cone_voxel: np.ndarray  # what each cell between the cones adds to a voxel's number, or `OUTSIDE`
    plane_voxel: np.ndarray
    turn: int  # the planes in a whole turn
    origin: float  # the key from which theirs are counted

    @classmethod
    def of(cls, grid: SphericalGrid) -> Boundaries:
        n_e, n_a = grid.shape.e, grid.shape.a
        cos, sin = cos_sin(grid.e_b)
        keys = -cos / (abs(cos) + sin)
        keys[[0, -1]] += -FACE, FACE
        cones = np.array([keys, cos, sin])
        cone_voxel = np.array([OUTSIDE, *range(0, n_e * n_a, n_a), OUTSIDE])

        # A wedge has one more cell than columns: the gap that completes its turn.
        turn = n_a if is_whole_turn(grid) else n_a + 1
        cos, sin = cos_sin(grid.a_b[:turn])
        keys = sin / (abs(cos) + abs(sin))
        keys = np.where(cos < 0, 2 - keys, keys)
        origin = float(keys[0] - FACE)
        keys = (keys - origin) % 4
        keys[0] = 0.0
        keys[n_a:] += FACE
        planes, plane_voxel = np.tile([keys, cos, sin], 3), np.tile([*range(n_a), OUTSIDE][:turn], 3)
        return cls(grid.r_b.numpy()[None] ** 2, cones, planes, cone_voxel, plane_voxel, turn, origin)
