"""The Jacobians of a diagram's blocks, joined along its wires."""

from __future__ import annotations

import math
from typing import Any

import networkx as nx
import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.structure.solve import Solve
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.symbols import UntraceableError
from ...engines.traces.audit import impurities
from ...engines.traces.trace import NotNumericError, Trace
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.signals import Signal
from .block_slopes import Method
from .points import MOST_STATES, PointValues


class SignalSlopes:
    """The derivative of every signal with respect to the `width` entries of [x, held, u], in the order of evaluation.

    places  where the state of each block between the inputs and the outputs is among those entries

    The output of a `Solve` counts as further entries at first. The equations of the loops then remove those.
    """

    def __init__(self, model: Model, *named: list[tuple[str, Signal]]) -> None:
        self._model = model
        added, read, cuts = ([signal for _, signal in listed] for listed in named)
        self._cuts = {signal[:2] for signal in cuts}
        self._ends: dict[Any, Any] = {
            b: b.loop.ends[b] for b in model.order if isinstance(b, Solve) and b.loop
        }
        self.between = _between(
            model.sources | {b: [end] for b, end in self._ends.items()}, added, read, self._cuts
        )
        self.continuous = [block for block in model.continuous if block in self.between]
        self.sampled = [block for block in model.order if block.ndstates and block in self.between]
        self.stateful = [*self.continuous, *(block for block in model.sampled if block in self.between)]
        sizes = [len(model.start[block]) for block in self.stateful] + [
            math.prod(signal.shape) for signal in added
        ]
        self.width = sum(sizes)
        if self.width > MOST_STATES:
            raise ValueError(
                f"there are {self.width} states and inputs, and the limit is {MOST_STATES}; linearize a part"
            )
        solved = [block for block in self._ends if block in self.between]
        ends = np.cumsum([*sizes, *(block.guess.size for block in solved)])
        self._columns = int(ends[-1])
        units = np.split(np.eye(self._columns), ends[:-1])
        self.places = dict(zip(self.stateful, np.split(np.arange(self.width), ends), strict=False))
        self._of_states = dict(zip(self.stateful, units, strict=False))
        self._added = [
            (signal[:2], unit) for signal, unit in zip(added, units[len(self.stateful) :], strict=False)
        ]
        self._of_solved: dict[Block, Array] = dict(zip(solved, units[len(sizes) :], strict=True))
        self._of_signals: dict[Any, Array] = {}
        self._at_openings: dict[Any, Array] = {}
        self._untraced = _untraced(model, self.between - set(solved))
        self._corners: list[str] = []
        self.notes: list[str] = []

    @property
    def doubts(self) -> list[str]:
        """Why some slopes are not exact."""
        return [
            f"block {block.name!r} cannot be traced: {reason}. Its slopes are central differences"
            for block, reason in self._untraced.items()
        ] + list(dict.fromkeys(self._corners))

    def of(self, signal: Signal) -> Array:
        """Return the derivative of a signal."""
        return self._closed(self._at_openings.get(signal[:2], self._of_signals[signal[:2]]))

    def of_update(self, block: Block, method: str | None = None) -> Array:
        """Return the derivative of dx/dt, of the next held state, or of what a block has emitted."""
        return self._closed(self._of_signals[block, method])

    def sweep(self, point: PointValues) -> None:
        """Find the slopes at an operating point."""
        model, self._point = self._model, point
        for block in model.order:
            slopes = self._apply(block, "output", adapter.has_feedthrough(block))[1]
            ends = np.cumsum([len(flatten(point.values[block, port])) for port in range(block.nout)])
            for port, rows in enumerate(np.split(slopes, ends[:-1])):
                self._keep((block, port), rows)
        moving = []
        for block in (*model.continuous, *model.sampled):
            update, slopes = self._apply(block, "deriv" if block.nstates else "next", True)
            self._keep((block, None), slopes)
            if isinstance(block, Discrete) and not block.reads_input:
                self._of_signals[block, "_emitted"] = self._apply(block, "_emitted", True)[1]
            state = point.states[block]
            change = np.ravel(update) - (0 if block.nstates else state)
            if block in self.between and np.any(np.abs(change) > 1e-9 * (1 + np.abs(state))):
                moving.append(repr(block.name))
        self._solve_loops()
        if moving:
            self.notes.append(f"This point is not at rest: the state of {', '.join(moving)} is moving.")
        if jumping := [repr(block.name) for block in self.continuous if isinstance(block, Hybrid)]:
            self.notes.append(f"This holds until the state of {', '.join(jumping)} jumps.")

    def _solve_loops(self) -> None:
        rows = [self._of_signals[self._ends[block]] - unit for block, unit in self._of_solved.items()]
        residuals = np.vstack([np.zeros((0, self._columns)), *rows])
        try:
            self._solution = -np.linalg.solve(residuals[:, self.width :], residuals[:, : self.width])
        except np.linalg.LinAlgError:
            raise ValueError(
                f"the loop of block {next(iter(self._of_solved)).name!r} has a gain of 1 at this point, so its "
                "solution has no finite slope; choose another with `at`"
            ) from None

    def _closed(self, slopes: Array) -> Array:
        return slopes[:, : self.width] + slopes[:, self.width :] @ self._solution

    def _keep(self, key: Any, slopes: Array) -> None:
        added = sum(unit for place, unit in self._added if place == key)
        if key in self._cuts:
            self._at_openings[key], slopes = slopes, np.zeros_like(slopes)
        self._of_signals[key] = slopes + added

    def _apply(self, block: Block, name: str, reads_inputs: bool) -> tuple[Any, Array]:
        """Return what a method gives, and its derivative."""
        sources, states = self._model.sources[block], self._point.states
        inputs = self._point.inputs(block) if reads_inputs else block.inport_values
        method = Method(self._model, block, name, self._point.t, inputs, states)
        value = method.value()
        if block not in self.between or block in self._of_solved:
            return value, self._of_solved.get(block, self._still(value))
        rows = [self._of_signals[port] for port in sources] if reads_inputs else [self._still(inputs)]
        rows += [self._of_states.get(other, self._still(states[other])) for other in method.reads]
        arguments = np.vstack([np.zeros((0, self._columns)), *rows])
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
        return np.zeros((len(flatten(value)), self._columns))


