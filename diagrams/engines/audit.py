"""Tests whether the trace of a diagram is its blocks' own code."""

from __future__ import annotations

from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.tracing import inspection
from ...blocks.tracing.functions import Traced, flatten, unflatten
from ...blocks.tracing.inspection import Point
from ...blocks.tracing.symbols import Tape
from ..wiring import bdsim_adapter as adapter
from ..wiring import bdsim_events
from ..wiring.model import Model


def impurities(model: Model) -> dict[Block, str]:
    """Return the blocks that hold hidden state or draw random numbers, each with the reason."""
    found = {
        block: inspection.impurity(block, Point(0.0, block.inport_values, model.start.get(block)))
        for block in model.order
    }
    return {block: reason for block, reason in found.items() if reason}


def first_mismatch(
    model: Model, tape: Tape, results: list[tuple[Block, str, Point, Any]], calls: list[Any]
) -> tuple[Block, str] | None:
    """Return the first method whose trace differs from its own numbers, at the start or near it."""
    symbolic = [[point.u, [] if point.x is None else point.x, result] for *_, point, result in results]
    function = Traced(tape, symbolic)
    start = np.zeros(tape.variable_count)
    states = np.concatenate([model.start_vector(model.continuous), model.start_vector(model.sampled)])
    start[2 : 2 + len(states)] = states
    for call in calls:
        if call.method == "output":
            start[call.results] = flatten([call.block.outport_value(p) for p in range(call.block.nout)])
    nearby = inspection.nudge(start, np.random.default_rng(0))
    nearby[0] = 0.0123
    for variables in (start, nearby):
        numbers = iter(function(variables)[0].tolist())
        for (block, method, _, _), (inputs, state, result) in zip(results, symbolic, strict=True):
            point = Point(variables[0], *unflatten([inputs, state], numbers))
            traced = unflatten(result, numbers)
            point = point._replace(u=restore_types(block, point.u), x=point.x if block.hasstate else None)
            if adapter.states_read_by(block):
                continue
            try:
                numeric = inspection.call(block, method, point)
            except Exception:  # outside the block's domain
                continue
            if not bdsim_events.has_modes(block) and not inspection.agrees(traced, numeric, point):
                return block, method
    return None


def restore_types(block: Block, inputs: list[Any]) -> list[Any]:
    """Return inputs as bdsim would carry them: a trace holds truth values and whole numbers as floats."""
    restored = []
    for value, original in zip(inputs, block.inport_values, strict=True):
        if type(value) is float and not isinstance(original, bool | np.bool_):
            value = (
                int(value)
                if isinstance(original, int | np.integer) and value.is_integer()
                else np.float64(value)
            )
        elif type(value) is float or (isinstance(original, np.ndarray) and original.dtype == bool):
            value = value != 0
        restored.append(value)
    return restored
