"""Figures with a fixed layout. Letting Matplotlib place panels and labels takes longer than drawing them."""

from __future__ import annotations

from typing import Any

from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator, StrMethodFormatter
from matplotlib.transforms import offset_copy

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
    ticks = None if isinstance(mesh.norm, LogNorm) else MaxNLocator(_TICKS - 1, steps=(1, 2, 5))
    bar = ax.figure.colorbar(mesh, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=text, ticks=ticks)
    plain_numbers(bar.ax.yaxis)
