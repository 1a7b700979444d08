"""Finds L1C files by name."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..converters.paths import as_path, as_paths, matches
from ..converters.times import as_limits
from ..converters.utc import DAY, HOUR
from ..errors import InputError
from ..system.progress import log
from .folders import check_exists, files_in

PATTERN = "CARRUTHERS_GCI-{NFI|WFI}_L1C_YYYYMMDD_vN.N.nc"
_STEM = re.compile(r"CARRUTHERS_GCI-(NFI|WFI)_L1C_(\d{4})(\d\d)(\d\d)_v(\d+(?:\.\d+)*)", re.IGNORECASE)
_NAME = re.compile(rf"{_STEM.pattern}\.nc", re.IGNORECASE)
_PACKED = re.compile(r"(\.(gz|bz2|xz|zst|lz4|z|zip|7z|rar|tar|tgz|tbz2?|txz))+$", re.IGNORECASE)
_UNFINISHED = re.compile(r"\.(part|partial|filepart|crdownload|opdownload|download|tmp|temp|aria2|!ut)$", re.IGNORECASE)
_BINNED = re.compile(r"\.[0-9a-f]{20}\.\w+\.nc$")  # a run's own, whose folder may lie among the inputs


@dataclass(frozen=True, order=True)
class L1CName:
    """What a file's name says."""

    day: np.datetime64
    camera: str
    version: tuple[int, ...]
    path: Path

    @property
    def slot(self) -> tuple[np.datetime64, str]:
        """What the versions of one file share."""
        return self.day, self.camera

    @property
    def fault(self) -> str:
        """Why the file cannot be read as it lies, or "" if nothing in its name says so."""
        return _fault(self.path)

    @staticmethod
    def matches(path: Path) -> bool:
        """Return whether a file is named as the archive's are."""
        return bool(_NAME.fullmatch(path.name))

    @classmethod
    def parse(cls, path: Path) -> L1CName:
        """Return what a file's name says. Any other name raises `InputError`."""
        if not _NAME.fullmatch(path.name):
            raise InputError(f"{path}: {_fault(path) or f'not named like an L1C file, {PATTERN}'}")
        return _by_stem(path)

    def may_hold(self, start: Any, end: Any) -> bool:
        """Return whether frames between these times could be in the file.

        A day's file may run an exposure past midnight.
        """
        start, end = as_limits(start, end)
        return bool((start is None or start <= self.day + DAY + HOUR) and (end is None or end >= self.day - HOUR))


def _fault(path: Path) -> str:
    if _UNFINISHED.search(path.name) or os.path.exists(f"{path}.aria2"):  # aria2 writes under the final name
        return "its download has not finished"
    return "it is compressed; unpack it" if _PACKED.search(path.name) else ""


def _by_stem(path: Path) -> L1CName:
    """Return what the start of a name says, whatever its ending."""
    match = _STEM.match(path.name)
    assert match
    try:
        day = np.datetime64(f"{match[2]}-{match[3]}-{match[4]}", "ms")
    except ValueError:
        raise InputError(f"{path}: the name's date does not exist") from None
    return L1CName(day, match[1].upper(), tuple(map(int, match[5].split("."))), path)


def _files(inputs: list[Path]) -> Iterator[Path]:
    """Yield the files. One that is given by its own name must be an L1C file."""
    for given in inputs:
        for path in matches(given):
            check_exists(path)
            if path == given and not path.is_dir():
                L1CName.parse(path)
            yield from sorted(files_in(path)) if path.is_dir() else [path]


def _may_hold_data(file: Path) -> bool:
    """Return whether a file that is not named for a day may yet be one, or a packed folder that has not been
    unpacked.
    """
    whole = _UNFINISHED.sub("", file.name)
    if _PACKED.search(whole) and re.search(r"\.(zip|7z|rar|t[abgx][rz]2?)\b", whole, re.IGNORECASE):
        return not (file.parent / _PACKED.sub("", whole)).is_dir()
    return _PACKED.sub("", whole).lower().endswith(".nc") and "_L1C_" in whole.upper()


def find_versions(inputs: Iterable[str | Path]) -> list[L1CName]:
    """Return every L1C file among files and nested folders, by day, camera and version.

    One that is compressed or half downloaded is listed too, with its `fault`, unless it lies beside a good copy.
    """
    found: dict[Path, L1CName] = {}
    for file in (file for file in _files(as_paths(inputs)) if not _BINNED.search(file.name)):
        file = as_path(file) if _STEM.match(file.name) else file
        try:
            if _STEM.match(file.name):
                found.setdefault(file.resolve(), _by_stem(file))
            elif _may_hold_data(file):
                L1CName.parse(file)
        except InputError as error:
            log.warning("Ignoring %s", error)
    names = [name for name in sorted(found.values()) if L1CName.matches(name.path) and not name.fault]
    newest = {name.slot: name.version for name in names}
    for name in sorted(set(found.values()) - set(names)):
        needed = name.version > newest.get(name.slot, ())
        if needed and name.fault:
            names.append(name)
        elif needed or (name.path.suffix.lower() == ".nc" and not name.fault):
            log.warning("Ignoring %s: not named like an L1C file, %s", name.path, PATTERN)
    return sorted(names)


def newest_readable(names: list[L1CName]) -> list[L1CName]:
    """Return the newest version of each camera's day, and warn of the files that have a fault."""
    for name in (name for name in names if name.fault):
        log.warning("Not reading %s: %s", name.path, name.fault)
    newest = {name.slot: name.version for name in names if not name.fault}
    return [name for name in names if name.version == newest.get(name.slot) and not name.fault]


def rivals(read: Iterable[tuple[L1CName, dict[str, Any]]]) -> dict[Path, str]:
    """Return a message for each file that holds other data than another of its camera, day, version and release.

    Each name comes with the `parent` of its binned file.
    """
    copies: dict[Any, dict[Path, str]] = defaultdict(dict)
    for name, parent in read:
        copies[name.slot, name.version, parent["release"]][name.path] = parent["data_sha256"]
    advice = "differ, but have one camera, day and version: move the wrong one out of the inputs"
    differing = (same for same in copies.values() if len(set(same.values())) > 1)
    return {path: f"{' and '.join(map(str, same))} {advice}" for same in differing for path in same}


def find_l1c(inputs: Iterable[str | Path], allow_none: bool = False) -> list[L1CName]:
    """Return the L1C files among files and nested folders, by day. Only the newest version of a camera's day is kept.

    Files that are compressed or half downloaded are named in a warning.
    """
    paths = as_paths(inputs)
    if not (names := newest_readable(every := find_versions(paths))) and not allow_none:
        but = f" can be read ({every[0].path.name}: {every[0].fault})" if every else ""
        raise InputError(f"no L1C files ({PATTERN}) in {', '.join(map(str, paths))}{but}")
    return names
