"""Finds L1C files by name."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..progress import log
from ..times import DAY, HOUR
from .folders import check_exists, files_in

PATTERN = "CARRUTHERS_GCI-{NFI|WFI}_L1C_YYYYMMDD_vN.N.nc"
_NAME = re.compile(r"CARRUTHERS_GCI-(NFI|WFI)_L1C_(\d{4})(\d\d)(\d\d)_v(\d+(?:\.\d+)*)\.nc", re.IGNORECASE)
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

    @staticmethod
    def matches(path: Path) -> bool:
        """Whether a file is named as the archive's are."""
        return bool(_NAME.fullmatch(path.name))

    @classmethod
    def parse(cls, path: Path) -> L1CName:
        """What a file's name says. Any other name raises `InputError`."""
        if match := _NAME.fullmatch(path.name):
            try:
                day = np.datetime64(f"{match[2]}-{match[3]}-{match[4]}", "ms")
            except ValueError:
                raise InputError(f"{path}: the name's date does not exist") from None
            return cls(day, match[1].upper(), tuple(map(int, match[5].split("."))), path)
        raise InputError(f"{path}: not named like an L1C file, {PATTERN}")

    def may_hold(self, start: np.datetime64 | None, end: np.datetime64 | None) -> bool:
        """Whether frames between these times could be in the file. A day's file may run an exposure past midnight."""
        return bool((start is None or start <= self.day + DAY + HOUR) and (end is None or end >= self.day - HOUR))


def find_versions(inputs: Iterable[str | Path]) -> list[L1CName]:
    """Every L1C file among files and nested folders, by day, camera and version."""
    found: dict[Path, L1CName] = {}
    for path in (Path(given).absolute() for given in inputs):
        check_exists(path)
        for file in sorted(files_in(path)) if path.is_dir() else [path]:
            try:
                name = L1CName.parse(file)
                found.setdefault(file.resolve(), name)
            except InputError as error:
                if file == path:
                    raise
                if file.suffix.lower() == ".nc" and "_L1C_" in file.name.upper() and not _BINNED.search(file.name):
                    log.warning("Ignoring %s", error)
    return sorted(found.values())


def find_l1c(inputs: Iterable[str | Path], allow_none: bool = False) -> list[L1CName]:
    """The L1C files among files and nested folders, by day. Only the newest version of a camera's day is kept."""
    paths = [Path(given).absolute() for given in inputs]
    if not (names := find_versions(paths)) and not allow_none:
        raise InputError(f"no L1C files ({PATTERN}) in {', '.join(map(str, paths))}")
    newest = {name.slot: name.version for name in names}
    return [name for name in names if name.version == newest[name.slot]]
