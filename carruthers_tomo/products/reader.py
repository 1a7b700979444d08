"""Opens products, and evaluates them anywhere."""

from __future__ import annotations

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from ..converters.arrays import ANY, RE, as_floats, as_points
from ..converters.labels import times_of
from ..converters.paths import as_paths, matches
from ..converters.times import as_limits, as_times
from ..converters.utc import HOUR, iso
from ..errors import InputError
from ..observations.geomagnetic import as_frame, to_gse
from ..observations.polar import unit
from ..physics.constants import EXOBASE_RE, INNER_RE, PRODUCT_OUTER_RE
from ..projector import ViewGeom
from ..retrieval import Agreement, DensityEstimate, QualityFlag, Storm
from ..retrieval.results.agreement import agreement
from ..retrieval.results.draws import Draws
from ..retrieval.results.estimate import Pair
from ..retrieval.results.kernel import Model
from ..retrieval.results.light import GasLight
from .light import read_light
from .series import SUBSOLAR_RE
from .settings import differences, stored_signature
from .stored import Hourly, ProductFile
from .storms import distinct
from .timeline import Timeline

_MOST_DRAWN, _MODES = 100_000_000, 1000  # values in one call of `samples`; about how many numbers make one draw


@dataclass(frozen=True)
class _Asked:
    """What one of a product's times is asked for."""

    index: int  # of that time
    places: np.ndarray  # flat indices
    times: np.ndarray


