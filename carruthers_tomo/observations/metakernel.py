"""Reads a meta-kernel by the grammar of NAIF's Kernel Required Reading.

SPICE's own reader is not used: it cuts strings at 80 characters, and knows only the working directory.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path

from ..converters.text import read_text
from ..errors import InputError

_TOKEN = re.compile(r"'(?:[^']|'')*'|\+?=|[()]|(?:[^\s,()='+]|\+(?!=))+|'")
_READ = ("KERNELS_TO_LOAD", "PATH_SYMBOLS", "PATH_VALUES")


def _data_lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the tokens of each line in the data sections."""
    in_data = False
    for number, line in enumerate(text.split("\n"), 1):
        if (word := line.strip().lower()) in ("\\begindata", "\\begintext"):
            in_data = word == "\\begindata"
        elif in_data and (tokens := _TOKEN.findall(line)):
            yield number, tokens


def _variables(path: Path) -> dict[str, list[str]]:
    """Return the strings that are assigned. A list ends with its line, unless it is in parentheses."""

    def error(problem: str) -> InputError:
        return InputError(f"{path}, line {number}: {problem}")

    found: dict[str, list[str]] = {}
    name, is_open, number = "", False, 0
    for number, tokens in _data_lines(read_text(path)):  # noqa: B007
        if not name:
            if tokens[1:2] not in (["="], ["+="]):
                raise error("expected NAME = value; a list of several lines needs parentheses")
            name, appended, tokens = tokens[0].upper(), tokens[1] == "+=", tokens[2:]
            found[name] = found.get(name, []) if appended else []
        if not is_open and tokens[:1] == ["("]:
            is_open, tokens = True, tokens[1:]
        elif not tokens:
            continue  # the values start on the next line
        if is_open and tokens[-1:] == [")"]:
            is_open, tokens = False, tokens[:-1]
        for token in tokens:
            if token in ("=", "+=", "(", ")", "'"):
                raise error(f"a stray {token}; is a quote or a parenthesis missing?")
            if token[0] == "'":
                found[name].append(token[1:-1].replace("''", "'").rstrip())
            elif name in _READ:
                raise error(f"{token} is not in single, straight quotes")
        name = name if is_open else ""
    if name:
        raise error(f"the list of {name} does not end; is the file cut short?")
    return found


def _joined(strings: list[str]) -> list[str]:
    """Join continued strings. A string that ends in + goes on in the next."""
    return [text.strip() for text in "\n".join(strings).replace("+\n", "").split("\n")] if strings else []


def read_meta_kernel(path: Path) -> list[Path]:
    """Return the files that it lists, in order.

    Each is looked for from its own folder, then from the working directory.
    """
    variables = _variables(path)
    entries, symbols, folders = (_joined(variables.get(name, [])) for name in _READ)
    if not entries:
        raise InputError(f"{path}: neither an SPK nor a meta-kernel with KERNELS_TO_LOAD after a \\begindata line")
    if len(symbols) != len(folders):
        raise InputError(f"{path}: PATH_SYMBOLS and PATH_VALUES differ in length")
    kernels = []
    for entry in entries:
        for symbol, folder in sorted(zip(symbols, folders, strict=True), key=lambda pair: -len(pair[0])):
            entry = entry.replace(f"${symbol}", folder)
        name = entry.replace("\\", "/")
        places = list(dict.fromkeys(folder / name for folder in (path.parent, path.resolve().parent, Path.cwd())))
        if not (kernel := next((place for place in places if place.is_file()), None)):
            raise InputError(f"{path}: lists {entry!r}, but there is no file {' or '.join(map(str, places))}")
        kernels.append(kernel)
    return kernels
