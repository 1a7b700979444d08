"""The hourly density at points, or along a trajectory, as CSV."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..converters.utc import HOUR, iso
from ..errors import ConfigError, InputError
from ..observations.geomagnetic import as_frame
from ..observations.trajectory import Trajectory, read_trajectory
from ..retrieval import QualityFlag
from ..system.files import atomic, check_writable
from ..system.progress import log, track
from .damage import check_whole
from .reader import Product, open_product
from .series import SUBSOLAR_RE

MAX_ROWS = 2_000_000
_CHUNK_ROWS = 20_000
_COLUMNS = "time_utc,x_{0}_re,y_{0}_re,z_{0}_re,density_cm3,density_uncertainty_cm3,calm_density_cm3,quality_flag"


def _each_hour(
    product: Product, points_re: np.ndarray, frame: str, start: np.datetime64 | None, end: np.datetime64 | None
) -> Trajectory:
    """Return some points at each whole hour that the product covers, from `start` to `end`."""
    first, last = product.span
    first, last = first if start is None else max(first, start), last if end is None else min(last, end)
    tick = np.timedelta64(1, "ms")
    hours = np.arange((first + HOUR - tick).astype("M8[h]"), last + tick, HOUR)
    if not len(hours):
        raise InputError(
            f"the products cover {' to '.join(map(iso, product.span))}, and no whole hour that was asked for"
        )
    _check_size(len(hours) * len(points_re))
    return Trajectory(hours.astype("M8[ms]").repeat(len(points_re)), np.tile(points_re, (len(hours), 1)), frame)


def _check_size(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ConfigError(f"{rows:,} rows are more than the limit of {MAX_ROWS:,}: narrow it with --start and --end")


def _is_our_table(path: Path) -> bool:
    with path.open("rb") as file:
        return _COLUMNS.rpartition("_re,")[2].encode() in file.readline(1024)


def _write(product: Product, places: Trajectory, path: Path) -> None:
    """Write a row for each time and place. Its densities are empty where the product has none."""
    _check_size(count := len(places.times))
    order, values, flags = np.argsort(places.times, kind="stable"), np.empty((3, count)), product.flags_at(places.times)
    chunks = np.array_split(order, -(-count // _CHUNK_ROWS))
    for rows in track(chunks, "Evaluating the density", len(chunks)):
        given = places.points_re[rows], places.times[rows], places.frame
        values[:, rows] = *product.hourly_density(*given), product.calm_density(*given)[0]
    if (missing := np.isnan(values[0])).all():
        covered = " to ".join(map(iso, product.span))
        raise InputError(f"no row has a density: the products cover {product.lowest_re:.3g} to 25 Re, from {covered}")
    if missing.any():
        outside = f"outside {product.lowest_re:.3g} to 25 Re or the products' times"
        log.warning("%d of %d rows lie %s, and have no density", missing.sum(), count, outside)
    for meaning in QualityFlag(int(np.bitwise_or.reduce(flags))).meanings():
        log.warning("Some rows are flagged. %s", meaning)
    with atomic(path) as partial, partial.open("w", encoding="ascii") as file:
        print(_COLUMNS.format(places.frame.lower()), file=file)
        for time, numbers, flag in zip(places.times, np.vstack([places.points_re.T, values]).T, flags, strict=True):
            cells = (f"{number:.6g}" if np.isfinite(number) else "" for number in numbers)
            print(iso(time), *cells, flag if np.isfinite(numbers[3]) else "", sep=",", file=file)


def _check_whole(product: Product, times: np.ndarray) -> None:
    """Refuse a damaged product among those whose windows reach these times."""
    first, last = times.min(), times.max()
    for file in track(product.files, "Checking products", len(product.files)):
        if (bounds := file.summary["time_bounds"].values).min() <= last and first <= bounds.max():
            check_whole(file.path)


def _point(text: str) -> list[float]:
    """Return the coordinates of a `--point`."""
    with suppress(ValueError):
        point = [float(part) for part in re.split(r"\s*[,;\s]\s*", text.replace("\u2212", "-").strip("()[] "))]
        if len(point) == 3 and np.isfinite(point).all():
            return point
    raise ConfigError(f"--point must be three numbers in Re, such as 10,0,0, not {text!r}")


def export_series(
    products: Iterable[Path],
    out: Path,
    points: Sequence[str],
    trajectory: Path | None,
    frame: str | None,
    start: np.datetime64 | None,
    end: np.datetime64 | None,
) -> int:
    """Write the table for points as they were typed, or for a trajectory's file, and return its number of rows."""
    if points and trajectory:
        raise ConfigError("give --point or --trajectory, not both")
    if out.is_dir() or (out.is_file() and out.stat().st_size and not _is_our_table(out)):
        raise ConfigError(f"{out} exists and is not a series of ours: move it away, or choose another name")
    try:
        frame = None if frame is None else as_frame(frame)
    except ValueError as error:
        raise ConfigError(f"--{error}") from None
    check_writable(out)
    if trajectory:
        places, product = read_trajectory(trajectory, frame), open_product(products)
        if out.exists() and out.samefile(trajectory):
            raise ConfigError(f"{out} is the trajectory itself: choose another name")
        asked = (start is None or places.times >= start) & (end is None or places.times <= end)
        if not (rows := np.flatnonzero(np.broadcast_to(asked, places.times.shape))).size:
            raise InputError(f"{trajectory}: no row lies between --start and --end")
        places = replace(places, times=places.times[rows], points_re=places.points_re[rows])
    else:
        typed, product = np.array(list(map(_point, points)) or [[*SUBSOLAR_RE]]), open_product(products)
        places = _each_hour(product, typed, frame or "GSE", start, end)
    _check_whole(product, places.times)
    _write(product, places, out)
    for bias in product.biases:
        log.warning("%s", bias)
    return len(places.times)
