"""The choice between the two implementations that trace rays into segments."""

from __future__ import annotations

import torch

from ._compiled import CompiledBackend
from ._portable import TorchBackend
from ._segments import Backend
from .grid import SphericalGrid


def choose_backend(grid: SphericalGrid, dtype: torch.dtype, device: torch.device, name: str = "auto") -> Backend:
    """Return the implementation that is named, or else the one that suits the device."""
    if name not in ("auto", "compiled", "torch"):
        raise ValueError(f"backend must be 'auto', 'compiled' or 'torch', or for an Operator 'fused', not {name!r}")
    if name == "compiled" and device.type != "cpu":
        raise ValueError("backend='compiled' runs on the CPU only")
    if name == "torch" or device.type != "cpu":
        return TorchBackend(grid, dtype, device)
    return CompiledBackend(grid, dtype)
