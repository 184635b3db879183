"""`render`: a diagram as a figure from a control textbook."""

from __future__ import annotations

import contextlib
import io
import math
import os
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import bdsim
import matplotlib.style
from matplotlib.figure import Figure

from ...blocks.core import arguments
from ..pictures import WHOLE_FONTS, checked_width
from ..seeking.diagram import Diagram, Subsystem, copy_diagram
from ..wiring.bdsim_adapter import is_sink
from ..wiring.files import replacing
from .abridging import Selection, blocks_in, shown_levels
from .layout.geometry import Drawing
from .layout.lettering import fonts_for
from .painting import paint
from .scene import Detail, draw
from .selecting import Blocks
from .sheet import Sheet, cells_in, sheet_of
from .tikz import tikz_of

MOST_BLOCKS, MOST_WIRES = 150, 300
_PAGE_HEIGHT = 10  # inches

# By format, the metadata that would differ from run to run.
_UNDATED: dict[str, dict[str, None]] = {"svg": {"Date": None}, "png": {}, "pdf": {"CreationDate": None}}
# Hinting would make text in a PNG wider than it was measured.
_STYLE = {"svg.fonttype": "none", "svg.hashsalt": "bdseek", "text.hinting": "no_hinting"}
_STYLE_LOCK = threading.RLock()
_PNG_DPI, _PRINT_DPI, _MOST_PIXELS, _LONGEST_SIDE = 160, 600, 40e6, 30_000


def render(
    diagram: bdsim.BlockDiagram,
    path: str | os.PathLike[str] | None = None,
    *,
    expand: bool | str | Iterable[str] = False,
    highlight: str | Iterable[str] = (),
    title: str | None = None,
    width: float | None = None,
    names: bool = True,
    sizes: bool = True,
    hide: str | Iterable[str] = (),
    fold: Mapping[str, Iterable[str]] | None = None,
    deployed: bool = False,
) -> DiagramFigure:
    """Draw any bdsim diagram, finished or not, and return the figure. It calls none of your code.

    path       a file ending in .svg, .png, .pdf, or .tex for TikZ. A notebook shows the figure without one
    expand     True to open every subsystem, or the names of those to open, such as "seeker" or "seeker/filter"
    highlight  names of blocks to colour. One inside a closed subsystem colours the subsystem
    title      a line of text above the drawing
    width      inches on the page. The blocks take more rows until no text is under 6 pt. If they cannot, the
               error says what width they need
    names      False to leave out the names of ports, and of blocks that show a formula
    sizes      False to leave out the sizes of signals and the periods of clocks
    hide       names of blocks to leave out. The wire into the first input of each runs on in its place
    fold       blocks to draw as one, by the text or formula to show: {"estimator": ["hessian", "riccati"]}
    deployed   True to shade the blocks that a `Controller` or an export would run

    It draws up to 150 blocks and 300 wires, counting those in opened subsystems.
    """
    file_format = None if path is None else _format_of(path)
    if title is not None and not isinstance(title, str):
        raise TypeError(f"title={arguments.show(title)} is not text; pass a string or None")
    for argument, value in {"names": names, "sizes": sizes, "deployed": deployed}.items():
        if not isinstance(value, bool):
            raise TypeError(f"{argument}={arguments.show(value)} must be True or False")
    width = checked_width(width)
    top = copy_diagram(diagram)
    blocks = Blocks(top)
    marked = blocks.named("highlight", highlight)
    selection = blocks.select(expand, hide, fold, set(marked))
    coloured = {blocks.drawn_as(block, selection) for block in marked}
    drawing = laid_out(top, selection, Detail(names, sizes), width, insist=True)
    figure = painted(drawing, coloured, shades_of(top, selection) if deployed else {}, title, width)
    if width is not None and (height := figure.sheet.inches[1]) > max(_PAGE_HEIGHT, width):
        arguments.warn(
            f"at width={width:g} the drawing is {height:.1f} inches tall, which is more than a page; widen it, or "
            "show less with hide= or fold="
        )
    if path is not None and file_format is not None:
        content = figure.to_bytes(file_format)
        with replacing(path, binary=True) as file:
            file.write(content)
    return figure


def laid_out(
    top: Diagram, selection: Selection, detail: Detail, width: float | None, insist: bool
) -> Drawing:
    """Return the drawing of a private copy of a diagram, for a width in inches."""
    _check_size(top, selection)
    with _own_style():
        return draw(top, selection, detail, None if width is None else cells_in(width), insist)


def shades_of(top: Diagram, selection: Selection) -> dict[str, str]:
    """Return by name the boxes that are "deployed" or "partly deployed"."""
    shades = {}
    for prefix, level in shown_levels(top, selection):
        for block in level.blocks:
            is_deployed = [each in selection.deployed for each in blocks_in(block) if not is_sink(each)]
            if any(is_deployed) and block not in selection.opened:
                shades[f"{prefix}{block.name}"] = "deployed" if all(is_deployed) else "partly deployed"
    return shades


def painted(
    drawing: Drawing,
    coloured: Collection[str],
    shades: Mapping[str, str],
    title: str | None,
    width: float | None,
) -> DiagramFigure:
    """Return the figure of a drawing."""
    with _own_style():
        figure = DiagramFigure()
        figure.sheet = sheet_of(drawing, coloured, shades, title, width)
        paint(figure, figure.sheet)
    return figure


class DiagramFigure(Figure):
    """A figure that a notebook can show. pyplot does not know it, so it is shown once and needs no closing."""

    sheet: Sheet

    @property
    def drawing(self) -> Drawing:
        """The blocks and wires, as they are laid out."""
        return self.sheet.drawing

    def savefig(self, *args: Any, **options: Any) -> None:
        """Save as any figure does, but with no Type 3 font in a PDF or EPS."""
        with matplotlib.rc_context(WHOLE_FONTS):
            super().savefig(*args, **options)

    def to_bytes(self, file_format: str) -> bytes:
        """Return the file that `render` writes for "svg", "png", "pdf" or "tex"."""
        if file_format == "tex":
            return tikz_of(self.sheet).encode()
        missing = "".join(fonts_for(text.get_text())[1] for axes in self.axes for text in axes.texts)
        if missing and file_format != "svg":
            warnings.warn(
                f"no font that matplotlib knows has {''.join(dict.fromkeys(missing))!r}, so the "
                f"{file_format.upper()} shows placeholders; install one such as Noto Sans, or write an SVG",
                stacklevel=3,
            )
        width, height = self.get_size_inches()
        finest = _PRINT_DPI if self.sheet.is_for_print else _PNG_DPI
        dpi = min(finest, math.sqrt(_MOST_PIXELS / (width * height)), _LONGEST_SIDE / max(width, height))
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
    if file_format not in (*_UNDATED, "tex"):
        raise ValueError(
            f"path={str(file)!r} names no format that render writes; end it in .svg, .png or .pdf, or in .tex for TikZ"
        )
    if not file.parent.is_dir():
        raise ValueError(
            f"path={str(file)!r} is in a folder that does not exist; create {str(file.parent)!r}"
        )
    return file_format


def _check_size(top: Diagram, selection: Selection) -> None:
    levels = [shown for _, shown in shown_levels(top, selection)]
    blocks, wires = sum(len(level.blocks) for level in levels), sum(len(level.wires) for level in levels)
    if blocks > MOST_BLOCKS or wires > MOST_WIRES:
        raise ValueError(
            f"diagram has {blocks} blocks and {wires} wires to draw, and render takes up to {MOST_BLOCKS} and "
            f"{MOST_WIRES}; group blocks into subsystems and leave them closed, or export diagram.graph('dot')"
        )
