"""Text as people, Windows and spreadsheets save it."""

from __future__ import annotations

import re
from pathlib import Path

from charset_normalizer import from_bytes

from ..errors import InputError, TomoError

MAX_TEXT_BYTES = 50_000_000
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_text(path: Path, error: type[TomoError] = InputError) -> str:
    """Return the file's text with plain line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_TEXT_BYTES + 1)
    except OSError as cause:
        raise error(f"{path}: {cause.strerror}") from None
    if len(data) > MAX_TEXT_BYTES:
        raise error(f"{path}: larger than the limit of {MAX_TEXT_BYTES // 10**6} MB for a text file")
    found = from_bytes(data, cp_isolation=_ENCODINGS, threshold=1.0).best()
    if found is None or "\0" in (text := str(found).rstrip("\x1a\0")):
        raise error(f"{path}: not a text file; save it as plain text or CSV, in UTF-8")
    return re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").replace("\xa0", " "))
