"""The arrays in which rules are written: places of a record, with arithmetic but without NumPy's types."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .record import WHOLE_FROM, ZERO, Places, Record

_WHOLE_PRODUCT_FROM = 200
_REORDERABLE = ("add", "mul", "max", "min", "and", "or")


def _operator(operation: str, reflected: bool = False) -> Callable[..., Values]:
    if reflected:
        return lambda self, other: self.lift(other).apply(operation, self)
    return lambda self, *other: self.apply(operation, *other)


class Values:
    """An array of traced floats. Truth is 1 or 0."""

    __slots__ = ("places", "record")
    __array_ufunc__ = None

    def __init__(self, record: Record, places: Any) -> None:
        self.record = record
        self.places: Places = np.asarray(places)

    @property
    def shape(self) -> tuple[int, ...]:
        """As in NumPy."""
        return self.places.shape

    @property
    def T(self) -> Values:
        """As in NumPy."""
        return self.moved(np.transpose)

    @property
    def numbers(self) -> Any:
        """The array as numbers if it is constant, and else None."""
        return self.record.numbers(self.places) if self.record.is_known(self.places).all() else None

    def __len__(self) -> int:
        return len(self.places)

    def __iter__(self) -> Iterator[Values]:
        return (Values(self.record, places) for places in self.places)

    def __getitem__(self, key: Any) -> Values:
        return Values(self.record, self.places[key])

    def __setitem__(self, key: Any, value: Any) -> None:
        self.places[key] = self.lift(value).places

    def moved(self, function: Callable[..., Any], *args: Any) -> Values:
        """Apply a NumPy function that only moves elements."""
        return Values(self.record, function(self.places, *args))

    def reshape(self, *shape: int) -> Values:
        """As in NumPy."""
        return self.moved(np.reshape, shape)

    def zeros(self, *shape: int) -> Values:
        """Return a new array of zeros that products skip."""
        return Values(self.record, np.full(shape, ZERO))

    def lift(self, other: Any) -> Values:
        """Return numbers as values of the same record."""
        return other if isinstance(other, Values) else Values(self.record, self.record.new_constants(other))

    def apply(self, operation: str, *others: Any) -> Values:
        """Apply one of `record.ELEMENTWISE`."""
        operands = [self.lift(other).places for other in others]
        return Values(self.record, self.record.elementwise(operation, self.places, *operands))

    def whole(self, operation: str, shape: tuple[int, ...], *others: Values, table: Any = None) -> Values:
        """Apply an operation that is one node."""
        operands = [other.places for other in others]
        return Values(self.record, self.record.whole(operation, shape, self.places, *operands, table=table))

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", True)
    __pow__, __rpow__, __mod__ = _operator("pow"), _operator("pow", True), _operator("mod")
    __lt__, __gt__ = _operator("lt"), _operator("lt", True)
    __le__, __ge__ = _operator("le"), _operator("le", True)
    __and__, __or__, __invert__ = _operator("and"), _operator("or"), _operator("not")
    __neg__, __abs__, equals = _operator("neg"), _operator("fabs"), _operator("eq")

    def is_nan(self) -> Values:
        """As `np.isnan`. CasADi might simplify x != x to false."""
        return ~(self <= math.inf)

    def select(self, yes: Any, no: Any) -> Values:
        """As `np.where`, with this condition."""
        if (condition := self.numbers) is not None:
            return Values(self.record, np.where(condition, self.lift(yes).places, self.lift(no).places))
        return self.apply("if_else_zero", yes) + (~self).apply("if_else_zero", no)

    def reduce(self, operation: str) -> Values:
        """Combine the elements along the last axis, which is not empty."""
        rest = self
        if self.places.size >= WHOLE_FROM and operation == "add":
            return (
                self.reshape(-1, self.shape[-1])
                .whole("sum", (self[..., 0].places.size,))
                .reshape(*self.shape[:-1])
            )
        while rest.places.size >= 2 * WHOLE_FROM and rest.shape[-1] > 2 and operation in _REORDERABLE:
            half = rest.shape[-1] // 2
            rest = join(
                [rest[..., :half].apply(operation, rest[..., half : 2 * half]), rest[..., 2 * half :]], -1
            )
        return functools.reduce(lambda a, b: a.apply(operation, b), rest.moved(np.moveaxis, -1, 0))

    def __matmul__(self, other: Values) -> Values:
        """Multiply two matrices."""
        (rows, inner), columns = self.shape, other.shape[1]
        if rows * inner * columns >= _WHOLE_PRODUCT_FROM or inner >= WHOLE_FROM:
            return self.whole("product", (rows, columns), other)
        scalar, result = self.record.scalar, self.zeros(rows, columns)
        for i, row in enumerate(self.places.tolist()):
            for j, column in enumerate(other.places.T.tolist()):
                terms = [scalar("mul", *pair) for pair in zip(row, column, strict=True) if ZERO not in pair]
                if terms:
                    result.places[i, j] = functools.reduce(functools.partial(scalar, "add"), terms)
        return result


def join(parts: Sequence[Values], axis: int = 0) -> Values:
    """As `np.concatenate`."""
    return Values(parts[0].record, np.concatenate([part.places for part in parts], axis))
