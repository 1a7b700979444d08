"""Arbitrary rays, and the two ways to compose geometries."""

from __future__ import annotations

import math
from collections.abc import Iterator
from copy import copy
from typing import Any, ClassVar

import torch
from torch import Tensor

from ...converters.arrays import ANY, PLAIN
from .._checks import as_float64, as_tensor, as_unit, by_component


class ViewGeom:
    """Rays with any starts and directions.

    A ray with a NaN or a masked value in its start or direction is missing: it is masked, and projects to NaN.
    A subclass may instead define `ray_starts` and `rays` itself, as attributes or properties.

    Args:
        ray_starts: (..., 3) Cartesian starting points, inside the grid or outside it.
        rays: (..., 3) directions of any length. The two arrays broadcast against each other.
        mask: True where a ray's measurement is valid. Losses honour it; the operator projects every ray.
    """

    _is_series: ClassVar[bool] = False  # whether the first axis runs over views

    _ray_starts: Tensor
    _rays: Tensor
    _mask: Tensor | None = None
    _shape: tuple[int, ...] | None = None
    _pos: Tensor | None = None

    def __init__(self, ray_starts: Any, rays: Any, mask: Any = None) -> None:
        starts, directions = _as_starts(ray_starts), _as_directions(rays)
        try:
            self._shape = tuple(torch.broadcast_tensors(starts, directions)[0].shape[:-1])
        except RuntimeError:
            raise ValueError(
                f"ray_starts {tuple(starts.shape)} and rays {tuple(directions.shape)} do not broadcast"
            ) from None
        self._ray_starts, self._rays = starts, directions
        self.mask = mask
        if (missing := is_missing(starts, directions)) is not None:
            if missing.all():
                raise ValueError("ray_starts and rays must be finite in some ray, but each has NaN or a masked value")
            self._mask = self.mask & ~missing

    @property
    def ray_starts(self) -> Tensor:
        """Starting points, broadcastable to (*shape, 3)."""
        return self._ray_starts

    @ray_starts.setter
    def ray_starts(self, value: Any) -> None:
        self._ray_starts = _as_starts(value)

    @property
    def rays(self) -> Tensor:
        """Unit directions, broadcastable to (*shape, 3)."""
        return self._rays

    @rays.setter
    def rays(self, value: Any) -> None:
        self._rays = _as_directions(value)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the images that its rays make."""
        if self._shape is None:
            return tuple(torch.broadcast_tensors(self.ray_starts, self.rays)[0].shape[:-1])
        return self._shape

    @shape.setter
    def shape(self, value: tuple[int, ...]) -> None:
        self._shape = tuple(value)

    @property
    def pos(self) -> Tensor | None:
        """The detector's position, where it has one."""
        return self._pos

    @pos.setter
    def pos(self, value: Any) -> None:
        self._pos = None if value is None else as_float64("pos", value)

    @property
    def mask(self) -> Tensor:
        """True for the rays that count, in its shape. It may be set."""
        return torch.ones(self.shape, dtype=torch.bool) if self._mask is None else self._mask

    @mask.setter
    def mask(self, value: Any) -> None:
        try:
            self._mask = None if value is None else as_tensor(value, False).cpu().bool().expand(self.shape).clone()
        except RuntimeError:
            raise ValueError(f"mask must have the geometry's shape, {self.shape}") from None

    def _flat(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        """Return starts and directions of rays [first, last) in row-major order: (n, 3) each, or (1, 3) where
        shared.
        """
        starts = _rows(self.ray_starts, self.shape, first, last)
        rays = _rows(self.rays, self.shape, first, last)
        if type(self) is ViewGeom:
            return starts, rays
        return _as_starts(starts), _as_directions(rays)

    def _frozen(self) -> ViewGeom:
        """Return a copy that shares the arrays, and keeps its rays when an attribute of this one is set."""
        return copy(self)

    def _views(self) -> tuple[ViewGeom, ...]:
        """Return what this geometry adds to a collection."""
        return (self,)

    def __add__(self, other: ViewGeom | None) -> ViewGeomCollection:
        if other is None or (isinstance(other, int) and other == 0):  # `None +=` and `sum`
            return ViewGeomCollection(*self._views())
        if not isinstance(other, ViewGeom):
            return NotImplemented
        return ViewGeomCollection(*self._views(), *other._views())

    def __radd__(self, other: Any) -> ViewGeomCollection:
        return self.__add__(other)

    def plot(self, ax: Any = None) -> Any:
        """Draw the rays. Returns the 3D axes, or an animation for a collection."""
        from .._scene import draw

        return draw(None, self, ax)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape})"


def is_missing(starts: Tensor, rays: Tensor) -> Tensor | None:
    """Return which rays are missing, or None if all are there."""
    if not (starts.sum() + rays.sum()).isnan():
        return None
    return starts.isnan().any(-1) | rays.isnan().any(-1)


