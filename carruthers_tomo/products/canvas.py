"""Figures with a fixed layout. Letting Matplotlib place panels and labels takes longer than drawing them."""

from __future__ import annotations

from typing import Any

from matplotlib import dates
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
from matplotlib.transforms import offset_copy

from ..physics.constants import INNER_RE, PRODUCT_OUTER_RE

_LEFT, _BOTTOM, _TOP = 0.85, 0.6, 0.3  # inches about a panel, for its labels
_TICKS = 5  # intervals at most: most of the time goes into ticks
_LABEL_POINTS = 21  # from an axis to its label, below it


def panels(
    width: float, height: float, rows: int, columns: int, right: float = 0.2, top: float = 0.0, gap: float = _LEFT
) -> tuple[Figure, Any]:
    """A figure and its (row, column) axes. Sizes are in inches; `gap` lies between columns."""
    figure = Figure((width, height), dpi=90)
    across = (width - _LEFT - right - gap * (columns - 1)) / columns
    down = (height - top) / rows - _BOTTOM - _TOP
    margins = {"left": _LEFT / width, "right": 1 - right / width, "bottom": _BOTTOM / height}
    spaces = {"top": 1 - (top + _TOP) / height, "wspace": gap / across, "hspace": (_BOTTOM + _TOP) / down}
    axes = figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spaces)
    for ax in axes.flat:
        ax.locator_params(nbins=_TICKS)
    return figure, axes


def label(ax: Any, x: str = "", y: str = "", title: str = "", digits: int = 4) -> None:
    """`digits` is the width of the y axis's numbers."""
    ax.set_xlabel(x)
    ax.set_ylabel(y)
    ax.set_title(title, fontsize=10, y=1)
    ax.xaxis.set_label_coords(0.5, 0, offset_copy(ax.transAxes, ax.figure, y=-_LABEL_POINTS, units="points"))
    ax.yaxis.set_label_coords(0, 0.5, offset_copy(ax.transAxes, ax.figure, x=-11 - 6.4 * digits, units="points"))


def plain_numbers(axis: Any) -> None:
    """On a logarithmic axis, whose powers of ten would be typeset."""
    axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(NullLocator())


def colour_bar(ax: Any, mesh: Any, text: str) -> None:
    """To the right of a panel."""
    ticks: Any = MaxNLocator(_TICKS - 1, steps=(1, 2, 2.5, 5))
    if isinstance(mesh.norm, LogNorm):
        least, most = mesh.get_clim()
        ticks = LogLocator(subs=(1, 2, 5) if most < 100 * least else (1,))
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=text, ticks=ticks)
    plain_numbers(bar.ax.yaxis)


def radial_axis(ax: Any, y: str, title: str = "", x: str = "Geocentric distance (Re)", inner: bool = False) -> None:
    ax.set_xscale("log")
    ax.set_xlim(1 if inner else INNER_RE, PRODUCT_OUTER_RE)
    ax.set_xticks([1, 1.5, 2, 3, 5, 8, 15, 25] if inner else [3, 4, 6, 8, 12, 18, 25])
    plain_numbers(ax.xaxis)
    ax.grid(alpha=0.3)
    label(ax, x, y, title)


def time_axis(ax: Any, y: str, title: str = "") -> None:
    locator = dates.AutoDateLocator(maxticks=6, minticks=2)
    ax.xaxis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator))
    ax.grid(alpha=0.3)
    label(ax, "Time (UTC)", y, title, 5)


def band(ax: Any, x: Any, value: Any, sigma: Any, name: str, **style: Any) -> None:
    """A line within its 2 sigma."""
    (line,) = ax.plot(x, value, label=name, **style)
    ax.fill_between(x, value - 2 * sigma, value + 2 * sigma, color=line.get_color(), alpha=0.25, linewidth=0)


def legend_above(ax: Any) -> None:
    """In one row, where it can hide nothing."""
    ax.legend(fontsize=8, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=5, frameon=False, borderaxespad=0)
