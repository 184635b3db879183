"""A subsystem's own parameters, and the formulas by which they set the blocks inside it.

A subsystem keeps them as plain data, `mask = {"parameters": {name: value}, "settings": {"block.argument": formula}}`.
A formula may come from a file, so it is only ever read as arithmetic, and never run as code.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.core import arguments
from .ports import unknown

_LONGEST_FORMULA = 300
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.MatMult: operator.matmul, ast.USub: operator.neg, ast.UAdd: operator.pos,
}  # fmt: skip
_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "sin", "cos", "tan")}


def set_parameters(subsystem: Block, changes: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """Note new values in a subsystem's mask, and return the arguments that follow from them, by inner block."""
    mask = vars(subsystem)["mask"]
    for name in changes:
        if name not in mask["parameters"]:
            raise unknown(f"parameter of {subsystem.name!r}", name, mask["parameters"])
    values = {**mask["parameters"], **changes}
    settings: dict[str, dict[str, Any]] = {}
    for address, formula in mask["settings"].items():
        if changes.keys() & names_in(formula):
            block, _, argument = address.rpartition(".")
            settings.setdefault(block, {})[argument] = evaluated(formula, values)
    vars(subsystem)["mask"] = {"parameters": values, "settings": mask["settings"]}
    return settings


def names_in(formula: str) -> set[str]:
    """Return the names that a formula mentions."""
    return {node.id for node in ast.walk(_parsed(formula)) if isinstance(node, ast.Name)}


def evaluated(formula: str, values: Mapping[str, Any]) -> Any:
    """Return the value of a formula. A bare name gives its parameter as it is, whatever its type."""

    def value(node: ast.expr) -> Any:
        match node:
            case ast.Constant(int() | float() | None as number):
                return number
            case ast.Name(name) if name in values or name == "pi":
                return values.get(name, np.pi)
            case ast.Name(name):
                raise unknown("parameter", name, values)
            case ast.List(items):
                return [value(item) for item in items]
            case ast.Tuple(items):
                return tuple(value(item) for item in items)
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return computed(_OPERATORS[type(sign)], operand)
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return computed(_OPERATORS[type(sign)], left, right)
            case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
                return computed(_FUNCTIONS[name], operand)
        raise ValueError(
            f"the formula {formula!r} holds {ast.unparse(node)!r}; use parameters, numbers, pi, lists, "
            f"+ - * / ** @ and {', '.join(_FUNCTIONS)}"
        )

    def computed(function: Any, *operands: ast.expr) -> Any:
        with np.errstate(all="ignore"):
            result = function(
                *(arguments.array(ast.unparse(each), value(each), finite=False) for each in operands)
            )
        if np.isnan(result).any() or (function is operator.truediv and np.isinf(result).any()):
            raise ValueError(
                f"the formula {formula!r} has no value for {arguments.show(dict(values))}; change those"
            )
        return result if np.ndim(result) else float(result)

    return value(_parsed(formula))


def _parsed(formula: Any) -> ast.expr:
    if not isinstance(formula, str) or len(formula) > _LONGEST_FORMULA:
        raise TypeError(
            f"{arguments.show(formula)} is not a formula; write one as text of at most {_LONGEST_FORMULA} "
            "characters, such as 'R / L'"
        )
    try:
        return ast.parse(formula.strip(), mode="eval").body
    except (SyntaxError, ValueError):
        raise ValueError(f"{formula!r} is not a formula; write one as in Python, such as 'R / L'") from None
