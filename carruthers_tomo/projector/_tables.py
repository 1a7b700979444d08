"""An operator's segments as the dense tables `regs` and `lens`, which its user may change."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ._checks import as_tensor
from ._chunks import Chunks
from ._segments import Segments
from .devices import available_bytes


def check_fits(name: str, size: int, device: torch.device) -> None:
    """Raise `MemoryError` if so many bytes would not fit on the device."""
    if size > (free := available_bytes(device)) * 0.8:
        raise MemoryError(f"{name} would take {size / 1e9:.1f} GB, with {free / 1e9:.1f} GB free: use fewer rays")


@dataclass
class Tables:
    """Each is made when it is first asked for. `chunks` follow them from the next `settle`."""

    chunks: Chunks
    view: tuple[int, ...]
    space: tuple[int, ...]
    ftype: torch.dtype
    itype: torch.dtype
    device: torch.device
    held: dict[str, Tensor] = field(default_factory=dict)
    _versions: dict[str, int] = field(default_factory=dict)  # torch's counts of changes in place, as last settled

    def get(self, name: str) -> Tensor:
        """Return `regs` or `lens`."""
        if name not in self.held:
            with torch.inference_mode(False):  # whose tensors count no changes
                self.held[name] = self._regs() if name == "regs" else self._padded(name, "length", self.ftype, 8)
            self._versions[name] = self.held[name]._version
        return self.held[name]

    def set(self, name: str, value: Any) -> None:
        """Replace `regs` or `lens`."""
        self.get("regs"), self.get("lens")  # while the segments that they describe are still there
        with torch.inference_mode(False):
            table = as_tensor(value).to(self.device)
            self.held[name], self._versions[name] = table.clone() if table.is_inference() else table, -1

    def _padded(self, name: str, part: str, dtype: torch.dtype, bytes_per_entry: int) -> Tensor:
        """Return a field of the segments as a table, with each ray's row as long as the longest."""
        rays, width = math.prod(self.view), max(1, *(int(own.offsets.diff().max()) for _, own in self.chunks))
        check_fits(name, rays * width * bytes_per_entry, self.device)
        table = torch.empty(*self.view, width, dtype=dtype, device=self.device)
        for chunk, segments in self.chunks:
            table.view(rays, width)[chunk] = segments.padded(getattr(segments, part), width)
        return table

    def _regs(self) -> Tensor:
        voxel, (_, n_e, n_a) = self._padded("regs", "voxel", torch.int32, 28 + 3 * self.itype.itemsize), self.space
        return torch.stack([voxel // (n_e * n_a), voxel // n_a % n_e, voxel % n_a]).to(self.itype)

    def flat(self) -> Tensor:
        r, e, a = self.get("regs").long()
        return (r * self.space[1] + e) * self.space[2] + a

    def settle(self) -> None:
        """Make the segments again if a table has been set or changed."""
        if not self.held:
            return
        if (lens := self.held.get("lens")) is not None and lens.requires_grad:
            raise ValueError("no gradient flows to lens: multiply the object by the weights instead")
        if all(table._version == self._versions[name] for name, table in self.held.items()):
            return
        regs, lens = self.get("regs"), self.get("lens")
        if lens.shape[:-1] != self.view or regs.shape != (3, *lens.shape):
            raise ValueError(
                f"lens must have shape {(*self.view, 'N')} and regs {(3, *self.view, 'N')}, "
                f"not {tuple(lens.shape)} and {tuple(regs.shape)}"
            )
        if any((((index < 0) | (index >= n)) & (lens != 0)).any() for index, n in zip(regs, self.space, strict=True)):
            raise ValueError(f"regs must lie within the grid, {self.space}, wherever lens is not 0")
        voxels, lengths = (table.reshape(-1, lens.shape[-1]) for table in (self.flat(), lens))

        def segments(rays: slice) -> Segments:
            real = lengths[rays] != 0
            offsets = torch.nn.functional.pad(real.sum(1).cumsum(0), (1, 0))
            return Segments(offsets, voxels[rays][real].int(), lengths[rays][real].to(self.ftype), lens.new_empty(0))

        self.chunks = self.chunks.replaced(segments)
        self._versions = {name: table._version for name, table in self.held.items()}

    def __copy__(self) -> Tables:
        return replace(self, held=dict(self.held), _versions=dict(self._versions))

    def __getstate__(self) -> dict[str, Any]:
        self.settle()
        return vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _versions={name: table._version for name, table in state["held"].items()})
