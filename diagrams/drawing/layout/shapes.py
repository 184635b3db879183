"""The symbol of each block: its outline, its lettering, and where wires may meet it.

Every piece of lettering lies in the block's keep-out, so no wire can strike through it.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from .geometry import LEAD, SIZE_DROP, Box, Drawing, Mark, Outlet, Shape, Slot, Tag
from .lettering import CELL, Lettering, formula, plain, symbol

_MOST_FREE_INPUTS = 8
_SIDE_PENALTY = 2.0
_OFF_CENTRE_PENALTY = 1.2  # per cell; more than a cell of wire, so that only a saved bend or crossing pays it


class TextSizes(NamedTuple):
    """Font sizes in points, before a drawing is scaled.

    signal  of a signal's symbol, and of a gain
    small   of ports, sizes and periods; no text is smaller
    pitch   the rows of the grid that a tag takes
    """

    formula: float
    signal: float
    name: float
    small: float
    pitch: int


ON_SCREEN = TextSizes(13.0, 12.0, 7.5, 7.0, 1)
IN_PRINT = TextSizes(13.0, 13.0, 10.0, 10.0, 2)
"""For a drawing that will be shrunk to a column: the small print is nearly as large as the rest."""


class Output(NamedTuple):
    """The name of an output port, and the name and the size of its signal; "" for none.

    One that no wire leaves ends in an arrowhead of its own.
    """

    port: str
    signal: str
    size: str
    has_wire: bool = True


class Content(NamedTuple):
    """What a block has to show.

    body     the formula, or None to show the caption there
    inputs   for each arrival the name of its port, or on a circle its sign; "" for none
    outputs  by port, what is written there
    ordered  True if the inputs must be stacked in order on the left
    period   the period of its clock, or ""
    tags     for each input that gets no wire, the name of its port or "", and its tag
    """

    name: str
    kind: str
    body: str | None
    caption: str
    inputs: list[str]
    outputs: dict[int, Output]
    ordered: bool = False
    period: str = ""
    tags: Sequence[tuple[str, Tag]] = ()
    sizes: TextSizes = ON_SCREEN


def shape_of(content: Content) -> Shape:
    """Return the symbol of a block, centred on the origin and facing right."""
    return {"circle": _circle, "triangle": _triangle, "terminal": _terminal}.get(content.kind, _box)(content)


def frame_around(inside: Drawing, content: Content, inlets: list[int], outlets: dict[int, int]) -> Shape:
    """Return an opened subsystem. `inlets` and `outlets` number the terminals of `inside` that form its ports."""
    inside = inside.moved(-(inside.bounds.left + inside.bounds.right) // 2, 0)
    caption = plain(content.caption, max(9.0, content.sizes.name))
    left, bottom, right, top = inside.bounds.grown(1)
    for terminal in inside.shapes:
        if terminal.kind == "terminal":
            left, right = (terminal.box.left, right) if terminal.outlets else (left, terminal.box.left)
    box = Box(left, bottom, right, top)
    arrivals = [(Slot(left, inside.shapes[index].box.top, 1, 0),) for index in inlets]
    heights = {port: inside.shapes[index].box.top for port, index in outlets.items()}
    marks = [Mark(caption, left + caption.width / 2, top + 0.8, "name")]
    return _finished(content, box, marks, arrivals, heights, inside)


def _box(content: Content) -> Shape:
    sizes = content.sizes
    body = formula(content.body, sizes.formula, sizes.small) if content.body else plain(content.caption, 10.0)
    caption = plain(content.caption if content.body else "", sizes.name)
    inputs = [port_lettering(name, sizes) for name in content.inputs]
    tagged = [port_lettering(name, sizes) for name, _ in content.tags]
    outputs = {port: port_lettering(output.port, sizes) for port, output in content.outputs.items()}
    period = plain(content.period, sizes.small)
    line = period.height + 0.3  # of small text
    below = line if content.period else 0.0
    # Free inputs choose their slot. The top and the bottom take one each at least, and the front the rest.
    # A scope takes them all at the front, so that no wire goes round it.
    may_choose = 1 < len(inputs) <= _MOST_FREE_INPUTS and not content.ordered
    is_free = may_choose and bool(outputs)
    front = _stacked(max(1, len(inputs) - 2) if is_free else len(inputs))
    rows = _around(front, len(tagged), sizes.pitch)
    margins = [max((port.width for port in side), default=0) for side in (inputs + tagged, outputs.values())]
    width = max(
        2, math.ceil(max(body.width, period.width) / 2 + max(margins) + 0.6), math.ceil(caption.width / 2)
    )
    if is_free:
        width = max(width, math.ceil((caption.width + 1.4 + max(1, margins[0] / 2 + 0.2) + margins[1]) / 2))
    height = max(
        2,
        math.ceil((body.height + below) / 2 + (line + 0.1 if is_free and margins[0] else 0.4)),
        len(outputs),
        len(front) + is_free,
        *(abs(y) + 1 + is_free for y in rows),
    )
    marks = [Mark(body, 0, below / 2, "formula" if content.body else "name")]
    marks.append(Mark(period, 0, -body.height / 2 - 0.15, "period"))
    marks.append(Mark(caption, caption.width / 2 - width, height + 0.7, "name"))
    heights = dict(zip(outputs, _stacked(len(outputs)), strict=True))
    marks += [Mark(text, width - 0.3 - text.width / 2, heights[p], "port") for p, text in outputs.items()]
    arrivals = []
    for index, text in enumerate(inputs):
        slots = [
            Slot(-width, y, 1, 0, Mark(text, 0.3 + text.width / 2 - width, y, "port"))
            for y in (sorted(front, key=abs) if may_choose else [front[index]])
        ]
        reach = math.floor(width - max(1, text.width / 2 + 0.2) - margins[1])
        for x in range(-reach, reach + 1) if is_free else ():
            penalty = _SIDE_PENALTY + _OFF_CENTRE_PENALTY * abs(x)
            for side in (-1, 1) if x + width > caption.width + 0.4 else (-1,):
                mark = Mark(text, x, side * (height - line / 2 - 0.1), "port")
                slots.append(Slot(x, side * height, 0, -side, mark, penalty))
        arrivals.append(tuple(slots))
    marks += [
        Mark(text, 0.3 + text.width / 2 - width, y, "port") for text, y in zip(tagged, rows, strict=True)
    ]
    shape = _finished(content, Box(-width, -height, width, height), marks, arrivals, heights)
    tags = [tag._replace(height=height + y) for (_, tag), y in zip(content.tags, rows, strict=True)]
    flags = [Box(-width - math.ceil(tag.reach), y, -width, y) for tag, y in zip(tags, rows, strict=True)]
    return dataclasses.replace(shape, tags=tuple(tags), keep_out=(*shape.keep_out, *flags))


def _triangle(content: Content) -> Shape:
    sizes = content.sizes
    body, caption = (
        formula(content.body or "$K$", sizes.signal, sizes.small),
        plain(content.caption, sizes.name),
    )
    height = max(2, math.ceil(body.height))
    # Long enough for the far corners of the lettering to clear the slopes.
    width = max(2, math.ceil((body.width + 0.4) / (1 - (body.height / 2 + 0.15) / height) / 2))
    x = max(0.4 + body.width / 2, 0.6 * width - body.width / 4) - width
    marks = [Mark(body, x, 0, "formula"), Mark(caption, caption.width / 2 - width, height + 0.7, "name")]
    arrivals = [(Slot(-width, 0, 1, 0),)]
    return _finished(content, Box(-width, -height, width, height), marks, arrivals, {0: 0})


def _circle(content: Content) -> Shape:
    signs = [formula(f"${sign}$" if sign else "", 10.0) for sign in content.inputs]
    arrivals: list[tuple[Slot, ...]] = []
    if len(signs) <= 3 and not content.ordered:
        radius = 1
        for sign in signs:  # one sign to a quadrant; the fourth is for the caption
            front = Slot(-1, 0, 1, 0, Mark(sign, -1.5, 0.85, "sign"))
            below = Slot(0, -1, 0, 1, Mark(sign, -0.85, -1.5, "sign"), _SIDE_PENALTY)
            above = Slot(0, 1, 0, -1, Mark(sign, 0.85, 1.5, "sign"), _SIDE_PENALTY)
            arrivals.append((front, below, above))
    else:
        radius = max(2, len(signs) // 2 + 1)
        heights = [y for y in range(len(signs) // 2, -(len(signs) // 2) - 1, -1) if y or len(signs) % 2]
        for sign, y in zip(signs, heights, strict=True):
            edge = math.sqrt(radius**2 - y**2)
            mark = Mark(sign, 0.75 - edge, y * (1 - 0.4 / radius), "sign")
            arrivals.append((Slot(-radius, y, 1, 0, mark, inset=radius - edge),))
    caption = plain(content.caption, content.sizes.name)
    marks = [
        Mark(formula(content.body or "", content.sizes.signal), 0, 0, "formula"),
        Mark(caption, 0.6 + caption.width / 2, -radius + 0.1 - content.sizes.small / CELL, "name"),
    ]
    return _finished(content, Box(-radius, -radius, radius, radius), marks, arrivals, {0: 0})


def _terminal(content: Content) -> Shape:
    arrivals = [(Slot(0, 0, 1, 0),) for _ in content.inputs]
    return _finished(content, Box(0, 0, 0, 0), [], arrivals, dict.fromkeys(content.outputs, 0))


def port_lettering(name: str, sizes: TextSizes) -> Lettering:
    """Return a name small enough for one row of the grid."""
    lettering = symbol(name, sizes.small + 1.5)
    fits = lettering.outline and lettering.height < 0.15 * sizes.small
    return lettering if fits else plain(name, sizes.small)


def _stacked(count: int) -> list[int]:
    return list(range(count - 1, -count, -2))


def _around(taken: list[int], count: int, pitch: int) -> list[int]:
    """Return heights from the top down, as near to the middle as those `taken` allow."""
    clear = max(taken, default=-pitch)
    reach = clear + count * pitch
    free = [y for y in range(reach, -reach - 1, -pitch) if abs(y) > clear]
    return sorted(sorted(free, key=lambda y: (abs(y), y))[:count], reverse=True)


def _finished(
    content: Content,
    box: Box,
    marks: list[Mark],
    arrivals: Sequence[tuple[Slot, ...]],
    heights: dict[int, int],
    inside: Drawing | None = None,
) -> Shape:
    """Add the outlets at these heights with the names of their signals, and keep wires off the lettering."""
    keep_out = [box.grown(LEAD - 1)]
    marks = [mark for mark in marks if mark.lettering.text]
    for mark in marks:
        if (reach := mark.x + mark.lettering.width / 2) > box.right + 1.5:  # a caption longer than its block
            y = box.top + 1 if mark.y > box.top else box.bottom - 1
            keep_out.append(Box(box.left, y, math.ceil(reach - 0.5), y))
    outlets = {}
    start = 1.1 if content.kind == "circle" else 0.6  # clear of the sign
    sizes = content.sizes
    names = {
        port: symbol(output.signal, sizes.signal, sizes.small)
        for port, output in content.outputs.items()
        if output.signal
    }
    for port, output in content.outputs.items():
        y, length, name = heights[port], LEAD, names.get(port)
        if name:
            marks.append(Mark(name, box.right + start + name.width / 2, y + 0.3 + name.height / 2, "signal"))
            length = max(LEAD, math.ceil(start + name.width + 0.4))
        below = max(
            (names[p].width for p in names if y - heights[p] == 2 and names[p].height > 1.4), default=0
        )
        if below and not output.has_wire:  # its arrowhead must clear a tall name
            length = max(length, math.ceil(start + below + 1.3))
        if output.size:  # under the wire, past its name and that of the signal below
            size = plain(output.size, sizes.small)
            left = start + max((names[p].width + 0.3 for p in names if 0 <= y - heights[p] <= 3), default=0)
            marks.append(Mark(size, box.right + left + size.width / 2, y - SIZE_DROP, "size"))
            length = max(length, math.ceil(left + size.width + 0.2) + (not output.has_wire))
        if name or output.size or length > LEAD:
            keep_out.append(Box(box.right, y - bool(output.size), box.right + length - 1, y + bool(name)))
        outlets[port] = Outlet(box.right, y, length, name)
    return Shape(
        content.name, content.kind, box, tuple(marks), tuple(arrivals), outlets, tuple(keep_out), 1, inside
    )
