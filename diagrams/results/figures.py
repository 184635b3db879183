"""What all plots share: the figure, its legends and its file."""

from __future__ import annotations

import os
from pathlib import Path
from typing import Any

import matplotlib
import matplotlib.pyplot as plt
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..wiring.files import replacing


class Plot(Figure):
    """A figure that a notebook shows once. As a cell's value, it leaves those that pyplot shows after the cell."""

    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return {}


def new_figure(width: float, height: float) -> Figure:
    """Return an empty figure of this size in inches."""
    return plt.figure(figsize=(width, height), layout="constrained", FigureClass=Plot)


def check_picture_path(path: str | os.PathLike[str] | None) -> None:
    """Refuse a file name whose suffix is not a kind of picture."""
    if path is not None and Path(path).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise ValueError(f"path={str(path)!r} does not name a picture; end it in .png, .svg or .pdf")


def save_picture(figure: Figure, path: str | os.PathLike[str] | None) -> None:
    """Write a figure, if there is a path."""
    if path is not None:
        with replacing(path, binary=True) as file:
            figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def add_legend(owner: Any, keys: list[Line2D], texts: list[str], is_math: bool, **options: Any) -> None:
    """Give a figure or a panel a legend whose texts stand as typed, unless they are maths."""
    # Set afterwards, because matplotlib drops a label that starts with an underscore.
    legend = owner.legend(keys, ["label"] * len(keys), frameon=False, **options)
    for item, text in zip(legend.get_texts(), texts, strict=True):
        item.set(text=text, parse_math=is_math)
