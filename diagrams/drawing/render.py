"""`render`: a diagram as a figure from a control textbook."""

from __future__ import annotations

import contextlib
import io
import math
import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import bdsim
import matplotlib.style
from bdsim.block import Block, SubsystemBlock
from matplotlib.figure import Figure

from ...blocks.core import arguments
from ..seeking.diagram import Diagram, Subsystem, copy_diagram
from ..wiring.ports import find_block
from .layout.geometry import Drawing
from .layout.lettering import fonts_for
from .painting import paint
from .scene import draw

MOST_BLOCKS, MOST_WIRES = 150, 300

# By format, the metadata that would differ from run to run.
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "png": {}, "pdf": {"CreationDate": None}}
# Hinting would make text in a PNG wider than it was measured.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bdseek", "text.hinting": "no_hinting"}
_STYLE_LOCK = threading.RLock()
_PNG_DPI, _MOST_PIXELS, _LONGEST_SIDE = 160, 40e6, 30_000


def render(
    diagram: bdsim.BlockDiagram,
    path: str | os.PathLike[str] | None = None,
    *,
    expand: bool | str | Iterable[str] = False,
    highlight: str | Iterable[str] = (),
    title: str | None = None,
) -> DiagramFigure:
    """Draw any bdsim diagram, finished or not, and return the figure. It calls none of your code.

    path       a file ending in .svg, .png or .pdf. A notebook shows the returned figure without one
    expand     True to open every subsystem, or the names of those to open, such as "seeker" or "seeker/filter"
    highlight  names of blocks to colour. One inside a closed subsystem colours the subsystem
    title      a line of text above the drawing

    It draws up to 150 blocks and 300 wires, counting those in opened subsystems.
    """
    file_format = None if path is None else _format_of(path)
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={arguments.show(title)} is not text; pass a string or None")
    top = copy_diagram(diagram)
    lineages = _lineages(top)
    opened = _opened(expand, lineages)
    _check_size(top, opened)
    coloured = {
        "/".join(str(block.name) for block in _visible_part(lineage, opened))
        for lineage in _named("highlight", highlight, lineages)
    }
    with _own_style():
        figure = DiagramFigure()
        figure.drawing = draw(top, opened)
        paint(figure, figure.drawing, coloured, title)
    if path is not None and file_format is not None:
        Path(path).write_bytes(figure.to_bytes(file_format))
    return figure


class DiagramFigure(Figure):
    """A figure that a notebook can show. pyplot does not know it, so it is shown once and needs no closing."""

    drawing: Drawing

    def to_bytes(self, file_format: str) -> bytes:
        """Return the file that `render` writes for "svg", "png" or "pdf"."""
        missing = "".join(fonts_for(text.get_text())[1] for axes in self.axes for text in axes.texts)
        if missing and file_format != "svg":
            warnings.warn(
                f"no font that matplotlib knows has {''.join(dict.fromkeys(missing))!r}, so the "
                f"{file_format.upper()} shows placeholders; install one such as Noto Sans, or write an SVG",
                stacklevel=3,
            )
        width, height = self.get_size_inches()
        dpi = min(_PNG_DPI, math.sqrt(_MOST_PIXELS / (width * height)), _LONGEST_SIDE / max(width, height))
        stream = io.BytesIO()
        with _own_style():
            self.savefig(stream, format=file_format, dpi=dpi, metadata=_UNDATED[file_format])
        return stream.getvalue()

    def _repr_svg_(self) -> str:
        return self.to_bytes("svg").decode()


def _notebook_drawing(diagram: Diagram) -> str | None:
    """Return a diagram's drawing, or None if it cannot be drawn, so that a notebook shows its text instead."""
    try:
        return render(diagram)._repr_svg_()
    except ValueError as error:
        warnings.warn(str(error), stacklevel=2)
        return None


# Set here, because wiring does not import drawing.
Diagram._repr_svg_ = _notebook_drawing  # type: ignore[attr-defined]
Subsystem._repr_svg_ = lambda block: _notebook_drawing(block.subsystem)  # type: ignore[attr-defined]


@contextlib.contextmanager
def _own_style() -> Iterator[None]:
    """Set the user's matplotlib style aside for a moment, so that a diagram always gives the same picture."""
    with _STYLE_LOCK, matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def _format_of(path: Any) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path={arguments.show(path)} is not a file name; pass one such as 'diagram.svg'")
    file = Path(path)
    file_format = file.suffix.lower().removeprefix(".")
    if file_format not in _UNDATED:
        raise ValueError(
            f"path={str(file)!r} names no format that render writes; end it in .svg, .png or .pdf"
        )
    if not file.parent.is_dir():
        raise ValueError(
            f"path={str(file)!r} is in a folder that does not exist; create {str(file.parent)!r}"
        )
    return file_format


def _lineages(level: bdsim.BlockDiagram, outer: tuple[Block, ...] = ()) -> dict[str, tuple[Block, ...]]:
    """Return by full name each block at any depth, after the subsystems that hold it."""
    found = {}
    for block in level.blocklist:
        lineage = (*outer, block)
        found["/".join(str(member.name) for member in lineage)] = lineage
        if isinstance(block, SubsystemBlock):
            found = _lineages(block.subsystem, lineage) | found
    return found


def _named(argument: str, names: Any, lineages: dict[str, tuple[Block, ...]]) -> list[tuple[Block, ...]]:
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument}={arguments.show(names)} is not a name; pass a block's name or a list of them"
        )
    blocks = {name: lineage[-1] for name, lineage in lineages.items()}
    by_block = {lineage[-1]: lineage for lineage in lineages.values()}
    try:
        return [by_block[find_block(blocks, name)] for name in listed]
    except ValueError as error:
        raise type(error)(f"{argument}: {error}") from None


def _opened(expand: Any, lineages: dict[str, tuple[Block, ...]]) -> set[Block]:
    subsystems = {name: line for name, line in lineages.items() if isinstance(line[-1], SubsystemBlock)}
    if isinstance(expand, bool):
        return {lineage[-1] for lineage in subsystems.values() if expand}
    chosen = _named("expand", expand, lineages)
    for lineage in chosen:
        if lineage not in subsystems.values():
            raise ValueError(
                f"expand: block {lineage[-1].name!r} is not a subsystem; choose from: {', '.join(subsystems) or 'none'}"
            )
    return {block for lineage in chosen for block in lineage}


def _visible_part(lineage: tuple[Block, ...], opened: set[Block]) -> tuple[Block, ...]:
    """Cut a lineage at what is drawn for it: the block, or a closed subsystem, or the frame of a port."""
    if len(lineage) > 1 and lineage[-1].type in ("inport", "outport"):
        lineage = lineage[:-1]
    return next((lineage[: i + 1] for i, block in enumerate(lineage) if block not in opened), lineage)


def _check_size(top: Diagram, opened: set[Any]) -> None:
    levels = [top, *(block.subsystem for block in opened)]
    blocks, wires = (
        sum(len(level.blocklist) for level in levels),
        sum(len(level.wirelist) for level in levels),
    )
    if blocks > MOST_BLOCKS or wires > MOST_WIRES:
        raise ValueError(
            f"diagram has {blocks} blocks and {wires} wires to draw, and render takes up to {MOST_BLOCKS} and "
            f"{MOST_WIRES}; group blocks into subsystems and leave them closed, or export diagram.graph('dot')"
        )
