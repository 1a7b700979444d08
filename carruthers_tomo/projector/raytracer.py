"""The operator under TomoSphero's module name, with the functions that it offers beside it."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ._checks import as_tensor
from ._crossings import a_torch, e_torch, r_torch
from .geometry import FTYPE, ViewGeom, ViewGeomCollection
from .grid import SphericalGrid
from .operator import Operator

DEVICE = PDEVICE = "cpu"
ITYPE = torch.int64

__all__ = [
    "DEVICE",
    "FTYPE",
    "ITYPE",
    "PDEVICE",
    "Operator",
    "ViewGeomCollection",
    "a_torch",
    "cart2sph",
    "e_torch",
    "find_starts",
    "isclose",
    "r_torch",
    "sph2cart",
    "trace_indices",
]


def __getattr__(name: str) -> Any:
    if name == "forward_fill_jit":
        raise ImportError("forward_fill_jit is not offered: trace_indices gives each segment's voxel")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def cart2sph(xyz: Any) -> Tensor:
    """Return (..., 3) as the radius, the angle from +Z and the azimuth from +X, in float64."""
    x, y, z = as_tensor(xyz).double().unbind(-1)
    off_axis = torch.hypot(x, y)
    return torch.stack([torch.hypot(off_axis, z), torch.atan2(off_axis, z), torch.atan2(y, x)], -1)


def sph2cart(rea: Any) -> Any:
    """Return the inverse of `cart2sph`: a tensor for a tensor, and otherwise a NumPy array."""
    r, e, a = as_tensor(rea).unbind(-1)
    xyz = torch.stack([r * e.sin() * a.cos(), r * e.sin() * a.sin(), r * e.cos()], -1)
    return xyz if isinstance(rea, Tensor) else xyz.numpy()


def isclose(a: Tensor, b: Any, factor: float = 3) -> Tensor:
    """Return whether they differ by less than the `factor`-th root of the resolution of `a`'s dtype."""
    return (a - b).abs() < torch.finfo(a.dtype).resolution ** (1 / factor)


def find_starts(grid: SphericalGrid, xs: Any, ftype: torch.dtype = FTYPE, device: Any = DEVICE) -> Tensor:
    """Return (3, ...): the (r, e, a) index of each point, or -1 on an axis along which it lies outside the grid."""
    indices = []
    for values, edges in zip(cart2sph(xs).unbind(-1), (grid.r_b, grid.e_b, grid.a_b), strict=True):
        values, edges = values.to(device, ftype).contiguous(), edges.to(device, ftype)
        inside = (values >= edges[0]) & (values <= edges[-1])
        indices.append(torch.where(inside, torch.bucketize(values, edges[1:-1], right=True), -1))
    return torch.stack(indices)


def trace_indices(grid: SphericalGrid, xs: Any, rays: Any, *args: Any, **kwargs: Any) -> tuple[Tensor, Tensor]:
    """Return the `regs` and `lens` of these rays. The other arguments are those of `Operator`, from `ftype` on."""
    operator = Operator(grid.static, ViewGeom(xs, rays), False, *args, **kwargs)
    return operator.regs, operator.lens
