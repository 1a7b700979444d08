"""The list of the instrument's terms."""

from __future__ import annotations

from ..views import View
from .background import Background
from .base import InstrumentTerm
from .gain import Gain


def instrument_terms(views: list[View]) -> list[InstrumentTerm]:
    """In the order in which light meets them."""
    cameras = sorted({view.camera for view in views})
    return [*map(Gain, cameras), *map(Background, cameras)]
