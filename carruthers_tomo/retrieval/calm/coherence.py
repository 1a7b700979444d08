"""How far residuals agree across a cell of the image and from view to view, and so fail to average down like noise."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..measurements.views import View

_CELLS = ((0.2, 1 / 12), (0.5, 1 / 25), (0.05, 1 / 4), (0.5, 1 / 6))  # patches, spokes, arcs, regions: (ln r, turns)
_RUNS = (1, 3)  # into which a camera's views are pooled: for a fault that lasts, and for one that drifts
_HIDDEN = 2.0  # such a fault is taken to be this much larger than its residual, as the fit takes part of it for gas


class Coherence(NamedTuple):
    """How far one camera's residuals fail to average down."""

    factor: float  # the variance of sums over cells, relative to that of independent residuals
    lasting: float  # the rms of the cells' means that views share, as a fraction of the radiance


def _cell_sums(views: list[View], size: tuple[float, float], *values: list[np.ndarray]) -> np.ndarray:
    """Return (kind of value, view, cell)."""
    cells = [(view.polar / size).astype(int) @ [round(1 / size[1]) + 1, 1] for view in views]
    count = 1 + max(cell.max() for cell in cells)
    return np.array([[np.bincount(*pair, count) for pair in zip(cells, each, strict=True)] for each in values])


def coherence(views: list[View], z: list[np.ndarray], signal: list[np.ndarray], harmless: float) -> Coherence:
    """Return that of the worst shape of cell and length of run. Residuals `z` and radiances `signal` are in sigmas.

    What views share is taken for a fault as far as it passes the `harmless` share of the radiance.
    """
    rays, factor, lasting = sum(map(len, z)), 1.0, 0.0
    for size in _CELLS:
        sums = _cell_sums(views, size, z, signal)
        single = float(np.square(sums[0]).sum()) / rays
        for runs in {len(views), *(min(runs, len(views)) for runs in _RUNS)}:
            residual, light = np.add.reduceat(sums, np.arange(runs) * len(views) // runs, 1)
            pooled, level = (float(np.square(each).sum()) / rays for each in (residual, light))
            by_luck = 1 + 2 * (2 / max(int(np.count_nonzero(light)), 1)) ** 0.5
            shared = max(pooled - by_luck * single, 0)
            factor = max(factor, 1 + pooled - by_luck + (_HIDDEN**2 - 1) * max(shared - harmless**2 * level, 0))
            lasting = max(lasting, shared / max(level, 1e-300))
    return Coherence(factor, lasting**0.5)
