"""The record of a trace: a list of every number that the code computes, each with the operation that gives it.

A number's index in that list is its *place*. An operation on a small array is recorded one number at a time. On a
large array it stays *whole*: it is recorded once, fills consecutive places, and later runs as a loop.
"""

from __future__ import annotations

import array
import hashlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import special

Places = NDArray[np.intp]

ZERO = 0
"""The place of a zero that is there by construction, as above a diagonal. Products skip it."""

WHOLE_FROM = 64
"""An operation on at least this many elements is recorded once, and not element by element."""

DATA_FROM = 257
"""A constant array of at least this many elements is built into the function. Smaller ones are its arguments."""

MOST_OPERATIONS = 500_000
MOST_PLACES = 20_000_000

ELEMENTWISE: dict[str, Callable[..., Any]] = {
    "add": np.add, "sub": np.subtract, "mul": np.multiply, "div": np.divide, "neg": np.negative,
    "pow": np.power, "sqrt": np.sqrt, "exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p,
    "sin": np.sin, "cos": np.cos, "tan": np.tan, "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh, "asinh": np.arcsinh, "acosh": np.arccosh,
    "atanh": np.arctanh, "atan2": np.arctan2, "hypot": np.hypot, "erf": special.erf,
    "fabs": np.absolute, "sign": np.sign, "copysign": np.copysign, "max": np.maximum, "min": np.minimum,
    "floor": np.floor, "ceil": np.ceil, "trunc": np.trunc, "rint": np.rint,
    "fmod": np.fmod, "mod": np.remainder, "floordiv": np.floor_divide,
    "lt": np.less, "le": np.less_equal, "eq": np.equal,
    "and": np.logical_and, "or": np.logical_or, "not": np.logical_not,
    # Unlike a product, it keeps a NaN of the branch not taken out of the result.
    "if_else_zero": lambda condition, value: np.where(condition != 0, value, 0.0),
}  # fmt: skip


class UntraceableError(TypeError):
    """Code did something with a signal that a trace cannot record."""


class Refusal(BaseException):
    """Takes the place of that error while a block is traced, so that no `except Exception` swallows it."""


class ArrayNode(NamedTuple):
    """An operation that stays whole: one of `ELEMENTWISE`, or one that `lowering` lists."""

    kind: str  # always "array", where a scalar node has its operation
    operation: str
    shape: tuple[int, ...]
    operands: tuple[Places, ...]
    table: NDArray[np.float64] | None
    identity: bytes