def _between(wiring: dict[Block, Any], added: list[Signal], read: list[Signal], cuts: set[Any]) -> set[Block]:
    """Return the blocks that an input reaches, and that reach an output."""
    flow = nx.DiGraph()
    for block, sources in wiring.items():
        flow.add_edges_from((source, block) for source in (*sources, *adapter.states_read_by(block)))
        flow.add_edges_from((block, (block, port)) for port in range(block.nout) if (block, port) not in cuts)
    flow.add_edges_from(("in", signal.block if signal.port is None else signal[:2]) for signal in added)
    flow.add_edges_from((place, "out") for signal in read for place in (signal.block, signal[:2]))
    return nx.descendants(flow, "in") & nx.ancestors(flow, "out") & set(wiring)


def refuse_impure(model: Model, needed: set[Block]) -> dict[Block, str]:
    """Return the blocks whose answers do not follow from their arguments, unless one of them is needed."""
    impure = impurities(model)
    for block in impure.keys() & needed:
        raise ValueError(
            f"block {block.name!r} has no slopes: {impure[block]}. Swap it for a model, or linearize around it"
        )
    return impure


def _untraced(model: Model, between: set[Block]) -> dict[Block, str]:
    impure = refuse_impure(model, between)
    try:
        return {block: reason for block, reason in Trace(model, impure).reasons.items() if block in between}
    except NotNumericError as error:
        raise ValueError(f"cannot linearize: {error}") from error
