"""The score of a retrieval's inner gas and exobase against a known truth."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from ..physics.constants import EXOBASE_RE, LIMB_RE
from ..physics.motion import jeans_flux
from ..physics.nodes import sphere_rule
from ..physics.radiance import Density
from ..retrieval import Retrieval
from .experiments import Score

_RADII_RE = torch.from_numpy(np.geomspace(LIMB_RE, 2.95, 12))
_LABELS = {
    "density": "Exobase density",
    "temperature": "Exobase temperature",
    "jeans_escape_flux": "Jeans escape flux",
    "escape_flux": "Escape flux, of the kinetic gases",
}


@dataclass(frozen=True)
class InnerScore:
    """How a retrieval's inner gas and exobase compare with the truth."""

    gas: Score  # over twelve spheres from 1.15 to 2.95 Re
    exobase: dict[str, tuple[float, float]]  # each value's error and its 1 sigma, as fractions of the truth

    @classmethod
    def of(
        cls, result: Retrieval, truth: Density, exobase_kelvin: float, escape_speed: float | None = None
    ) -> InnerScore | None:
        """Return the score, or None if the retrieval has no inner gas.

        Only a gas of test atoms has an `escape_speed`, and with it a whole escape flux.
        """
        if not result.exobase:
            return None
        directions, shares = sphere_rule(23, torch.device("cpu"))
        points, mean = _RADII_RE[:, None, None] * directions, float(truth(EXOBASE_RE * directions) @ shares)
        values = mean, exobase_kelvin, jeans_flux(mean, exobase_kelvin), mean * (escape_speed or 0)
        known = (pair for pair in zip(_LABELS, values, strict=True) if pair[1])
        found = {name: (getattr(result.exobase, name), value) for name, value in known}
        errors = {name: (ours.value / value - 1, ours.sigma / value) for name, (ours, value) in found.items()}
        return cls(Score.of(*result.estimate.at(points), truth(points).numpy()), errors)


def exobase_rows(scores: Sequence[InnerScore]) -> list[str]:
    """Return a table's row for each value: its worst and median error, its coverage and its median sigma."""
    rows = []
    for name, label in _LABELS.items():
        if not (found := [score.exobase[name] for score in scores if name in score.exobase]):
            continue
        error, sigma = abs(np.array(found)).T
        figures = error.max(), np.median(error), np.mean(error <= 2 * sigma), np.median(sigma)
        rows.append(f"| {label} | " + " | ".join(f"{each:.1%}" for each in figures) + " |")
    return rows
