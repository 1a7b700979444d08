"""How a NetCDF variable's stored numbers stand for its values, by the NetCDF Users Guide, CF and ISTP.

netCDF4's own decoding would mask the negative radiances under a `valid_min` of zero, which are valid.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import netCDF4
import numpy as np


def _numbers(variable: Any, name: str, count: int | None = None) -> np.ndarray:
    """Return an attribute, which may be absent or written as text."""
    values = np.ravel(getattr(variable, name, ()))
    if values.dtype.kind not in "iuf":
        try:
            values = np.array(" ".join(values.astype(str)).replace(",", " ").split(), float)
        except ValueError:
            if count is None:  # a marker of missing data that is no number marks none
                return np.empty(0)
            raise ValueError(f"{name} is not a number") from None
    if count is not None and len(values) not in (0, count):
        raise ValueError(f"{name} has {len(values)} values, not {count}")
    return values


@dataclass(frozen=True)
class Packing:
    """How a variable's numbers are stored, and which of them mean that a value is missing."""

    kind: str  # i, u or f: what the stored bits are
    scale: float
    offset: float
    fills: tuple[Any, ...]  # these three are in stored numbers
    least: float
    most: float

    @classmethod
    def of(cls, variable: Any) -> Packing:
        """Read a variable's packing. This raises ValueError for attributes that make no sense."""
        dtype = np.dtype(variable.dtype).newbyteorder("=")
        scale, offset = (
            float([*_numbers(variable, name, 1), default][0])
            for name, default in (("scale_factor", 1), ("add_offset", 0))
        )
        if not (np.isfinite([scale, offset]).all() and scale):
            raise ValueError(f"scale_factor is {scale:g} and add_offset is {offset:g}")
        both = _numbers(variable, "valid_range", 2)
        limits = (
            [both[:1], both[1:]] if len(both) else [_numbers(variable, f"valid_{end}", 1) for end in ("min", "max")]
        )
        packed = (scale, offset) != (1, 0)
        kind = _stored_kind(variable, dtype, limits)

        def stored(values: np.ndarray) -> np.ndarray:
            """Return an attribute as stored numbers. An attribute of the variable's own type has its signedness too."""
            return values.view(f"{kind}{dtype.itemsize}") if values.dtype == dtype else values

        fills = []
        for name in ("_FillValue", "missing_value", "FILLVAL"):
            given = _numbers(variable, name)
            fills += list(stored(given))
            if kind != dtype.kind and given.dtype != dtype:  # written before or after the change of sign
                fills += [fill % 2 ** (8 * dtype.itemsize) for fill in given.tolist() if abs(fill) <= 2**32]
            if packed and dtype.kind != "f" and given.dtype.kind == "f":  # perhaps written before the packing
                fills += list(np.round((given.astype(float) - offset) / scale))
        if not hasattr(variable, "_FillValue") and dtype.itemsize > 1 and kind == dtype.kind:  # never written
            fills.append(netCDF4.default_fillvals[dtype.str[1:]])

        least, most = -np.inf, np.inf
        for limit, upper in zip(limits, (False, True), strict=True):
            for end in stored(limit).tolist():
                if packed and limit.dtype.kind == "f" and limit.dtype != dtype:  # given in unpacked units
                    upper = upper == (scale > 0)
                    end = (end - offset) / scale + (kind != "f") * (0.5 if upper else -0.5)
                least, most = (least, end) if upper else (end, most)
        if least > most:
            raise ValueError("its valid range is empty")
        return cls(kind, scale, offset, tuple(fill for fill in fills if np.isfinite(fill)), least, most)

    @property
    def is_plain(self) -> bool:
        return self.scale == 1 and self.offset == 0

    @property
    def precision(self) -> float:
        """How far packing may have moved a value."""
        return 0.0 if self.is_plain or self.kind == "f" else abs(self.scale) / 2

    def numbers(self, raw: np.ndarray) -> np.ndarray:
        """Return the values unpacked, with nothing masked. Integers that are not packed stay exact."""
        stored = self._stored(raw)
        return stored if self.is_plain else stored.astype(np.float64) * self.scale + self.offset

    def values(self, raw: np.ndarray, keep_negative: bool = False) -> np.ndarray:
        """Return the values as float64, with NaN for what is missing.

        `keep_negative` ignores a limit at zero. `raw` may be overwritten.
        """
        stored = self._stored(raw)
        with np.errstate(over="ignore"):
            marks = [stored == (stored.dtype.type(fill) if self.kind == "f" else fill) for fill in self.fills]
        for limit, beyond in ((self.least, np.less), (self.most, np.greater)):
            at_zero = abs(limit * self.scale + self.offset) <= 1.001 * self.precision
            if np.isfinite(limit) and not (keep_negative and at_zero):
                marks.append(beyond(stored, limit))
        values = self.numbers(raw).astype(np.float64, copy=False)
        for missing in marks:
            values[missing] = np.nan
        return values

    def _stored(self, raw: np.ndarray) -> np.ndarray:
        return raw.view(f"{raw.dtype.str[0]}{self.kind}{raw.dtype.itemsize}")


def _stored_kind(variable: Any, dtype: np.dtype, limits: list[np.ndarray]) -> str:
    """Return what the stored bits are.

    Classic files have no unsigned types, and say so by an attribute or by a range that only those could fill.
    """
    if dtype.kind == "f":
        return "f"
    said = str(getattr(variable, "_Unsigned", getattr(variable, "signedness", ""))).strip().lower()
    if said:
        return {"true": "u", "unsigned": "u", "false": "i", "signed": "i"}.get(said, dtype.kind)
    if all(len(limit) and limit.dtype.kind in "iu" for limit in limits):
        least, most = (int(limit[0]) for limit in limits)
        if least >= 0 and (np.iinfo(dtype).max < most < 2 ** (8 * dtype.itemsize) or most < 0):
            return "u"
    return dtype.kind
