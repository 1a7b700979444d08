"""Where and when two products, or two series, differ."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from ..converters.utc import iso
from ..errors import InputError
from ..physics.constants import EXOBASE_RE
from ..physics.nodes import sphere_rule
from ..retrieval import QualityFlag
from ..system.files import write_text
from ..system.progress import track
from .axes import colour_bar, label, legend_above, panels, radial_axis, time_axis
from .inner import EXOBASE
from .pages import embedded, render
from .planes import REQUIRED_ABOVE_CM3
from .reader import Product
from .settings import differences, stored_signature

_RADII_RE = np.concatenate([np.geomspace(EXOBASE_RE, 3, 7)[:-1], np.geomspace(3, 25, 12)])
_DIRECTIONS, _SHARES = (each.numpy() for each in sphere_rule(13, torch.device("cpu")))
_POINTS = _RADII_RE[:, None, None] * _DIRECTIONS


class NothingShared(InputError):
    """Two products cannot be compared."""


@dataclass(frozen=True)
class Difference:
    """The second product beside the first, at one time. Arrays are over (radius, direction)."""

    time: np.datetime64
    names: tuple[str, str]
    flags: tuple[QualityFlag, QualityFlag]
    change: np.ndarray  # the second over the first, less 1. NaN where either has none, or the first has too little
    sigmas: np.ndarray  # the same in units of the first's sigma
    exobase: dict[str, np.ndarray]  # (product, value or 1 sigma), where both have it

    @property
    def median(self) -> float:
        """The median change beyond 3 Re."""
        return float(np.nanmedian(self.change[_RADII_RE >= 3]))

    @property
    def largest(self) -> tuple[float, float, np.ndarray]:
        """The largest change beyond 3 Re: as a fraction, in sigmas, and its place."""
        size = np.where(_RADII_RE[:, None] >= 3, abs(self.change), np.nan)
        at = np.unravel_index(np.nanargmax(size), size.shape)
        return float(self.change[at]), float(self.sigmas[at]), _POINTS[at]

    def exobase_change(self, name: str) -> float:
        return float(self.exobase[name][1, 0] / self.exobase[name][0, 0] - 1)


def _pairs(first: Product, second: Product) -> Iterator[tuple[np.datetime64, np.datetime64]]:
    """Yield the middle time of each of the second's files that the first covers. Two lone files always pair."""
    middles = [
        [file.summary["time"].values[file.summary.sizes["time"] // 2].astype("M8[ms]") for file in each.files]
        for each in (first, second)
    ]
    shared = [time for time in middles[1] if first.covers(time)]
    yield from ((time, time) for time in shared)
    if not shared and len(first.files) == len(second.files) == 1:
        yield middles[0][0], middles[1][0]


def compare(first: Product, second: Product) -> list[Difference]:
    """Return their differences at the second's times, where the first has 25 cm^-3 or more."""
    found, pairs = [], list(_pairs(first, second))
    for times in track(pairs, "Comparing", len(pairs)):
        sides = list(zip((first, second), times, strict=True))
        (before, sigma), (after, _) = (each.density(_POINTS, time) for each, time in sides)
        before = np.where(before >= REQUIRED_ABOVE_CM3, before, np.nan)
        if np.isnan(before[_RADII_RE >= 3]).all():
            continue
        steps = [(each, each.nearest(time)) for each, time in sides]
        values = [each.summary.isel(time=index) for each, index in steps]
        exobase = {
            name: np.array([[each[name], each[f"{name}_uncertainty"]] for each in values])
            for name in EXOBASE
            if all(name in each and np.isfinite(each[name]) for each in values)
        }
        one, other = (each.step(index)[0].path.name for each, index in steps)
        flags = first.quality[steps[0][1]], second.quality[steps[1][1]]
        with np.errstate(divide="ignore", invalid="ignore"):
            found.append(
                Difference(times[1], (one, other), flags, after / before - 1, (after - before) / sigma, exobase)
            )
    return found


def summary(found: list[Difference]) -> str:
    """Return the main differences in one sentence."""
    change, sigmas, _ = max((each.largest for each in found), key=lambda each: abs(each[0]))
    median = np.median([each.median for each in found])
    parts = [f"median change {median:+.2%} beyond 3 Re, largest {change:+.2%} ({sigmas:+.1f}σ)"]
    for name, (_, text, *_) in EXOBASE.items():
        if changes := [each.exobase_change(name) for each in found if name in each.exobase]:
            parts.append(f"{text.lower().replace('jeans', 'Jeans')} {np.median(changes):+.0%}")
    return "; ".join([*parts, f"{sum(each.flags[0] != each.flags[1] for each in found)} with other flags"])


def _by_radius(found: list[Difference]) -> Figure:
    """Draw the range of the differences over each sphere, and for a series their mean against time."""
    figure, rows = panels(12, 3.9 * (1 + (len(found) > 1)), 1 + (len(found) > 1), 2, right=1.1, gap=1.9)
    for k, (name, factor, text) in enumerate((("change", 100, "B / A − 1 (%)"), ("sigmas", 1, "(B − A) / A's σ"))):
        values = np.ma.masked_invalid([factor * getattr(each, name) for each in found])
        means = np.ma.average(values, 2, _SHARES)
        rows[0, k].plot(_RADII_RE, means.mean(0), color="black", label="Mean")
        rows[0, k].fill_between(
            _RADII_RE, values.min((0, 2)), values.max((0, 2)), alpha=0.25, label="Range over places and times"
        )
        radial_axis(rows[0, k], text, inner=True)
        legend_above(rows[0, k])
        if len(found) > 1:
            ax, limit = rows[1, k], max(float(abs(means).max()), 1e-6)
            mesh = ax.pcolormesh(
                [each.time for each in found], _RADII_RE, means.T, vmin=-limit, vmax=limit, cmap="RdBu_r"
            )
            time_axis(ax, "Geocentric distance (Re)")
            colour_bar(ax, mesh, f"Mean of {text}")
            ax.set_ylim(1, _RADII_RE[~np.ma.getmaskarray(means).all(0)].max())
    return figure


def _by_place(first: Product, second: Product, time: np.datetime64) -> Figure:
    """Draw the difference on the three GSE planes."""
    figure, rows = panels(12, 7.4, 2, 3, right=1.1)
    across, times = np.linspace(-12, 12, 61), {late: early for early, late in _pairs(first, second)}
    points = np.zeros((3, len(across), len(across), 3))
    for k, axes in enumerate(planes := ((0, 1), (0, 2), (1, 2))):
        points[k][..., axes] = np.stack(np.meshgrid(across, across), -1)
    (before, sigma), after = first.density(points, times[time]), second.density(points, time)[0]
    before = np.where(before >= REQUIRED_ABOVE_CM3, before, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        fields = {"B / A − 1 (%)": 100 * (after / before - 1), "(B − A) / A's σ": (after - before) / sigma}
    for row, (text, values) in zip(rows, fields.items(), strict=True):
        limit = max(float(np.nanquantile(abs(np.where(np.isinf(values), 0, values)), 0.99)), 1e-6)
        for ax, image, axes in zip(row, values, planes, strict=True):
            mesh = ax.imshow(image, origin="lower", extent=(-12.2, 12.2) * 2, vmin=-limit, vmax=limit, cmap="RdBu_r")
            ax.set_facecolor("0.8")
            label(ax, *(f"GSE {'XYZ'[k]} (Re)" for k in axes))
        colour_bar(row[-1], mesh, text)
    return figure


def write_comparison(first: Product, second: Product, names: tuple[str, str], path: Path) -> list[Difference]:
    """Write the differences as one HTML page, and return them."""
    if not (found := compare(first, second)):
        spans = (" to ".join(map(iso, each.span)) for each in (first, second))
        raise NothingShared(
            "they share no time with gas to compare: one runs from {}, and the other from {}".format(*spans)
        )
    worst = max(found, key=lambda each: abs(each.largest[0]))
    settings = [stored_signature(each.files[-1].attributes) for each in (first, second)]
    page = render(
        "comparison.html.j2",
        names=names,
        summary=summary(found),
        rows=found,
        iso=iso,
        exobase={name: parts[1:] for name, parts in EXOBASE.items() if any(name in each.exobase for each in found)},
        worst=iso(worst.time),
        settings=[(key, *(each.get(key) for each in settings)) for key in differences(*settings)],
        pictures={"radius": embedded(_by_radius(found)), "place": embedded(_by_place(first, second, worst.time))},
    )
    write_text(path, page)
    return found
