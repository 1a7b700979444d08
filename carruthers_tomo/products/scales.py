"""A panel's ticks, labels, legend and colour bar, drawn straight onto the canvas.

Matplotlib makes five artists for each tick, and lays out each text anew in every figure. That was most of a report's
time. Its locators and formatters still choose the ticks.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.backends.backend_agg import RendererAgg
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle
from matplotlib.path import Path
from matplotlib.transforms import Bbox, IdentityTransform

_POINTS, _TICK_PIXELS, _GAP_PIXELS = 10, 4, 3  # the size of text, the length of a tick, and the room beside it

_LEGEND_POINTS, _KEY_PIXELS = 8, 18  # the size of a legend's text, and the width of the key before it


@lru_cache(4096)
def _lettering(text: str, dpi: float, points: float) -> np.ndarray:
    """Return a line of text as RGBA pixels, with its lowest row first."""
    font, line = FontProperties(size=points), points * dpi / 72
    width = RendererAgg(1, 1, dpi).get_text_width_height_descent(text, font, False)[0]
    canvas = RendererAgg(math.ceil(width) + 2, math.ceil(1.35 * line), dpi)
    canvas.draw_text(canvas.new_gc(), 0, round(line), text, font, 0)
    return np.array(canvas.buffer_rgba())[::-1]


class _Pen:
    """Draws in the pixels of a renderer."""

    def __init__(self, renderer: Any, dpi: float, points: float = _POINTS) -> None:
        self.renderer, self._dpi, self._points = renderer, dpi, points

    def lines(self, ends: Any, alpha: float = 1.0) -> None:
        """Draw straight lines, each given as (x, y, x, y)."""
        points, style = np.reshape(ends, (-1, 2)), self.renderer.new_gc()
        style.set_linewidth(0.8)
        style.set_alpha(alpha)
        style.set_snap(True)
        codes = np.tile([Path.MOVETO, Path.LINETO], len(points) // 2)
        self.renderer.draw_path(style, Path(points, codes), IdentityTransform())

    def outline(self, box: Bbox) -> None:
        """Draw the four sides of a box."""
        self.lines(box.corners()[[0, 1, 1, 3, 3, 2, 2, 0]])

    def text(self, text: str, x: float, y: float, anchor: tuple[float, float], upright: bool = False) -> int:
        """Put the text's `anchor`, in fractions of its width and height, at a place. Return its width."""
        if not text:
            return 0
        pixels = np.rot90(_lettering(text, self._dpi, self._points), -upright)
        corner = round(x - anchor[0] * pixels.shape[1]), round(y - anchor[1] * pixels.shape[0])
        self.renderer.draw_image(self.renderer.new_gc(), *corner, np.ascontiguousarray(pixels))
        return pixels.shape[1]

    def upright_scale(self, x: float, box: Bbox, ticks: list[tuple[float, str]], label: str, side: int) -> None:
        """Draw ticks at their heights, and a label beyond them: to the left of `x` if `side` is -1, else the right."""
        self.lines([(x, y, x + side * _TICK_PIXELS, y) for y, _ in ticks])
        x, anchor = x + side * (_TICK_PIXELS + _GAP_PIXELS), ((1 - side) / 2, 0.5)
        widest = max((self.text(text, x, y, anchor) for y, text in ticks), default=0)
        self.text(label, x + side * (widest + _GAP_PIXELS), (box.y0 + box.y1) / 2, anchor, upright=True)


def _ticks(axis: Any, first: float, last: float) -> list[tuple[float, str]]:
    """Return the pixel and the text of each tick of an axis that runs between two pixels."""
    values, scale = np.asarray(axis.get_major_locator()(), float), axis.get_transform()
    (low, high), texts = scale.transform(axis.get_view_interval()), axis.get_major_formatter().format_ticks(values)
    shares = zip((scale.transform(values) - low) / (high - low), texts, strict=True)
    return [(first + share * (last - first), text) for share, text in shares if -1e-9 <= share <= 1 + 1e-9]


