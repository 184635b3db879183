"""The Jacobians of a diagram's blocks, joined along its wires."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.core.base import Dynamic
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.symbols import UntraceableError
from ...engines.traces.audit import impurities
from ...engines.traces.trace import NotNumericError, Trace
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.ports import unknown
from ...wiring.signals import Signal
from .block_slopes import Method

MOST_STATES = 5000


class SignalSlopes:
    """The derivative of every signal with respect to [x, held, u], found in the order of evaluation."""

    def __init__(self, model: Model, *named: list[tuple[str, Signal]]) -> None:
        self._model = model
        added, read, cuts = ([signal for _, signal in listed] for listed in named)
        self._cuts = {signal[:2] for signal in cuts}
        self.between = _between(model, added, read, self._cuts)
        self.continuous = [block for block in model.continuous if block in self.between]
        self.sampled = [block for block in model.sampled if block in self.between]
        stateful = [*self.continuous, *self.sampled]
        sizes = [len(model.start[block]) for block in stateful] + [
            math.prod(signal.shape) for signal in added
        ]
        if sum(sizes) > MOST_STATES:
            raise ValueError(
                f"there are {sum(sizes)} states and inputs, and the limit is {MOST_STATES}; linearize a part"
            )
        self._width = sum(sizes)
        units = np.split(np.eye(self._width), np.cumsum(sizes)[:-1])
        self._of_states = dict(zip(stateful, units, strict=False))
        self._added = [(signal[:2], unit) for signal, unit in zip(added, units[len(stateful) :], strict=True)]
        self._of_signals: dict[Any, Array] = {}
        self._at_openings: dict[Any, Array] = {}
        self._values: dict[Any, Any] = {}
        self._states = dict(model.start)
        self._untraced = _untraced(model, self.between)
        self._corners: list[str] = []
        self.notes: list[str] = []

    @property
    def doubts(self) -> list[str]:
        """Why some slopes are not exact."""
        return [
            f"block {block.name!r} cannot be traced: {reason}. Its slopes are central differences"
            for block, reason in self._untraced.items()
        ] + self._corners

    def of(self, signal: Signal) -> Array:
        """Return the derivative of a signal."""
        return self._at_openings.get(signal[:2], self._of_signals[signal[:2]])

    @property
    def rates(self) -> Array:
        """The derivatives of dx/dt, and of the next held state."""
        rows = (self._of_signals[block, None] for block in self._of_states)
        return np.vstack([np.zeros((0, self._width)), *rows])

    def sweep(self, t: float, at: Mapping[str, ArrayLike]) -> None:
        """Evaluate the diagram and its slopes at an operating point."""
        model = self._model
        given, pinned = _operating_point(model, at)
        self._states |= given
        for block in model.order:
            is_read = adapter.has_feedthrough(block)
            if is_read and block not in given:
                self._settle(block)
            outputs, slopes = self._apply(block, "output", t, is_read)
            ends = np.cumsum([len(flatten(value)) for value in outputs])[:-1]
            for port, (value, rows) in enumerate(zip(outputs, np.split(slopes, ends), strict=True)):
                value = pinned.get((block, port), value)
                self._values[block, port] = (
                    value[0] if np.shape(value) == (1,) else value
                )  # as on bdsim's wires
                self._keep((block, port), rows)
        moving = []
        for block in (*model.continuous, *model.sampled):
            if not adapter.has_feedthrough(block) and block not in given:
                self._settle(block)
            update, slopes = self._apply(block, "deriv" if block.nstates else "next", t, True)
            self._keep((block, None), slopes)
            state = self._states[block]
            change = np.ravel(update) - (0 if block.nstates else state)
            if block in self.between and np.any(np.abs(change) > 1e-9 * (1 + np.abs(state))):
                moving.append(repr(block.name))
        if moving:
            self.notes.append(f"This point is not at rest: the state of {', '.join(moving)} is moving.")

    def _settle(self, block: Block) -> None:
        if isinstance(block, Dynamic) and block.initial is not None:
            self._states[block] = block.first_state(
                [self._values[port] for port in self._model.sources[block]]
            )

    def _keep(self, key: Any, slopes: Array) -> None:
        added = sum(unit for place, unit in self._added if place == key)
        if key in self._cuts:
            self._at_openings[key], slopes = slopes, np.zeros_like(slopes)
        self._of_signals[key] = slopes + added

    def _apply(self, block: Block, name: str, t: float, reads_inputs: bool) -> tuple[Any, Array]:
        """Return what a method gives, and its derivative."""
        sources = self._model.sources[block]
        inputs = [self._values[port] for port in sources] if reads_inputs else block.inport_values
        method = Method(self._model, block, name, t, inputs, self._states)
        value = method.value()
        if block not in self.between:
            return value, self._still(value)
        rows = [self._of_signals[port] for port in sources] if reads_inputs else [self._still(inputs)]
        rows += [self._of_states.get(other, self._still(self._states[other])) for other in method.reads]
        arguments = np.vstack([np.zeros((0, self._width)), *rows])
        moves = arguments.any(axis=1)
        if not moves.any():
            return value, self._still(value)
        slopes = self._own_slopes(block, method)[:, moves]
        if not np.isfinite(slopes).all():
            raise ValueError(
                f"block {block.name!r} has no finite slope at this point; choose another with `at`"
            )
        if method.has_corner(moves):
            self._corners.append(
                f"block {block.name!r} is at a corner or a jump, where it has no one slope; move off it with `at`"
            )
        return value, slopes @ arguments[moves]

    def _own_slopes(self, block: Block, method: Method) -> Array:
        if block not in self._untraced:
            try:
                return method.exact_slopes()
            except UntraceableError as error:  # the diagram's own trace may have given it only constants
                self._untraced[block] = str(error)
        return method.estimated_slopes()

    def _still(self, value: Any) -> Array:
        return np.zeros((len(flatten(value)), self._width))


def _operating_point(model: Model, at: Mapping[str, ArrayLike]) -> tuple[dict[Block, Array], dict[Any, Any]]:
    """Return the states that are given, and the outputs that are."""
    if not isinstance(at, Mapping):
        raise TypeError(f"at={arguments.show(at)} is not a mapping; write at={{'block': state}}")
    states, outputs = {}, {}
    for name, value in at.items():
        block = model.blocks.get(name)
        shape: tuple[int, ...]
        if block is not None and block.hasstate:
            shape = model.start[block].shape
        elif name in model.signals and model.signals[name].port is not None:
            shape = model.signals[name].shape
        else:
            raise unknown(
                "block or signal", name, [key for key, s in model.signals.items() if s.port is not None]
            )
        numbers = arguments.array(f"at[{name!r}]", value)
        if numbers.size != math.prod(shape):
            raise ValueError(f"at[{name!r}] has {numbers.size} values; give {math.prod(shape)}")
        if block is not None and block.hasstate:
            states[block] = numbers.ravel()
        else:
            outputs[model.signals[name][:2]] = numbers.reshape(shape)[()]
    return states, outputs


def _between(model: Model, added: list[Signal], read: list[Signal], cuts: set[Any]) -> set[Block]:
    """Return the blocks that an input reaches, and that reach an output."""
    flow = nx.DiGraph()
    for block, sources in model.sources.items():
        flow.add_edges_from((source, block) for source in (*sources, *adapter.states_read_by(block)))
        flow.add_edges_from((block, (block, port)) for port in range(block.nout) if (block, port) not in cuts)
    flow.add_edges_from(("in", signal.block if signal.port is None else signal[:2]) for signal in added)
    flow.add_edges_from((place, "out") for signal in read for place in (signal.block, signal[:2]))
    return nx.descendants(flow, "in") & nx.ancestors(flow, "out") & set(model.sources)


def _untraced(model: Model, between: set[Block]) -> dict[Block, str]:
    impure = impurities(model)
    for block in impure.keys() & between:
        raise ValueError(
            f"block {block.name!r} has no slopes: {impure[block]}. Swap it for a model, or linearize around it"
        )
    try:
        return {block: reason for block, reason in Trace(model, impure).reasons.items() if block in between}
    except NotNumericError as error:
        raise ValueError(f"cannot linearize: {error}") from error
