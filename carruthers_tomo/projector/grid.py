"""The spherical grid."""

from __future__ import annotations

import math
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..converters.arrays import PLAIN
from ..converters.times import as_times, holds_times
from ._checks import as_float64, as_shape, as_vector

MAX_VOXELS = 2**31 - 1  # a segment stores its voxel as int32
_SNAP = 1e-6  # radians; pi in float32 is 9e-8 too large


class StaticAxes(NamedTuple):
    """A value for each of radius, elevation and azimuth."""

    r: Any
    e: Any
    a: Any


class DynamicAxes(NamedTuple):
    """A value for each of time, radius, elevation and azimuth."""

    t: Any
    r: Any
    e: Any
    a: Any


def _alias(name: str) -> property:
    return property(attrgetter(name), doc=f"TomoSphero's older name for `{name}`.")


class SphericalGrid:
    """Voxels bounded by spheres, cones about +Z and half-planes through the Z axis.

    Args:
        shape: (N_r, N_e, N_a), or (N_t, N_r, N_e, N_a) for a dynamic grid.
        size_t, size_r, size_e, size_a: (first, last) of each axis. Angles are in radians: elevation from +Z
            within [0, pi], azimuth from +X over at most one turn.
        spacing: "lin" or "log", for the radial axis.
        t: sample times. Giving them makes the grid dynamic.
        r_b, e_b, a_b: increasing boundaries. Each replaces the shape and size of its own axis.
        timeunit: the NumPy unit in which `nptime` reads `t`.
        rs_b, phis_b, thetas_b: TomoSphero's older names for `r_b`, `e_b` and `a_b`.
    """

    def __init__(
        self,
        shape: tuple[int, ...] = (50, 50, 50),
        size_t: tuple[float, float] = (0, 1),
        size_r: tuple[float, float] = (0, 1),
        size_e: tuple[float, float] = (0, math.pi),
        size_a: tuple[float, float] = (-math.pi, math.pi),
        spacing: str = "lin",
        t: Any = None,
        r_b: Any = None,
        e_b: Any = None,
        a_b: Any = None,
        timeunit: str = "s",
        rs_b: Any = None,
        phis_b: Any = None,
        thetas_b: Any = None,
    ) -> None:
        r_b, e_b, a_b = _either("r_b", r_b, rs_b), _either("e_b", e_b, phis_b), _either("a_b", a_b, thetas_b)
        shape = as_shape(shape, (3, 4))
        if spacing not in ("lin", "log"):
            raise ValueError(f"spacing must be 'lin' or 'log', not {spacing!r}")
        _check_voxels(shape[-3:])
        self.spacing, self.timeunit = spacing, timeunit
        self.r_b = _boundaries("r", r_b, size_r, shape[-3], spacing)
        self.e_b = _boundaries("e", e_b, size_e, shape[-2], "lin")
        self.a_b = _boundaries("a", a_b, size_a, shape[-1], "lin")
        self._check_ranges()
        inner, outer = self.r_b[:-1], self.r_b[1:]
        self.r = (inner * outer).sqrt() if spacing == "log" else (inner + outer) / 2
        self.e = (self.e_b[:-1] + self.e_b[1:]) / 2
        self.a = (self.a_b[:-1] + self.a_b[1:]) / 2

        self.t: Tensor | None = None
        if t is not None:
            self.t = as_float64("t", *_in_units_of(timeunit, "t", t))
            if self.t.ndim != 1 or not len(self.t):
                raise ValueError("t must be a list of one or more times")
        elif len(shape) == 4:
            ends, unit = _in_units_of(timeunit, "size_t", size_t)
            first, last = as_vector("size_t", ends, 2, unit).tolist()
            self.t = torch.linspace(first, last, shape[0], dtype=torch.float64)
        self.dynamic = self.t is not None

        counts = len(self.r), len(self.e), len(self.a)
        _check_voxels(counts)
        extents = [(float(b[0]), float(b[-1])) for b in (self.r_b, self.e_b, self.a_b)]
        self.shape: Any = StaticAxes(*counts)
        self.size: Any = StaticAxes(*extents)
        if self.t is not None:
            self.shape = DynamicAxes(len(self.t), *counts)
            self.size = DynamicAxes((float(self.t.min()), float(self.t.max())), *extents)

    rs, phis, thetas = map(_alias, ("r", "e", "a"))
    rs_b, phis_b, thetas_b = map(_alias, ("r_b", "e_b", "a_b"))

    def _check_ranges(self) -> None:
        """Refuse bounds that leave the sphere's coordinates, and snap those that pass by rounding alone."""
        if self.r_b[0] < 0:
            raise ValueError("radii (r_b, size_r) must not be negative")
        if self.e_b[0] < -_SNAP or self.e_b[-1] > math.pi + _SNAP:
            raise ValueError("elevations (e_b, size_e) must lie within [0, pi] radians")
        self.e_b.clamp_(0, math.pi)
        excess = float(self.a_b[-1] - self.a_b[0]) - 2 * math.pi
        if excess > _SNAP:
            raise ValueError("azimuths (a_b, size_a) must span at most 2 pi radians")
        if excess > -_SNAP:
            self.a_b[-1] = self.a_b[0] + 2 * math.pi

    @property
    def static(self) -> SphericalGrid:
        """The same voxels, without the time axis."""
        return SphericalGrid(r_b=self.r_b, e_b=self.e_b, a_b=self.a_b, spacing=self.spacing)

    @property
    def mesh(self) -> Tensor:
        """([t,] r, e, a) of every voxel's centre, along the last axis."""
        return self._mesh(self.r, self.e, self.a)

    @property
    def mesh_b(self) -> Tensor:
        """([t,] r, e, a) of every voxel corner, along the last axis."""
        return self._mesh(self.r_b, self.e_b, self.a_b)

    def _mesh(self, *axes: Tensor) -> Tensor:
        return torch.stack(torch.meshgrid(*(axes if self.t is None else (self.t, *axes)), indexing="ij"), -1)

    @property
    def nptime(self) -> np.ndarray:
        """The times as `datetime64`."""
        if self.t is None:
            raise ValueError("a static grid has no times")
        return self.t.numpy().astype(np.int64).astype(f"datetime64[{self.timeunit}]")

    def plot(self, ax: Any = None) -> Any:
        """Draw the grid as a wireframe, and return the 3D axes."""
        from ._scene import draw

        return draw(self, None, ax)

    def __repr__(self) -> str:
        sizes = ", ".join(f"size_{axis}=({lo:g}, {hi:g})" for axis, (lo, hi) in self.size._asdict().items())
        return f"SphericalGrid(shape={tuple(self.shape)}, {sizes})"


