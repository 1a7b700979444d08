"""Text and tables as people, Windows and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError, TomoError

Test = Callable[[list[str]], bool]  # of a row's cells
MAX_TEXT_BYTES = 50_000_000
_COMMENTED_JSON = re.compile(r"\A\s*# ?\{.*(\n#.*)*")  # as a HAPI server may put before its rows
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "-nan"}
_PLAIN = re.compile(r"[+-]?((\d+[.,]?\d*|[.,]\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE)
# Only in threes: 2026 3 15 and 3 5 are not numbers.
_GROUPED = re.compile(
    r"(?P<whole>[+-]?\d{1,3}(?:(?P<mark>[,. '’])\d{3}(?:(?P=mark)\d{3})*)?)"
    r"(?:(?P<point>[,.])(?P<fraction>(?:\d{3} )*\d+))?"
)


def _decode_line(line: bytes) -> str:
    """Return the line as UTF-8, or else as Windows writes it."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def read_text(path: Path, error: type[TomoError] = InputError) -> str:
    """Return the file's text with plain line ends. Lines that are not Unicode are read as Windows-1252."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as cause:
        raise error(f"{path}: {cause.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise error(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise error(f"{path}: this is a workbook or an archive; save it as plain text or CSV")
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data[:200].count(0) > len(data[:200]) // 3:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = "".join(map(_decode_line, data.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)))
    if "\0" in text.rstrip("\0"):
        raise error(f"{path}: not a text file")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").replace("\xa0", " ").rstrip("\x1a\0"))


@dataclass(frozen=True)
class Table:
    """A user's table, with its cells still text."""

    path: Path
    header: list[str]  # in lower case
    rows: list[tuple[int, list[str]]]  # line number and cells

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def number(self, line: int, cell: str) -> float:
        """Return a number with a decimal point or comma; NaN for an empty cell."""
        text = cell.strip().removeprefix("'").replace("\u2212", "-")
        if text.lower() in _MISSING:
            return float("nan")
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if not (match := _GROUPED.fullmatch(text)) or match["mark"] == match["point"]:
            raise self.error(line, f"{cell!r} is not a number")
        return float(re.sub(r"[^\d-]", "", match["whole"]) + "." + (match["fraction"] or "").replace(" ", ""))


def _rows(path: Path, text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield each row's line number and stripped cells."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from ((reader.line_num, [cell.strip() for cell in cells]) for cells in reader)
    except csv.Error as cause:
        raise InputError(f"{path}, line {reader.line_num}: {cause}") from None


def _holds_data(cells: list[str]) -> bool:
    """Return whether a row holds data.

    A row that starts with # is a comment, unless that is a spreadsheet's error value.
    """
    return any(cells) and not re.match(r"#(?![A-Z/0]+[!?]|N/A)", cells[0])


def _below_header(path: Path, rows: Iterator[tuple[int, list[str]]], is_header: Test) -> Table | None:
    """Return the rows under the header, or None if no row is one."""
    header, found = list[str](), list[tuple[int, list[str]]]()
    for line, cells in rows:
        names = [cell.lower().lstrip("# ") for cell in cells]
        if is_header(names):
            if found and names != header:
                raise InputError(f"{path}, line {line}: a second, different header")
            header = names
        elif header and _holds_data(cells):
            found.append((line, cells))
        elif not header and line > 200:
            break
    return Table(path, header, found) if header else None


def _without_header(path: Path, rows: Iterator[tuple[int, list[str]]], is_data: Test) -> Table | None:
    found = [(line, cells) for line, cells in rows if _holds_data(cells) and not cells[0].lower().startswith("sep=")]
    return Table(path, [""] * len(found[0][1]), found) if found and is_data(found[0][1]) else None


def read_table(path: Path, is_header: Test, wanted: str, is_data: Test = lambda cells: False) -> Table:
    """Return the rows below the first line that `is_header` accepts, under any of the usual separators.

    A file without such a line is read if `is_data` accepts its first row. The names in its header are then empty.
    """
    text = _COMMENTED_JSON.sub(
        lambda block: "\n" * block[0].count("\n"), unicodedata.normalize("NFKC", read_text(path))
    )
    for read, test in ((_below_header, is_header), (_without_header, is_data)):
        for separator in "\t;,|":
            if table := read(path, _rows(path, text, separator), test):
                for line, cells in table.rows:
                    if any(cells[len(table.header) :]):
                        raise table.error(
                            line, "more cells than the header has; quote decimal commas, or separate by ';'"
                        )
                    cells += [""] * (len(table.header) - len(cells))
                if not table.rows:
                    raise InputError(f"{path}: no rows below the header")
                return table
    raise InputError(f"{path}: found no header row with {wanted}")
