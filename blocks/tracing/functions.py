"""From a tape to a CasADi function."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any

import casadi
import numpy as np
from numpy.typing import NDArray

from .lowering import Program, lower
from .operations import Tables
from .record import ZERO, ArrayNode, Places, ancestors, digest_of
from .symbols import Symbol, Tape, wrap
from .tables import SHORT_TABLE

Array = NDArray[np.float64]

SYMBOLIC_LOCK = threading.RLock()
"""Held while CasADi expressions are built, which is not thread-safe. Evaluating them is."""

_SCALAR_UP_TO = 2000
"""Up to this many scalar operations, a trace runs faster with its array operations written out one by one."""


@contextlib.contextmanager
def as_written() -> Iterator[None]:
    """Hold the lock, and keep CasADi from simplifying: (√x)² is not x, nor x / x one, for every float."""
    with SYMBOLIC_LOCK:
        before = casadi.GlobalOptions.getSimplificationOnTheFly()
        casadi.GlobalOptions.setSimplificationOnTheFly(False)
        try:
            yield
        finally:
            casadi.GlobalOptions.setSimplificationOnTheFly(before)


@dataclasses.dataclass(frozen=True)
class _Plan:
    key: Any
    program: Program = dataclasses.field(compare=False)
    groups: list[Places] = dataclasses.field(compare=False)
    is_whole: bool = dataclasses.field(compare=False)


class Structure:
    """A CasADi function (variables, constants) → groups of values. Traces that differ only in constants share one.

    It is a list of scalar operations (CasADi's SX). With `is_whole` it is a graph of array operations (MX), which
    has loops and holds the large constant arrays.
    """

    def __init__(self, plan: _Plan) -> None:
        self._program, self._groups, self._tables = plan.program, plan.groups, Tables()
        self.is_whole = plan.is_whole
        self.variables = casadi.Sparsity.dense(len(plan.program.variables))
        self.constants = casadi.Sparsity.dense(len(plan.program.constants))

    @functools.cached_property
    def function(self) -> Any:
        """The function of all groups."""
        return self.part("traced", *range(len(self._groups)))

    def part(self, name: str, *groups: int) -> Any:
        """Return a function that computes only some of the groups."""
        with as_written():
            places = [self._groups[group] for group in groups]
            function = lower(self._program, name, places, self._tables, self.is_whole)
            return function if function.is_a("SXFunction") else self.flattened(function)

    def flattened(self, function: Any) -> Any:
        """Return a function that was built around this one in its fastest form: scalar, unless arrays stay whole."""
        with as_written():
            return function if self.is_whole else function.expand()


_small_structure = functools.lru_cache(maxsize=64)(Structure)
_whole_structure = functools.lru_cache(maxsize=8)(Structure)  # fewer, as these hold their data


def _spelt_out(node: ArrayNode) -> float:
    """Return the number of scalar operations that an array node stands for."""
    first, size = node.operands[0], math.prod(node.shape)
    if node.operation.startswith("search") and node.table is not None and len(node.table) <= SHORT_TABLE:
        return 3 * size * len(node.table)
    if node.table is not None or node.operation in ("solve", "det", "pick"):
        return math.inf
    return (
        2 * size * first.shape[1]
        if node.operation.startswith(("product", "solve"))
        else max(size, first.size)
    )


def _plan(tape: Tape, groups: list[Places]) -> _Plan:
    operations = [(place, tape.nodes[place]) for place in tape.operations]
    needed, used = ancestors(operations, len(tape.nodes), np.concatenate([[ZERO], *groups]))
    constants = np.array(tape.constant_places[1:], dtype=np.intp)
    constants = constants[needed[constants]]
    needed[constants] = False
    data = np.flatnonzero(needed & tape.is_known(slice(None)))
    variables = np.array(tape.variable_places, dtype=np.intp)
    program = Program(len(tape.nodes), used, variables, constants, data, tape.numbers(data))
    nodes = tuple((place, node.identity if node[0] == "array" else node) for place, node in used)
    key = nodes, tuple(map(digest_of, (*program[2:], *groups)))
    in_arrays = sum(_spelt_out(node) for _, node in used if node[0] == "array")
    return _Plan(key, program, groups, in_arrays + len(variables) + sum(map(len, groups)) / 2 > _SCALAR_UP_TO)


def _parts(function: Any) -> Iterator[tuple[Any, Any]]:
    """Yield the nodes of an MX function, each with the function that it calls, if any."""
    for k in range(function.n_instructions()):
        if function.instruction_id(k) != casadi.OP_OUTPUT:
            node = function.instruction_MX(k)
            yield node, node.which_function() if node.is_call() else None


def work(function: Any) -> int:
    """Return roughly how long one call takes, in scalar operations of CasADi's virtual machine."""

    @functools.cache
    def cost(key: int) -> float:
        function = functions[key]
        if function.is_a("SXFunction"):
            return function.n_instructions()
        if not function.is_a("MXFunction"):
            inner = [function.get_function(name) for name in function.get_function()]
            return sum(called(f) * function.size2_out(0) / max(f.size2_out(0), 1) for f in inner) or 100
        total = 0.0
        for node, callee in _parts(function):
            size = node.nnz()
            if node.op() == casadi.OP_MTIMES:
                size = node.dep(1).size1() * node.dep(2).nnz()
            elif node.op() == casadi.OP_SOLVE:
                size = 4 * node.dep(1).nnz() * node.size2()
            total += 10 + (size / 4 if callee is None else called(callee))
        return total

    def called(function: Any) -> float:
        functions[hash(function)] = function
        return cost(hash(function))

    functions: dict[int, Any] = {}
    with SYMBOLIC_LOCK:
        return round(called(function))


def code_size(function: Any) -> int:
    """Return roughly how long a C compiler takes over a function, in scalar statements. A number counts for less."""
    total, seen, waiting = 0.0, {}, [function]
    with SYMBOLIC_LOCK:
        while waiting:
            if hash(function := waiting.pop()) in seen:
                continue
            seen[hash(function)] = function
            if function.is_a("SXFunction"):
                total += function.n_instructions()
            elif function.is_a("MXFunction"):
                for node, callee in _parts(function):
                    total += 4 + (node.nnz() / 40 if node.is_constant() and not node.is_zero() else 0)
                    waiting += [] if callee is None else [callee]
            elif function.name().startswith("table_"):
                total += int(function.name().removeprefix("table_")) / 40
            else:
                waiting += map(function.get_function, function.get_function())
    return round(total)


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
        plan = _plan(tape, [tape.places(flatten(group)) for group in groups])
        self.constants = tape.numbers(plan.program.constants)
        with SYMBOLIC_LOCK:
            self.structure = (_whole_structure if plan.is_whole else _small_structure)(plan)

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
        if set(map(type, value)) <= {Symbol, float}:  # as most long lists are
            return list(value)
        return [item for part in value for item in flatten(part)]
    return np.asarray(value).ravel().tolist() if isinstance(value, np.ndarray) else [value]


def unflatten(like: Any, numbers: Any) -> Any:
    """Return a signal of the same form as `like`, filled from the iterator `numbers`."""
    if isinstance(like, dict):
        return {key: unflatten(item, numbers) for key, item in like.items()}
    if isinstance(like, list | tuple):
        return type(like)(unflatten(item, numbers) for item in like)
    if isinstance(like, np.ndarray):
        array = wrap(np.array(list(itertools.islice(numbers, like.size)))).reshape(like.shape)
        return array != 0 if like.dtype == bool else array
    return next(numbers) != 0 if isinstance(like, bool | np.bool_) else next(numbers)