_Rays = Callable[[_Asked], list[np.ndarray]]  # gives the GSE starts and unit directions that are asked for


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
        self._held_fields: tuple[int, xr.Dataset] | None = None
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

    def _broadcast(self, shape: tuple[int, ...], time: Any) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
        """Return each pair of a place and a time, as the place's flat index and the time, and the pairs' shape."""
        if time is None and len(self.times) > 1:
            raise ValueError(f"this product has {len(self.times)} times: say which with time=")
        time = as_times("time", self.times[0] if time is None else time)
        full = np.broadcast_shapes(shape, time.shape)
        source = np.broadcast_to(np.arange(int(np.prod(shape))).reshape(shape), full)
        return source.ravel(), np.broadcast_to(time, full).ravel(), full

    def _points(self, points_re: Any, time: Any, frame: str) -> tuple[np.ndarray, tuple[int, ...], Any]:
        """Return a user's points as a list with NaN past the grid, their shape, and the time that they are for."""
        points = as_points("points", points_re, frame=frame)
        flat = points.reshape(-1, 3)
        flat = np.where(np.linalg.norm(flat, axis=1, keepdims=True) > PRODUCT_OUTER_RE + 1e-9, np.nan, flat)
        return flat, points.shape[:-1], times_of(points_re) if time is None else time

    def _blend(
        self, shape: tuple[int, ...], time: Any, evaluate: Callable[[_Asked], Pair], within: bool = False
    ) -> Pair:
        """Evaluate each place in the products that answer for its time, and return their weighted sum."""
        source, time, full = self._broadcast(shape, time)
        result, covered = np.zeros((2, len(source))), np.zeros(len(source), bool)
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
        flat, shape, time = self._points(points_re, time, frame := as_frame(frame))
        return self._blend(
            shape,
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

    def _rays(self, starts_re: Any, directions: Any, frame: str, *values: np.ndarray) -> tuple[_Rays, tuple[int, ...]]:
        """Return a user's rays, and the shape that they and some `values` of theirs broadcast to."""
        starts, rays = as_points("starts_re", starts_re, RE, frame), as_points("directions", directions, ANY, frame)
        if (np.linalg.norm(rays, axis=-1) == 0).any():
            raise ValueError("directions must not be zero")
        shape = np.broadcast_shapes(starts.shape[:-1], rays.shape[:-1], *(each.shape for each in values))
        flat = [np.broadcast_to(each, (*shape, 3)).reshape(-1, 3) for each in (starts, unit(rays))]
        return lambda asked: [to_gse(each[asked.places], asked.times, frame) for each in flat], shape

    def column(
        self,
        starts_re: Any,
        directions: Any,
        time: Any = None,
        frame: str = "GSE",
        inner: bool = True,
        length_re: Any = None,
    ) -> Pair:
        """Return atoms per cm^2 of the `density`, out to 100 Re. A ray ends at the exobase, or after `length_re`.

        `inner=False` leaves out the gas below 3 Re. Otherwise a ray that needs gas which the product lacks gets NaN.
        """
        lengths = np.array(np.inf) if length_re is None else as_floats("length_re", length_re, RE)
        if (lengths < 0).any():
            raise ValueError("length_re must not be negative")
        rays_of, shape = self._rays(starts_re, directions, as_frame(frame), lengths)
        lengths = np.broadcast_to(lengths, shape).ravel()

        def evaluate(asked: _Asked) -> Pair:
            (starts, rays), own = rays_of(asked), lengths[asked.places]
            starts = np.where(np.isnan(own)[:, None], np.nan, starts)
            if not np.isfinite(starts + rays).all(1).any():  # a geometry needs one whole ray
                return np.full(len(rays), np.nan), np.full(len(rays), np.nan)
            return self.estimate(asked.index).column(ViewGeom(starts, rays), self._steps[asked.index][1], inner, own)

        return self._blend(shape, time, evaluate)

    def radiance(self, starts_re: Any, directions: Any, time: Any = None, frame: str = "GSE") -> Pair:
        """Return the Rayleighs that an observer above the exobase sees, by the product's gas, motion and Sun.

        With a `time` the gas is as it then was. A ray that reaches below the product's gas gets NaN, with a warning.
        """
        rays_of, shape = self._rays(starts_re, directions, as_frame(frame))

        @lru_cache(1)
        def light_of(file: ProductFile, estimate_at: int) -> tuple[GasLight, Hourly | None]:
            hourly = None if time is None else self._hourly(estimate_at)
            estimate = hourly.estimate if hourly else self.estimate(estimate_at)
            return GasLight(estimate, read_light(file, estimate)), hourly

        def evaluate(asked: _Asked) -> Pair:
            file, step = self._steps[asked.index]
            light, hourly = light_of(file, asked.index - step)
            starts, rays = map(torch.from_numpy, rays_of(asked))
            return light.along(starts, rays, asked.times, hourly.steps(asked.times) if hourly else None)

        return self._blend(shape, time, evaluate, within=time is not None)

    def samples(
        self, points_re: Any, count: int, time: Any = None, frame: str = "GSE", seed: int | None = None
    ) -> np.ndarray:
        """Return joint draws (count, ...) of the `density`. Whatever you compute from each has its right spread.

        Draws from different files are independent.
        """
        return self._samples(points_re, count, time, frame, seed, False)

    def hourly_samples(
        self, points_re: Any, count: int, time: Any = None, frame: str = "GSE", seed: int | None = None
    ) -> np.ndarray:
        """Return the same of the `hourly_density`. They are joint in time too."""
        return self._samples(points_re, count, time, frame, seed, True)

    def _samples(
        self, points_re: Any, count: int, time: Any, frame: str, seed: int | None, by_hour: bool
    ) -> np.ndarray:
        """Draw from each file once, for all its times. Where two share a time, their blend keeps its spread."""
        if not (isinstance(count, int | np.integer) and count > 0):
            raise ValueError(f"count must be a whole number above zero, not {count!r}")
        flat, shape, time = self._points(points_re, time, frame := as_frame(frame))
        source, times, full = self._broadcast(shape, time)
        if count * max(len(source), _MODES) > _MOST_DRAWN:
            raise ValueError(f"at most {_MOST_DRAWN:,} values and {_MOST_DRAWN // _MODES:,} draws come from one call")
        weights: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(source)))
        for index, served, weight in self._timeline.weights(times, by_hour):
            weights[index - self._steps[index][1]][served] += weight
        norm, found = np.sqrt(sum(each**2 for each in weights.values())), np.zeros((len(source), count))
        entropy = np.random.SeedSequence(seed).entropy
        for index, weight in weights.items():
            file, served = self._steps[index][0], np.flatnonzero(weight)
            hourly = self._hourly(index) if by_hour or self.estimate(index).change else None
            links, steps = (file.links(), hourly.steps(times[served])) if hourly else (None, None)
            if links is None and (by_hour or hourly) and np.ptp(times[served]).astype(int):
                warnings.warn(f"{file.path.name}: it does not hold how its hours' errors go together", stacklevel=3)
            estimate = hourly.estimate if hourly else self.estimate(index)
            rng = np.random.default_rng(
                np.random.SeedSequence(entropy, spawn_key=[abs(int(self.times[index].astype(int)))])
            )
            points = to_gse(flat[source[served]], times[served], frame)
            value = (hourly.at(points, times[served]) if hourly else estimate.at(points))[0][:, None]
            error = Draws(estimate, links, count, rng).at(points, steps) - value
            found[served] += weight[served, None] * (value + error / norm[served, None])
        return np.where(norm > 0, found.T, np.nan).reshape(count, *full)

    def agreement(self, model: Model, time: Any = None) -> Agreement:
        """Return whether a model, `as_retrieved`, agrees with the data of the window that is nearest to a time."""
        index = self.nearest(time)
        file, step = self._steps[index]
        kernel, estimate, scale = file.kernel(), self.estimate(index), file.fields(step)["relative_scale_uncertainty"]
        return agreement(estimate, kernel, model, lambda radius: np.interp(radius, scale["r"], scale))

    def covers(self, time: np.datetime64) -> bool:
        """Return whether it answers for a time."""
        return any(True for _ in self._timeline.weights(np.array([time], "M8[ms]")))

    def nearest(self, time: Any) -> int:
        """Return the index of the one of its times that answers most for a time."""
        times = self._broadcast((), time)[1]
        weights = {index: weight[0] for index, _, weight in self._timeline.weights(times)}
        if len(times) != 1 or not weights:
            raise ValueError(f"time must be one time from {' to '.join(map(iso, self.span))}")
        return max(weights, key=weights.__getitem__)

    def fields(self, index: int = 0) -> xr.Dataset:
        """Return the grids and values of one of its times."""
        if self._held_fields is None or self._held_fields[0] != index:
            file, step = self._steps[index]
            self._held_fields = index, file.fields(step)
        return self._held_fields[1]

    def plot_slices(
        self, axes: Any = None, time: Any = None, quantity: str = "density", extent_re: float = PRODUCT_OUTER_RE
    ) -> Any:
        """Draw the nearest time's grid on the GSE planes: "density", "ratio" or "sigma". Return the three axes."""
        from . import plots

        if quantity not in plots.QUANTITIES or not INNER_RE <= extent_re <= PRODUCT_OUTER_RE:
            raise ValueError(f"quantity must be one of {', '.join(plots.QUANTITIES)}, and extent_re from 3 to 25")
        if axes is not None and np.size(axes) != 3:
            raise ValueError("axes must be three axes, one for each plane")
        fields, axes = self.fields(self.nearest(time)), plots.new_axes(3, 12) if axes is None else axes
        plots.slices(list(np.ravel(axes)), fields, quantity, extent_re)
        return axes

    def plot_profiles(
        self, ax: Any = None, time: Any = None, directions: Mapping[str, Any] | None = None, relative: bool = False
    ) -> Any:
        """Draw the spherical mean and named GSE `directions`, or if `relative` those over it. Return the axes."""
        from . import plots

        lowest_re, ax = self.estimate(self.nearest(time)).lowest_re, ax or plots.new_axes(1, 6)
        plots.profiles(ax, partial(self.profile, time=time), lowest_re, directions or {}, relative)
        return ax

    def plot_series(
        self, ax: Any = None, point_re: Any = SUBSOLAR_RE, start: Any = None, end: Any = None, frame: str = "GSE"
    ) -> Any:
        """Draw the hourly and the calm density at a point, with the storms. Return the axes."""
        from . import plots

        first, last = (
            own if given is None else given for given, own in zip(as_limits(start, end), self.span, strict=True)
        )
        times, point = np.arange(first, last + HOUR // 2, HOUR), as_points("point_re", point_re, frame=as_frame(frame))
        if point.shape != (3,):
            raise ValueError(f"point_re must be one point, not shape {point.shape}")
        hourly, calm = self.hourly_density(point, times, frame), self.calm_density(point, times, frame)[0]
        place = f"({', '.join(f'{each:g}' for each in point)}) Re, {as_frame(frame)}"
        plots.series(ax := ax or plots.new_axes(1, 9), times, hourly, calm, self.storms, place)
        return ax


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
