"""Unit tests for one block, with no diagram. They take any bdsim block that has outputs.

Inputs are given in port order, or by port name as keywords. A block with one output gives that output, and a
block with several gives a tuple.
"""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike
from scipy.integrate import solve_ivp

from .core import arguments
from .core.arguments import Array
from .core.base import Dynamic, Part
from .core.contract import ContractError, check_at
from .tracing.inspection import Point

__all__ = ["ContractError", "check_contract", "derivative", "drive", "evaluate", "period_mean", "update"]

_MOST_SAMPLES = 10**7


def evaluate(block: Any, /, *inputs: Any, t: float = 0.0, x: ArrayLike | None = None, **named: Any) -> Any:
    """Return the output at one point. The state x defaults to the block's start."""
    point = _point(block, inputs, named, t, x)
    return _unpacked([np.asarray(value)[()] for value in block.output(*point)])


def derivative(block: Any, /, *inputs: Any, t: float = 0.0, x: ArrayLike | None = None, **named: Any) -> Any:
    """Return dx/dt at one point, in the shape of the state."""
    if not block.nstates:
        other = "update" if block.ndstates else "evaluate"
        raise TypeError(f"{type(block).__name__} has no continuous state, so no derivative; use {other}")
    rate = block.deriv(*_point(block, inputs, named, t, x))
    return np.reshape(rate, getattr(block, "state_shape", -1))[()]


def update(block: Any, /, *inputs: Any, t: float = 0.0, x: ArrayLike | None = None, **named: Any) -> Any:
    """Return the state of a clocked block after one tick, in the shape of the state."""
    point = _point(block, inputs, named, t, x)
    if not block.ndstates:
        other = "derivative" if block.nstates else "evaluate"
        raise TypeError(f"{type(block).__name__} has no clock, so no update; use {other}")
    return np.reshape(block.next(*point), getattr(block, "state_shape", -1))[()]


def drive(block: Any, times: ArrayLike, /, *inputs: Any, x0: ArrayLike | None = None, **named: Any) -> Any:
    """Return the output at each of the rising `times`, time first. Each input is a constant or a function of t.

    The state starts at `times[0]`. The solver looks at the inputs at least once between two times. A clocked
    block ticks at the multiples of its period after `times[0]`, and at a tick gives the output after it.
    """
    grid = arguments.array("times", times)
    if grid.ndim != 1 or not 2 <= len(grid) <= _MOST_SAMPLES or np.any(np.diff(grid) <= 0):
        raise ValueError(
            f"times={arguments.show(times)} must be 2 to {_MOST_SAMPLES} rising numbers; use np.linspace"
        )
    signals = _in_port_order(block, inputs, named)

    def inputs_at(t: float) -> list[Any]:
        return [_on_wire(signal(t) if callable(signal) else signal) for signal in signals]

    states: Any = [None] * len(grid)
    if block.nstates:
        run = solve_ivp(
            lambda t, x: block.deriv(t, inputs_at(t), x),
            (grid[0], grid[-1]),
            _state(block, inputs_at(grid[0]), x0),
            method="LSODA",
            t_eval=grid,
            max_step=np.diff(grid).max(),
            rtol=1e-11,
            atol=1e-13,
        )
        if not run.success or not np.isfinite(run.y).all():
            raise ArithmeticError(f"the state of {type(block).__name__} diverges under these inputs")
        states = run.y.T
    elif block.ndstates:
        states = _ticked(block, grid, inputs_at, _state(block, inputs_at(grid[0]), x0))
    rows = [block.output(t, inputs_at(t), x) for t, x in zip(grid.tolist(), states, strict=True)]
    return _unpacked([np.array(column) for column in zip(*rows, strict=True)])


def period_mean(
    block: Block, period: float, /, *inputs: Any, settle: float = 0.0, samples: int = 1024, **named: Any
) -> Any:
    """Return the mean output over one period that begins after `settle` seconds. Inputs are as for `drive`."""
    period = arguments.number("period", period, positive=True)
    settle = arguments.number("settle", settle, nonnegative=True)
    samples = arguments.whole_number("samples", samples, least=2, most=_MOST_SAMPLES)
    lead = np.linspace(0, settle, min(math.ceil(16 * settle / period), _MOST_SAMPLES), endpoint=False)
    times = np.concatenate([lead, np.linspace(settle, settle + period, samples + 1)])
    outputs = drive(block, times, *inputs, **named)
    columns = outputs if isinstance(outputs, tuple) else (outputs,)
    return _unpacked([np.trapezoid(column[len(lead) :], axis=0) / samples for column in columns])


