"""The layout and the axes that the figures share."""

from __future__ import annotations

from typing import Any

from matplotlib import dates
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE

_LEFT, _BOTTOM, _TOP = 0.9, 0.6, 0.3  # inches about a panel, for its labels
_TICKS = 5  # intervals at most


def panels(
    width: float, height: float, rows: int, columns: int, right: float = 0.2, top: float = 0.0, gap: float = _LEFT
) -> tuple[Figure, Any]:
    """Return a figure and its (row, column) axes. Sizes are in inches; `gap` lies between columns.

    The layout is fixed, since a layout engine draws a figure twice.
    """
    figure = Figure((width, height), dpi=90)
    across = (width - _LEFT - right - gap * (columns - 1)) / columns
    down = (height - top) / rows - _BOTTOM - _TOP
    margins = {"left": _LEFT / width, "right": 1 - right / width, "bottom": _BOTTOM / height}
    spaces = {"top": 1 - (top + _TOP) / height, "wspace": gap / across, "hspace": (_BOTTOM + _TOP) / down}
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spaces)
    for ax in axes.flat:
        ax.locator_params(nbins=_TICKS)
    return figure, axes


def label(ax: Any, x: str = "", y: str = "", title: str = "") -> None:
    """Name a panel and its axes. A panel of curves gets a grid."""
    ax.set(xlabel=x, ylabel=y)
    ax.set_title(title, fontsize="medium", y=1)
    if ax.lines and not ax.images:
        ax.grid(alpha=0.3)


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
    ax.figure.colorbar(
        mesh, ax.inset_axes((1.04, 0, 0.05, 1)), ticks=ticks, format="{x:zg}", label=text
    ).minorticks_off()


def radial_axis(ax: Any, y: str, title: str = "", x: str = "Geocentric distance (Re)", inner: bool = False) -> None:
    """Make the x axis a logarithmic radius: of the outer gas, or with `inner` from Earth's surface."""
    ticks = [1, 2, 3, 5, 8, 15, 25] if inner else [3, 4, 6, 8, 12, 18, 25]
    ax.set(xscale="log", xlim=(1 if inner else INNER_RE, PRODUCT_OUTER_RE), xticks=ticks)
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
    packed = {"handlelength": 1.2, "handletextpad": 0.3, "columnspacing": 0.7, "borderaxespad": 0}
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=10, fontsize="small", frameon=False, **packed)


def legend_inside(ax: Any) -> None:
    """Draw the legend in the upper right corner, which a falling profile leaves free."""
    ax.legend(loc="upper right", fontsize="small", frameon=False)