def _either(name: str, new: Any, old: Any) -> Any:
    if new is not None and old is not None:
        raise ValueError(f"{name} is also given under its older name")
    return old if new is None else new


def _in_units_of(timeunit: str, name: str, value: Any) -> tuple[Any, str]:
    """Return dates as counts since 1970 and durations as counts, with the unit to which a quantity is converted."""
    step, kind = np.array(1, f"timedelta64[{timeunit}]"), getattr(getattr(value, "dtype", None), "kind", None)
    if holds_times(value):
        value = (value if isinstance(value, np.ndarray) and kind == "M" else as_times(name, value)) - np.datetime64(
            0, "s"
        )
        kind = "m"
    return value / step if kind == "m" else value, f"{step.astype('m8[ns]').astype(np.int64)} ns"


def _check_voxels(counts: tuple[int, ...]) -> None:
    if math.prod(counts) > MAX_VOXELS:
        raise ValueError(f"shape {counts} has more than the limit of {MAX_VOXELS} voxels")


def _boundaries(axis: str, given: Any, size: Any, count: int, spacing: str) -> Tensor:
    """Return an axis's boundaries: those given, or else so many cells across its size."""
    name, unit = f"size_{axis}" if given is None else f"{axis}_b", PLAIN if axis == "r" else "rad"
    if given is None:
        first, last = as_vector(name, size, 2, unit).tolist()
        if spacing == "log" and min(first, last) <= 0:
            raise ValueError(f"{name} must be above 0 for spacing='log'")
        given = np.geomspace(first, last, count + 1) if spacing == "log" else np.linspace(first, last, count + 1)
    boundaries = as_float64(name, given, unit)
    if boundaries.ndim != 1 or len(boundaries) < 2:
        raise ValueError(f"{name} must be a list of two or more boundaries")
    if (boundaries.diff() <= 0).any():
        raise ValueError(f"{name} must be sorted in strictly increasing order")
    return boundaries
