"""Finds L1C files by name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..progress import log
from ..times import DAY, HOUR

PATTERN = "CARRUTHERS_GCI-{NFI|WFI}_L1C_YYYYMMDD_vN.N.nc"
_NAME = re.compile(r"CARRUTHERS_GCI-(NFI|WFI)_L1C_(\d{4})(\d\d)(\d\d)_v(\d+(?:\.\d+)*)\.nc", re.IGNORECASE)


@dataclass(frozen=True, order=True)
class L1CName:
    """What a file's name says."""

    day: np.datetime64
    camera: str
    version: tuple[int, ...]
    path: Path

    @staticmethod
    def matches(path: Path) -> bool:
        return bool(_NAME.fullmatch(path.name))

    @classmethod
    def parse(cls, path: Path) -> L1CName:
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


def _walk(folder: Path) -> Iterator[Path]:
    def fail(error: OSError) -> None:
        raise InputError(f"{error.filename}: {error.strerror}")

    seen = set()
    for root, folders, names in os.walk(folder, onerror=fail, followlinks=True):
        seen.add(os.path.realpath(root))
        folders[:] = [
            f for f in folders if f[0] != "." and f != "lost+found" and os.path.realpath(Path(root, f)) not in seen
        ]
        yield from (Path(root, name) for name in names if not name.startswith("."))


def find_l1c(inputs: Iterable[str | Path], allow_none: bool = False) -> list[L1CName]:
    """The L1C files among files and nested folders, by day. Only the newest version of a camera's day is kept."""
    found: dict[Path, L1CName] = {}
    paths = [Path(given).absolute() for given in inputs]
    for path in paths:
        if not path.exists():
            raise InputError(f"{path}: no such file or folder")
        for file in sorted(_walk(path)) if path.is_dir() else [path]:
            try:
                found.setdefault(file.resolve(), L1CName.parse(file))
            except InputError as error:
                if file == path:
                    raise
                if file.suffix.lower() == ".nc" and "_L1C_" in file.name.upper():
                    log.warning("Ignoring %s", error)
    if not found and not allow_none:
        raise InputError(f"no L1C files ({PATTERN}) in {', '.join(map(str, paths))}")
    names = sorted(found.values())
    newest = {(name.day, name.camera): name.version for name in names}
    return [name for name in names if name.version == newest[name.day, name.camera]]
