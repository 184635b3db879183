"""CasADi's C for a controller's functions, made private to one file."""

from __future__ import annotations

import contextlib
import re
from typing import Any, NamedTuple

import casadi

from ...blocks.tracing.functions import Traced, code_size, work

_MOST_GROWTH = 2
"""Loops need some twenty times the state as scratch space. They are spelt out if that at most doubles the code."""


class Core(NamedTuple):
    """Static C functions with CasADi's signature, and the length of each kind of work array that they need."""

    text: str
    pointers: int
    integers: int
    reals: int


def with_constants(name: str, traced: Traced) -> Any:
    """Return a trace as a function of its variables alone."""
    structure = traced.structure
    variables = casadi.MX.sym("variables", structure.variables.numel())
    given = [variables, casadi.MX(casadi.DM(traced.constants))]
    (result,) = structure.function.call(given, structure.is_whole)
    function = structure.flattened(casadi.Function(name, [variables], [casadi.densify(result)]))
    if structure.is_whole and work(function) <= _MOST_GROWTH * code_size(function):
        with contextlib.suppress(RuntimeError):  # some operations have no scalar form
            return function.expand()
    return function


def generate(functions: list[Any], real: str) -> Core:
    """Return the C for these functions, in which `real` is the type of a number."""
    options = {"with_export": False, "static_aux": True, "verbose": False, "casadi_int": "long"}
    generator = casadi.CodeGenerator("core_part", options | {"casadi_real": real})
    for function in functions:
        generator.add(function)
    # Each function comes with a dozen public ones that describe it, which would collide between two exports.
    names = "|".join(function.name() for function in functions)
    described = rf"^(?!static)\w[\w *]* (?:{names}|core_part_casadi)_\w+\(.*?(?:\}}\n|\n(?s:.*?)^\}}\n)\n?"
    text = re.sub(described, "", generator.dump(), flags=re.MULTILINE)
    text = re.sub(rf"^(?=int (?:{names})\()", "static ", text, flags=re.MULTILINE)
    text = re.sub(r"^ */\*.*\*/\n", "", text, flags=re.MULTILINE)
    # Scalar code keeps its numbers in local variables.
    looping = [item for item in functions if not item.is_a("SXFunction") or item.find_functions()]
    return Core(
        text.strip(),
        max(max(item.sz_arg(), item.sz_res()) for item in functions),
        max((item.sz_iw() for item in looping), default=0),
        max((item.sz_w() for item in looping), default=0),
    )
