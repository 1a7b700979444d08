"""What there is to compute on: devices, their free memory, and threads."""

from __future__ import annotations

from pathlib import Path

import numba
import psutil
import torch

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


def use_torch_threads() -> int:
    """Make Numba follow `torch.set_num_threads`, and return the count."""
    wanted = torch.get_num_threads()
    threads = min(wanted, numba.config.NUMBA_NUM_THREADS)
    numba.set_num_threads(threads)
    if torch.get_num_threads() != wanted:  # starting Numba's pool resets the OpenMP runtime that the two share
        torch.set_num_threads(wanted)
    return threads