class Scales(Artist):
    """Stands in for the two axes of a panel that has its own turned off. A panel of curves gets a grid."""

    zorder = 4

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        box, pen = ax.bbox.frozen(), _Pen(renderer, ax.figure.dpi)
        across, up = _ticks(ax.xaxis, box.x0, box.x1), _ticks(ax.yaxis, box.y0, box.y1)
        if ax.lines and not ax.images:
            pen.lines([(x, box.y0, x, box.y1) for x, _ in across] + [(box.x0, y, box.x1, y) for y, _ in up], 0.1)
        pen.outline(box)
        pen.text(ax.get_title(), (box.x0 + box.x1) / 2, box.y1 + _GAP_PIXELS, (0.5, 0))
        pen.upright_scale(box.x0, box, up, ax.get_ylabel(), -1)
        pen.text(ax.yaxis.get_major_formatter().get_offset(), box.x0, box.y1, (0, 0))
        pen.lines([(x, box.y0, x, box.y0 - _TICK_PIXELS) for x, _ in across])
        for x, text in across:
            pen.text(text, x, box.y0 - _TICK_PIXELS - 1, (0.5, 1))
        below = box.y0 - _TICK_PIXELS - 1.6 * renderer.points_to_pixels(_POINTS)
        pen.text(ax.get_xlabel(), (box.x0 + box.x1) / 2, below, (0.5, 1))
        pen.text(ax.xaxis.get_major_formatter().get_offset(), box.x1, below, (1, 1))


class ColourBar(Artist):
    """The colours of a mesh or an image, to the right of its panel, with ticks at these values."""

    def __init__(self, mesh: Any, values: np.ndarray, label: str) -> None:
        super().__init__()
        self._mesh, self._values, self._text = mesh, values, label

    def draw(self, renderer: Any) -> None:
        ax: Any = self.axes
        left, bottom, width, height = ax.bbox.bounds
        box = Bbox.from_bounds(*map(round, (left + 1.04 * width, bottom, 0.05 * width, height)))
        colours = self._mesh.cmap(np.linspace(0, 1, int(box.height))[:, None].repeat(int(box.width), 1), bytes=True)
        renderer.draw_image(renderer.new_gc(), box.x0, box.y0, colours)
        shares = zip(self._mesh.norm(self._values), self._values, strict=True)
        ticks = [(box.y0 + share * box.height, f"{value:zg}") for share, value in shares if -1e-9 <= share <= 1 + 1e-9]
        pen = _Pen(renderer, ax.figure.dpi)
        pen.outline(box)
        pen.upright_scale(box.x1, box, ticks, self._text, 1)


class Legend(Artist):
    """The labelled artists of a panel: in one row above it, or else in a column in its upper right corner."""

    def __init__(self, above: bool) -> None:
        super().__init__()
        self._above = above

    def _entries(self) -> list[tuple[Any, str, Bbox]]:
        """Return each labelled artist with its label, and the place of its key and label."""
        ax: Any = self.axes
        artists, labels = ax.get_legend_handles_labels()
        shapes = [_lettering(text, ax.figure.dpi, _LEGEND_POINTS).shape for text in labels]
        widths, height = np.array([shape[1] for shape in shapes]) + _KEY_PIXELS + 2 * _GAP_PIXELS, shapes[0][0]
        if self._above:
            lefts = (ax.bbox.x0 + ax.bbox.x1 - widths.sum()) / 2 + widths.cumsum() - widths
            corners = [(left, ax.bbox.y1 + 1) for left in lefts]
        else:
            corners = [(ax.bbox.x1 - widths.max(), ax.bbox.y1 - (k + 1.3) * height) for k in range(len(labels))]
        boxes = (Bbox.from_bounds(*corner, width, height) for corner, width in zip(corners, widths, strict=True))
        return list(zip(artists, labels, boxes, strict=True))

    def get_window_extent(self, renderer: Any = None) -> Bbox:
        return Bbox.union([box for *_, box in self._entries()])

    def draw(self, renderer: Any) -> None:
        figure: Any = self.figure
        pen = _Pen(renderer, figure.dpi, _LEGEND_POINTS)
        for artist, text, box in self._entries():
            key, middle = _key(artist, box), (box.y0 + box.y1) / 2
            key.set_figure(figure)
            key.draw(renderer)
            pen.text(text, box.x0 + _KEY_PIXELS, middle, (0, 0.5))


def _key(artist: Any, box: Bbox) -> Artist:
    """Return a sample of a line, of points with error bars or of an area, at the left of a box."""
    artist, width = artist[0] if isinstance(artist, tuple) else artist, _KEY_PIXELS - _GAP_PIXELS
    if not isinstance(artist, Line2D):
        return Rectangle((box.x0, box.y0 + 2), width, box.height - 4, color=np.ravel(artist.get_facecolor()), lw=0)
    key = Line2D(box.x0 + np.linspace(0, width, 3), [(box.y0 + box.y1) / 2] * 3, markevery=[1])
    key.update_from(artist)
    key.set(transform=IdentityTransform(), clip_on=False)
    return key
