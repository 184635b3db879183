"""A model at an operating point, with the value of every signal there."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.core.base import Dynamic
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.signals.dead_time import DeadTime
from ....blocks.tracing import inspection
from ...engines.stepping.dead_times import with_rational_delays
from ...engines.traces.audit import detach
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.opening import Opened
from ...wiring.ports import unknown
from ...wiring.start import OperatingPoint

MOST_STATES = 5000
MOST_ROUNDS_OF_JUMPS = 20


def model_at(diagram: bdsim.BlockDiagram, start: OperatingPoint | None) -> tuple[Model, dict[str, Any]]:
    """Return a model that starts at a point, and by name each `Delay` that stands in it for a `DeadTime`."""
    names = [name for name, block in Opened(diagram).blocks.items() if isinstance(block, DeadTime)]
    model = Model(with_rational_delays(diagram))
    delays: dict[str, Any] = {name: model.blocks[name] for name in names}
    if start is not None:
        states = {name: state for name, state in start.states.items() if name not in delays}
        model.start_from(OperatingPoint(start.t, states))
        for name, delay in delays.items():  # in turn, since one may feed the next
            model.start_from(
                OperatingPoint(start.t, {name: delay.at_rest(*delay._take(delay.inport_values))})
            )
    detach(model)
    return model, delays


class PointValues:
    """The `states` of a model's blocks and the `values` of their outputs, at the time `t`.

    `at` gives a block another state, or holds any other signal at a value. The blocks that start from their inputs,
    the outputs that digital blocks hold, and relays and their kin follow suit.
    """

    def __init__(self, model: Model, t: float, at: Mapping[str, ArrayLike], *, fires: bool = True) -> None:
        self._model, self.t = model, t
        given, self._pinned = _read(model, at)
        self.states = dict(model.start) | given
        self._kept = given.keys() | model.given
        self.values: dict[Any, Any] = {}
        for _ in range(MOST_ROUNDS_OF_JUMPS):
            self._evaluate()
            if not fires or not self.fire([block for block in model.continuous if block not in given]):
                break

    def inputs(self, block: Block) -> list[Any]:
        """Return the inputs of a block."""
        return [self.values[source] for source in self._model.sources[block]]

    def fire(self, blocks: list[Block]) -> list[Block]:
        """Let those blocks jump that would do so at once in a run from here, and return them."""
        fired: list[Block] = []
        for block in blocks:
            if isinstance(block, Hybrid) and block.fires_at_start:
                point = self.t, self.inputs(block), self.states[block]
                if np.any(block._guard_levels(*point) >= 0):
                    self.states[block] = block._jumped(*point)
                    fired.append(block)
        self._kept |= set(fired)
        return fired

    def _evaluate(self) -> None:
        model = self._model
        adapter.share_states(model.diagram, self.states)
        for block in model.order:
            is_read = adapter.has_feedthrough(block)
            inputs = self.inputs(block) if is_read else block.inport_values
            if is_read:
                self._settle(block)
            if isinstance(block, Discrete):
                x, size = self.states[block], block.state_size
                held = (
                    block.next(self.t, inputs, x)[size:]
                    if block.reads_input
                    else block._emitted(self.t, inputs, x)
                )
                self.states[block] = np.concatenate([x[:size], held])
            outputs = inspection.call(
                block, "output", inspection.Point(self.t, inputs, self.states.get(block))
            )
            for port, value in enumerate(outputs):
                value = self._pinned.get((block, port), value)
                self.values[block, port] = (
                    value[0] if np.shape(value) == (1,) else value
                )  # as on bdsim's wires
        for block in model.continuous:
            if not adapter.has_feedthrough(block):
                self._settle(block)

    def _settle(self, block: Block) -> None:
        if isinstance(block, Dynamic) and block.initial is not None and block not in self._kept:
            self.states[block] = block.first_state(self.inputs(block))


def _read(model: Model, at: Mapping[str, ArrayLike]) -> tuple[dict[Block, Array], dict[Any, Any]]:
    """Return the states that are given, and the outputs that are."""
    if not isinstance(at, Mapping):
        raise TypeError(f"at={arguments.show(at)} is not a mapping; write at={{'block': state}}")
    states, outputs = {}, {}
    for name, value in at.items():
        block = model.blocks.get(name)
        size = getattr(block, "state_size", len(model.start.get(block, ()))) if block is not None else 0
        if not size and (name not in model.signals or model.signals[name].port is None):
            raise unknown(
                "block or signal", name, [key for key, s in model.signals.items() if s.port is not None]
            )
        shape = (size,) if size else model.signals[name].shape
        numbers = arguments.array(f"at[{name!r}]", value)
        if numbers.size != math.prod(shape):
            raise ValueError(f"at[{name!r}] has {numbers.size} values; give {math.prod(shape)}")
        if block is not None and size:
            states[block] = np.concatenate([numbers.ravel(), model.start[block][size:]])
        else:
            outputs[model.signals[name][:2]] = numbers.reshape(shape)[()]
    return states, outputs
