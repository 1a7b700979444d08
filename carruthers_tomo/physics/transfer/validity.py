"""The range over which the full transfer has been checked."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..constants import INNER_RE, OUTER_RE
from ..medium import Medium
from ..nodes import sphere_rule
from ..zoennchen import zoennchen2015

VALID_KELVIN = (600.0, 1500.0)  # of an isothermal gas
VALID_EXOBASE_KELVIN = (700.0, 1400.0)
VALID_DENSITY = (0.25, 4.0)  # times the solar-maximum model
_MARGIN = 1.1  # so that the retrieval's own error does not flag a gas at the very end of the range
_RADII_RE = np.geomspace(INNER_RE, 8, 12)  # where that model was fitted, and most of the depth lies


def _sphere_means(density: Callable[[Tensor], Tensor]) -> np.ndarray:
    directions, weights = sphere_rule(5, torch.device("cpu"))
    return (density(torch.from_numpy(_RADII_RE)[:, None, None] * directions).detach().double() @ weights).numpy()


def _over_standard(means: np.ndarray) -> np.ndarray:
    """Return the vertical columns of means over spheres, relative to the solar-maximum model's."""
    return np.trapezoid(means, _RADII_RE) / np.trapezoid(_sphere_means(zoennchen2015), _RADII_RE)


def is_too_dense(density: Callable[[Tensor], Tensor]) -> bool:
    """Return whether a gas is denser than any that the transfer was checked in."""
    return bool(_over_standard(_sphere_means(density)) > VALID_DENSITY[1] * _MARGIN)


def is_within_range(medium: Medium, shell_mean: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Return whether a gas lies in the range where the transfer was checked.

    `shell_mean` gives cm^-3 (time, radius) at radii in Re. Densities are compared by their vertical columns.
    """
    ratio = _over_standard(shell_mean(_RADII_RE))
    kelvins, (coldest, hottest) = medium.kelvin_at(np.geomspace(1, OUTER_RE, 200)), VALID_KELVIN
    if medium.is_kinetic:
        kelvins, (coldest, hottest) = np.array(medium.exobase_kelvin), VALID_EXOBASE_KELVIN
    return bool(
        VALID_DENSITY[0] / _MARGIN <= ratio.min() <= ratio.max() <= VALID_DENSITY[1] * _MARGIN
        and coldest <= kelvins.min() <= kelvins.max() <= hottest
    )
