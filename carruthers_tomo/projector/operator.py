"""The projection operator."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ._chunks import Chunks
from ._memory import budget_bytes
from .backends import choose_backend
from .devices import as_device, available_bytes
from .geometry import ConeCircGeom, ConeRectGeom, ParallelGeom, ViewGeom, ViewGeomCollection, ZippedGeom
from .grid import SphericalGrid

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class Operator:
    """Line integrals of an object on `grid` along the rays of `geom`: `op(x)`, with the adjoint `op.T(y)`.

    Both take leading batch axes, keep their argument's dtype, and are differentiable to any order.

    A dynamic object's time axis pairs with the geometry's first axis where their lengths match. A single detector
    sees every time.

    Args:
        dynamic: treat objects as dynamic although the grid is static, with one time for each of `geom.shape[0]`.
        ftype: the precision in which lengths are stored, torch.float64 or torch.float32.
        itype: the dtype of `regs`.
        device: "cpu", "cuda", "cuda:N" or "auto".
        pdevice: accepted as TomoSphero spells it; tracing happens on `device`.
        memory_budget: bytes, or text such as "2GB", for segments and working room. Rays that do not fit are traced
            again on each use. The default is half of the device's free memory.
        backend: "compiled" (the CPU's default) or "torch" (the code that runs on CUDA).
    """

    def __init__(
        self,
        grid: SphericalGrid,
        geom: ViewGeom,
        dynamic: bool = False,
        ftype: torch.dtype = torch.float64,
        itype: torch.dtype = torch.int64,
        device: str | torch.device = "cpu",
        pdevice: str | torch.device | None = None,
        *,
        memory_budget: float | str | None = None,
        backend: str = "auto",
    ) -> None:
        if not isinstance(grid, SphericalGrid) or not isinstance(geom, ViewGeom):
            raise TypeError("Operator takes a SphericalGrid and then a view geometry")
        if ftype not in (torch.float32, torch.float64):
            raise ValueError(f"ftype must be torch.float32 or torch.float64, not {ftype}")
        self.grid, self.geom, self.ftype, self.itype = grid, geom, ftype, itype
        self.dynamic = dynamic or grid.dynamic
        self.device = as_device(device)
        self.memory_budget = budget_bytes(memory_budget, self.device)

        space, view = tuple(grid.shape[-3:]), tuple(geom.shape)
        self._voxels, self._rays = math.prod(space), math.prod(view)
        if not self._rays:
            raise ValueError(f"the geometry has no rays: its shape is {view}")
        self.domain_shape, self.range_shape = space, view
        self._slices = 1  # time slices that each have rays of their own
        if self.dynamic:
            times = grid.shape.t if grid.dynamic else (view or (1,))[0]
            self.domain_shape = (times, *space)
            if view[:1] == (times,) and (dynamic or not isinstance(geom, ConeCircGeom | ConeRectGeom | ParallelGeom)):
                self._slices = times
            elif isinstance(geom, ViewGeomCollection | ZippedGeom) and view[0] != 1:
                raise ValueError(f"the grid has {times} times but the geometry has {view[0]} views")
            else:
                self.range_shape = (times, *view)
        self._backend = choose_backend(grid, ftype, self.device, backend)
        self._chunks = Chunks(geom, self._backend, self.memory_budget, self._rays // self._slices)

    def __call__(self, x: Any) -> Tensor:
        """Project objects (..., *domain_shape) to images (..., *range_shape)."""
        return _Linear.apply(self._checked("the object", x, self.domain_shape), self, False)

    def T(self, line_integrations: Any) -> Tensor:
        """Back-project images (..., *range_shape) to objects (..., *domain_shape)."""
        return _Linear.apply(self._checked("the measurements", line_integrations, self.range_shape), self, True)

    def _checked(self, name: str, value: Any, shape: tuple[int, ...]) -> Tensor:
        tensor = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        if tuple(tensor.shape[max(tensor.ndim - len(shape), 0) :]) != shape:
            raise ValueError(f"{name} must have shape {shape}, after any batch axes, not {tuple(tensor.shape)}")
        if tensor.is_complex():
            raise ValueError(f"{name} must be real, not {tensor.dtype}")
        return tensor.to(self.device, tensor.dtype if tensor.dtype in (torch.float32, torch.float64) else self.ftype)

    def _apply(self, values: Tensor, adjoint: bool) -> Tensor:
        given, wanted = (self.range_shape, self.domain_shape) if adjoint else (self.domain_shape, self.range_shape)
        result = values.new_empty((*values.shape[: values.ndim - len(given)], *wanted))
        values = values.detach().contiguous()
        objects, images = (result.zero_(), values) if adjoint else (values, result)
        objects, images = objects.view(-1, self._slices, self._voxels), images.view(-1, self._rays)
        for rays, segments in self._chunks:
            volume = objects[:, rays.start * self._slices // self._rays]
            if adjoint:
                self._backend.back_project(segments, images[:, rays], volume, self.memory_budget // 8)
            else:
                self._backend.project(segments, volume, images[:, rays])
        return result

    @property
    def mask(self) -> Tensor:
        """The geometry's mask, on this operator's device."""
        return self.geom.mask.to(self.device)

    @property
    def in_core(self) -> bool:
        """Whether every segment fits the budget, so that nothing is traced twice."""
        return self._chunks.in_core

    @property
    def nbytes(self) -> int:
        """The memory that stored segments take."""
        return self._chunks.kept_bytes

    def _check_fits(self, name: str, size: int, device: torch.device) -> None:
        if size > (free := available_bytes(device)) * 0.8:
            raise MemoryError(f"{name} would take {size / 1e9:.1f} GB, with {free / 1e9:.1f} GB free: use fewer rays")

    def _table(self, name: str, field: str, dtype: torch.dtype, bytes_per_entry: int) -> Tensor:
        width = max(1, *(int(segments.offsets.diff().max()) for _, segments in self._chunks))
        self._check_fits(name, self._rays * width * bytes_per_entry, self.device)
        table = torch.empty(self._rays, width, dtype=dtype, device=self.device)
        for rays, segments in self._chunks:
            table[rays] = segments.padded(getattr(segments, field), width)
        return table.view(*self.geom.shape, width)

    @cached_property
    def regs(self) -> Tensor:
        """(3, *geom.shape, N): the (r, e, a) index of each segment, in order along each ray and padded with 0."""
        voxel = self._table("regs", "voxel", torch.int32, 28 + 3 * self.itype.itemsize)
        n_e, n_a = self.grid.shape[-2:]
        return torch.stack([voxel // (n_e * n_a), voxel // n_a % n_e, voxel % n_a]).to(self.itype)

    @cached_property
    def lens(self) -> Tensor:
        """(*geom.shape, N): the length of each segment of `regs`, padded with 0."""
        return self._table("lens", "length", self.ftype, self.ftype.itemsize)

    def to_scipy(self) -> csr_array:
        """The sparse matrix that maps a flattened object to the flattened measurements."""
        from scipy import sparse

        repeats = math.prod(self.range_shape) // self._rays
        count = sum(len(segments.voxel) for _, segments in self._chunks)
        self._check_fits("the matrix", 40 * count * repeats, torch.device("cpu"))
        blocks = []
        for rays, segments in self._chunks:
            columns = segments.voxel.cpu().numpy().astype(np.int64)
            columns += rays.start * self._slices // self._rays * self._voxels
            parts = segments.length.cpu().numpy(), columns, segments.offsets.cpu().numpy()
            blocks.append(sparse.csr_array(parts, (rays.stop - rays.start, self._slices * self._voxels), copy=True))
        matrix = sparse.vstack(blocks, format="csr")
        matrix.sum_duplicates()  # a ray can enter one voxel twice
        return matrix if repeats == 1 else sparse.block_diag([matrix] * repeats, format="csr")

    def to_linear_operator(self) -> LinearOperator:
        """The same map for SciPy's iterative solvers. It builds no matrix, and keeps to the memory budget."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.range_shape), math.prod(self.domain_shape)),
            matvec=lambda x: self(np.reshape(np.asarray(x), self.domain_shape)).cpu().numpy().ravel(),
            rmatvec=lambda y: self.T(np.reshape(np.asarray(y), self.range_shape)).cpu().numpy().ravel(),
            dtype=np.float64 if self.ftype == torch.float64 else np.float32,
        )

    def plot(self, plot_geom: bool = True, plot_path: bool = True, plot_grid: bool = True, ax: Any = None) -> Any:
        """Draw the grid and the rays. Returns the 3D axes, or an animation for a collection."""
        from ._scene import draw

        return draw(self.grid if plot_grid else None, self.geom if plot_geom else None, ax, plot_path)

    def __repr__(self) -> str:
        return f"Operator({self.domain_shape} -> {self.range_shape}, device='{self.device}')"


class _Linear(torch.autograd.Function):
    """The operator or its adjoint. Each is the other's gradient, so nothing is saved for the backward pass."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, operator: Operator, adjoint: bool) -> Tensor:
        ctx.operator, ctx.adjoint = operator, adjoint
        return operator._apply(values, adjoint)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Linear.apply(gradient, ctx.operator, not ctx.adjoint), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: Any) -> Tensor:
        return _Linear.apply(tangent, ctx.operator, ctx.adjoint)
