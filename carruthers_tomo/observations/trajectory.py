"""A user's table of times and places."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..converters.axes import FRAMES, Axis, axis_of, words_of
from ..converters.tables import Table, read_table
from ..errors import InputError
from ..physics.constants import RE_KM
from .table_times import read_times, time_columns

_MOST_RE = 1000.0  # without a unit, larger distances are in km: in Re they would lie far past L1
_ADVICE = f"head the columns as in 'x_gsm (km)', with a frame of {', '.join(FRAMES)} and a unit of Re, km or m"
# A title is free text, so its words cannot all be understood. These show that it speaks of another frame or unit.
_OTHER_FRAME = re.compile(
    r"\b((?:m?j|eme|gei|eci|b|m)(?:2000|2k|1950|50)\w*|(?:[igb]cr[fs]|itr[fs]|iau|wgs|hee|gse(?=q))\w*"
    r"|eclipj2000|ge[io]|gci|ec[ir]|ecef|[tm]od|teme|gm|mag|hae|hci|hgi|rtn|agsm|agse|[sml]s[eo]"
    r"|inertial|fixed|equatorial|geographic|geodetic|heliocentric|of date)\b"
)
_OTHER_UNIT = re.compile(
    r"\b(au|miles?|nmi|feet|ft|cm|r[sj]|(?:solar|lunar) radii"
    r"|(?:in|of|x) (?:\d[\de ]*|thousands? of |millions? of )(?:km|m|re))\b"
)


@dataclass(frozen=True)
class Trajectory:
    """A satellite's places in time."""

    times: np.ndarray
    points_re: np.ndarray  # NaN where a cell is empty or a fill value
    frame: str


def _understood(table: Table, text: str) -> Axis:
    """Return what a heading or a statement says, or refuse it."""
    if (axis := axis_of(text)).unknown:
        raise InputError(f"{table.path}: {text!r} says {axis.unknown!r}, which is not understood; {_ADVICE}")
    return axis


def _place_columns(table: Table, frame: str | None) -> list[int]:
    """Return the columns of x, y and z whose headings are understood, and are in the frame that is wanted."""
    axes = {k: axis_of(name) for k, name in enumerate(table.header)}
    frames = {axis.frame for axis in axes.values() if axis.name and not axis.unknown}
    wanted = frame if frame in frames else next((each for each in FRAMES if each in frames), "")
    columns = []
    for name in "xyz":
        own = [k for k, axis in axes.items() if axis.name == name]
        if not (found := [k for k in own if not axes[k].unknown and axes[k].frame in ("", wanted)]):
            _understood(table, table.header[own[0]])
        if len(found) != 1:
            raise InputError(f"{table.path}: it has {len(found)} columns that could be {name}; {_ADVICE}")
        columns += found
    return columns


def _frame(table: Table, columns: list[int], asked: str | None) -> str:
    """Return the frame that the table states, or else the one that is asked for, or GSE."""
    said = table.stated(r"frame|coord(?:inate)?s?(?:[ _]?sys(?:tem)?)?")
    headed = {axis_of(table.header[k]).frame for k in columns} - {""}
    remarks = " ".join(words_of(table.remarks))
    stated = {each for each in FRAMES if each.lower() in remarks.split()}
    if not headed:
        stated |= {_understood(table, text).frame for text in said} - {""}
        if other := _OTHER_FRAME.search(remarks):
            raise InputError(f"{table.path}: it speaks of the frame {other[0].upper()!r}; {_ADVICE}")
    elif stated >= headed or not stated:
        stated = headed | {_understood(table, text).frame for text in said if axis_of(text).frame not in headed} - {""}
    if len(stated := stated | headed | ({asked} if asked else set())) > 1:
        by = "it and --frame give" if asked else "it gives"
        raise InputError(f"{table.path}: {by} the frames {' and '.join(sorted(stated))}; {_ADVICE}")
    return stated.pop() if stated else "GSE"


def _in_re(table: Table, columns: list[int], points: np.ndarray) -> np.ndarray:
    """Return points in Re, by the unit that the table states. Without one they are in Re, or if too large in km."""
    sizes = [axis_of(table.header[k]).size_re for k in columns]
    if all(sizes):
        return points * np.array(sizes)
    stated = {*sizes, *(_understood(table, text).size_re for text in table.stated("units?"))} - {None}
    if not stated:
        remarks = " ".join(words_of(table.remarks))
        if other := _OTHER_UNIT.search(remarks):
            raise InputError(f"{table.path}: it speaks of the unit {other[0]!r}; {_ADVICE}")
        stated = {axis_of(unit).size_re for unit in re.findall(r"(?<!\d )\b(km|re|(?<=in )m)\b(?! s\b)", remarks)}
        stated |= {axis_of("m").size_re for _ in re.findall(r"[(\[]m[)\]]|(?m:^m$)|\bmet(?:er|re)s", table.remarks)}
    distance = np.linalg.norm(points[np.isfinite(points).all(1)], axis=1)
    typical = np.median(distance) if len(distance) else 0.0
    if len(stated) > 1 or (not stated and typical > _MOST_RE * RE_KM):
        raise InputError(f"{table.path}: the unit of its distances is in doubt; {_ADVICE}")
    return points * ((stated.pop() if stated else None) or (1 / RE_KM if typical > _MOST_RE else 1.0))


def read_trajectory(path: Path, frame: str | None = None) -> Trajectory:
    """Return the rows of a file whose header names a time, x, y and z."""

    def is_header(names: list[str]) -> bool:
        times = time_columns(names)
        return bool(times) and {axis_of(name).name for k, name in enumerate(names) if k not in times} >= set("xyz")

    table = read_table(path, is_header, "a time column and columns x, y and z")
    columns = _place_columns(table, frame)
    frame = _frame(table, columns, frame)
    return Trajectory(read_times(table, columns), _in_re(table, columns, table.numbers(columns, fills=True)), frame)
