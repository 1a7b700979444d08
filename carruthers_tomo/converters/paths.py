"""Paths. `~` and wildcards mean what they do in a shell, and the result does not depend on the working directory."""

from __future__ import annotations

import glob
import os
from collections.abc import Iterable
from pathlib import Path

from ..errors import InputError, TomoError

Given = str | os.PathLike[str]


def as_path(given: Given) -> Path:
    """Return the absolute path. Wildcards and links are left as they are, to be followed each time that it is used.

    NetCDF cannot open a path that is not UTF-8, and a product could not record it, so that is refused.
    """
    path = Path(os.path.expanduser(given)).absolute()
    if (shown := os.fsencode(path).decode(errors="backslashreplace")) != os.fsencode(path).decode(errors="ignore"):
        raise InputError(f"{shown}: this path is not UTF-8; rename it, or give a link to it")
    return path


def as_paths(given: Given | Iterable[Given]) -> list[Path]:
    """Return the absolute paths of one or of several."""
    return [as_path(each) for each in ([given] if isinstance(given, str | os.PathLike) else given)]


def matches(given: Given) -> list[Path]:
    """Return what a path's wildcards match. A name that exists, or that matches nothing, stands for itself."""
    path = as_path(given)
    if os.path.lexists(path):
        return [path]
    root = next(folder for folder in path.parents if os.path.lexists(folder))  # whose own brackets are no wildcards
    found = glob.glob(str(path.relative_to(root)), root_dir=root, recursive=True)
    return sorted(as_path(root / name) for name in found) or [path]


def one_match(given: Given, error: type[TomoError] | type[ValueError] = InputError) -> Path:
    """Return the one file that a path names or matches."""
    first, *others = matches(given)
    if others:
        raise error(f"{given} matches {len(others) + 1} files, such as {first.name} and {others[0].name}: give one")
    return first
