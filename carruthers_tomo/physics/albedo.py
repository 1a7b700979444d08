"""The albedo: a factor of radius and solar zenith angle for the light that comes up from the thick core."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..converters.tables import read_table
from ..errors import InputError

_COLUMNS = ("r_re", "sza_deg", "albedo")


def bracket(x: Tensor, knots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the knots below and above x and the fraction between them, for interpolation that holds the end values."""
    upper = torch.bucketize(x, knots).clamp_max(len(knots) - 1)
    lower = (upper - 1).clamp_min(0)
    return lower, upper, ((x - knots[lower]) / (knots[upper] - knots[lower]).clamp_min(1e-30)).clamp(0, 1)


@dataclass(frozen=True)
class Albedo:
    """A table of factors on the light, by radius and solar zenith angle."""

    radius_re: np.ndarray
    zenith_deg: np.ndarray
    factor: np.ndarray  # (radius, zenith)

    def __call__(self, radius_re: Tensor, zenith_deg: Tensor) -> Tensor:
        table = radius_re.new_tensor(self.factor)
        i0, i1, s = bracket(radius_re, radius_re.new_tensor(self.radius_re))
        j0, j1, t = bracket(zenith_deg, radius_re.new_tensor(self.zenith_deg))
        return table[i0, j0].lerp(table[i0, j1], t).lerp(table[i1, j0].lerp(table[i1, j1], t), s)


def _plain(names: list[str]) -> list[str]:
    return [re.sub(r"\W+", "_", name).strip("_") for name in names]


def read_albedo(path: str | Path) -> Albedo:
    """Read a CSV with one row for each pair of `r_re` and `sza_deg`."""
    table = read_table(
        Path(path), lambda names: set(_COLUMNS) <= set(_plain(names)), "the columns r_re, sza_deg and albedo"
    )
    columns = [_plain(table.header).index(name) for name in _COLUMNS]
    found: dict[tuple[float, float], float] = {}
    for row, (radius, zenith, factor) in enumerate(table.numbers(columns).tolist()):
        if not (1 <= radius <= 1000 and 0 <= zenith <= 180 and 0.5 <= factor <= 5):
            raise table.error(row, "r_re must be 1 to 1000, sza_deg 0 to 180, and albedo 0.5 to 5 (1 is no albedo)")
        if found.setdefault((radius, zenith), factor) != factor:
            raise table.error(row, f"a second albedo for r_re={radius:g}, sza_deg={zenith:g}")
    radii, zeniths = (sorted({pair[k] for pair in found}) for k in (0, 1))
    if len(zeniths) > 1 and zeniths[-1] < 3.2:
        raise InputError(f"{path}: sza_deg ends at {zeniths[-1]:g}; give degrees, not radians")
    try:
        return Albedo(np.array(radii), np.array(zeniths), np.array([[found[r, z] for z in zeniths] for r in radii]))
    except KeyError as error:
        raise InputError(f"{path}: no row for (r_re, sza_deg) = {error}; the table must be a full grid") from None
