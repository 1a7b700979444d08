"""Reads the unit of a radiance as people write it."""

from __future__ import annotations

import math
import re
import warnings

_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_LONGEST = 200  # characters
_SPHERE = r"4 ?[*.]? ?pi"
# Applied in order, without regard to case. They leave text that astropy's parser reads.
_SPELLINGS = (
    (r"[−–]", "-"),
    (r"[·⋅•]", " "),
    (r"π|\\pi", "pi"),
    (r"×|\\times", "x"),
    (r"![ue]([^!]*)!n", r"^\1 "),  # IDL's raised text, which ISTP files use
    (r"\*\*", "^"),
    (r"[${}]", ""),
    (r"\s+", " "),
    (r" ?\^ ?(?:\(([-+]?\d+)\)|([-+]?\d+))", r"^\1\2"),
    (r"\b(?:per|over|into)\b", "/"),
    (r"\bsq(?:uare)?\.? ([a-z]+)", r"\1^2"),
    (r" squared\b", "^2"),
    (r"(?<![a-z])(?:kilo|k)[ -]?(?:rayleighs?|r)\b", "kR"),
    (r"(?<![a-z])(?:rayleighs?|r)\b", "R"),
    (r"^mega[ -]?|^million ", "1e6 "),
    (r"^(?-i:M)(?=ph)", "1e6 "),
    (r"(?<![a-z])(?:photons?|phots?|ph)(?![a-z])|#", "ph"),
    (r"(?<![a-z])(?:seconds?|secs?|s)(?![a-z])", "s"),
    (r"(?<![a-z])(?:centimet(?:er|re)s?|cm)(?![a-z])", "cm"),
    (r"(?<![a-z])(?:met(?:er|re)s?|m)(?![a-z])", "m"),
    (r"(?<![a-z])(?:steradians?|sterad|ster|str|sr)(?![a-z])", "sr"),
    (r"(?<=[a-z\d])-(?=[a-z])", " "),  # photons/cm2-s-sr
    (rf"\( ?/ ?{_SPHERE} ?\*? ?sr ?\)$", "/ spat"),
    (rf"\( ?{_SPHERE} ?\*? ?sr ?\)|{_SPHERE} ?\*? ?sr", " spat"),  # astropy's name for the whole sphere
)
_SCALE = re.compile(
    rf"(?P<open>\()?(?:x ?)?(?P<number>(?!10\^)\d+(?:\.\d*)?(?:e[-+]?\d+)?)?(?: ?[x*]? ?10\^(?P<power>[-+]?\d+))?"
    rf"(?P<sphere> ?/ ?(?:\({_SPHERE}\)|{_SPHERE}))?(?(open)\)) ?[x*]? ?",
    re.IGNORECASE,
)
_GARBLED = re.compile(r"10(e.*|[1-9]|1\d)", re.IGNORECASE)  # 10e6 and 106, where 10^6 was probably meant


def in_rayleighs(text: str) -> float | None:
    """Return the size of a unit, or None if it is not plainly one of a radiance in photons.

    A rate per area with no solid angle is the column's emission in all directions, of which a Rayleigh is 1e6 per
    cm^2 and second. Per steradian, a Rayleigh is 4 pi times less.
    """
    if len(text) > _LONGEST:
        return None
    text = re.sub("[⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺]+", lambda raised: f"^{raised[0].translate(_RAISED)} ", text)
    for spelling, plain in _SPELLINGS:
        text = re.sub(spelling, plain, text.strip(), flags=re.IGNORECASE)
    text = re.sub(r"^[\[(]([^\[\]()]*)[\])]$", r"\1", text)
    if (size := _parsed(text)) is not None:
        return size
    if twice := re.fullmatch(r"(.+?) ?(?:\((.+)\)|\[(.+)\]|=(.+))", text):  # "kilorayleighs (kR)"
        first, second = (_parsed(part.strip()) for part in twice.groups() if part)
        if first and second and math.isclose(first, second, rel_tol=1e-3):
            return first
    return None


def _parsed(text: str) -> float | None:
    """Return the Rayleighs in a unit that is spelled with a scale, or None."""
    from astropy import units

    scale = _SCALE.match(text)
    assert scale is not None  # every part of it is optional
    if _GARBLED.fullmatch(scale["number"] or ""):
        return None
    rest = text[scale.end() :]
    try:
        with warnings.catch_warnings(action="ignore", category=units.UnitsWarning):
            unit = units.Unit(re.sub("^/", "ph /", rest), format="generic")
        factor = float(scale["number"] or 1) * 10.0 ** int(scale["power"] or 0)
    except (ValueError, OverflowError):
        return None
    # Without a solid angle, a factor of 1 / (4 pi) could mean either convention.
    angles = [units.one] if scale["sphere"] else [units.one, units.spat**-1]
    for whole in (unit * count * angle for count in (units.one, units.ph) for angle in angles):
        if whole.is_equivalent(units.R):
            size = factor * float(whole.to(units.R)) / (4 * math.pi if scale["sphere"] else 1)
            return float(f"{size:.12g}") if 0 < size < math.inf else None
    return None
