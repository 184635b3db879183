"""The names by which results and controllers give the signals of a diagram."""

from __future__ import annotations

import math
from collections import Counter
from typing import NamedTuple

from bdsim.block import Block

from . import bdsim_adapter as adapter
from .named import Tap
from .start import Started


class Signal(NamedTuple):
    """A signal that a run can record: an output port, or with `port` None the derivative of a state."""

    block: Block
    port: int | None
    shape: tuple[int, ...]


def name_signals(model: Started) -> dict[str, Signal]:
    """Return the signals by label, by block name and by "block.port"."""
    labelled = {name: _tapped(model, block, tap) for name, (block, tap) in model.taps.items()}
    # A label of a subsystem also goes by its bare name, if that is not ambiguous.
    bare = [name.rpartition("/")[2] for name in labelled]
    counts = Counter(bare)
    signals = {
        short: signal
        for short, signal in zip(bare, labelled.values(), strict=True)
        if counts[short] == 1 and short not in model.blocks
    }
    signals |= labelled
    for block in (*model.blocks.values(), *model.subsystems):
        for port, port_name in enumerate(adapter.port_names(block, "output")):
            signal = _tapped(model, block, Tap("", "output", port))
            signals.setdefault(f"{block.name}.{port_name}" if port else adapter.name_of(block), signal)
    return {name: signal for name, signal in signals.items() if signal is not None}


def _tapped(model: Started, block: Block, tap: Tap) -> Signal | None:
    port: int | None
    shape: tuple[int, ...] | None
    if (
        tap.side == "derivative"
        and block.nstates
        and block.nstates == math.prod(model.shapes.get((block, 0)) or ())
    ):
        port, shape = None, getattr(block, "state_shape", (block.nstates,))
    else:
        # If a swap took the state away, the input of the block stands in for its derivative.
        source = (block, tap.port) if tap.side == "output" else model.drivers.get((block, tap.port))
        if source is None or source[1] >= source[0].nout:
            return None
        block, port = model.origin(source)
        shape = model.shapes[block, port]
    if shape is None:
        return None
    return Signal(block, port, (1,) * tap.ndim if tap.ndim is not None and math.prod(shape) == 1 else shape)
