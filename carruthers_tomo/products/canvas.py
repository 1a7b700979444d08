"""Figures with a fixed layout. Letting Matplotlib place panels and labels takes longer than drawing them."""

from __future__ import annotations

from typing import Any

from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE
from .scales import ColourBar, Legend, Scales

_LEFT, _BOTTOM, _TOP = 0.85, 0.6, 0.3  # inches about a panel, for its labels
_TICKS = 5  # intervals at most


class _Panel(Axes):
    """Axes that make no ticks, which would be half of the time that it takes to make them."""

    def clear(self) -> None:
        for axis in (self.xaxis, self.yaxis):
            vars(axis).update(set_clip_path=_ignore, set_tick_params=_ignore)
        super().clear()


def _ignore(*_: Any, **__: Any) -> None:
    """Stand in for a method that would make an axis's ticks."""


def panels(
    width: float, height: float, rows: int, columns: int, right: float = 0.2, top: float = 0.0, gap: float = _LEFT
) -> tuple[Figure, Any]:
    """Return a figure and its (row, column) axes. Sizes are in inches; `gap` lies between columns."""
    figure = Figure((width, height), dpi=90)
    across = (width - _LEFT - right - gap * (columns - 1)) / columns
    down = (height - top) / rows - _BOTTOM - _TOP
    margins = {"left": _LEFT / width, "right": 1 - right / width, "bottom": _BOTTOM / height}
    spaces = {"top": 1 - (top + _TOP) / height, "wspace": gap / across, "hspace": (_BOTTOM + _TOP) / down}
    axes = figure.subplots(
        rows, columns, squeeze=False, subplot_kw={"axes_class": _Panel}, gridspec_kw=margins | spaces
    )
    for ax in axes.flat:
        as_panel(ax)
    return figure, axes


def as_panel(ax: Any) -> Any:
    """Give Matplotlib's axes our own scales, and return them."""
    ax.set_axis_off()
    ax.add_artist(Scales())
    ax.locator_params(nbins=_TICKS)
    return ax


def fixed_ticks(axis: Any, values: Any) -> None:
    """Put an axis's ticks at these values."""
    axis.set_major_locator(FixedLocator(list(values)))


def label(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Name a panel and its axes."""
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    ax.set_title(title, y=1, visible=False)  # `Scales` draws it


def plain_numbers(axis: Any) -> None:
    """Write plain numbers on a logarithmic axis, whose powers of ten would be typeset."""
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def colour_bar(ax: Any, mesh: Any, text: str) -> None:
    """Draw a colour bar to the right of a panel."""
    ticks: Any = MaxNLocator(_TICKS - 1, steps=(1, 2, 2.5, 5))
    least, most = mesh.get_clim()
    if isinstance(mesh.norm, LogNorm):
        ticks = LogLocator(subs=(1, 2, 5) if most < 100 * least else (1,), numticks=10)
    ax.add_artist(ColourBar(mesh, ticks.tick_values(least, most), text))


def radial_axis(ax: Any, y: str, title: str = "", x: str = "Geocentric distance (Re)", inner: bool = False) -> None:
    """Make the x axis a logarithmic radius: of the outer gas, or with `inner` from Earth's surface."""
    ax.set_xscale("log")
    ax.set_xlim(1 if inner else INNER_RE, PRODUCT_OUTER_RE)
    fixed_ticks(ax.xaxis, [1, 2, 3, 5, 8, 15, 25] if inner else [3, 4, 6, 8, 12, 18, 25])
    plain_numbers(ax.xaxis)
    label(ax, x, y, title)


def time_axis(ax: Any, y: str, title: str = "") -> None:
    """Make the x axis a time."""
    locator = dates.AutoDateLocator(maxticks=6, minticks=2)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    label(ax, "Time (UTC)", y, title)


def band(ax: Any, x: Any, value: Any, sigma: Any, name: str, **style: Any) -> None:
    """Draw a line within its 2 sigma."""
    (line,) = ax.plot(x, value, label=name, **style)
    ax.fill_between(x, value - 2 * sigma, value + 2 * sigma, color=line.get_color(), alpha=0.25, linewidth=0)


def legend_above(ax: Any) -> None:
    """Draw the legend in one row, where it can hide nothing."""
    ax.add_artist(Legend(above=True))


def legend_inside(ax: Any) -> None:
    """Draw the legend in the upper right corner, which a falling profile leaves free."""
    ax.add_artist(Legend(above=False))
