"""The shapes of the signals of a diagram, finished or not, as far as they follow without a user's code."""

from __future__ import annotations

import contextlib
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...blocks.tracing.hidden_state import runs_user_code
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.start import numeric_shape

Shapes = dict[PortOf, tuple[int, ...]]


def known_shapes(diagram: bdsim.BlockDiagram) -> Shapes:
    """Return the shapes of the outputs at every depth of a private copy, leaving out the unknown ones.

    A port that declares a shape gives it to its wire. Blocks of the libraries that declare none, such as GAIN
    and MUX, are tried on signals of their inputs' shapes.
    """
    blocks = list(adapter.walk(diagram))
    subsystems = [block for block in blocks if isinstance(block, SubsystemBlock)]
    levels = [diagram, *(block.subsystem for block in subsystems)]
    drivers = {end: start for level in levels for start, end in adapter.links(level)}
    alike = [
        (output, drivers[end])
        for outer in subsystems
        for output, end in (
            *(((outer.inport, port), (outer, port)) for port in range(outer.nin)),
            *(((outer, port), (outer.outport, port)) for port in range(outer.nout)),
        )
        if end in drivers
    ]
    shapes = {start: shape for end, start in drivers.items() if (shape := declared_shape(end, "input"))}
    for block in blocks:
        for port in range(block.nout):
            if (shape := declared_shape((block, port), "output")) is not None:
                shapes[block, port] = shape
    untried = [block for block in blocks if block not in subsystems and not runs_user_code(block)]
    count = -1
    while count < len(shapes):
        count = len(shapes)
        for pair in alike:
            for known, other in (pair, pair[::-1]):
                if known in shapes:
                    shapes.setdefault(other, shapes[known])
        for block in list(untried):
            sources = [drivers.get((block, port)) for port in range(block.nin)]
            inputs = [shapes.get(source) if source else None for source in sources]
            if None not in inputs or not adapter.has_feedthrough(block):
                untried.remove(block)
                shapes = _tried(block, inputs) | shapes
    return shapes


def declared_shape(port: PortOf, side: str) -> tuple[int, ...] | None:
    """Return the shape that an "input" or "output" port declares, if it leaves nothing open."""
    shape = dict(enumerate(getattr(port[0], f"{side}_shapes", ()))).get(port[1])
    return None if shape is None or -1 in shape else shape


def _tried(block: Any, inputs: list[tuple[int, ...] | None]) -> Shapes:
    if block.type != "inport" and not all(_is_declared(block, port) for port in range(block.nout)):
        # A block that fails here fails in `simulate` too, which says why.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            block.reset()
            outputs = block.output(0.0, list(map(_specimen, inputs)), block.x0 if block.hasstate else None)
            found = enumerate(map(numeric_shape, outputs))
            return {(block, port): shape for port, shape in found if shape is not None}
    return {}


def _is_declared(block: Block, port: int) -> bool:
    return declared_shape((block, port), "output") is not None


def _specimen(shape: tuple[int, ...] | None) -> Any:
    """Return a signal that can be inverted and divided by."""
    if shape is None or shape in ((), (1,)):
        return 1.0
    return np.ones(shape) + (np.eye(*shape) if len(shape) == 2 else 0.0)
