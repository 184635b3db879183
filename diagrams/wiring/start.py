"""Runs each block once at t = 0, to find the first states and to check the size of every signal."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import re
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from bdsim.exceptions import BlockRuntimeError
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Dynamic, Part, describe, fits
from ...blocks.core.state_count import check_state_count
from ...blocks.structure.solve import Loop, Solve
from ...blocks.tracing.functions import flatten
from ...blocks.tracing.hidden_state import is_library, runs_user_code
from ...blocks.tracing.inspection import methods, private
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .opening import Opened
from .ports import check_size, port_text

_TAKEN_FOR_A_VECTOR = re.compile(
    r"scalar variable|0-d|0-dimensional|enough dimensions|len\(\)|not subscriptable|not iterable|for @"
)
"""What NumPy and Python say when code uses a number as a vector."""


@dataclasses.dataclass(eq=False)
class OperatingPoint:
    """Where a run or a linearization starts: the time `t`, and the flat `states` of blocks by name."""

    t: float
    states: Mapping[str, ArrayLike]

    def applied_to(self, diagram: bdsim.BlockDiagram) -> bdsim.BlockDiagram:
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
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        super().__init__(diagram)
        check_state_count(self.blocks.values())
        self.diagram = self._flat_diagram()
        self.continuous = [block for block in self.blocks.values() if block.nstates]
        self.sampled = [block for clock in self.diagram.clocklist for block in clock.blocklist]
        self.shapes: dict[PortOf, tuple[int, ...] | None] = {}
        self.start_time = 0.0
        self._given: dict[Block, Array] = {}
        with self.blaming(), np.errstate(all="ignore"):
            self.diagram.reset()
            first = self.diagram.initial_state_map()
        self.start: dict[Block, Array] = {block: np.array(x, float) for block, x in first.items()}
        with np.errstate(all="ignore"):
            self._evaluate_start()

    def start_from(self, point: OperatingPoint) -> None:
        """Move the start to a point. A block that it does not name starts as it would at t = 0."""
        self.start_time = arguments.number("start.t", point.t, nonnegative=True)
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
            self._given[block] = state
            self.start[block] = np.concatenate([state, self.start[block][len(state) :]])
        with np.errstate(all="ignore"):
            self._evaluate_start()

    def _flat_diagram(self) -> adapter.QuietDiagram:
        if not self.blocks:
            raise ValueError("the diagram has no block with an output; add one")
        for block in self.sources:
            _keep_from_sharing(block)
        flat = adapter.FlatDiagram(self.sources, self.order)
        with self.blaming():
            flat.compile(evaluate=False)
        return flat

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
                self.shapes[block, port] = numeric_shape(value)
                if self.shapes[block, port] is not None and not np.all(np.isfinite(value)):
                    raise ValueError("its output is NaN or infinite; start where it is defined")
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
            vectors = [
                port for port, source in enumerate(self.sources[block]) if self.shapes.get(source) == (1,)
            ]
            if not vectors or not runs_user_code(block):
                raise
        _keep_vectors(block, vectors)
        self.beyond_bdsim.append(
            f"it would hand block {block.name!r} a number for a vector of one; begin with u = np.atleast_1d(u)"
        )
        return getattr(block, method)(self.start_time, block.inport_values, private(state))

    def _take_inputs(self, block: Block) -> None:
        for port, source in enumerate(self.sources[block]):
            if (shape := self.shapes[source]) is not None:
                check_size(source, shape, (block, port))
        if block in self._given:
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
        if hasattr(block, "_fitted_start"):  # the size of its state follows from its inputs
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


def _keep_from_sharing(block: Block) -> None:
    """Give a user's code copies of its arguments, and take copies of its results.

    bdsim passes one array to every reader, so code that wrote to it would change other blocks' signals and states.
    """
    if not runs_user_code(block):
        return
    for name in methods(block):
        method = getattr(type(block), name)
        is_users = not is_library(method) or isinstance(block, bdsim.blocks.Function)
        if is_users and name not in vars(block):
            vars(block)[name] = types.MethodType(_on_copies(method), block)


def _keep_vectors(block: Block, ports: list[int]) -> None:
    """Hand a block a vector of one on these inputs."""
    if isinstance(block, Part):
        shapes = enumerate(block.input_shapes)
        block.input_shapes = tuple(
            (1,) if port in ports and shape is None else shape for port, shape in shapes
        )
        return

    def on_vectors(method: Callable[..., Any], block: Block, t: Any, u: Any, x: Any) -> Any:
        return method(t, [np.ravel(value) if port in ports else value for port, value in enumerate(u)], x)

    for name in methods(block):
        vars(block)[name] = types.MethodType(functools.partial(on_vectors, getattr(block, name)), block)


def _on_copies(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method, assigned=("__name__",))
    def guarded(block: Block, t: Any, u: Any, x: Any) -> Any:
        result = private(method(block, t, private(u), private(x)))
        return list(map(_as_number, result)) if type(result) is list else result

    return guarded


def _as_number(value: Any) -> Any:
    """Unwrap an array without dimensions, such as `np.where` gives. bdsim would multiply it as a matrix."""
    return value[()] if type(value) is np.ndarray and not value.ndim else value


def numeric_shape(value: Any) -> tuple[int, ...] | None:
    """Return the shape of a signal made of real numbers, or None."""
    if not isinstance(value, np.ndarray | np.generic | int | float | list | tuple):
        return None
    try:
        array = np.asarray(value)
    except ValueError:
        return None
    return array.shape if array.dtype.kind in "biuf" else None
