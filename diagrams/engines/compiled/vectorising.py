"""Evaluates a scalar CasADi function at many points, paying the virtual machine's overhead once per operation."""

from __future__ import annotations

from typing import Any

import casadi
import numpy as np

from ....blocks.core.arguments import Array
from ....blocks.tracing.functions import Buffered

POINTS = 250
_MOST_OPERATIONS = 1500
"""Past it, rewriting the function takes longer than it saves."""


def vectorised(function: Any) -> Any:
    """Turn (variables, constants) → values into the same function with a row for each of `POINTS` points."""
    variables = casadi.MX.sym("variables", POINTS, function.nnz_in(0))
    constants = casadi.MX.sym("constants", function.nnz_in(1))
    if function.is_a("SXFunction") and function.n_instructions() <= _MOST_OPERATIONS and function.nnz_out(0):
        values = _replayed(function, casadi.horzsplit(variables), casadi.vertsplit(constants))
    else:
        values = function.map("each", "serial", POINTS, [1], [])(variables.T, constants).T
    return casadi.Function("vectorised", [variables, constants], [casadi.densify(values)])


def _replayed(function: Any, *inputs: list[Any]) -> Any:
    work: dict[int, Any] = {}
    outputs = {}
    for k in range(function.n_instructions()):
        code, operands, target = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if code == casadi.OP_OUTPUT:
            value = work[operands[0]]
            outputs[target[1]] = casadi.repmat(value, POINTS // value.size1())
        elif code == casadi.OP_INPUT:
            work[target[0]] = inputs[operands[0]][operands[1]]
        elif code == casadi.OP_CONST:
            work[target[0]] = casadi.MX(function.instruction_constant(k))
        else:
            build = casadi.MX.unary if len(operands) == 1 else casadi.MX.binary
            work[target[0]] = build(code, *(work[i] for i in operands))
    return casadi.horzcat(*(outputs[i] for i in range(len(outputs))))


def at_each_point(function: Buffered, variables: Array) -> Array:
    """Call a vectorised function on any number of points. Variables and values have a column for each."""
    given, found = function.inputs[0].reshape(-1, POINTS), function.outputs[0].reshape(-1, POINTS)
    total = variables.shape[1]
    values = np.empty((len(found), total))
    for first in range(0, total, POINTS):
        count = min(POINTS, total - first)
        given[:, :count] = variables[:, first : first + count]
        function.run()
        values[:, first : first + count] = found[:, :count]
    return values