def check_contract(
    block: Block,
    /,
    *inputs: Any,
    t: float = 0.3,
    x: ArrayLike | None = None,
    traceable: bool = True,
    **named: Any,
) -> None:
    """Raise `ContractError`, an `AssertionError`, unless the block can be trusted in a diagram.

    Near the given point its outputs and updates must be finite and of the right, constant shapes; it must declare
    feedthrough if its output reads its inputs; it must leave its inputs and state unchanged, and give the same
    answer twice; and, unless `traceable` is False, its trace must equal its own numbers.
    With no inputs given, they are made up from the shapes of the ports.
    """
    if not inputs and not named:
        shapes = block.input_shapes if isinstance(block, Part) else [()] * block.nin
        random = np.random.default_rng(0)
        inputs = tuple(
            random.uniform(0.5, 1.5, [2 if size < 0 else size for size in shape or ()]) for shape in shapes
        )
    check_at(block, _point(block, inputs, named, t, x), traceable)


def _ticked(block: Any, grid: Array, inputs_at: Callable[[float], list[Any]], x: Any) -> list[Array]:
    """Return the state of a clocked block at each time."""
    period, offset = block._clock.T, block._clock.offset
    counts = np.maximum(np.floor((grid - offset) / period * (1 + 1e-13) + 1e-9), 0)
    if counts[-1] - counts[0] > _MOST_SAMPLES:
        raise ValueError(
            f"times span over {_MOST_SAMPLES} ticks of {period:g} s; drive it for a shorter time"
        )
    states = [x]
    for done, due in itertools.pairwise(map(int, counts)):
        for tick in range(done + 1, due + 1):
            t = offset + tick * period
            x = np.ravel(block.next(t, inputs_at(t), x.copy()))
        states.append(x)
    return states


def _point(
    block: Block, inputs: Sequence[Any], named: dict[str, Any], t: float, x: ArrayLike | None
) -> Point:
    values = [_on_wire(value) for value in _in_port_order(block, inputs, named)]
    return Point(arguments.number("t", t), values, _state(block, values, x))


def _in_port_order(block: Block, inputs: Sequence[Any], named: dict[str, Any]) -> list[Any]:
    if not isinstance(block, Block) or not hasattr(block, "output"):
        raise TypeError(
            f"block={arguments.show(block)} is not a block with outputs; pass one, such as Washout(1.0)"
        )
    ports = [block.inport_name(port) for port in range(block.nin)]
    if len(inputs) > len(ports) or set(named) != set(ports[len(inputs) :]):
        raise ValueError(
            f"{type(block).__name__} has the inputs ({', '.join(ports)}), but got {len(inputs)} by position and "
            f"({', '.join(named)}) by name; give each input once"
        )
    return [*inputs, *(named[port] for port in ports[len(inputs) :])]


def _on_wire(value: Any) -> Any:
    """Return a value as a block would meet it in a diagram, where a one-element vector is a number."""
    array = np.array(value)
    if array.dtype.kind not in "iuf":
        return copy.copy(value)
    return np.float64(array.item()) if array.shape in ((), (1,)) else array.astype(float)


def _state(block: Any, inputs: list[Any], x: ArrayLike | None) -> Array | None:
    if not block.hasstate:
        if x is not None:
            raise ValueError(f"{type(block).__name__} has no state; leave x out")
        return None
    if x is None:
        x = block.first_state(inputs) if isinstance(block, Dynamic) and block.initial else block.x0
    state, size = arguments.array("x", x).ravel(), block.nstates or block.ndstates
    if len(state) != size:
        raise ValueError(
            f"x has {len(state)} values, but the state of {type(block).__name__} has {size}; match it"
        )
    return state


def _unpacked(outputs: list[Any]) -> Any:
    return outputs[0] if len(outputs) == 1 else tuple(outputs)
