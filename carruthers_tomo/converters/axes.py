"""What the name of a coordinate says: its axis, its frame and its unit."""

from __future__ import annotations

import re
from typing import NamedTuple

FRAMES = ("GSE", "GSM", "SM")
RE_KM = 6371.0
_SIZES_RE = {"km": 1 / RE_KM, "re": 1.0, "m": 1e-3 / RE_KM}
_SPELLINGS = {
    r"geocentric solar ecliptic": "gse",
    r"geocentric solar magnet\w+": "gsm",
    r"solar magnetic": "sm",
    r"kilomet(er|re)s?": "km",
    r"met(er|re)s?": "m",
    r"r e|r ?earth|earth s? ?radi(i|us)": "re",
    r"([xyz])(gse|gsm|sm|km|re|pos)": r"\1 \2",
    r"(gse|gsm|sm|pos|r)([xyz])": r"\1 \2",
}
_IDLE = {"pos", "position", "location", "r", "xyz", "component", "axis", "cartesian", "in"}
_IDLE |= {"sc", "spacecraft", "sat", "satellite", "coord", "coords", "coordinate", "coordinates", "frame", "system"}


class Axis(NamedTuple):
    """What some words state. A field is empty, or None, where they do not."""

    name: str  # x, y or z
    frame: str
    size_re: float | None  # of its unit
    unknown: str  # the words that are not understood, or that contradict each other


def words_of(text: str) -> list[str]:
    """Return a text's words in one spelling, as x, gse and km for `XGSE_(kilometres)`."""
    text = re.sub(r"[\W_]+", " ", text.lower())
    for spelling, plain in _SPELLINGS.items():
        text = re.sub(rf"\b(?:{spelling})\b", plain, text)
    return text.split()


def axis_of(text: str) -> Axis:
    """Return what a heading or a label states."""
    words = set(words_of(text))
    kinds = [sorted(words & set(known)) for known in ("xyz", map(str.lower, FRAMES), _SIZES_RE)]
    unknown = words - _IDLE - {found[0] for found in kinds if len(found) == 1}
    name, frame, unit = (found[0] if found else "" for found in kinds)
    return Axis(name, frame.upper(), _SIZES_RE.get(unit), " ".join(sorted(unknown)))
