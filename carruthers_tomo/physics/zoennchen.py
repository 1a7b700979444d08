"""The reference densities of Zoennchen et al. (2015), doi:10.5194/angeo-33-413-2015."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..converters.arrays import as_points
from .harmonics import harmonic_index, harmonics

# n = c r^-k (1 + 1e-4 sum (constant + slope ln r) Y), with (degree, order): (constant, slope); order < 0 is a sine.
_MODELS = {
    "solar_min": (
        12264.1,
        2.87646,
        {
            (1, 0): (938.00, 135.41),
            (1, 1): (92.20, 198.16),
            (1, -1): (4870.41, -2632.88),
            (2, 0): (-385.26, -597.06),
            (2, 1): (2042.26, -916.65),
            (2, -1): (-2506.10, 1578.28),
            (2, 2): (-421.34, 1196.10),
            (2, -2): (2783.95, -1331.32),
        },
    ),
    "solar_max": (
        16840.9,
        2.74640,
        {
            (1, 0): (-921.29, 790.11),
            (1, 1): (6763.12, -3088.94),
            (1, -1): (1289.94, -788.54),
            (2, 0): (-494.96, -405.36),
            (2, 1): (-284.02, 44.03),
            (2, -1): (-753.84, 256.56),
            (2, 2): (-556.96, 1303.13),
            (2, -2): (2029.43, -1084.30),
        },
    ),
}
_FITTED_TO_RE = 8.0


def zoennchen2015(points_re: Any, model: str = "solar_max") -> Tensor:
    """Return density in cm^-3 at GSE points (..., 3), for "solar_min" or "solar_max". Its shape is held beyond 8 Re."""
    if model not in _MODELS:
        raise ValueError(f"model must be one of {', '.join(_MODELS)}, not {model!r}")
    scale, exponent, terms = _MODELS[model]
    points = points_re.double() if isinstance(points_re, Tensor) else torch.from_numpy(as_points("points", points_re))
    radius = torch.linalg.vector_norm(points, dim=-1)
    weights = points.new_zeros(2, 9)
    for (degree, order), pair in terms.items():
        # The paper's harmonics have the Condon-Shortley sign and lack the sqrt(2) of ours.
        convention = (-1) ** order / 2**0.5 if order else 1
        weights[:, harmonic_index(degree, order)] = 1e-4 * convention * points.new_tensor(pair)
    constant, slope = torch.tensordot(weights, harmonics(points / radius[..., None], 2), 1)
    return scale * torch.exp(-exponent * radius.log()) * (1 + constant + slope * radius.clamp_max(_FITTED_TO_RE).log())
