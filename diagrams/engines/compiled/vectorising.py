"""Evaluates a CasADi function at many points, paying the virtual machine's overhead once per operation."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Buffered, work

POINTS = 250
_MOST_OPERATIONS = 1500
"""Past it, rewriting the function takes longer than it saves."""
_WORK_AT_ONCE = 400_000
"""A large function gets fewer points: more would only take memory, and be wasted in a last call."""


def vectorised(function: Any) -> Any:
    """Turn (variables, constants) → values into the same function with a row for each of up to `POINTS` points."""
    is_small = function.is_a("SXFunction") and function.n_instructions() <= _MOST_OPERATIONS
    points = min(POINTS, 1 + _WORK_AT_ONCE // (work(function) + function.nnz_in(0)))
    variables = casadi.MX.sym("variables", points, function.nnz_in(0))
    constants = casadi.MX.sym("constants", function.nnz_in(1))
    if is_small and function.nnz_out(0):
        values = _replayed(function, points, casadi.horzsplit(variables), casadi.vertsplit(constants))
    else:
        values = function.map("each", "serial", points, [1], [])(variables.T, constants).T
    return casadi.Function("vectorised", [variables, constants], [casadi.densify(values)])


def _replayed(function: Any, points: int, *inputs: list[Any]) -> Any:
    slots: dict[int, Any] = {}
    outputs = {}
    for k in range(function.n_instructions()):
        code, operands, target = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == casadi.OP_OUTPUT:
            value = slots[operands[0]]
            outputs[target[1]] = casadi.repmat(value, points // value.size1())
        elif code == casadi.OP_INPUT:
            slots[target[0]] = inputs[operands[0]][operands[1]]
        elif code == casadi.OP_CONST:
            slots[target[0]] = casadi.MX(function.instruction_constant(k))
        else:
            build = casadi.MX.unary if len(operands) == 1 else casadi.MX.binary
            slots[target[0]] = build(code, *(slots[i] for i in operands))
    return casadi.horzcat(*(outputs[i] for i in range(len(outputs))))


def at_each_point(function: Buffered, variables: Array) -> Array:
    """Call a vectorised function on any number of points. Variables and values have a column for each."""
    given = function.inputs[0].reshape(len(variables), -1)
    points, total = given.shape[1], variables.shape[1]
    found = function.outputs[0].reshape(-1, points)
    values = np.empty((len(found), total))
    for first in range(0, total, points):
        count = min(points, total - first)
        given[:, :count] = variables[:, first : first + count]
        function.run()
        values[:, first : first + count] = found[:, :count]
    return values
