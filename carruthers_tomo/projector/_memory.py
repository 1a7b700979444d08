"""Memory budgets."""

from __future__ import annotations

import math
import re

import torch

from .devices import available_bytes

MIN_BUDGET = 10_000
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "t": 10**12, "ki": 2**10, "mi": 2**20, "gi": 2**30, "ti": 2**40}


def budget_bytes(budget: float | str | None, device: torch.device) -> int:
    """Return bytes from a number or from text such as "2GB"; half of the free memory by default."""
    if budget is None:
        return max(available_bytes(device) // 2, MIN_BUDGET)
    size = budget
    if isinstance(budget, str) and (match := re.fullmatch(r"(\d+\.?\d*) ?([kmgt]i?|)b?", budget.strip().lower())):
        size = float(match[1]) * _UNITS[match[2]]
    if isinstance(size, str) or not MIN_BUDGET <= size < math.inf:
        raise ValueError(f"memory_budget must be {MIN_BUDGET} bytes or more, or text such as '2GB', not {budget!r}")
    return int(size)
