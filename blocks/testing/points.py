"""Tests at one point: of time, inputs and state.

The state x defaults to the block's start. For a subsystem it lists the states of its blocks in their order, or is a
dict of some of them by name.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bdsim.block import Block

from ...diagrams.engines.events.instants import Instants
from ...diagrams.engines.stepping.systems import BdsimSystem
from ...diagrams.wiring import bdsim_events
from ...diagrams.wiring.model import Model
from ...diagrams.wiring.opening import Opened
from ..core import arguments
from ..core.base import Dynamic, Part, Stateful
from ..core.contract import ContractError, check_at
from ..core.discrete import Discrete
from ..core.hybrid import Hybrid
from ..structure.solve import Solve
from ..tracing import bdsim_rules
from ..tracing.inspection import Point
from .bench import (
    Bench,
    as_unit,
    checked_state,
    in_port_order,
    inner_blocks,
    is_compound,
    on_wire,
    state_size,
    title,
    unpacked,
)

_MOMENT = 1e-6
"""The length of a run that shows only its first instant, as a share of the time or of a second."""


def evaluate(block: Any, /, *inputs: Any, t: float = 0.0, x: Any = None, **named: Any) -> Any:
    """Return the output at one point, as `simulate` shows it: after whatever ticks or jumps at once.

    The state x defaults to the block's start. For a subsystem it lists the states of its blocks in their order, or
    is a dict of some of them by name. A `Discrete` block gives y[k] for x[k] and u[k].
    """
    unit, values, t = _given(block, inputs, named, t)
    if isinstance(unit, Discrete):
        outputs = unit._equations(*_point(unit, values, t, x))[1]
    elif (
        is_compound(unit)
        or bdsim_events.has_modes(unit)
        or (isinstance(unit, Hybrid) and unit.fires_at_start)
    ):
        bench = Bench(unit, values, (t, t))
        result = bench.run(np.array([t, t + _MOMENT * max(abs(t), 1)]), x)
        outputs = [result[signal][0] for signal in bench.outputs.values()]
    else:
        outputs = unit.output(*_point(unit, values, t, x))
    return unpacked([np.asarray(value)[()] for value in outputs])


def derivative(block: Any, /, *inputs: Any, t: float = 0.0, x: Any = None, **named: Any) -> Any:
    """Return dx/dt at one point, in the shape of the state. A subsystem's lists its continuous states in order."""
    unit, values, t = _given(block, inputs, named, t)
    points = _points(unit, values, t, x)
    if not (rates := {each: _rate(each, point) for each, point in points.items() if each.nstates}):
        other = "update" if any(each.ndstates for each in points) else "evaluate"
        raise TypeError(f"{title(unit)} has no continuous state, so no derivative; use {other}")
    return _as_state(rates)


def update(block: Any, /, *inputs: Any, t: float = 0.0, x: Any = None, **named: Any) -> Any:
    """Return the state of a clocked block after one tick, in the shape of the state.

    In a subsystem all clocks tick together, and the result lists its clocked states in order.
    """
    unit, values, t = _given(block, inputs, named, t)
    model = Bench(unit, values, (t, t)).started(x) if is_compound(unit) else None
    points = _points(unit, values, t, x) if model is None else _points_in(model, t)
    if not any(each.ndstates for each in points):
        other = "derivative" if any(each.nstates for each in points) else "evaluate"
        raise TypeError(f"{title(unit)} has no clock, so no update; use {other}")
    if isinstance(unit, Discrete):
        return _as_state({unit: unit._equations(*points[unit])[0]})
    if model is None:
        return _as_state({unit: unit.next(*points[unit])})
    system = BdsimSystem(model, bdsim_events.start_blocks(model.diagram, t, skip=model.order))
    flowing, held = model.start_vector(model.continuous), model.start_vector(model.sampled)
    clocks = [clock for clock in model.diagram.clocklist if clock.blocklist]
    states = model.states(flowing, Instants(model).tick(system, clocks, t, flowing, held))
    clocked = [each for each in points if each.ndstates and state_size(each)]
    return _as_state({each: states[each][: state_size(each)] for each in clocked})


def guard(block: Any, /, *inputs: Any, t: float = 0.0, x: Any = None, **named: Any) -> Any:
    """Return the guard of a `Hybrid` block at one point, or all in a subsystem. A guard fires as it rises through 0."""
    levels = np.concatenate(
        [each._guard_levels(*point) for each, point in _hybrids(block, inputs, named, t, x)]
    )
    return levels[0] if len(levels) == 1 else levels


def jump(block: Any, /, *inputs: Any, t: float = 0.0, x: Any = None, **named: Any) -> Any:
    """Return the state of a `Hybrid` block after a jump from one point, or that of each in a subsystem, in order."""
    return _as_state({each: each._jumped(*point) for each, point in _hybrids(block, inputs, named, t, x)})


