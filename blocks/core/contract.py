"""The checks behind `testing.check_contract`."""

from __future__ import annotations

import copy

import numpy as np
from bdsim.block import Block

from ..tracing import inspection
from ..tracing.functions import Traced, flatten
from ..tracing.inspection import Point
from ..tracing.symbols import Tape, UntraceableError
from .agreement import agrees


class ContractError(AssertionError):
    """A block would misbehave in a diagram."""


def check_at(block: Block, point: Point, traceable: bool) -> None:
    """Raise `ContractError` for the first fault that shows at or near a point."""
    nearby = inspection.near(point)
    repeat = _repeat_fault(block, point)
    # The other probes are at made-up points, so they get a copy.
    original, block = block, object.__new__(type(block))
    vars(block).update(vars(original))
    inspection.detach({block: point})
    fault = (
        _shape_fault(block, point, nearby)
        or _mutation_fault(block, nearby)
        or repeat
        or _feedthrough_fault(block, point, nearby)
        or (traceable and (_trace_fault(block, point) or _trace_fault(block, nearby)))
    )
    if fault:
        raise ContractError(f"{type(block).__name__} breaks the block contract. {fault}")


def _shape_fault(block: Block, *points: Point) -> str | None:
    for method in inspection.methods(block):
        shapes = set()
        for point in points:
            try:
                result = inspection.call(block, method, point)
            except Exception as error:
                return f"Shapes or values: {method} raised {type(error).__name__}: {error}"
            if method in ("_guard_levels", "_emitted"):
                pass
            elif method != "output":
                if not isinstance(result, np.ndarray) or result.size != len(point.x) or result.ndim > 1:
                    return f"Shapes: {method} must return a flat array of {len(point.x)} values, one for each state"
            elif not isinstance(result, list | tuple) or len(result) != block.nout:
                return f"Shapes: output must return a list of {block.nout} values, one for each port"
            if not np.isfinite(flatten(result)).all():
                return f"Values: {method} gives NaN or infinity; test it where it is defined"
            shapes.add(tuple(np.shape(value) for value in (result if method == "output" else [])))
        if len(shapes) > 1:
            return "Shapes: an output changes its shape from one call to the next; keep it constant"
    return None


def _mutation_fault(block: Block, point: Point) -> str | None:
    for method in inspection.methods(block):
        given = copy.deepcopy(point)
        getattr(block, method)(*given)
        if flatten([given.u, given.x]) != flatten([point.u, point.x]):
            return f"Inputs: {method} changes its inputs or state in place, which other blocks share; work on a copy"
    return None


def _repeat_fault(block: Block, point: Point) -> str | None:
    reason = inspection.impurity(block, point)
    return reason and f"It is not repeatable: {reason}"


def _feedthrough_fault(block: Block, point: Point, nearby: Point) -> str | None:
    if not block.hasstate or getattr(block, "feedthrough", False):
        return None
    expected = flatten(inspection.call(block, "output", point))
    for inputs in (
        nearby.u,
        [-3.0 * value - 1 for value in point.u],
        [30.0 * value + 1 for value in point.u],
    ):
        try:
            is_same = flatten(inspection.call(block, "output", point._replace(u=inputs))) == expected
        except Exception:  # it could not have failed without reading them
            is_same = False
        if not is_same:
            return "Its output reads its inputs, which would be stale; declare feedthrough=True"
    return None


def _trace_fault(block: Block, point: Point) -> str | None:
    for method in inspection.methods(block):
        tape = Tape()
        numbers = flatten([point.t, point.u, [] if point.x is None else point.x])
        try:
            result = inspection.trace(block, method, tape, inspection.on_symbols(point, tape), point)
        except UntraceableError as error:
            return f"It cannot be traced: {error}. Pass traceable=False if it may stay slow"
        function, own = Traced(tape, result), inspection.call(block, method, point)
        with np.errstate(all="ignore"):
            if not agrees(block, method, point, function(numbers)[0], own):
                return f"Its traced {method} differs from the numeric one; treat every type of input alike"
    return None
