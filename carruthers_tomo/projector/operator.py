"""The projection operator."""

from __future__ import annotations

import math
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ._checks import as_tensor
from ._chunks import Chunks, Rays
from ._fused import FusedRays, is_fused
from ._linear import project
from ._memory import budget_bytes
from ._segments import Backend
from ._tables import Tables, check_fits
from .backends import choose_backend
from .devices import as_device, or_on_cpu
from .geometry import ConeCircGeom, ConeRectGeom, ParallelGeom, ViewGeom, ViewGeomCollection, ZippedGeom
from .grid import SphericalGrid

if TYPE_CHECKING:
    from scipy.sparse import csr_array
    from scipy.sparse.linalg import LinearOperator


class Layout(NamedTuple):
    """The shapes between which an operator maps."""

    domain: tuple[int, ...]
    range: tuple[int, ...]
    slices: int = 1  # times that each have rays of their own


class Operator:
    """Line integrals of an object on `grid` along the rays of `geom`: `op(x)`, with the adjoint `op.T(y)`.

    Both take leading batch axes, keep their argument's dtype, and are differentiable to any order.

    A dynamic object's time axis pairs with the geometry's first axis where their lengths match. A single detector
    sees every time.

    Args:
        dynamic: treat objects as dynamic although the grid is static, with one time for each of `geom.shape[0]`.
        ftype: the precision in which lengths are stored, torch.float64 or torch.float32.
        itype: the dtype of `regs`.
        device: "cpu", "cuda", "cuda:N", or "auto" for a card if the rays can be traced there, and else the CPU.
        pdevice: accepted as TomoSphero spells it; tracing happens on `device`.
        debug, debug_los, invalid: TomoSphero's views of its own tracer, which are refused.
        _compute: False to put off the tracing until it is needed, for an operator that is only plotted.
        memory_budget: bytes, or text such as "2GB", for segments and working room. Rays that do not fit are traced
            again on each use. The default is half of the device's free memory.
        backend: "compiled" (the CPU's default), "fused" (CUDA's, which stores no segment) or "torch".
    """

    device: torch.device
    memory_budget: int
    _backend: Backend
    _fused: FusedRays | None
    _frozen: ViewGeom | None

    def __init__(
        self,
        grid: SphericalGrid,
        geom: ViewGeom,
        dynamic: bool = False,
        ftype: torch.dtype = torch.float64,
        itype: torch.dtype = torch.int64,
        device: str | torch.device = "cpu",
        pdevice: str | torch.device | None = None,
        debug: bool = False,
        debug_los: Any = None,
        invalid: bool = False,
        _compute: bool = True,
        *,
        memory_budget: float | str | None = None,
        backend: str = "auto",
    ) -> None:
        if not isinstance(grid, SphericalGrid) or not isinstance(geom, ViewGeom):
            raise TypeError("Operator takes a SphericalGrid and then a view geometry")
        if ftype not in (torch.float32, torch.float64):
            raise ValueError(f"ftype must be torch.float32 or torch.float64, not {ftype}")
        if debug or invalid or debug_los is not None:
            raise NotImplementedError("debug, debug_los and invalid are not offered: read a ray's op.regs and op.lens")
        self.grid, self.geom, self.ftype, self.itype = grid, geom, ftype, itype
        self._space, self._view = tuple(grid.shape[-3:]), tuple(geom.shape)
        if not math.prod(self._view):
            raise ValueError(f"the geometry has no rays: its shape is {self._view}")
        self.dynamic = dynamic
        self._traced: Tables | None = None

        def settle_on(place: torch.device) -> None:
            self.device, self.memory_budget = place, budget_bytes(memory_budget, place)
            self._fused = FusedRays(grid, geom, ftype, place) if is_fused(backend, place, ftype) else None
            self._backend = choose_backend(grid, ftype, place, "auto" if self._fused else backend)
            self._frozen = geom._frozen() if self._fused else None  # the rays that the tables must then have
            self._traced = self._trace() if _compute and not self._fused else None

        or_on_cpu(settle_on, as_device(device), device == "auto")

    def _trace(self) -> Tables:
        geom, run = self.geom if self._frozen is None else self._frozen, math.prod(self._view) // self._layout.slices
        chunks = Chunks(geom, self._backend, self.memory_budget, run)
        return Tables(chunks, self._view, self._space, self.ftype, self.itype, self.device)

    @property
    def _tables(self) -> Tables:
        if self._traced is None:
            self._traced = self._trace()
        return self._traced

    @property
    def _chunks(self) -> Chunks:
        self._tables.settle()
        return self._tables.chunks

    @property
    def _stores_nothing(self) -> bool:
        """Whether the fused kernel serves. It does until `regs` or `lens` is read, since those may then be changed."""
        return self._fused is not None and (self._traced is None or not self._traced.held)

    @property
    def _rays(self) -> Rays:
        return self._fused if self._fused is not None and self._stores_nothing else self._tables.chunks

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _traced=copy(self._traced))
        return other

    @property
    def dynamic(self) -> bool:
        """Whether objects have a time axis. Setting it does what the argument does."""
        return self._dynamic

    @dynamic.setter
    def dynamic(self, value: bool) -> None:
        self._layout = self._lay_out(value)
        self._dynamic = bool(value or self.grid.dynamic)
        self.domain_shape, self.range_shape = self._layout[:2]

    def _lay_out(self, dynamic: bool) -> Layout:
        """Return the shapes between which the operator maps, by how times pair with views."""
        grid, geom, view = self.grid, self.geom, self._view
        if not (dynamic or grid.dynamic):
            return Layout(self._space, view)
        times = grid.shape.t if grid.dynamic else (view or (1,))[0]
        if view[:1] == (times,) and (dynamic or not isinstance(geom, ConeCircGeom | ConeRectGeom | ParallelGeom)):
            return Layout((times, *self._space), view, times)
        if isinstance(geom, ViewGeomCollection | ZippedGeom) and view[0] != 1:
            raise ValueError(f"the grid has {times} times but the geometry has {view[0]} views")
        return Layout((times, *self._space), (times, *view))

    def _layout_for(self, shape: tuple[int, ...]) -> Layout:
        """Return the shapes for an object.

        Where the grid leaves the number of times open, a single detector sees however many the object has.
        """
        if self._dynamic and not self.grid.dynamic and len(shape) > 3 and shape[-4] != self._layout.domain[0]:
            is_series = isinstance(self.geom, ViewGeomCollection | ZippedGeom) and self._view[0] != 1
            return self._layout if is_series else Layout(self._space, self._view)
        return self._layout

    def __call__(self, x: Any) -> Tensor:
        """Project objects (..., *domain_shape) to images (..., *range_shape). Masked values count as NaN."""
        x = as_tensor(x, name="the object")
        domain, images, slices = self._layout_for(x.shape)
        return self._map("the object", x, domain, images, slices, False)

    def T(self, line_integrations: Any) -> Tensor:
        """Back-project images (..., *range_shape) to objects (..., *domain_shape). Masked values count as NaN."""
        domain, images, slices = self._layout
        values = as_tensor(line_integrations, name="the measurements")
        return self._map("the measurements", values, images, domain, slices, True)

    def _map(
        self, name: str, values: Tensor, given: tuple[int, ...], wanted: tuple[int, ...], slices: int, adjoint: bool
    ) -> Tensor:
        """Check the values' shape, and apply the operator or its adjoint."""
        batch = values.shape[: max(values.ndim - len(given), 0)]
        if tuple(values.shape[len(batch) :]) != given:
            raise ValueError(f"{name} must have shape {given}, after any batch axes, not {tuple(values.shape)}")
        if values.is_complex():
            raise ValueError(f"{name} must be real, not {values.dtype}")
        dtype = values.dtype if values.dtype in (torch.float32, torch.float64) else self.ftype
        if values.dtype != dtype or values.device != self.device:
            values = values.to(self.device, dtype)
        if torch.compiler.is_compiling():
            from ._dynamo import eagerly

            if not self._stores_nothing and (self._traced is None or self._traced.held):
                eagerly(lambda: self._tables.settle())
        elif not self._stores_nothing:
            self._tables.settle()
        size, width = (slices * math.prod(self._space), math.prod(self._view))[:: -1 if adjoint else 1]
        flat = values.reshape(-1, size)  # times that share their rays are one more batch axis
        rays = self._rays
        result = project(flat, rays.key, slices, width, adjoint)
        if rays.missing is not None and not adjoint:
            result = result.masked_fill(rays.missing, math.nan)
        return result.view((*batch, *wanted))

    @property
    def _missing_rays(self) -> Tensor | bool:
        """Losses leave these out, whatever the mask has been set to."""
        return False if (missing := self._rays.missing) is None else missing.view(self._view)

    @property
    def mask(self) -> Tensor:
        """The geometry's mask, on this operator's device."""
        return self.geom.mask.to(self.device)

    @property
    def in_core(self) -> bool:
        """Whether every segment fits the budget, so that nothing is traced twice."""
        return not self._stores_nothing and self._chunks.in_core

    @property
    def nbytes(self) -> int:
        """The memory that stored segments take."""
        return 0 if self._fused and self._traced is None else self._chunks.kept_bytes

    @property
    def regs(self) -> Tensor:
        """(3, *geom.shape, N): the (r, e, a) index of each segment, in order along each ray and padded with 0."""
        return self._tables.get("regs")

    @regs.setter
    def regs(self, value: Any) -> None:
        self._tables.set("regs", value)

    @property
    def lens(self) -> Tensor:
        """(*geom.shape, N): the length of each segment of `regs`, padded with 0.

        Setting either table, or changing it in place with torch, changes the operator.
        """
        return self._tables.get("lens")

    @lens.setter
    def lens(self, value: Any) -> None:
        self._tables.set("lens", value)

    @property
    def flat(self) -> Tensor:
        """(*geom.shape, N): a copy of `regs`, as indices into a flattened object."""
        return self._tables.flat()

    def to_scipy(self) -> csr_array:
        """Return the sparse matrix that maps a flattened object to the flattened measurements."""
        from scipy import sparse

        rays, voxels, slices = math.prod(self._view), math.prod(self._space), self._layout.slices
        repeats, count = math.prod(self.range_shape) // rays, sum(len(own.voxel) for _, own in self._chunks)
        check_fits("the matrix", 40 * count * repeats, torch.device("cpu"))
        blocks = []
        for chunk, segments in self._chunks.within(rays // slices):
            columns = segments.voxel.cpu().numpy().astype(np.int64)
            columns += chunk.start * slices // rays * voxels
            parts = segments.length.cpu().numpy(), columns, segments.offsets.cpu().numpy()
            blocks.append(sparse.csr_array(parts, (len(segments), slices * voxels), copy=True))
        matrix = sparse.vstack(blocks, format="csr")
        matrix.sum_duplicates()  # a ray can enter one voxel twice
        return matrix if repeats == 1 else sparse.block_diag([matrix] * repeats, format="csr")

    def to_linear_operator(self) -> LinearOperator:
        """Return the same map for SciPy's iterative solvers. It builds no matrix, and keeps to the memory budget."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.range_shape), math.prod(self.domain_shape)),
            matvec=lambda x: self(np.reshape(np.asarray(x), self.domain_shape)).cpu().numpy().ravel(),
            rmatvec=lambda y: self.T(np.reshape(np.asarray(y), self.range_shape)).cpu().numpy().ravel(),
            dtype=np.float64 if self.ftype == torch.float64 else np.float32,
        )

    def plot(
        self,
        plot_geom: bool = True,
        plot_path: bool = True,
        plot_grid: bool = True,
        ax: Any = None,
        grid: SphericalGrid | None = None,
        geom: ViewGeom | None = None,
    ) -> Any:
        """Draw the grid and the rays, or others in their place. Returns the axes, or an animation for a collection."""
        from ._scene import draw

        grid, geom = self.grid if grid is None else grid, self.geom if geom is None else geom
        return draw(grid if plot_grid else None, geom if plot_geom else None, ax, plot_path)

    def __repr__(self) -> str:
        return f"Operator({self.domain_shape} -> {self.range_shape}, device='{self.device}')"