def _as_starts(value: Any, name: str = "ray_starts", unit: str = PLAIN) -> Tensor:
    """Return vectors (..., 3), which may be NaN for a ray that is missing."""
    vectors = as_float64(name, by_component(name, value, unit), unit, may_lack=True)
    if vectors.shape[-1:] != (3,):
        raise ValueError(f"{name} must have shape (..., 3), not {tuple(vectors.shape)}")
    return vectors


def _as_directions(value: Any) -> Tensor:
    return as_unit("rays", _as_starts(value, "rays", ANY))


def _rows(vectors: Any, shape: tuple[int, ...], first: int, last: int) -> Tensor:
    """Return vectors [first, last) in row-major order, or the one that all rays share."""
    vectors = as_tensor(vectors)
    if vectors.numel() == 3:
        return vectors.reshape(1, 3)
    vectors = vectors.expand(*shape, 3)
    if vectors.is_contiguous():
        return vectors.view(-1, 3)[first:last]
    return vectors[torch.unravel_index(torch.arange(first, last), shape)]


class _Composite(ViewGeom):
    """Geometries of one shape, stacked along `_axis`. Their rays are only gathered when asked for."""

    _axis: int
    _is_series = True

    def __init__(self, *geoms: ViewGeom) -> None:
        if not geoms or not all(isinstance(geom, ViewGeom) for geom in geoms):
            raise ValueError(f"{type(self).__name__} needs one or more view geometries")
        self._item = tuple(geoms[0].shape)
        for geom in geoms:
            if tuple(geom.shape) != self._item:
                raise ValueError(f"view geometries must have the same shape, not {self._item} and {geom.shape}")
        if len(self._item) < self._axis:
            raise ValueError(f"{type(self).__name__} needs geometries with at least one axis")
        self._members = list(geoms)

    @property
    def geoms(self) -> list[ViewGeom]:
        """The geometries that it was made of."""
        return self._members

    @geoms.setter
    def geoms(self, value: list[ViewGeom]) -> None:
        self._members = value

    @property  # type: ignore[misc]
    def shape(self) -> tuple[int, ...]:
        return (*self._item[: self._axis], len(self._members), *self._item[self._axis :])

    def _frozen(self) -> ViewGeom:
        frozen = copy(self)
        frozen._members = [geom._frozen() for geom in self._members]
        return frozen

    def _stack(self, parts: list[Tensor]) -> Tensor:
        parts = [part.reshape((1,) * (len(self._item) + 1 - part.ndim) + part.shape) for part in parts]
        return torch.stack(torch.broadcast_tensors(*parts), self._axis)

    @property  # type: ignore[misc]
    def ray_starts(self) -> Tensor:
        return self._stack([geom.ray_starts for geom in self._members])

    @property  # type: ignore[misc]
    def rays(self) -> Tensor:
        return self._stack([geom.rays for geom in self._members])

    @property  # type: ignore[misc]
    def pos(self) -> Tensor | None:
        known = [geom.pos for geom in self._members if geom.pos is not None]
        if len(known) < len(self._members):
            return None
        return torch.stack(known, min(self._axis, known[0].ndim - 1))

    @property
    def mask(self) -> Tensor:
        return torch.stack([geom.mask for geom in self._members], self._axis) if self._mask is None else self._mask

    @mask.setter
    def mask(self, value: Any) -> None:
        ViewGeom.mask.fset(self, value)  # type: ignore[attr-defined]

    def _flat(self, first: int, last: int) -> tuple[Tensor, Tensor]:
        run = math.prod(self._item[self._axis :])  # consecutive rays that come from one member
        parts = []
        for index in range(first // run, (last - 1) // run + 1):
            item, member = divmod(index, len(self._members))
            lo, hi = max(first - index * run, 0), min(last - index * run, run)
            parts.append((hi - lo, self._members[member]._flat(item * run + lo, item * run + hi)))
        if len(parts) == 1:
            return parts[0][1]
        starts, rays = (torch.cat([pair[k].expand(n, 3) for n, pair in parts]) for k in (0, 1))
        return starts, rays


class ViewGeomCollection(_Composite):
    """N geometries of one shape, as shape (N, *shape). `+`, `sum` and `None +=` build one."""

    _axis = 0

    def _views(self) -> tuple[ViewGeom, ...]:
        if self._mask is None:
            return tuple(self._members)
        # A mask set on the collection travels with its members, and the originals stay as they are.
        views = tuple(copy(geom) for geom in self._members)
        for view, mask in zip(views, self._mask, strict=True):
            view.mask = mask
        return views

    def __len__(self) -> int:
        return len(self._members)

    def __iter__(self) -> Iterator[ViewGeom]:
        return iter(self._views())

    def __getitem__(self, index: int | slice) -> ViewGeom:
        views = self._views()
        return ViewGeomCollection(*views[index]) if isinstance(index, slice) else views[index]


class ZippedGeom(_Composite):
    """K geometries of shape (N, *item), as shape (N, K, *item): K cameras that see each of N times together."""

    _axis = 1

    @property
    def leaves(self) -> list[ViewGeom]:
        """The K geometries, as `geoms` gives them."""
        return self._members
