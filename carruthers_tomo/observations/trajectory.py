"""A user's table of times and places."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..converters.text import Table, read_table
from ..errors import InputError
from ..physics.constants import RE_KM
from .dates import read_dates, time_columns, time_text
from .geomagnetic import FRAMES

_OTHER_FRAMES = ("GEO", "GEI", "GCI", "GCRS", "ECI", "ECEF", "ITRF", "J2000", "TOD", "TEME", "MAG", "GM", "GSEQ", "HEE")
_FRAME = "|".join(sorted((*FRAMES, *_OTHER_FRAMES), key=len, reverse=True)).lower()
_NOT_A_PLACE = re.compile(r"\b(v|vel\w*|speed|b|e|nt|field|err\w*|sigma)\b|/ ?s")
_UNITS_RE = {r"km|kilomet\w+": 1 / RE_KM, r"r ?e|earth ?radii": 1.0, r"m|met(er|re)s?": 1e-3 / RE_KM}
_MOST_RE = 1000.0  # without a unit, larger distances are in km: in Re they would lie far past L1


@dataclass(frozen=True)
class Trajectory:
    """A satellite's places in time."""

    times: np.ndarray
    points_re: np.ndarray  # NaN where a cell is empty
    frame: str


def _words(heading: str) -> str:
    """Return a heading with its words apart, as `x gse km` for `XGSE_(km)`."""
    text = re.sub(r"[^a-z0-9/]+", " ", heading)
    text = re.sub(rf"\b([xyz])({_FRAME}|km|re)\b|\b({_FRAME}|pos)([xyz])\b", r"\1\3 \2\4", text)
    return re.sub(r"/(?! ?s)", " ", text)


def _axis_columns(names: list[str], axis: str) -> list[int]:
    words = {k: _words(name) for k, name in enumerate(names) if k not in time_columns(names)}
    return [k for k, text in words.items() if re.search(rf"\b{axis}\b", text) and not _NOT_A_PLACE.search(text)]


def _frame_of(heading: str) -> str | None:
    return match[0].upper() if (match := re.search(rf"\b({_FRAME})\b", _words(heading))) else None


def _place_columns(table: Table, frame: str | None) -> tuple[list[int], str]:
    """Return the columns of x, y and z, and their frame. That is the header's, or else the one asked for, or GSE."""
    candidates = [_axis_columns(table.header, axis) for axis in "xyz"]
    stated = {name for own in candidates for k in own if (name := _frame_of(table.header[k]))}
    chosen = frame or next((name for name in FRAMES if name in stated), "GSE")
    if stated and chosen not in stated:
        wanted = f"not {frame} as asked" if frame else f"but one of {', '.join(FRAMES)} is needed"
        raise InputError(f"{table.path}: its header gives the frame {' and '.join(sorted(stated))}, {wanted}")
    columns = [[k for k in own if _frame_of(table.header[k]) in (None, chosen)] for own in candidates]
    for axis, own in zip("xyz", columns, strict=True):
        if len(own) != 1:
            raise InputError(f"{table.path}: it has {len(own)} columns that could be {axis} in {chosen}; it needs one")
    return [own[0] for own in columns], chosen


def _in_re(table: Table, columns: list[int], points: np.ndarray) -> np.ndarray:
    """Return points in Re, by the header's units or else by their size."""
    headings = [_words(table.header[k]) for k in columns]
    units = [next((size for name, size in _UNITS_RE.items() if re.search(rf"\b({name})\b", h)), None) for h in headings]
    if all(units):
        return points * np.array(units)
    if len(stated := set(filter(None, units))) > 1 or any(re.search(r"\b(au|mi|miles|ft|cm)\b", h) for h in headings):
        raise InputError(f"{table.path}: give the unit of x, y and z as Re, km or m, as in 'x (km)'")
    distance = np.linalg.norm(points, axis=1)
    typical = np.median(distance[distance < 1e20]) if (distance < 1e20).any() else 0.0  # beyond is a fill value
    if not stated and typical > _MOST_RE * RE_KM:
        raise InputError(f"{table.path}: these distances are too large for Re or km; give the unit, as in 'x (m)'")
    return points * (stated.pop() if stated else 1 / RE_KM if typical > _MOST_RE else 1.0)


def read_trajectory(path: Path, frame: str | None = None) -> Trajectory:
    """Return the rows of a file whose header names a time, x, y and z."""

    def is_header(names: list[str]) -> bool:
        found = [time_columns(names), *(_axis_columns(names, axis) for axis in "xyz")]
        return all(found) and len(set().union(*found)) >= len(found)

    table = read_table(path, is_header, "a time column and columns x, y and z")
    when, (columns, frame) = time_columns(table.header), _place_columns(table, frame)
    times = read_dates(table, table.header[when[0]], [(line, time_text(cells, when)) for line, cells in table.rows])
    points = np.array([[table.number(line, cells[k]) for k in columns] for line, cells in table.rows])
    return Trajectory(np.array(times, "M8[ms]"), _in_re(table, columns, points), frame)
