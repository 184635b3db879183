"""Runs each block once at t = 0, to find the first states and to check the size of every signal."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Iterator, Mapping
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from bdsim.exceptions import BlockRuntimeError
from numpy.typing import ArrayLike
from scipy.optimize import root

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Dynamic, describe, fits
from ...blocks.core.state_count import check_state_count
from ...blocks.structure.solve import Loop, Solve
from ...blocks.structure.users_signals import keep_from_sharing, keep_vectors
from ...blocks.tracing.functions import flatten
from ...blocks.tracing.hidden_state import runs_user_code
from ...blocks.tracing.inspection import private
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .opening import Opened
from .ports import check_size, port_text

_TAKEN_FOR_A_VECTOR = re.compile(
    r"scalar variable|0-d|0-dimensional|enough dimensions|len\(\)|not subscriptable|not iterable|for @"
)
"""What NumPy and Python say when code uses a number as a vector."""
_KEEP_SHAPES = ("sum", "gain", "clip", "deadband", "abs", "sign", "sqrt")


@dataclasses.dataclass(eq=False)
class OperatingPoint:
    """Where a run or a linearization starts: the time `t`, and the flat `states` of blocks by name."""

    t: float
    states: Mapping[str, ArrayLike]

    def _applied_to(self, diagram: bdsim.BlockDiagram) -> bdsim.BlockDiagram:
        """Return the diagram with whatever else belongs to this point."""
        return diagram


def as_point(start: Any) -> OperatingPoint:
    """Return what a user gave as `start=`: a point, or a result for its end."""
    point = getattr(start, "end", start)
    if not isinstance(point, OperatingPoint):
        raise TypeError(
            f"start={arguments.show(start)} holds no states; pass a point from trim, or a result from simulate"
        )
    return point


class Started(Opened):
    """An opened diagram, evaluated at its start, which is at t = 0 until `start_from` moves it.

    diagram     the blocks as one flat, compiled bdsim diagram
    shapes      the shape of each output; None if it is not made of real numbers
    continuous, sampled   the blocks with a state, in the order of the state vectors
    start       the state of each of them at `start_time`
    given       those whose state came from an operating point
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        super().__init__(diagram)
        check_state_count(self.blocks.values())
        self.diagram = self._flat_diagram()
        self.continuous = [block for block in self.blocks.values() if block.nstates]
        self.sampled = [block for clock in self.diagram.clocklist for block in clock.blocklist]
        self.shapes: dict[PortOf, tuple[int, ...] | None] = {}
        self.start_time: float = getattr(diagram, "_first_time", 0.0)  # a test bench may begin at any time
        self._singles: set[PortOf] = set()  # outputs that are vectors of one, or would be if bdsim kept those
        self.given: set[Block] = set()
        with self.blaming(), np.errstate(all="ignore"):
            self.diagram.reset()
            first = self.diagram.initial_state_map()
        self.start: dict[Block, Array] = {block: np.array(x, float) for block, x in first.items()}
        with np.errstate(all="ignore"):
            self._settle_start()

    def start_from(self, point: OperatingPoint) -> None:
        """Move the start to a point. A block that it does not name starts as it would at t = 0."""
        self.start_time = arguments.number("start.t", point.t)
        stateful = {name: block for name, block in self.blocks.items() if block.hasstate}
        for name, value in point.states.items():
            if name not in stateful:
                raise ValueError(
                    f"the start has a state for {name!r}, but this diagram has no such block with a state; take the "
                    "start from this diagram, or remove that entry from its `states`"
                )
            block, state = stateful[name], np.array(value, dtype=float).ravel()
            whole, own = len(self.start[block]), getattr(block, "state_size", len(self.start[block]))
            if len(state) not in (whole, own) or not np.isfinite(state).all():
                raise ValueError(
                    f"the start gives block {name!r} the state {arguments.show(state)}, but it needs {own} finite "
                    "values; take the start from this diagram, or remove that entry from its `states`"
                )
            self.given.add(block)
            self.start[block] = np.concatenate([state, self.start[block][len(state) :]])
        with np.errstate(all="ignore"):
            self._settle_start()

    def _flat_diagram(self) -> adapter.QuietDiagram:
        if not self.blocks:
            raise ValueError("the diagram has no block with an output; add one")
        for block in self.sources:
            keep_from_sharing(block)
        flat = adapter.FlatDiagram(self.sources, self.order)
        with self.blaming():
            flat.compile(evaluate=False)
        return flat

    def _settle_start(self) -> None:
        """Evaluate the start until each block whose first output follows from its first input agrees with that."""
        self._evaluate_start()
        late = [b for b in self.sampled if getattr(b, "initial", None) and not adapter.has_feedthrough(b)]
        if not (late := [block for block in late if block not in self.given]):
            return
        ends = np.cumsum([len(self.start[block]) for block in late])[:-1]

        def following(states: Array) -> Array:
            self.start.update(zip(late, np.split(states.copy(), ends), strict=True))
            self._evaluate_start()
            return np.concatenate([self.start[block] for block in late])

        first = states = np.concatenate([self.start[block] for block in late])
        for _ in late:  # enough for a chain of them
            if np.array_equal(states, states := following(states)):
                return
        states = root(lambda x: following(x) - x, first).x  # they are in a feedback loop
        if not np.allclose(following(states), states, rtol=1e-6, atol=1e-9):
            following(first)
            arguments.warn(
                f"no start was found at which the first output of block {late[0].name!r} agrees with the input that "
                "it causes, so it starts from a guess; put a block with a state in that loop"
            )

    def _evaluate_start(self) -> None:
        adapter.share_states(self.diagram, self.start)
        tried = set()
        for block in self.order:
            if isinstance(block, Solve) and block.loop and block.loop not in tried:
                tried.add(block.loop)
                self._try_loop(block.loop)
            self._first_output(block)
        for block in (*self.continuous, *self.sampled):
            if not adapter.has_feedthrough(block):
                self._take_inputs(block)
            with self.blaming(block):
                size = np.size(self._call(block, "deriv" if block.nstates else "next"))
                if size != len(self.start[block]):
                    raise ValueError(
                        f"its state has {len(self.start[block])} values, not {size}; match its x0"
                    )

    def _first_output(self, block: Block) -> None:
        if adapter.has_feedthrough(block):
            self._take_inputs(block)
        with self.blaming(block):
            outputs = self._call(block, "output")
            if not isinstance(outputs, list | tuple) or len(outputs) != block.nout:
                raise TypeError(f"output must return a list of {block.nout} values")
            for port, value in enumerate(outputs):
                self.shapes[block, port] = shape = numeric_shape(value)
                is_passed_on = block.type in _KEEP_SHAPES and not self._singles.isdisjoint(
                    self.sources[block]
                )
                if shape == (1,) or (shape == () and is_passed_on):
                    self._singles.add((block, port))
                if shape is not None and (np.ma.is_masked(value) or not np.all(np.isfinite(value))):
                    raise ValueError("its output is NaN or infinite, or masked; start where it is defined")
        adapter.publish(block, outputs)

    def _try_loop(self, loop: Loop) -> None:
        """Go once round an algebraic loop from the guess, so that a block which does not fit is the one named."""
        for solve in loop.ends:
            self.shapes[solve, 0] = solve.guess.shape
            adapter.publish(solve, [solve.guess[()]])
        for block in loop.sources:
            self._first_output(block)
        for solve, end in loop.ends.items():
            shape = self.shapes[end[0], end[1] or 0]
            if shape is None or not fits(shape, solve.guess.shape):
                raise ValueError(
                    f"size mismatch: block {end[0].name!r} gives {describe(shape)}, but the guess of "
                    f"{solve.name!r} is {describe(solve.guess.shape)}; give Solve a guess of the signal's shape"
                )

    def _call(self, block: Block, method: str) -> Any:
        """Call a method at the start. Code that fails because a vector of one came as a number gets the vector."""
        state = self.start.get(block)
        try:
            return getattr(block, method)(self.start_time, block.inport_values, private(state))
        except Exception:
            vectors = [port for port, source in enumerate(self.sources[block]) if source in self._singles]
            if not vectors or not runs_user_code(block):
                raise
        keep_vectors(block, vectors)
        self.beyond_bdsim.append(
            f"it would hand block {block.name!r} a number for a vector of one; begin with u = np.atleast_1d(u)"
        )
        return getattr(block, method)(self.start_time, block.inport_values, private(state))

    def _take_inputs(self, block: Block) -> None:
        for port, source in enumerate(self.sources[block]):
            if (shape := self.shapes[source]) is not None:
                check_size(source, shape, (block, port))
        if block in self.given:
            return
        if isinstance(block, Dynamic) and block.initial is not None:
            with self.blaming(block):
                inputs, given = block.inport_values, block.x0
                self.start[block] = block.first_state(inputs).astype(float)
                before, after = (flatten(block.output(0.0, inputs, x)) for x in (given, self.start[block]))
                if not block.feedthrough and before != after:
                    raise TypeError(
                        "its first output depends on its inputs, through `initial`; "
                        "add the inputs to the arguments of its compute method"
                    )
        if block.hasstate and hasattr(
            block, "_fitted_start"
        ):  # the size of its state follows from its inputs
            with self.blaming(block):
                self.start[block] = block._fitted_start(block.inport_values, self.start[block])

    @contextlib.contextmanager
    def blaming(self, block: Block | None = None) -> Iterator[None]:
        """Turn an error of a block before the run into one that names the block and what feeds it."""
        try:
            yield
        except Exception as error:
            cause: BaseException = error
            if isinstance(error, BlockRuntimeError):
                block, cause = error.block, error.cause
            if block is None:
                raise
            shapes = getattr(self, "shapes", {})
            fed = "; ".join(
                f"{port_text((block, port), 'input')} gets {describe(shapes[source])} "
                f"from {port_text(source, 'output')}"
                for port, source in enumerate(self.sources[block])
                if source in shapes
            )
            if isinstance(block, bdsim.blocks.Function) and isinstance(cause.__context__, TypeError):
                cause = (
                    cause.__context__ if cause.__suppress_context__ else cause
                )  # bdsim blames the arguments
            kind = TypeError if isinstance(cause, TypeError) else ValueError
            text = str(cause) if type(cause) in (TypeError, ValueError) else repr(cause)
            if "gets a number" in fed and _TAKEN_FOR_A_VECTOR.search(text):
                text += ". If a number stands for a vector of one here, begin with u = np.atleast_1d(u)"
            raise kind(
                f"block {block.name!r} fails at the start: {text}" + (f" ({fed})" if fed else "")
            ) from cause


def numeric_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a signal made of real numbers, or None."""
    if not isinstance(value, np.ndarray | np.generic | int | float | list | tuple):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "biuf" else None
