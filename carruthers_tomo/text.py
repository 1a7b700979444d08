"""Text and tables as people, Windows and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from .errors import InputError, TomoError

MAX_TEXT_BYTES = 50_000_000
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
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("cp1252", errors="replace")


def read_text(path: Path, error: type[TomoError] = InputError) -> str:
    """The file's text with plain line ends. Lines that are not Unicode are read as Windows-1252."""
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
    path: Path
    header: list[str]  # in lower case
    rows: list[tuple[int, list[str]]]  # line number and cells

    def error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self.path}, line {line}: {problem}")

    def number(self, line: int, cell: str) -> float:
        """A number with a decimal point or comma; NaN for an empty cell."""
        text = cell.strip().removeprefix("'").replace("\u2212", "-")
        if text.lower() in _MISSING:
            return float("nan")
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if not (match := _GROUPED.fullmatch(text)) or match["mark"] == match["point"]:
            raise self.error(line, f"{cell!r} is not a number")
        return float(re.sub(r"[^\d-]", "", match["whole"]) + "." + (match["fraction"] or "").replace(" ", ""))


def read_table(path: Path, is_header: Callable[[list[str]], bool], wanted: str) -> Table:
    """The rows below the first line that `is_header` accepts, under any of the usual separators."""
    text = unicodedata.normalize("NFKC", read_text(path))
    for separator in "\t;,|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        header: list[str] = []
        rows: list[tuple[int, list[str]]] = []
        try:
            for cells in reader:
                cells = [cell.strip() for cell in cells]
                names = [cell.lower().lstrip("# ") for cell in cells]
                if is_header(names):
                    if header and names != header:
                        if rows:
                            raise InputError(f"{path}, line {reader.line_num}: a second, different header")
                        header = []
                    header = header or names
                elif header and any(cells) and not re.match(r"#(?![A-Z/0]+[!?]|N/A)", cells[0]):
                    rows.append((reader.line_num, cells + [""] * (len(header) - len(cells))))
                elif not header and reader.line_num > 200:
                    break
        except csv.Error as cause:
            raise InputError(f"{path}, line {reader.line_num}: {cause}") from None
        if header:
            table = Table(path, header, rows)
            for line, cells in rows:
                if any(cells[len(header) :]):
                    raise table.error(line, "more cells than the header has; quote decimal commas, or separate by ';'")
            if not rows:
                raise InputError(f"{path}: no rows below the header")
            return table
    raise InputError(f"{path}: found no header row with {wanted}")