def check_contract(
    block: Any, /, *inputs: Any, t: float = 0.3, x: Any = None, traceable: bool = True, **named: Any
) -> None:
    """Raise `ContractError`, an `AssertionError`, unless the block, or each in a subsystem, can be trusted.

    Near the given point its outputs and updates must be finite and of the right, constant shapes; it must declare
    feedthrough if its output reads its inputs; it must leave its inputs and state unchanged, and give the same
    answer twice; and, unless `traceable` is False, its trace must equal its own numbers.
    With no inputs given, they are made up from the shapes of the ports.
    """
    unit = as_unit(block)
    unit, values, t = _given(unit, inputs if inputs or named else _made_up(unit), named, t)
    if isinstance(unit, Discrete | Hybrid):  # only their inputs tell the sizes of their outputs and guards
        unit, point = _fitted(unit, values, t, x)
        return check_at(unit, point, traceable)
    for each, point in _points(unit, values, t, x).items():
        try:
            if each is unit or not isinstance(each, Solve):  # whose output comes from its whole loop
                check_at(each, point, traceable)
        except ContractError as error:
            if each is unit:
                raise
            raise ContractError(f"In the subsystem, block {each.name.partition('/')[2]!r}: {error}") from None


def _given(
    block: Any, inputs: Sequence[Any], named: Mapping[str, Any], t: float
) -> tuple[Any, list[Any], float]:
    unit = as_unit(block)
    return unit, [on_wire(value) for value in in_port_order(unit, inputs, named)], arguments.number("t", t)


def _points(unit: Block, values: list[Any], t: float, x: Any) -> dict[Any, Point]:
    """Return the point of a block, or that of each block in a subsystem."""
    if not is_compound(unit):
        return {unit: _point(unit, values, t, x)}
    return _points_in(Bench(unit, values, (t, t)).started(x), t)


def _points_in(model: Model, t: float) -> dict[Any, Point]:
    return {
        each: Point(t, each.inport_values, model.start.get(each)) for each in inner_blocks(model).values()
    }


def _point(block: Any, values: list[Any], t: float, x: Any) -> Point:
    if not block.hasstate:
        if x is not None:
            raise ValueError(f"{title(block)} has no state; leave x out")
        return Point(t, values, None)
    if x is None and isinstance(block, Discrete):
        x = _fitted(block, values, t, None)[1].x[: block.state_size]
        return Point(t, values, x)
    if x is None:
        x = block.first_state(values) if isinstance(block, Dynamic) and block.initial else block.x0
    return Point(t, values, checked_state(block, x, state_size(block)))


def _fitted(unit: Block, values: list[Any], t: float, x: Any) -> tuple[Any, Point]:
    """Return a copy of a block as a diagram starts it, and its point there."""
    return next(iter(_points_in(Bench(unit, values, (t, t)).started(x), t).items()))


def _hybrids(block: Any, inputs: Sequence[Any], named: Mapping[str, Any], t: float, x: Any) -> list[Any]:
    unit, values, t = _given(block, inputs, named, t)
    if found := [pair for pair in _points(unit, values, t, x).items() if isinstance(pair[0], Hybrid)]:
        return found
    raise TypeError(f"{title(unit)} has no guard and no jump; they belong to a blocks.Hybrid")


def _rate(block: Any, point: Point) -> Any:
    """bdsim's own INTEGRATOR leaves its enable input to the runner, so the simulator's rule for it is used."""
    return (bdsim_rules.traceable(block, "deriv") if bdsim_events.has_modes(block) else block.deriv)(*point)


def _as_state(values: dict[Any, Any]) -> Any:
    """Return one block's value in the shape of its state, and those of several end to end."""
    flat, (first, *others) = np.concatenate([np.ravel(value) for value in values.values()]), values
    return flat.reshape(first.state_shape)[()] if isinstance(first, Stateful) and not others else flat


def _made_up(unit: Block) -> list[Any]:
    """Return inputs in the shapes that the ports declare, or for a subsystem the ports that they lead to."""
    shapes: list[Any] = list(unit.input_shapes) if isinstance(unit, Part) else [()] * unit.nin
    if is_compound(unit):
        bench = Opened(Bench(unit, [0.0] * unit.nin, (0.0, 0.0)).diagram)
        fed = {bench.blocks[f"input {port}"]: port for port in range(unit.nin)}
        for reader, sources in bench.sources.items():
            for port, (source, _) in enumerate(sources):
                if source in fed and isinstance(reader, Part):
                    shapes[fed[source]] = shapes[fed[source]] or reader.input_shapes[port]
    random = np.random.default_rng(0)
    return [random.uniform(0.5, 1.5, [2 if size < 0 else size for size in shape or ()]) for shape in shapes]
