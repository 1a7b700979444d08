"""Grids and geometries. A collection grows in place, and what TomoSphero drops without a word is warned of."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

import torch

from ..projector import geometry as ours
from ..projector.geometry import FTYPE, DynamicShape, DynamicSize, Segment, StaticShape, StaticSize

__all__ = [
    "FTYPE",
    "ConeCircGeom",
    "ConeRectGeom",
    "DynamicShape",
    "DynamicSize",
    "ParallelGeom",
    "Segment",
    "SphericalGrid",
    "StaticShape",
    "StaticSize",
    "ViewGeom",
    "ViewGeomCollection",
    "ZippedGeom",
]

_BOUNDARIES = ("r_b", "e_b", "a_b", "rs_b", "phis_b", "thetas_b")


def _drop(given: dict[str, Any], names: tuple[str, ...], why: str) -> None:
    if dropped := [name for name in names if given.pop(name, None) is not None]:
        message = f"{', '.join(dropped)}: ignored {why}, as in TomoSphero; carruthers_tomo.SphericalGrid uses it"
        warnings.warn(message, stacklevel=3)


class SphericalGrid(ours.SphericalGrid):
    """Boundaries count only if all three are given, and then the centres lie midway whatever the spacing."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        given = dict(inspect.signature(super().__init__).bind(*args, **kwargs).arguments)
        if explicit := sum(given.get(name) is not None for name in _BOUNDARIES) >= 3:
            given.pop("shape", None)
        else:
            _drop(given, _BOUNDARIES, "without all three of r_b, e_b and a_b")
            if len(given.get("shape", ())) < 4:
                _drop(given, ("t",), "without a shape of four axes")
        super().__init__(**given)
        if explicit:
            self.r = self.r_b.unfold(0, 2, 1).mean(1)

    @property
    def static(self) -> SphericalGrid:
        """The same voxels, without the time axis."""
        grid = SphericalGrid(r_b=self.r_b, e_b=self.e_b, a_b=self.a_b, spacing=self.spacing)
        grid.r = self.r
        return grid

    def plot(self, ax: Any = None) -> Any:
        """Draw the grid as a wireframe, and return the artists."""
        return super().plot(ax).collections[-1:]


class ViewGeom(ours.ViewGeom):
    """Any rays."""

    def __add__(self, other: Any) -> ViewGeomCollection:
        if isinstance(other, ViewGeomCollection):
            return other + self
        together = super().__add__(other)
        return together if together is NotImplemented else ViewGeomCollection(*together.geoms)


class ViewGeomCollection(ours.ViewGeomCollection, ViewGeom):
    """`+` appends to it, from either side, and a slice of it is a list."""

    def __add__(self, other: Any) -> ViewGeomCollection:
        if (together := ours.ViewGeom.__add__(self, other)) is NotImplemented:
            return together
        self.geoms[:] = together.geoms
        return self

    @property  # type: ignore[misc]
    def mask(self) -> torch.Tensor:
        """Its members' masks. Set theirs."""
        return super().mask

    def __getitem__(self, index: int | slice) -> Any:
        return list(self)[index]


class ZippedGeom(ours.ZippedGeom, ViewGeom):
    """Several cameras that see each time together."""

    @property  # type: ignore[misc]
    def geoms(self) -> list[Any]:
        """The single views, time by time and then camera by camera. `leaves` are the K series."""
        return [view for views in zip(*self.leaves, strict=True) for view in views]


class _Leaning:
    """A detector whose `updir` is taken as it is given, which shears the image if it leans."""

    def _upright(self, updir: torch.Tensor) -> torch.Tensor:
        return updir


class ConeRectGeom(_Leaning, ours.ConeRectGeom, ViewGeom):
    """A rectangular cone-beam detector."""


class ConeCircGeom(ours.ConeCircGeom, ConeRectGeom):
    """A polar cone-beam detector. With `spacing="log"`, its rings lie outside `fov`."""

    def __init__(self, *args: Any, spacing: str = "lin", **kwargs: Any) -> None:
        kwargs["spacing"] = "lin" if spacing == "log" else spacing
        super().__init__(*args, **kwargs)
        if spacing == "log":
            self.spacing, self.r = spacing, torch.pow(10, self.r)
            message = "spacing='log' puts the rings outside fov, as in TomoSphero: use carruthers_tomo.ConeCircGeom"
            warnings.warn(message, stacklevel=2)


class ParallelGeom(_Leaning, ours.ParallelGeom, ViewGeom):
    """A rectangular parallel-beam detector."""
