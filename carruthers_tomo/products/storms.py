"""How a product announces the times when the gas was disturbed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..converters.utc import iso, milliseconds
from ..retrieval import Retrieval, Storm

SUN_OR_GAS = "Without physics.solar_flux, a quick change of the Sun cannot be told from one of the gas."
_TIMES, _NUMBERS = ("start", "peak", "end"), ("size", "size_uncertainty", "radius_re")


@dataclass(frozen=True)
class Announcement:
    """A storm as one window saw it, in plain values."""

    milliseconds: list[int]  # its start, peak and end
    numbers: list[float]  # as in a `Storm`
    sun_was_known: bool
    hours_off_centre: float  # of its peak in that window

    @property
    def storm(self) -> Storm:
        start, peak, end = np.array(self.milliseconds, "M8[ms]")
        return Storm(start, peak, end, *self.numbers)

    def __str__(self) -> str:
        storm = self.storm
        start, peak, end = (iso(time)[:16] for time in (storm.start, storm.peak, storm.end))
        size = f"{storm.size:+.0%} (1 sigma {storm.size_uncertainty:.1%}) at {storm.radius_re:.1f} Re"
        kind = "Storm" if self.sun_was_known else "Storm, or a change of the Sun,"
        return f"{kind} from {start} to {end} UTC. Its peak, at {peak}, is {size}."


def _stored(storm: Storm | None, name: str) -> float:
    if storm is None:
        return 0.0 if name == "size" else np.nan
    return float(milliseconds(getattr(storm, name)) if name in _TIMES else getattr(storm, name))


def strongest_variables(result: Retrieval) -> dict[str, float]:
    """Return the root's variables, which are of the window's strongest storm. They are NaN if none was looked for."""
    strongest = max(result.storms, key=lambda storm: abs(storm.size), default=None)
    names = "size", "size_uncertainty", "start", "peak"
    return {f"storm_{name}": _stored(strongest, name) if result.change else np.nan for name in names}


def storm_variables(storms: Sequence[Storm]) -> dict[str, tuple[str, Any]]:
    """Return the variables of the group that lists them all."""
    names = (*_TIMES, *_NUMBERS)
    return {f"storm_{name.removesuffix('_re')}": ("storm", [_stored(s, name) for s in storms]) for name in names}


def announcements(group: xr.Dataset, middle: np.datetime64, sun_was_known: bool) -> list[Announcement]:
    """Return those of a group of `storm_variables`, in a window with this middle."""
    times = np.array([group[f"storm_{name}"].values for name in _TIMES], "M8[ms]").T
    numbers = np.array([group[f"storm_{name.removesuffix('_re')}"].values for name in _NUMBERS]).T
    off_centre = abs(times[:, 1] - middle) / np.timedelta64(1, "h")
    rows = zip(milliseconds(times).tolist(), numbers.tolist(), off_centre.tolist(), strict=True)
    return [Announcement(when, values, sun_was_known, hours) for when, values, hours in rows]


def distinct(found: Iterable[Announcement]) -> list[Announcement]:
    """Return each storm once, in time order, from the window that is best placed for it."""
    kept: list[Announcement] = []
    for each in sorted(found, key=lambda each: each.hours_off_centre):
        start, peak, end = each.milliseconds
        spans = (other.milliseconds for other in kept)
        if not any(first <= peak <= last or start <= top <= end for first, top, last in spans):
            kept.append(each)
    return sorted(kept, key=lambda each: each.milliseconds)
