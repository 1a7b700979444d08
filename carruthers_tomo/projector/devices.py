"""What there is to compute on: devices, their free memory, and threads."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

import psutil
import torch

from .jit import use_torch_threads as use_torch_threads

T = TypeVar("T")

_CGROUPS = (("memory.max", "memory.stat", "anon"), ("memory/memory.limit_in_bytes", "memory/memory.stat", "total_rss"))


def available_bytes(device: torch.device) -> int:
    """Free memory on the device, within a container's limit where there is one."""
    if device.type == "cuda":
        return torch.cuda.mem_get_info(device)[0]
    free = psutil.virtual_memory().available
    root = Path("/sys/fs/cgroup")
    for limit, stat, key in _CGROUPS:
        try:
            used = dict(line.split() for line in (root / stat).read_text().splitlines())[key]
            free = min(free, int((root / limit).read_text()) - int(used))
        except (OSError, ValueError, KeyError):
            continue
    return free


def as_device(device: str | torch.device) -> torch.device:
    """The device, once it is known to exist. "auto" is CUDA where there is one."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        found = None
    if found is None or found.type not in ("cpu", "cuda"):
        raise ValueError(f"device must be 'cpu', 'cuda', 'cuda:N' or 'auto', not {device!r}")
    if found.type == "cpu":
        return torch.device("cpu")
    if (found.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"device '{found}' is not available: torch finds {torch.cuda.device_count()} CUDA devices")
    return torch.device("cuda", torch.cuda.current_device() if found.index is None else found.index)


def in_halves(work: Callable[[slice], T], count: int) -> Iterator[T]:
    """`work` on all of `count` rays, in order. A part that runs out of device memory is halved and tried again.

    So `work` must change nothing that counts until it has all its memory.
    """
    parts = [slice(0, count)]
    while parts:
        part = parts.pop()
        try:
            result = work(part)
        except torch.OutOfMemoryError:
            if (middle := (part.start + part.stop) // 2) == part.start:
                raise
            parts += [slice(middle, part.stop), slice(part.start, middle)]
        else:
            yield result
