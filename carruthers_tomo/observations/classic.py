"""Finds a NetCDF-3 file that was cut short, which the library reads as zeros without a word.

The header's layout is that of the NetCDF Users Guide's "File Format Specifications", and of PnetCDF's CDF-5.
"""

from __future__ import annotations

import math
from pathlib import Path
from typing import BinaryIO

_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def _padded(size: int) -> int:
    return size + -size % 4


class _Header:
    """Reads the fields of a NetCDF-3 header in turn."""

    def __init__(self, file: BinaryIO, version: int) -> None:
        self._file, self._count_bytes = file, 8 if version == 5 else 4

    def number(self, size: int = 0) -> int:
        """Read a number of so many bytes, or else a count."""
        size = size or self._count_bytes
        if len(data := self._file.read(size)) < size:
            raise EOFError
        return int.from_bytes(data)

    def entries(self) -> range:
        self.number(4)  # the list's tag
        return range(self.number())

    def skip_values(self, bytes_each: int = 1) -> None:
        self._file.seek(_padded(self.number() * bytes_each), 1)

    def skip_attributes(self) -> None:
        for _ in self.entries():
            self.skip_values()
            self.skip_values(_TYPE_BYTES[self.number(4)])


def _promised_bytes(file: BinaryIO, version: int) -> int:
    """Return the size that a NetCDF-3 file should have, by its header."""
    header = _Header(file, version)
    records, lengths, fixed, by_record = header.number(), [], list[tuple[int, int]](), list[tuple[int, int]]()
    for _ in header.entries():
        header.skip_values()
        lengths.append(header.number())
    header.skip_attributes()
    for _ in header.entries():
        header.skip_values()
        shape = [lengths[header.number()] for _ in range(header.number())]
        header.skip_attributes()
        size = _TYPE_BYTES[header.number(4)] * math.prod(length or 1 for length in shape)
        header.number()  # its size, which overflows in a large variable
        (by_record if 0 in shape else fixed).append((header.number(4 if version == 1 else 8), size))
    record = sum(_padded(size) if len(by_record) > 1 else size for _, size in by_record)
    ends = [begin + size for begin, size in fixed] + [
        begin + size + (records - 1) * record for begin, size in by_record
    ]
    return max(ends, default=0)


def is_cut_short(path: Path) -> bool:
    """Return whether a file is NetCDF-3, and ends before the data that its header lists."""
    with path.open("rb") as file:
        magic = file.read(4)
        if magic not in (b"CDF\x01", b"CDF\x02", b"CDF\x05"):
            return False
        try:
            return _promised_bytes(file, magic[3]) > path.stat().st_size
        except (EOFError, KeyError, IndexError):
            return True
