"""The reference densities of Zoennchen et al. (2015), doi:10.5194/angeo-33-413-2015."""

from __future__ import annotations

import math
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ..converters.arrays import as_points
from .harmonics import harmonic_index, harmonics
from .nodes import sphere_rule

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


@cache
def _polynomials(model: str) -> list[list[float]]:
    """Return the series' constant and its slope as polynomials in a unit vector, which are quicker than harmonics.

    Each has the coefficients of x, xx, xy, xz, y, yy, yz, z and zz.
    """
    weights = torch.zeros(2, 9, dtype=torch.float64, device="cpu")
    for (degree, order), pair in _MODELS[model][2].items():
        # The paper's harmonics have the Condon-Shortley sign and lack the sqrt(2) of ours.
        convention = (-1) ** order / 2**0.5 if order else 1
        weights[:, harmonic_index(degree, order)] = 1e-4 * convention * weights.new_tensor(pair)
    directions, _ = sphere_rule(5, weights.device)
    x, y, z = directions.T
    powers = torch.stack([x, x * x, x * y, x * z, y, y * y, y * z, z, z * z], 1)
    return torch.linalg.lstsq(powers, (weights @ harmonics(directions, 2)).T).solution.T.tolist()


def _polynomial(c: list[float], x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """Return one of `_polynomials` at unit vectors, by Horner's rule."""
    total = x * (c[1] * x).add_(y, alpha=c[2]).add_(z, alpha=c[3]).add_(c[0])
    return total.addcmul_(y, (c[5] * y).add_(z, alpha=c[6]).add_(c[4])).addcmul_(z, (c[8] * z).add_(c[7]))


def zoennchen2015(points_re: Any, model: str = "solar_max") -> Tensor:
    """Return density in cm^-3 at GSE points (..., 3), for "solar_min" or "solar_max". Its shape is held beyond 8 Re."""
    if model not in _MODELS:
        raise ValueError(f"model must be one of {', '.join(_MODELS)}, not {model!r}")
    scale, exponent, _ = _MODELS[model]
    points = points_re.double() if isinstance(points_re, Tensor) else torch.from_numpy(as_points("points", points_re))
    x, y, z = points.unbind(-1)
    radius = (x * x).addcmul_(y, y).addcmul_(z, z).sqrt()
    directions, log = (x / radius, y / radius, z / radius), radius.log()
    constant, slope = (_polynomial(each, *directions) for each in _polynomials(model))
    return scale * (-exponent * log).exp() * constant.addcmul_(slope, log.clamp_max(math.log(_FITTED_TO_RE))).add_(1)
