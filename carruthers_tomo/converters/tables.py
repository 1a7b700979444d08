"""A user's table: its headings, its cells, and what it says of itself."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from .text import read_text

Test = Callable[[list[str]], bool]  # of a row's cells
_SEPARATORS = "\t;|,"
_TITLE_LINES = 1000
_COMMENTED_JSON = re.compile(r"\A\s*# ?\{.*(\n#.*)*")  # as a HAPI server may put before its rows
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]|N/A)")  # and not a spreadsheet's error value
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "-nan"}
_FILL = re.compile(r"-?9{2,}\.(9+|0)|-3276[78]\.0|(32767|65535)\.0")
_SMALL_FILL = 9000  # a smaller one may be a real value, so it counts only where a row has no other
# Digits are grouped only in threes: 2026 3 15 and 3 5 are not numbers.
_NUMBER = re.compile(
    r"(?P<whole>[+-]?(?:\d*|[1-9]\d{0,2}(?P<group>[,. '’])\d{3}(?:(?P=group)\d{3})*))"
    r"(?:(?P<point>(?!(?P=group))[,.])(?P<fraction>(?:\d{3} )*\d*))?(?P<power>e[+-]?\d+)?"
)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[,.]\d{3}")  # the mark may be a decimal one, or stand between thousands


@dataclass(frozen=True)
class Table:
    """Its cells are still text."""

    path: Path
    header: list[str]  # in lower case
    lines: list[int]  # of the rows
    columns: list[list[str]]
    notes: str = ""  # its title and comments
    separator: str = ","

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {self.lines[row]}: {problem}")

    def of(self, rows: np.ndarray) -> Table:
        """Return the table of some of its rows."""
        columns = [[cells[k] for k in rows] for cells in self.columns]
        return replace(self, lines=[self.lines[k] for k in rows], columns=columns)

    def stated(self, key: str) -> list[str]:
        """Return what its notes give after a word that this pattern matches, and what a column so headed holds."""
        said = re.findall(
            rf"(?im)(?<![a-z])(?:{key})[\"']?\s*(?:[:=,;\t|]|\b(?:is|are|of)\b)[\s\"']*([^;,|\t\n\"]+)", self.notes
        )
        own = (
            cells
            for name, cells in zip(self.header, self.columns, strict=True)
            if re.search(rf"(^|[\W_])({key})$", name)
        )
        return list(
            dict.fromkeys(filter(None, (text.strip(" .") for text in [*said, *(c for each in own for c in each)])))
        )

    @property
    def remarks(self) -> str:
        """Its notes, and the words in its cells."""
        words = {
            cell
            for cells in self.columns
            for cell in set(cells)
            if cell[:1].isalpha() and not re.search(r"\d:\d", cell[4:])
        }
        return "\n".join([self.notes, *sorted(words)])

    def numbers(self, columns: Sequence[int], fills: bool = False) -> np.ndarray:
        """Return (row, column), with NaN for an empty cell, and if asked for a fill value.

        Whether 12,742 has a decimal comma is settled by the other cells, or by semicolons between them.
        """
        cells = [[cell.lower().removeprefix("'").replace("\u2212", "-") for cell in self.columns[k]] for k in columns]
        parsed = {text: _NUMBER.fullmatch(text) for each in cells for text in each if text not in _MISSING}
        plain = (match for text, match in parsed.items() if match and not _EITHER.fullmatch(text))
        points = {match["point"] or {",": ".", ".": ","}.get(match["group"]) for match in plain} - {None}
        values = dict.fromkeys(_MISSING, np.nan)
        for text, match in parsed.items():
            problem = (
                "" if match and re.search(r"\d", match["whole"] + (match["fraction"] or "")) else "is not a number"
            )
            either = bool(_EITHER.fullmatch(text))
            if either and "," in text and len(points) != 1 and self.separator != ";":
                problem = "could have a decimal comma or a comma between thousands; write it with a point, or no mark"
            if problem or not match:
                raise self.error(min(each.index(text) for each in cells if text in each), f"{text!r} {problem}")
            point = "" if either and len(points) == 1 and match["point"] not in points else "."
            digits = re.sub(r"[^\d-]", "", match["whole"]) + point + (match["fraction"] or "").replace(" ", "")
            values[text] = float(digits + (match["power"] or ""))
        found = np.array([[values[text] for text in each] for each in cells]).T
        return np.where(self._are_fills(found), np.nan, found) if fills else found

    def _are_fills(self, values: np.ndarray) -> np.ndarray:
        """Return which values stand for missing ones, by custom or because the table says so."""
        said = " ".join(self.stated(r"(?:fill|missing)[ _]?(?:val(?:ue)?s?|data)?"))
        own = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:[eE][+-]?\d+)?", said)]
        usual = np.isin(values, [each for each in np.unique(values).tolist() if _FILL.fullmatch(str(each))])
        return (
            np.isin(values, own)
            | (abs(values) > 1e20)
            | (usual & ((abs(values) > _SMALL_FILL) | usual.all(1, keepdims=True)))
        )


def _separator(line: str) -> str | None:
    """Return the separator of one line's cells, or None if it has only one."""
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_SEPARATORS)
    try:
        return sniffer.sniff(line[:5000], _SEPARATORS).delimiter
    except csv.Error:
        return None


