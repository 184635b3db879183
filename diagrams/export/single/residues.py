"""Keeps what rounding takes from a sum over many steps, in the manner of Kahan.

A slow integrator at a short dt adds less than a float's last digit in a step, and would stand still without this.
"""

from __future__ import annotations

import bisect
import functools
from typing import Any

import numpy as np

from ....blocks.tracing.record import ELEMENTWISE, ArrayNode
from ....blocks.tracing.symbols import Symbol, Tape


def compensated(before: Symbol, after: Symbol, residue: Symbol) -> tuple[Any, Any]:
    """Return the next value and residue of a state that is truly `before` + `residue`, and steps to `after`."""
    tape = before.tape

    @functools.cache
    def lost(place: int) -> Any:
        """Return how far a place is below its true value, or None unless it is the state plus other terms."""
        if place == before.index:
            return residue
        operation, *operands = _element(tape, place)
        if operation == "if_else_zero":
            inner = lost(operands[1])
            return None if inner is None else tape.apply(operation, tape.symbols(operands[0]), inner)
        if operation not in ("add", "sub", "min", "max"):
            return None
        losses = [lost(i) for i in operands]
        if all(loss is None for loss in losses):
            return None
        (a, b), (a_lost, b_lost) = map(tape.symbols, operands), (0.0 if x is None else x for x in losses)
        if operation in ("min", "max"):
            lead = (a - b) + (a_lost - b_lost)
            return np.where(lead < 0 if operation == "min" else lead > 0, a_lost, b_lost)
        if all(_element(tape, i)[0] == "if_else_zero" for i in operands) and operation == "add":
            return a_lost + b_lost  # a choice, which rounds nothing
        b, b_lost = (b, b_lost) if operation == "add" else (-b, -b_lost)
        return a_lost + b_lost + _rounding(a, b, tape.symbols(place))

    if (loss := lost(after.index)) is None:
        return after, 0.0
    loss = np.where(np.isfinite(loss), loss, 0.0)
    total = after + loss
    return total, loss - (total - after)


def _rounding(a: Any, b: Any, total: Any) -> Any:
    """Return a + b − total exactly, for the rounded total (Knuth)."""
    b_share = total - a
    return (a - (total - b_share)) + (b - b_share)


def _element(tape: Tape, place: int) -> tuple[Any, ...]:
    """Return the operation and the operands of one number, also if it is part of an array."""
    node = tape.nodes[place]
    if not isinstance(node, ArrayNode) or node.operation not in ELEMENTWISE:
        return node
    offset = place - tape.operations[bisect.bisect_right(tape.operations, place) - 1]
    return node.operation, *(int(np.broadcast_to(item, node.shape).flat[offset]) for item in node.operands)
