"""Lists the kernels that a meta-kernel, a folder or one file stands for.

Meta-kernels are read here and not by SPICE, which cuts strings at 80 characters and resolves paths against the working
directory.
"""

from __future__ import annotations

import re
from pathlib import Path

from ..errors import InputError
from ..text import read_text

_LOADED = {".bsp", ".spk", ".tf", ".tls", ".tpc", ".bpc"}
_META = {".tm", ".mk"}
_STRING = r"'(?:[^'\n]|'')*'"


def list_kernels(source: Path) -> list[Path]:
    """Kernel files in loading order; a later one takes precedence."""
    if source.is_dir():
        files = sorted((p for p in source.rglob("[!.]*") if p.is_file()), key=lambda path: (path.name, path))
        kernels = [path for path in files if path.suffix.lower() in _LOADED]
        if not any(path.suffix.lower() in (".bsp", ".spk") for path in kernels):
            kernels += [kernel for path in files if path.suffix.lower() in _META for kernel in _from_meta(path)]
        if not kernels:
            raise InputError(f"{source}: no SPICE kernels in this folder")
        return kernels
    try:
        with source.open("rb") as file:
            binary = file.read(8).startswith((b"DAF/", b"NAIF/DAF"))
    except OSError as error:
        raise InputError(f"{source}: {error.strerror}") from None
    if not binary and source.suffix.lower() in (".bsp", ".spk"):
        raise InputError(f"{source}: not a binary SPK")
    return [source] if binary else _from_meta(source)


def _from_meta(path: Path) -> list[Path]:
    blocks = re.findall(r"(?ims)^\s*\\begindata\s*$(.*?)(?=^\s*\\begintext\s*$|\Z)", read_text(path))
    variables: dict[str, list[str]] = {}
    assignment = rf"(\w+)\s*(\+?)=\s*(\((?:{_STRING}|[^')])*\)|{_STRING})"
    for name, appended, value in re.findall(assignment, "\n".join(blocks)):
        strings = [text[1:-1].replace("''", "'").strip() for text in re.findall(_STRING, value)]
        joined = "\n".join(strings).replace("+\n", "").splitlines()  # a trailing + continues a string
        variables[name.upper()] = (variables.get(name.upper(), []) if appended else []) + joined
    if not variables.get("KERNELS_TO_LOAD"):
        raise InputError(f"{path}: neither an SPK nor a meta-kernel with KERNELS_TO_LOAD after a \\begindata line")
    symbols, folders = variables.get("PATH_SYMBOLS", []), variables.get("PATH_VALUES", [])
    if len(symbols) != len(folders):
        raise InputError(f"{path}: PATH_SYMBOLS and PATH_VALUES differ in length")
    kernels = []
    for entry in variables["KERNELS_TO_LOAD"]:
        for symbol, folder in sorted(zip(symbols, folders, strict=True), key=lambda pair: -len(pair[0])):
            entry = entry.replace(f"${symbol}", folder)
        kernel = path.parent / entry.replace("\\", "/")
        if not kernel.is_file():
            raise InputError(f"{path}: lists {entry!r}, but {kernel} does not exist")
        kernels.append(kernel)
    return kernels
