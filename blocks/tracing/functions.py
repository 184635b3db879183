"""From a tape to a CasADi function."""

from __future__ import annotations

import functools
import threading
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from .symbols import Tape

Array = NDArray[np.float64]

SYMBOLIC_LOCK = threading.RLock()
"""Held while CasADi expressions are built, which is not thread-safe. Evaluating them is."""

Nodes = tuple[tuple[Any, ...], ...]


class Structure:
    """A CasADi function (variables, constants) → groups of values. Traces that differ only in numbers share one."""

    def __init__(self, nodes: Nodes, groups: tuple[tuple[int, ...], ...]) -> None:
        kinds = [node[0] for node in nodes]
        self.variables = casadi.SX.sym("v", kinds.count("variable"))
        self.constants = casadi.SX.sym("p", kinds.count("constant"))
        leaves = {"variable": self.variables.elements(), "constant": self.constants.elements()}
        values: list[Any] = []
        for kind, *operands in nodes:
            if kind in leaves:
                values.append(leaves[kind][operands[0]])
            else:
                build = casadi.SX.unary if len(operands) == 1 else casadi.SX.binary
                values.append(build(getattr(casadi, f"OP_{kind.upper()}"), *(values[i] for i in operands)))
        self.groups = casadi.cse(
            [casadi.vertcat(casadi.SX(0, 1), *(values[i] for i in group)) for group in groups]
        )
        self.function = self.part("traced", *range(len(groups)))

    is_whole = False

    def flattened(self, function: Any) -> Any:
        """Return a function that was built around this one in its fastest form: scalar, unless arrays stay whole."""
        return function if self.is_whole else function.expand()

    def part(self, name: str, *groups: int) -> Any:
        """Return a function that computes only some of the groups."""
        with SYMBOLIC_LOCK:
            outputs = [casadi.densify(self.groups[group]) for group in groups]
            return casadi.Function(name, [self.variables, self.constants], outputs)


_structure = functools.lru_cache(maxsize=64)(Structure)


def work(function: Any) -> int:
    """Return roughly how many scalar operations one call takes."""
    return function.n_instructions()


def code_size(function: Any) -> int:
    """Return roughly how many statements a C compiler has to work through."""
    return function.n_instructions()


class Buffered:
    """A CasADi function bound to NumPy arrays: fill `inputs`, call `run()`, read `outputs`. It copies nothing."""

    def __init__(self, function: Any) -> None:
        self._function = function
        self._buffer, self.run = function.buffer()
        self.inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self.outputs = [np.zeros(function.nnz_out(i)) for i in range(function.n_out())]
        for arrays, bind in ((self.inputs, self._buffer.set_arg), (self.outputs, self._buffer.set_res)):
            for i, array in enumerate(arrays):
                if array.size:
                    bind(i, array.data)


class Traced:
    """Groups of traced values as a function of the tape's variables. Each group is flattened to one vector."""

    def __init__(self, tape: Tape, *groups: Any) -> None:
        positions = tuple(tuple(tape.position(item) for item in flatten(group)) for group in groups)
        self.constants = np.array(tape.constants)
        with SYMBOLIC_LOCK:
            self.structure = _structure(tuple(tape.nodes), positions)

    def bind(self) -> Buffered:
        """Return the function for fast repeated calls. `inputs[0]` holds the variables."""
        bound = Buffered(self.structure.function)
        bound.inputs[1][:] = self.constants
        return bound

    def __call__(self, variables: Any) -> list[Array]:
        bound = self.bind()
        bound.inputs[0][:] = variables
        bound.run()
        return bound.outputs


def flatten(value: Any) -> list[Any]:
    """Return the scalars of a signal, or of nested lists and dicts of signals."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [item for part in value for item in flatten(part)]
    return value.ravel().tolist() if isinstance(value, np.ndarray) else [value]


def unflatten(like: Any, numbers: Any) -> Any:
    """Return a signal of the same form as `like`, filled from the iterator `numbers`."""
    if isinstance(like, dict):
        return {key: unflatten(item, numbers) for key, item in like.items()}
    if isinstance(like, list | tuple):
        return type(like)(unflatten(item, numbers) for item in like)
    if isinstance(like, np.ndarray):
        array = np.array([next(numbers) for _ in range(like.size)]).reshape(like.shape)
        return array != 0 if like.dtype == bool else array
    return next(numbers) != 0 if isinstance(like, bool | np.bool_) else next(numbers)
