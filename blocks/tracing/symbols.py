"""Numbers that record what is done to them.

A `Symbol` is one scalar and a `SymbolArray` is a real NumPy array of them, so indexing, broadcasting and
`np.array([a, b])` are NumPy's own. Whatever needs the value, such as `float()` or `if`, is refused: a trace is
never silently frozen or NaN.
"""

from __future__ import annotations

import numbers
from collections.abc import Callable
from typing import Any, ClassVar, NoReturn

import numpy as np

_TRUTHS = frozenset({"lt", "le", "eq", "and", "or", "not"})


class UntraceableError(TypeError):
    """Code did something with a signal that a trace cannot record."""


class Tape:
    """The operations of a trace, in order. Each is (name, operands...), and operands are earlier positions.

    Constants are kept apart from the operations, so traces that differ only in numbers have equal `nodes`
    and share their compiled code.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple[Any, ...]] = []
        self.constants: list[float] = []
        self.variable_count = 0
        self.refusal: str | None = None

    def variables(self, count: int) -> Any:
        """Return a vector of new unknowns."""
        result = np.empty(count, dtype=object)
        for i in range(count):
            result[i] = self._push(("variable", self.variable_count + i))
        self.variable_count += count
        return result.view(SymbolArray)

    def position(self, value: Any) -> int:
        """Return where a symbol or a number stands on the tape."""
        if type(value) is Symbol:
            if value.tape is not self:
                self.refuse("it keeps a signal from an earlier call")
            return value.index
        if not isinstance(value, float | numbers.Real | np.bool_):
            self.refuse(f"it uses a {type(value).__name__}, which is not a real number")
        self.nodes.append(("constant", len(self.constants)))
        self.constants.append(float(value))
        return len(self.nodes) - 1

    def apply(self, operation: str, *operands: Any) -> Symbol:
        """Record one operation."""
        node: tuple[Any, ...] = (operation, *map(self.position, operands))
        if operation == "add" and self.nodes[node[1]][0] in _TRUTHS and self.nodes[node[2]][0] in _TRUTHS:
            self.refuse(
                "it adds two truth values, which NumPy and Python do differently; multiply one by 1.0"
            )
        return self._push(node)

    def variables_in(self, values: list[Any]) -> set[int]:
        """Return the numbers of the variables that these values depend on."""
        nodes = (self.nodes[index] for index in self._ancestors(values))
        return {node[1] for node in nodes if node[0] == "variable"}

    def replay(self, values: list[Any], variables: Any, onto: Tape) -> Any:
        """Record on another tape how `values` are computed, with `variables` in the place of this tape's."""
        needed = self._ancestors(values)
        copies: dict[int, Any] = {}
        for index in sorted(needed):
            kind, *operands = self.nodes[index]
            if kind in ("variable", "constant"):
                copies[index] = (variables if kind == "variable" else self.constants)[operands[0]]
            else:
                copies[index] = onto._push((kind, *(onto.position(copies[i]) for i in operands)))
        result = [copies[value.index] if type(value) is Symbol else value for value in values]
        return np.array(result, dtype=object).view(SymbolArray)

    def _ancestors(self, values: list[Any]) -> set[int]:
        needed = {value.index for value in values if type(value) is Symbol}
        for index in range(max(needed, default=-1), -1, -1):
            if index in needed and self.nodes[index][0] not in ("variable", "constant"):
                needed.update(self.nodes[index][1:])
        return needed

    def refuse(self, reason: str) -> NoReturn:
        """Raise, and remember why in case the traced code swallows the error."""
        self.refusal = reason
        raise UntraceableError(reason)

    def _push(self, node: tuple[Any, ...]) -> Symbol:
        self.nodes.append(node)
        return Symbol(self, len(self.nodes) - 1)


class NumpyHooks:
    """Hands NumPy's calls to the rules. Those are written in terms of symbols, so `numpy_rules` fills them in."""

    __slots__ = ()
    apply_ufunc: ClassVar[Callable[..., Any]]
    apply_function: ClassVar[Callable[..., Any]]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return NumpyHooks.apply_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return NumpyHooks.apply_function(function, args, kwargs)


class SymbolArray(NumpyHooks, np.ndarray):
    """An object array of symbols and numbers, on which NumPy's functions record instead of compute."""

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if np.dtype(dtype) == np.float64:
            return self * 1.0
        return super().astype(dtype, *args, **kwargs)

    def clip(self, min: Any = None, max: Any = None, *args: Any, **kwargs: Any) -> Any:
        return np.clip(self, min, max, *args, **kwargs)


def _operator(ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    return lambda self, *other: ufunc(*other, self) if reflected else ufunc(self, *other)


def _arithmetic(operation: str, ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbol, other: Any) -> Any:
        operands = (other, self) if reflected else (self, other)
        if type(other) is Symbol or isinstance(other, float | int):  # the hot path of every matrix product
            return self.tape.apply(operation, *operands)
        return ufunc(*operands)

    return method


class Symbol(NumpyHooks):
    """One scalar of a trace."""

    __slots__ = ("index", "tape")
    shape, ndim, size = (), 0, 1

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape, self.index = tape, index

    __add__, __radd__ = _arithmetic("add", np.add), _arithmetic("add", np.add, True)
    __sub__, __rsub__ = _arithmetic("sub", np.subtract), _arithmetic("sub", np.subtract, True)
    __mul__, __rmul__ = _arithmetic("mul", np.multiply), _arithmetic("mul", np.multiply, True)
    __truediv__, __rtruediv__ = _arithmetic("div", np.divide), _arithmetic("div", np.divide, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.absolute)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __and__ = __rand__ = _operator(np.logical_and)
    __or__ = __ror__ = _operator(np.logical_or)
    __invert__ = _operator(np.logical_not)

    def __bool__(self) -> NoReturn:
        self.tape.refuse(
            "it branches on a signal (`if`, `min`, `max`); use np.where, np.minimum or np.maximum"
        )

    def __float__(self) -> NoReturn:
        self.tape.refuse(
            "it needs a signal as a plain number (`float`, `math.sin`, `dtype=float`, another simulator); "
            "use NumPy's functions, and build arrays with np.array([a, b])"
        )

    __int__ = __index__ = __complex__ = __round__ = __hash__ = __float__

    def __repr__(self) -> NoReturn:
        self.tape.refuse("it turns a signal into text; leave that out")

    def __getattr__(self, name: str) -> Any:
        # NumPy computes np.sin of a plain object array by calling .sin() on each element.
        if isinstance(getattr(np, name, None), np.ufunc):
            return lambda *other: getattr(np, name)(self, *other)
        if name in ("item", "sum", "copy", "squeeze", "astype", "ravel", "flatten", "reshape", "clip", "T"):
            return getattr(np.array(self, dtype=object).view(SymbolArray), name)
        raise AttributeError(name)


def holds_symbols(array: np.ndarray) -> bool:
    """Say whether an array is part of a trace."""
    return array.dtype.kind == "O" and all(
        isinstance(item, Symbol | numbers.Real | np.bool_) for item in array.flat
    )


def wrap(value: Any) -> Any:
    """Return object arrays as `SymbolArray`s, or as their element if they have no dimension."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return value.view(SymbolArray) if value.ndim else value.item()
    if type(value) in (list, tuple):
        return type(value)(wrap(item) for item in value)
    return value
