"""What the HTML pages share."""

from __future__ import annotations

import base64
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from .figures import png_bytes

_PAGES = Environment(loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined)


def render(template: str, **values: Any) -> str:
    """Return a page. Every value is escaped."""
    return _PAGES.get_template(template).render(**values)


def embedded(figure: Figure) -> str:
    """Return a figure as the text of a PNG, for a page that needs no other file."""
    return base64.b64encode(png_bytes(figure)).decode()
