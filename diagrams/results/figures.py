"""What all plots share: the figure, its legends and its file."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, cast

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text

from ...blocks.core.arguments import show
from ..pictures import WHOLE_FONTS
from ..wiring.files import replacing

_PRINT_SIZE = 8.6  # points. An index is set at 70% of that, which is 6
_PRINT_DPI, _SCREEN_DPI = 600, 110
_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (4, 1.5, 1, 1.5, 1, 1.5)))
_MARKERS = ("", "o", "s", "^", "D", "v", "x")


class Plot(Figure):
    """A figure that a notebook shows once. As a cell's value, it leaves those that pyplot shows after the cell."""

    dots_per_inch = _SCREEN_DPI

    def savefig(self, *args: Any, **options: Any) -> None:
        """Save as any figure does, but with no Type 3 font in a PDF or EPS."""
        with matplotlib.rc_context(WHOLE_FONTS):
            super().savefig(*args, **options)

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=Plot)


def checked_axes(axes: Any, width: float | None, panels: Sequence[str]) -> list[Axes]:
    """Return the user's own axes, one for each of these panels."""
    if width is not None:
        raise ValueError(
            "width= and axes= are both given; your axes have their own size, so leave out width="
        )
    listed = list(np.ravel(np.array(axes, dtype=object)))
    if not all(isinstance(each, Axes) for each in listed):
        raise TypeError(f"axes={show(axes)} are not matplotlib's axes; pass those that plt.subplots returns")
    if len(listed) != len(panels):
        raise ValueError(
            f"there are {len(listed)} axes for {len(panels)} panels ({', '.join(panels)}); give one for each, or "
            "choose the panels with signals="
        )
    return listed


def figure_of(axes: Axes) -> Figure:
    """Return the whole figure, also of axes that lie in a subfigure."""
    return cast(Figure, axes.figure.figure)


def set_for_print(figure: Figure) -> None:
    """Give all text the size that suits a journal's column, and a saved bitmap its resolution."""
    cast(Plot, figure).dots_per_inch = _PRINT_DPI
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=_PRINT_SIZE)
    for text in figure.findobj(Text):
        text.set_fontsize(_PRINT_SIZE)


def line_style(number: int, entry: int = 0) -> dict[str, Any]:
    """Return a style that also tells curves apart in grey: dashes go by `number`, and markers by `entry`."""
    style: dict[str, Any] = {"color": f"C{number}", "linestyle": _DASHES[number % len(_DASHES)]}
    if marker := _MARKERS[(entry + number // len(_DASHES)) % len(_MARKERS)]:
        # Staggered, so that the markers of curves that run together do not hide each other.
        style |= {"marker": marker, "markevery": (0.03 * (1 + number % 5), 0.18)}
        style |= {"markersize": 4, "markerfacecolor": "white", "markeredgewidth": 0.8}
    return style


def check_picture_path(path: str | os.PathLike[str] | None) -> None:
    """Refuse a file name whose suffix is not a kind of picture."""
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"path={str(path)!r} does not name a picture; end it in .png, .svg or .pdf")


def save_picture(figure: Figure, path: str | os.PathLike[str] | None) -> None:
    """Write a figure, if there is a path."""
    if path is not None:
        dpi = getattr(figure, "dots_per_inch", "figure")
        with replacing(path, binary=True) as file, matplotlib.rc_context(WHOLE_FONTS):
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=dpi)


def columns_for(texts: Sequence[str], width: float) -> int:
    """Return how many of these keys a legend can set side by side in a width in inches."""
    letters = max(3 if text.startswith("$") and len(text) < 25 else len(text) for text in texts)
    return max(1, min(len(texts), 4, int(width / (0.55 + 0.07 * letters))))


def add_legend(owner: Any, keys: list[Line2D], texts: list[str], is_math: bool, **options: Any) -> None:
    """Give a figure or a panel a legend whose texts stand as typed, unless they are maths."""
    # Set afterwards, because matplotlib drops a label that starts with an underscore.
    legend = owner.legend(keys, ["label"] * len(keys), frameon=False, columnspacing=1.0, **options)
    for item, text in zip(legend.get_texts(), texts, strict=True):
        item.set(text=text, parse_math=is_math)
