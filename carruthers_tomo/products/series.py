"""What a report needs of every product in a series: a few numbers for each time."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..retrieval import DensityEstimate, QualityFlag
from .health import Health
from .integrity import Altered
from .stored import ProductFile
from .storms import Announcement, distinct

SERIES_RE = (3.5, 5.0, 8.0, 15.0)
SUBSOLAR_RE = (10.0, 0.0, 0.0)  # near the magnetopause, where soft X-ray imagers need the density


def shell_series(estimate: DensityEstimate) -> np.ndarray:
    """Return the means over spheres: (time, value or 1 sigma, sphere)."""
    steps = len(estimate.change.mean) if estimate.change else 1
    return np.array(list(estimate.shell_series(SERIES_RE, range(steps))))


@dataclass(frozen=True)
class Outline:
    """Of one file, in plain values."""

    path: str
    storm: bool
    bias: str
    milliseconds: list[int]
    flags: list[int]
    means: list[list[list[float]]]  # as from `shell_series`
    storms: list[dict[str, Any]] = field(default_factory=list)  # each the fields of an `Announcement`
    health: dict[str, Any] = field(default_factory=dict)  # the fields of a `Health`

    @classmethod
    def of(cls, file: ProductFile) -> Outline:
        """Return a product's outline, from its stored series where it has one."""
        if "series" in file.groups:
            file.verify()
            with file.checked():
                stored = file.load("series")
                means = np.stack([stored["shell_mean"].values, stored["shell_mean_uncertainty"].values], 1)
                if means.shape != (file.summary.sizes["time"], 2, len(SERIES_RE)):
                    raise Altered("its group retrieval/series has been cut")
        else:
            means = shell_series(file.estimate())
        times, flags = file.summary["time"].values.astype("M8[ms]"), file.summary["quality_flag"].values
        storm = file.attributes["retrieval_mode"] == "storm"
        storms = list(map(asdict, file.announcements()))
        return cls(
            str(file.path),
            storm,
            file.bias,
            times.astype(int).tolist(),
            flags.tolist(),
            means.tolist(),
            storms,
            asdict(Health.of(file)),
        )


class Series:
    """Its `shown` time is the last, or the densest hour of a storm."""

    def __init__(self, outlines: Iterable[Outline]) -> None:
        """Join outlines that are in time order."""
        self.outlines = outlines = list(outlines)
        self.times = np.concatenate([each.milliseconds for each in outlines]).astype("M8[ms]")
        self.quality = [QualityFlag(flag) for each in outlines for flag in each.flags]
        self.means = np.concatenate([each.means for each in outlines])
        self.health = [Health(**each.health) for each in outlines]
        self.biases = list(dict.fromkeys(each.bias for each in outlines if each.bias))
        self.storms = distinct(Announcement(**storm) for each in outlines for storm in each.storms)
        index = int(self.means[:, 0, 1].argmax()) if outlines[-1].storm else -1
        self.shown, self.shown_path = self.times[index], Path([o.path for o in outlines for _ in o.flags][index])
