"""Opens products, and evaluates them anywhere."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..converters.arrays import ANY, RE, as_floats, as_points
from ..converters.labels import times_of
from ..converters.paths import as_paths, matches
from ..converters.times import as_times
from ..converters.utc import iso
from ..errors import InputError
from ..observations.geomagnetic import as_frame, to_gse
from ..physics.constants import EXOBASE_RE, INNER_RE, PRODUCT_OUTER_RE
from ..projector import ViewGeom
from ..retrieval import DensityEstimate, QualityFlag, Storm
from ..retrieval.results.estimate import Pair
from ..retrieval.results.kernel import Model
from .settings import differences, stored_signature
from .stored import Hourly, ProductFile
from .storms import distinct
from .timeline import Timeline


@dataclass(frozen=True)
class _Asked:
    """What one of a product's times is asked for."""

    index: int  # of that time
    places: np.ndarray  # flat indices
    times: np.ndarray


class Product:
    """One product, or several as a series.

    Methods return (value, 1 sigma) from the stored coefficients and covariance, so nothing is interpolated in space.
    Between two times they interpolate linearly, or take the nearer if its settings differ from the other's.
    `time` may be left out when there is only one. A place or time that is missing, or that the product does not
    cover, gives NaN. `frame` is GSE, GSM or SM, at that time.
    """

    def __init__(self, paths: Iterable[Path | ProductFile]) -> None:
        files = (path if isinstance(path, ProductFile) else ProductFile(path) for path in paths)
        self.files = sorted(files, key=lambda file: file.summary["time"].values[0])
        self._steps = [(file, k) for file in self.files for k in range(file.summary.sizes["time"])]
        self.summary: xr.Dataset = xr.concat(
            [file.summary for file in self.files], "time", join="outer", combine_attrs="drop_conflicts"
        )
        self.times = self.summary["time"].values.astype("datetime64[ms]")
        for k in np.flatnonzero(self.times[1:] <= self.times[:-1]):
            names = " and ".join(str(self._steps[j][0].path) for j in (k, k + 1))
            raise InputError(f"{names} overlap at {iso(self.times[k + 1])}: open one version at a time")
        signatures = [stored_signature(file.attributes) for file in self.files]
        changes = [differences(*pair) for pair in pairwise(signatures)]
        eras = np.repeat(np.cumsum([0, *map(bool, changes)]), [f.summary.sizes["time"] for f in self.files])
        self._timeline = Timeline(self.times, self.summary["time_bounds"].values.astype("datetime64[ms]"), eras)
        self.mixture = ""  # how the files' settings differ, if they do
        if keys := ", ".join(dict.fromkeys(key for each in changes for key in each)):
            first = next(k for k, each in enumerate(changes) if each)
            names = " and ".join(file.path.name for file in self.files[first : first + 2])
            self.mixture = f"These products mix configurations, first at {names}. They differ in {keys}."
            warnings.warn(self.mixture, stacklevel=3)
        self._held: tuple[ProductFile, DensityEstimate] | None = None
        self._held_hourly: tuple[ProductFile, Hourly | None] | None = None

    @property
    def quality(self) -> list[QualityFlag]:
        """The flags of each time."""
        return [QualityFlag(int(flag)) for flag in self.summary["quality_flag"].values]

    @property
    def biases(self) -> list[str]:
        """What the physics of its files does to flight data; empty if all have full transfer."""
        return list(dict.fromkeys(file.bias for file in self.files if file.bias))

    @property
    def span(self) -> tuple[np.datetime64, np.datetime64]:
        """The first and last time that it covers."""
        return self._timeline.bounds.min(), self._timeline.bounds.max()

    @property
    def lowest_re(self) -> float:
        """The radius from which it answers at some time: the exobase's, or 3 Re without the inner gas."""
        return EXOBASE_RE if any("inner" in file.groups for file in self.files) else INNER_RE

    @property
    def storms(self) -> list[Storm]:
        """The disturbed times, each from the window that is best placed for it."""
        return [each.storm for each in distinct(each for file in self.files for each in file.announcements())]

    def flags_at(self, time: Any) -> np.ndarray:
        """Return the quality flags that are raised in any product that answers for each time."""
        time, own = as_times("time", time), self.summary["quality_flag"].values
        flags = np.zeros(time.size, own.dtype)
        for index, served, _ in self._timeline.weights(time.ravel()):
            flags[served] |= own[index]
        return flags.reshape(time.shape)

    def step(self, index: int) -> tuple[ProductFile, int]:
        """Return the file that holds a time, and the time's index there."""
        return self._steps[index]

    def estimate(self, index: int = 0) -> DensityEstimate:
        """Return the coefficients and covariance behind a time."""
        file = self._steps[index][0]
        if self._held is None or self._held[0] is not file:
            self._held = file, file.estimate()
        return self._held[1]

    def _hourly(self, index: int) -> Hourly | None:
        """Return the hourly change of one time step's file. The last one read is kept."""
        file = self._steps[index][0]
        if self._held_hourly is None or self._held_hourly[0] is not file:
            self._held_hourly = file, file.hourly(self.estimate(index))
        return self._held_hourly[1]

    def _blend(
        self, shape: tuple[int, ...], time: Any, evaluate: Callable[[_Asked], Pair], within: bool = False
    ) -> Pair:
        """Evaluate each place in the products that answer for its time, and return their weighted sum."""
        if time is None and len(self.times) > 1:
            raise ValueError(f"this product has {len(self.times)} times: say which with time=")
        time = as_times("time", self.times[0] if time is None else time)
        full = np.broadcast_shapes(shape, time.shape)
        source = np.broadcast_to(np.arange(int(np.prod(shape))).reshape(shape), full).ravel()
        time, result, covered = (
            np.broadcast_to(time, full).ravel(),
            np.zeros((2, len(source))),
            np.zeros(len(source), bool),
        )
        for index, served, weight in self._timeline.weights(time, within):
            result[:, served] += weight * np.array(evaluate(_Asked(index, source[served], time[served])))
            covered[served] = True
        value, sigma = np.where(covered, result, np.nan).reshape(2, *full)
        return value, sigma

    def _at_points(
        self,
        points_re: Any,
        time: Any,
        frame: str,
        evaluate: Callable[[_Asked, np.ndarray], Pair],
        within: bool = False,
    ) -> Pair:
        """Evaluate each time's points. `evaluate` also gets the GSE points that are asked for."""
        frame, time = as_frame(frame), times_of(points_re) if time is None else time
        points = as_points("points", points_re, frame=frame)
        flat = points.reshape(-1, 3)
        flat = np.where(np.linalg.norm(flat, axis=1, keepdims=True) > PRODUCT_OUTER_RE + 1e-9, np.nan, flat)
        return self._blend(
            points.shape[:-1],
            time,
            lambda asked: evaluate(asked, to_gse(flat[asked.places], asked.times, frame)),
            within,
        )

    def _stored(self, asked: _Asked, points: np.ndarray) -> Pair:
        return self.estimate(asked.index).at(points, self._steps[asked.index][1])

    def density(self, points_re: Any, time: Any = None, frame: str = "GSE") -> Pair:
        """Return cm^-3 at points (..., 3) in Re, out to 25 Re. `time` broadcasts against the points.

        It starts at the exobase, at 500 km, or at 3 Re in a product that lacks the inner gas.
        It is what the product's grids hold: the calm gas of the window, or in storm mode the gas at that hour.
        """
        return self._at_points(points_re, time, frame, self._stored)

    def hourly_density(self, points_re: Any, time: Any = None, frame: str = "GSE") -> Pair:
        """Return the `density` of the gas as it was at that time. Without hours it is `density`, with a warning."""

        def evaluate(asked: _Asked, points: np.ndarray) -> Pair:
            if self.estimate(asked.index).change:
                return self._stored(asked, points)
            if hourly := self._hourly(asked.index):
                return hourly.at(points, asked.times)
            lacking.append(self._steps[asked.index][0].path.name)
            return self._stored(asked, points)

        lacking: list[str] = []
        found = self._at_points(points_re, time, frame, evaluate, within=True)
        if lacking:
            others = f" and {len(lacking) - 1} more" * (len(lacking) > 1)
            why = "an earlier release or the paper's method made it"
            warnings.warn(f"{lacking[0]}{others}: no hourly change, as {why}. This is the calm gas", stacklevel=2)
        return found

    def calm_density(self, points_re: Any, time: Any = None, frame: str = "GSE") -> Pair:
        """Return the `density` of the gas without its hourly change, in either mode."""

        def evaluate(asked: _Asked, points: np.ndarray) -> Pair:
            return replace(self.estimate(asked.index), change=None).at(points)

        return self._at_points(points_re, time, frame, evaluate, within=True)

    def as_retrieved(self, model: Model, points_re: Any, time: Any = None, frame: str = "GSE") -> np.ndarray:
        """Return the calm cm^-3 that would have been retrieved at the points, if the gas were a model's.

        `model` takes GSE points (n, 3) from 3 to 40 Re, and returns cm^-3, or NaN where it has none. The answer
        too starts at 3 Re.
        """

        @lru_cache(1)
        def smoothed(file: ProductFile) -> DensityEstimate:
            return file.kernel().applied(file.estimate(), model)

        return self._at_points(points_re, time, frame, lambda asked, at: smoothed(self.step(asked.index)[0]).at(at))[0]

    def degrees_of_freedom(self, index: int = 0) -> np.ndarray:
        """Return how many coefficients of each harmonic degree the data determine, in the window behind a time."""
        return self.step(index)[0].kernel().degrees_of_freedom(self.estimate(index))

    def profile(self, radius_re: Any, direction: Any = None, time: Any = None, frame: str = "GSE") -> Pair:
        """Return cm^-3 along a direction, or without one the mean over each sphere."""
        radius, frame = as_floats("radius_re", radius_re, RE), as_frame(frame)
        radius = np.where((radius < 0) | (radius > PRODUCT_OUTER_RE + 1e-9), np.nan, radius)
        if direction is not None:
            direction = as_points("direction", direction, ANY, frame)
            if np.shape(direction) != (3,) or not 0 < np.linalg.norm(direction) < np.inf:
                raise ValueError(f"direction must be three finite numbers, not all zero: {direction}")
            return self.density(radius[..., None] * np.divide(direction, np.linalg.norm(direction)), time, frame)

        def evaluate(asked: _Asked) -> Pair:
            return self.estimate(asked.index).shell_mean(radius.ravel()[asked.places], self._steps[asked.index][1])

        return self._blend(radius.shape, time, evaluate)

    def column(
        self, starts_re: Any, directions: Any, time: Any = None, frame: str = "GSE", inner: bool = False
    ) -> Pair:
        """Return atoms per cm^2 along rays, of the gas from 3 to 100 Re, or with `inner` from the exobase.

        Earth stops no ray.
        """
        frame = as_frame(frame)
        given = np.broadcast_arrays(
            as_points("starts_re", starts_re, RE, frame), as_points("directions", directions, ANY, frame)
        )
        flat = [part.reshape(-1, 3) for part in given]

        def evaluate(asked: _Asked) -> Pair:
            starts, rays = (to_gse(part[asked.places], asked.times, frame) for part in flat)
            if not np.isfinite(starts + rays).all(1).any():  # a geometry needs one whole ray
                return np.full(len(rays), np.nan), np.full(len(rays), np.nan)
            return self.estimate(asked.index).column(ViewGeom(starts, rays), self._steps[asked.index][1], inner)

        return self._blend(given[0].shape[:-1], time, evaluate)


def product_paths(source: str | Path | Iterable[str | Path]) -> list[Path]:
    """Return the files among products, folders and wildcards. A wildcard passes over figures and reports."""
    paths = []
    for given in as_paths(source):
        for path in (p for p in matches(given) if p == given or p.is_dir() or p.suffix.lower() in (".nc", ".nc4")):
            folder = path / "products" if (path / "products").is_dir() else path
            found = sorted(folder.glob("[!.]*.nc")) if folder.is_dir() else [path]
            if not found:
                raise InputError(f"{folder}: no products (*.nc) in this folder")
            paths += found
    if not paths:
        raise InputError("no products were given")
    return paths


def open_product(source: str | Path | Iterable[str | Path]) -> Product:
    """Open a product file, a folder of them, a `run` folder, or a list of any of these."""
    return Product(product_paths(source))
