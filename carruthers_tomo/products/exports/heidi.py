"""The table of hydrogen that the ring-current model HEIDI reads, in the layout of Hodges (1994).

    n = N sqrt(4 pi) sum over l <= 3 and m <= l of 1e-4 (A_lm cos m phi + B_lm sin m phi) Y_lm(theta)

Y_lm is normalised as the complex harmonic is, with the Condon-Shortley sign, and A_00 is 1e4. The axes are SM's, with
phi running from midnight toward dawn.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import lebedev_rule
from scipy.interpolate import CubicSpline
from scipy.special import sph_harm_y

from ...converters.arrays import as_points
from ...converters.paths import as_path
from ...converters.text import read_text
from ...converters.times import as_times
from ...errors import InputError
from ...observations.geomagnetic import as_frame, to_gse
from ...physics.constants import EXOBASE_RE, RE_KM

RADII_KM = np.array(
    [6640, 6648, 6663, 6686, 6717, 6756, 6803, 6859, 6925, 7000, 7085, 7182, 7290, 7410, 7545, 7695, 7861, 8046, 8252]
    + [8481, 8736, 9021, 9340, 9698, 10103, 10562, 11086, 11688, 12386, 13202, 14169, 15328, 16743, 18505, 20757]
    + [23731, 27839, 33877, 43629, 62126]
)
_TERMS = [(kind, n, m) for n in (1, 2, 3) for m in range(n + 1) for kind in "AB"[: 1 + (m > 0)]]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_SLOPE_RE = 0.01  # over which the fall of the density at the exobase is measured


def _patterns(directions: np.ndarray) -> np.ndarray:
    """Return (term, direction), for unit SM vectors (3, direction)."""
    theta, phi = np.arccos(directions[2]), np.arctan2(-directions[1], -directions[0])
    waves = [sph_harm_y(n, m, theta, phi) * np.sqrt(4 * np.pi) for _, n, m in _TERMS]
    return np.array([wave.real if kind == "A" else wave.imag for (kind, *_), wave in zip(_TERMS, waves, strict=True)])


def table(density: Callable[[np.ndarray, str], np.ndarray], title: str) -> str:
    """Return the table. Below the exobase the mean goes on barometrically, and the shape is held."""
    directions, weights = lebedev_rule(29)
    weights, patterns, wanted = weights / weights.sum(), _patterns(directions), RADII_KM / RE_KM
    radii = np.append(np.maximum(wanted, EXOBASE_RE), EXOBASE_RE + _SLOPE_RE)
    values = density(radii[:, None, None] * directions.T, "SM")
    means = values @ weights
    shapes = (values / np.where(means > 0, means, 1)[:, None] * weights) @ patterns.T / (patterns**2 @ weights)
    well = np.log(means[0] / means[-1]) / (1 / radii[0] - 1 / radii[-1])
    means = means[:-1] * np.exp(well * (1 / wanted - 1 / radii[:-1]))
    # HEIDI takes the density's logarithm, so a shape that dips near zero is flattened until it does not.
    shapes = shapes[:-1] * (0.95 / np.maximum(-(shapes[:-1] @ patterns).min(1), 0.95))[:, None]
    lines = [title, f"{'radius_km':>9} {'N_cm3':>12}" + "".join(f"{f'{k}{n}{m}':>9}" for k, n, m in _TERMS)]
    for radius, mean, shape in zip(RADII_KM, means, 1e4 * shapes, strict=True):
        lines.append(f"{radius:9d} {mean:12.5e}" + "".join(f" {each:z8.1f}" for each in shape))
    return "\n".join([*lines, ""])


def _rows(path: Path) -> np.ndarray:
    """Return the numbers below a table's header, which ends at the first line that starts with two numbers."""
    rows: list[list[float]] = []
    for number, line in enumerate(read_text(path).split("\n"), 1):
        cells = re.sub(r"(?<=[\d.])-", " -", re.sub(r"(?<=[\d.])[dD]", "e", line)).replace(",", " ").split()
        if not cells or not (rows or (len(cells) > 1 and all(map(_NUMBER.fullmatch, cells[:2])))):
            continue
        if len(cells) == 2 + len(_TERMS) and all(map(_NUMBER.fullmatch, cells)):
            rows.append(list(map(float, cells)))
        elif rows or len(cells) > 3:
            raise InputError(f"{path}, line {number}: a row must hold a radius in km, a density and 15 coefficients")
    values = np.array(rows).reshape(-1, 2 + len(_TERMS))
    if len(values) < 2 or values[0, 0] < RE_KM or (np.diff(values[:, 0]) <= 0).any() or (values[:, 1] <= 0).any():
        raise InputError(f"{path}: it needs rows of rising radius from Earth's centre in km, with densities above zero")
    return values


def read_heidi(path: str | Path, time: Any = None, frame: str = "SM") -> Callable[[Any], np.ndarray]:
    """Return a table in HEIDI's format as a model: cm^-3 at GSE points (..., 3) in Re, and NaN past its radii.

    Its azimuth runs from midnight. HEIDI takes its axes as SM's, which turn, so they need a `time`. GSE needs none.
    """
    rows, frame = _rows(as_path(path)), as_frame(frame)
    if time is None and frame != "GSE":
        raise ValueError(f"{frame}'s axes turn with Earth: give time=, or frame='GSE'")
    axes = to_gse(np.eye(3), np.broadcast_to(as_times("time", time), 3), frame)
    log_radii = np.log(rows[:, 0] / RE_KM)
    spline = CubicSpline(log_radii, np.column_stack([np.log(rows[:, 1]), 1e-4 * rows[:, 2:]]), bc_type="natural")

    def density(points_re: Any) -> np.ndarray:
        points = as_points("points", points_re) @ axes.T
        radius = np.linalg.norm(points, axis=-1)
        inside = (radius > np.exp(log_radii[0]) - 1e-9) & (radius < np.exp(log_radii[-1]) + 1e-9)
        values, found = spline(np.log(radius[inside])).T, np.full(radius.shape, np.nan)
        shape = 1 + (values[1:] * _patterns((points[inside].T / radius[inside]).clip(-1, 1))).sum(0)
        found[inside] = np.exp(values[0]) * shape.clip(0)
        return found

    return density
