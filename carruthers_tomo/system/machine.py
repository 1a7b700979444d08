"""The cores and the memory that this process may use, within the limits of its container or batch job."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

CGROUPS, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_MEMORY = (("memory.max", "anon"), ("memory.limit_in_bytes", "total_rss"))  # the limit and its use, in versions 2 and 1
_QUOTA = (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us"))


def _membership() -> str:
    with suppress(OSError):
        return MEMBERSHIP.read_text()
    return "0::/"


def _groups(controller: str) -> Iterator[Path]:
    """Yield this process's control group and those above it, since the limit may be set on any of them."""
    for line in _membership().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            own = Path(name.lstrip("/"))
            yield from (CGROUPS / (controllers and controller) / folder for folder in (own, *own.parents))


def _allowed_cores() -> list[int]:
    return sorted(os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(os.cpu_count() or 1))


def free_bytes() -> int:
    """Return the memory that can still be taken."""
    import psutil  # a projector on a card, or with a stated budget, does without it

    free = psutil.virtual_memory().available
    for group in _groups("memory"):
        for limit, key in _MEMORY:
            with suppress(OSError, ValueError, KeyError):  # a group without a limit says "max"
                used = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())[key]
                free = min(free, int((group / limit).read_text()) - int(used))
    return max(free, 0)


def core_quota() -> int | None:
    """Return the cores' worth of time that this process is rationed to, if that is less than the cores it can see."""
    visible = cores = len(_allowed_cores())
    for group in _groups("cpu"):
        for names in _QUOTA:
            with suppress(OSError, ValueError):
                quota, period = (int(word) for name in names for word in (group / name).read_text().split())
                cores = min(cores, math.ceil(quota / period)) if quota > 0 else cores
    return cores if cores < visible else None


def usable_cores() -> int:
    """Return the number of threads that can run at once."""
    return core_quota() or len(_allowed_cores())


def allotment() -> str:
    """Return text that is the same for those processes of one machine that share their `usable_cores`."""
    return f"{_allowed_cores()} {_membership() if core_quota() else ''}"