def _rows(path: Path, lines: list[str], first: int, separator: str) -> list[tuple[int, list[str]]]:
    """Return the line number and the stripped cells of each row that is not empty, from a line on."""
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        rows = [(first + reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as cause:
        raise InputError(f"{path}, line {first + reader.line_num}: {cause}") from None
    return [row for row in rows if any(row[1])]


def _names(cells: list[str]) -> list[str]:
    return [cell.lower().lstrip("# ") for cell in cells]


def read_table(path: Path, is_header: Test, wanted: str, is_data: Test = lambda cells: False) -> Table:
    """Return the rows below the last line that `is_header` accepts before any of them.

    A file without one is read if `is_data` accepts its first row. The names in its header are then empty.
    """
    text = unicodedata.normalize("NFKC", read_text(path))
    lines = _COMMENTED_JSON.sub(lambda block: "\n" * block[0].count("\n"), text).split("\n")
    start, separator, header = 0, "", list[str]()
    for k, line in enumerate(lines[:_TITLE_LINES]):
        if (own := _separator(line)) and (row := _rows(path, [line], k, own)):
            if is_header(_names(cells := row[0][1])):
                start, separator, header = k + 1, own, _names(cells)
            elif not header and is_data(cells):
                start, separator, header = k, own, [""] * len(cells)
                break
            elif header and own == separator and any(re.match(r"[-+.]?\d", cell) for cell in cells) and line[0] != "#":
                break
    if not header:
        raise InputError(f"{path}: found no header row with {wanted}, set apart by commas, semicolons or tabs")

    notes, rows = lines[: max(start - any(header), 0)], list[tuple[int, list[str]]]()
    for number, cells in _rows(path, lines[start:], start, separator):
        if _COMMENT.match(cells[0]):
            notes.append(lines[number - 1])
        elif any(cells[len(header) :]):
            raise InputError(
                f"{path}, line {number}: more cells than the header has; quote decimal commas, or separate by ';'"
            )
        elif not rows and not any(re.match(r"'?[-+−.,]?\d", cell) for cell in cells):  # a row of units
            header = [
                f"{name} {unit}".strip() for name, unit in zip(header, _names(cells) + [""] * len(header), strict=False)
            ]
        elif cells[0][:1].isdigit() or _names(cells) != header[: len(cells)]:  # joined files repeat their header
            rows.append((number, cells + [""] * (len(header) - len(cells))))
    if not rows:
        raise InputError(f"{path}: no rows below the header")
    columns = [[cells[k] for _, cells in rows] for k in range(len(header))]
    return Table(path, header, [number for number, _ in rows], columns, "\n".join(notes), separator)