class Record:
    """`nodes` has an entry for each place, and `operations` lists the first place of each operation.

    A node is ("variable", number), ("constant", number), ("data",), (operation, places...) or an `ArrayNode`.
    Constants are kept apart, so traces that differ only in them share their compiled code. What is computed twice
    is recorded once, and what follows from constants alone is computed at once.
    """

    def __init__(self) -> None:
        self.nodes: list[Any] = [("constant", 0)]
        self.operations: list[int] = []
        self.constants: list[float] = [0.0]
        self.variable_places: list[int] = []
        self.constant_places: list[int] = [ZERO]
        # Places whose switches cancel out, as a solver's choice of pivot does.
        self.seamless: set[int] = set()
        self.levels: dict[int, list[Any]] = {}  # for each search among knots, the values tabulated at them
        self.refusal: str | None = None
        self.raises: type[BaseException] = UntraceableError
        self._is_known, self._numbers = bytearray([1]), array.array("d", [0.0])
        self._seen: dict[Any, int] = {}

    @property
    def variable_count(self) -> int:
        """The number of unknowns."""
        return len(self.variable_places)

    def refuse(self, reason: str) -> NoReturn:
        """Raise, and remember why in case the traced code swallows the error."""
        self.refusal = reason
        raise self.raises(reason)

    def is_known(self, places: Any) -> Any:
        """Say which places hold constants."""
        return np.frombuffer(self._is_known, dtype=bool)[places]

    def numbers(self, places: Any) -> Any:
        """Return the constants in these places."""
        return np.frombuffer(self._numbers)[places]

    def new_variables(self, count: int) -> Places:
        """Add unknowns."""
        places = self._extend([("variable", self.variable_count + i) for i in range(count)])
        self.variable_places += places.tolist()
        return places

    def new_constant(self, number: float) -> int:
        """Add one number."""
        self.constant_places.append(len(self.nodes))
        self.nodes.append(("constant", len(self.constants)))
        self.constants.append(number)
        self._is_known.append(1)
        self._numbers.append(number)
        return len(self.nodes) - 1

    def new_constants(self, numbers: Any) -> Places:
        """Add an array of numbers."""
        if type(numbers) is float:
            return np.array(self.new_constant(numbers))
        numbers = np.asarray(numbers, dtype=float)
        if numbers.size >= DATA_FROM:
            return self._extend([("data",)] * numbers.size, numbers).reshape(numbers.shape)
        places = [self.new_constant(number) for number in numbers.ravel().tolist()]
        return np.array(places, dtype=np.intp).reshape(numbers.shape)

    def scalar(self, operation: str, *operands: int) -> int:
        """Record an operation on single numbers."""
        is_known, numbers = self._is_known, self._numbers
        if is_known[operands[0]] and is_known[operands[-1]]:
            with np.errstate(all="ignore"):
                return self.new_constant(float(ELEMENTWISE[operation](*(numbers[i] for i in operands))))
        key = (operation, *[numbers[i].hex() if is_known[i] else i for i in operands])
        place = self._seen.setdefault(key, len(self.nodes))
        if place == len(self.nodes):
            if len(self.operations) >= MOST_OPERATIONS:
                del self._seen[key]
                self.refuse(
                    f"it takes more than {MOST_OPERATIONS:,} operations on single numbers; "
                    "replace Python loops by operations on whole arrays"
                )
            self.operations.append(place)
            self.nodes.append((operation, *operands))
            is_known.append(0)
            numbers.append(0.0)
        return place

    def elementwise(self, operation: str, *operands: Places) -> Places:
        """Record an operation on each element of arrays that broadcast."""
        if not operands[0].ndim and not operands[-1].ndim:
            return np.array(self.scalar(operation, *map(int, operands)))
        together = np.broadcast(*operands)
        if together.size < WHOLE_FROM:
            places = [self.scalar(operation, *map(int, items)) for items in together]
            return np.array(places, dtype=np.intp).reshape(together.shape)
        self._make_room(together.size)
        if all(self.is_known(places).all() for places in operands):
            with np.errstate(all="ignore"):
                return self.new_constants(ELEMENTWISE[operation](*map(self.numbers, operands)))
        return self.whole(operation, together.shape, *operands)

    def whole(self, operation: str, shape: tuple[int, ...], *operands: Places, table: Any = None) -> Places:
        """Record an operation as one node."""
        heading = digest_of(repr((operation, shape, [places.shape for places in operands])).encode(), table)
        meaning: list[Any] = []
        for places in operands:
            is_known = self.is_known(places) & (places != ZERO)
            meaning += [np.where(is_known, -1, places), self.numbers(places[is_known])]
        key, size = digest_of(heading, *meaning), math.prod(shape)
        if key not in self._seen and size:
            self._make_room(size)
            self._seen[key] = len(self.nodes)
            self.operations.append(len(self.nodes))
            copies = tuple(np.array(places) for places in operands)
            self._extend(
                [ArrayNode("array", operation, shape, copies, table, digest_of(heading, *copies))] * size
            )
        return (self._seen.get(key, 0) + np.arange(size)).reshape(shape)

    def copy_onto(self, other: Record, places: Places, variables: Places) -> Places:
        """Record on `other` how `places` are computed, with its `variables` in the place of this record's."""
        operations = [(place, self.nodes[place]) for place in self.operations]
        needed, operations = ancestors(operations, len(self.nodes), places)
        copies = np.zeros(len(self.nodes), dtype=np.intp)
        count = min(len(variables), self.variable_count)
        copies[self.variable_places[:count]] = variables[:count]
        for place in self.constant_places[1:]:
            if needed[place]:
                copies[place] = other.new_constant(self._numbers[place])
        needed[self.constant_places] = False
        data = np.flatnonzero(needed & self.is_known(slice(None)))
        copies[data] = other.new_constants(self.numbers(data))
        for place, node in operations:
            if node[0] == "array":
                operands = [np.asarray(copies[operand]) for operand in node.operands]
                new = other.whole(node.operation, node.shape, *operands, table=node.table)
                copies[place : place + new.size] = new.ravel()
            else:
                copies[place] = other.scalar(node[0], *(int(copies[i]) for i in node[1:]))
        return copies[places]

    def _make_room(self, count: int) -> None:
        if len(self.nodes) + count > MOST_PLACES:
            self.refuse(f"its arrays hold more than {MOST_PLACES:,} numbers in all; use smaller ones")

    def _extend(self, nodes: list[Any], numbers: Any = None) -> Places:
        self._make_room(len(nodes))
        self.nodes += nodes
        self._is_known += bytes([numbers is not None]) * len(nodes)
        self._numbers.frombytes(bytes(8 * len(nodes)) if numbers is None else numbers.tobytes())
        return np.arange(len(self.nodes) - len(nodes), len(self.nodes))


Operations = list[tuple[int, Any]]
"""Nodes in order, each after its first place."""


def ancestors(
    operations: Operations, size: int, places: Places, by_element: bool = False
) -> tuple[NDArray[np.bool_], Operations]:
    """Return which of `size` places are needed for `places`, and the operations that fill them.

    An array node needs all of its operands. With `by_element`, only those that the needed elements depend on.
    """
    flags = bytearray(size)
    needed = np.frombuffer(flags, dtype=bool)
    needed[places] = True
    used = []
    for place, node in reversed(operations):
        if node[0] != "array":
            if flags[place]:
                flags[node[1]] = flags[node[-1]] = True
                used.append((place, node))
        elif (wanted := needed[place : place + math.prod(node.shape)].reshape(node.shape)).any():
            for operand in _read_by(node, wanted) if by_element else node.operands:
                needed[operand] = True
            used.append((place, node))
    return needed, used[::-1]


def _read_by(node: ArrayNode, wanted: NDArray[np.bool_]) -> Any:
    if node.operation in ELEMENTWISE:
        return [np.broadcast_to(operand, node.shape)[wanted] for operand in node.operands]
    if node.operation == "product":
        return node.operands[0][wanted.any(axis=1)], node.operands[1][:, wanted.any(axis=0)]
    return [node.operands[0][wanted]] if node.operation == "sum" else node.operands


def digest_of(*parts: Any) -> bytes:
    """Return a fingerprint of bytes and arrays."""
    digest = hashlib.sha256()
    for part in parts:
        if part is not None:
            digest.update(part if isinstance(part, bytes) else np.ascontiguousarray(part).data)
    return digest.digest()
