"""Runs each block once at t = 0, to find the first states and to check the size of every signal."""

from __future__ import annotations

import contextlib
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from bdsim.exceptions import BlockRuntimeError

from ...blocks.core.arguments import Array
from ...blocks.core.base import Dynamic, describe
from ...blocks.core.state_count import check_state_count
from ...blocks.tracing.functions import flatten
from ...blocks.tracing.hidden_state import is_library, runs_user_code
from ...blocks.tracing.inspection import methods, private
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf
from .opening import Opened
from .ports import check_size, port_text


class Started(Opened):
    """An opened diagram, evaluated at t = 0.

    diagram     the blocks as one flat, compiled bdsim diagram
    shapes      the shape of each output; None if it is not made of real numbers
    continuous, sampled   the blocks with a state, in the order of the state vectors
    start       the state of each of them at t = 0
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        super().__init__(diagram)
        check_state_count(self.blocks.values())
        self.diagram = self._flat_diagram()
        self.continuous = [block for block in self.blocks.values() if block.nstates]
        self.sampled = [block for clock in self.diagram.clocklist for block in clock.blocklist]
        self.shapes: dict[PortOf, tuple[int, ...] | None] = {}
        self.start: dict[Block, Array] = {}
        with np.errstate(all="ignore"):
            self._evaluate_start()

    def _flat_diagram(self) -> adapter.QuietDiagram:
        if not self.blocks:
            raise ValueError("the diagram has no block with an output; add one")
        flat = adapter.QuietDiagram()
        for block, sources in self.sources.items():
            _keep_from_sharing(block)
            flat.add_block(block)
            for port, source in enumerate(sources):
                flat.link(source, (block, port))
        with self.blaming():
            flat.compile(evaluate=False)
        return flat

    def _evaluate_start(self) -> None:
        with self.blaming():
            self.diagram.reset()
            self.start = {block: np.array(x, float) for block, x in self.diagram.initial_state_map().items()}
        adapter.share_states(self.diagram, self.start)
        for block in self.order:
            if adapter.has_feedthrough(block):
                self._take_inputs(block)
            with self.blaming(block):
                outputs = block.output(0.0, block.inport_values, self.start.get(block))
                if not isinstance(outputs, list | tuple) or len(outputs) != block.nout:
                    raise TypeError(f"output must return a list of {block.nout} values")
                for port, value in enumerate(outputs):
                    self.shapes[block, port] = numeric_shape(value)
                    if self.shapes[block, port] is not None and not np.all(np.isfinite(value)):
                        raise ValueError("its output is NaN or infinite; start where it is defined")
            adapter.publish(block, outputs)
        for block in (*self.continuous, *self.sampled):
            if not adapter.has_feedthrough(block):
                self._take_inputs(block)
            with self.blaming(block):
                update = getattr(block, "deriv" if block.nstates else "next")
                size = np.size(update(0.0, block.inport_values, self.start[block].copy()))
                if size != len(self.start[block]):
                    raise ValueError(
                        f"its state has {len(self.start[block])} values, not {size}; match its x0"
                    )

    def _take_inputs(self, block: Block) -> None:
        for port, source in enumerate(self.sources[block]):
            if (shape := self.shapes[source]) is not None:
                check_size(source, shape, (block, port))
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
            kind = TypeError if isinstance(cause, TypeError) else ValueError
            text = str(cause) if type(cause) in (TypeError, ValueError) else repr(cause)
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
