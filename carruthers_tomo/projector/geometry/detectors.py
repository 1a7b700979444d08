"""Cone-beam and parallel-beam detectors, whose rays are computed when they are needed."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...converters.arrays import ANY
from .._checks import as_shape, as_unit, as_vector
from .base import ViewGeom


class _Detector(ViewGeom):
    """A 2D detector, with `lookdir x updir` along its first axis and `updir` along its second."""

    _pos: Tensor

    def __init__(self, shape: tuple[int, int], pos: Any, lookdir: Any, updir: Any, mask: Any) -> None:
        self._shape = as_shape(shape, (2,))
        self._pos = as_vector("pos", pos, 3)
        if lookdir is None and not self._pos.any():
            raise ValueError("a detector at the origin needs a lookdir")
        self.lookdir = as_unit("lookdir", -self._pos if lookdir is None else as_vector("lookdir", lookdir, 3, ANY))
        if updir is None:
            x, y, _ = self.lookdir.tolist()
            updir = (y, -x, 0.0) if x or y else (0.0, 1.0, 0.0)
        self.updir = as_unit("updir", as_vector("updir", updir, 3, ANY))
        if torch.linalg.cross(self.lookdir, self.updir).norm() < 1e-12:
            raise ValueError("updir must not be parallel to lookdir")
        self.updir = self._upright(self.updir)
        self.mask = mask

    def _upright(self, updir: Tensor) -> Tensor:
        """Return the part of a direction that lies across the boresight, as a unit vector."""
        return as_unit("updir", updir - (updir @ self.lookdir) * self.lookdir)

    def _offsets(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Return each pixel's coordinates along the two detector axes, broadcastable to (rows, columns)."""
        raise NotImplementedError

    def _plane(self, centre: Tensor, first: int, last: int) -> np.ndarray:
        """Return pixels [first, last) as points of the detector's plane through `centre`."""
        width = self.shape[1]
        rows = slice(first // width, -(-last // width))
        across, up = self._offsets(rows)
        side = torch.linalg.cross(self.lookdir, self.updir).tolist()
        points = np.empty((rows.stop - rows.start, width, 3))
        for k in range(3):
            np.add(float(centre[k]) + across * side[k], up * float(self.updir[k]), out=points[..., k])
        return points.reshape(-1, 3)[first - rows.start * width : last - rows.start * width]

    def _image(self, centre: Tensor) -> Tensor:
        return torch.from_numpy(self._plane(centre, 0, math.prod(self.shape))).reshape(*self.shape, 3)


def _centred(half_width: float, count: int) -> np.ndarray:
    return np.linspace(-half_width, half_width, count) if count > 1 else np.zeros(1)


class _Cone(_Detector):
    """A detector at the vertex of its rays."""

    def _set_fov(self, fov: Any) -> None:
        self.fov = as_vector("fov", fov, 2, "deg")
        if (self.fov < 0).any() or (self.fov >= 180).any():
            raise ValueError(f"fov must lie within [0, 180) degrees, not {self.fov.tolist()}")

    def _half_widths(self) -> list[float]:
        return torch.tan(torch.deg2rad(self.fov) / 2).tolist()

    @property  # type: ignore[misc]
    def ray_starts(self) -> Tensor:
        return self._pos.reshape(1, 1, 3)

    @property  # type: ignore[misc]
    def rays(self) -> Tensor:
        return as_unit("rays", self._image(self.lookdir))

    def _flat(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        if type(self).rays is not _Cone.rays or type(self).ray_starts is not _Cone.ray_starts:
            return super()._flat(first, last)  # a subclass with rays of its own
        return self._pos.reshape(1, 3), torch.from_numpy(self._plane(self.lookdir, first, last))


class ConeRectGeom(_Cone):
    """A rectangular cone-beam detector. Pixel (0, 0) is the image's top left.

    Args:
        shape: pixels along the two axes.
        pos: the vertex.
        lookdir: the boresight; toward the origin by default.
        updir: the second axis is its part across `lookdir`; `lookdir x Z` by default.
        fov: degrees between the first and last pixel centres of each axis.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        pos: Any,
        lookdir: Any = None,
        updir: Any = None,
        fov: Any = (45, 45),
        mask: Any = None,
    ) -> None:
        super().__init__(shape, pos, lookdir, updir, mask)
        self._set_fov(fov)

    def _offsets(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        across, up = self._half_widths()
        return _centred(across, self.shape[0])[rows, None], _centred(up, self.shape[1])


class ConeCircGeom(_Cone):
    """A polar cone-beam detector of shape (rings, angles). The angles run over a whole turn, both ends included.

    Args:
        fov: full opening angles of the first and last ring, in degrees.
        spacing: "lin" or "log", for the rings' radii in the detector's plane.

    The other arguments are those of `ConeRectGeom`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        pos: Any,
        lookdir: Any = None,
        updir: Any = None,
        fov: Any = (0, 45),
        spacing: str = "lin",
        mask: Any = None,
    ) -> None:
        super().__init__(shape, pos, lookdir, updir, mask=mask)
        self._set_fov(fov)
        if spacing not in ("lin", "log"):
            raise ValueError(f"spacing must be 'lin' or 'log', not {spacing!r}")
        if spacing == "log" and not self.fov.all():
            raise ValueError("fov must be above 0 for spacing='log'")
        inner, outer = self._half_widths()
        rings = self.shape[0]
        radii = np.geomspace(inner, outer, rings) if spacing == "log" else np.linspace(inner, outer, rings)
        self.spacing, self.r = spacing, torch.from_numpy(radii)
        self.theta = torch.linspace(0, 2 * math.pi, self.shape[1], dtype=torch.float64) + math.pi / 2

    def _offsets(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        radii, theta = self.r.numpy()[rows, None], self.theta.numpy()
        return radii * np.cos(theta), radii * np.sin(theta)


class ParallelGeom(_Detector):
    """A rectangular parallel-beam detector centred on `pos`.

    Args:
        size: distances between the first and last pixel centres of each axis.

    The other arguments are those of `ConeRectGeom`.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        pos: Any,
        lookdir: Any = None,
        updir: Any = None,
        size: Any = (1, 1),
        mask: Any = None,
    ) -> None:
        super().__init__(shape, pos, lookdir, updir, mask)
        self.size = as_vector("size", size, 2)

    def _offsets(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        across, up = (self.size / 2).tolist()
        return _centred(-across, self.shape[0])[rows, None], _centred(up, self.shape[1])

    @property  # type: ignore[misc]
    def ray_starts(self) -> Tensor:
        return self._image(self._pos)

    @property  # type: ignore[misc]
    def rays(self) -> Tensor:
        return self.lookdir.reshape(1, 1, 3)

    def _flat(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        if type(self).rays is not ParallelGeom.rays or type(self).ray_starts is not ParallelGeom.ray_starts:
            return super()._flat(first, last)  # a subclass with rays of its own
        return torch.from_numpy(self._plane(self._pos, first, last)), self.lookdir.reshape(1, 3)
