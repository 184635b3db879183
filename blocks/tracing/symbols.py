"""Numbers that record what is done to them.

A `Symbol` is one scalar and a `SymbolArray` is a real NumPy array of them, so indexing, broadcasting and
`np.array([a, b])` are NumPy's own. Whatever needs the value, such as `float()` or `if`, is refused: a trace is
never silently frozen or NaN.
"""

from __future__ import annotations

import collections
import itertools
import numbers
import operator
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NoReturn

import numpy as np

from .record import Places, Record, ancestors
from .record import UntraceableError as UntraceableError
from .values import Values

BOOL, INT, FLOAT = range(3)
"""The kinds of number, in the order in which NumPy promotes them. A trace holds all three as floats."""

DTYPES = (np.dtype(bool), np.dtype(np.int64), np.dtype(np.float64))

BRANCHES = "it branches on a signal (`if`, `min`, `max`); use np.where, np.minimum or np.maximum"

_KINDS = {"b": BOOL, "i": INT, "u": INT}


class Tape(Record):
    """A record, with symbols for its places.

    read     the user's objects whose values it has recorded, as readers for a `Snapshot`
    suspect  the blocks whose code has an `except` or asks for a type, so that it may leave its trace at some values
    """

    def __init__(self) -> None:
        super().__init__()
        self.read: list[Callable[[], Any]] = []
        self.suspect: set[Any] = set()

    def variables(self, count: int) -> Any:
        """Return a vector of new unknowns."""
        return self.symbols(self.new_variables(count))

    def symbols(self, places: Any, kind: int = FLOAT) -> Any:
        """Return the symbols of an array of places, or the symbol of a single one."""
        if not isinstance(places, np.ndarray) or not places.ndim:
            return Symbol(self, int(places), kind)
        # Without a Python call for each, which would dominate the tracing of a large matrix.
        items = list(map(object.__new__, itertools.repeat(Symbol, places.size)))
        fields: Any = itertools.repeat(self), itertools.repeat(kind), places.ravel().tolist()
        for assign, contents in zip(_SETTERS, fields, strict=True):
            collections.deque(map(assign, items, contents), maxlen=0)
        return np.fromiter(items, object, len(items)).reshape(places.shape).view(SymbolArray)

    def position(self, value: Any) -> int:
        """Return the place of a symbol or a number."""
        if type(value) is Symbol:
            if value.tape is not self:
                self.refuse("it keeps a signal from an earlier call")
            return value.index
        return self.new_constant(self._real(value))

    def places(self, items: list[Any]) -> Places:
        """Return the places of many symbols and numbers."""
        try:
            if set(map(operator.attrgetter("tape"), items)) <= {self}:
                return np.fromiter(map(operator.attrgetter("index"), items), np.intp, len(items))
        except AttributeError:
            pass
        places = np.array([self.position(item) if type(item) is Symbol else -1 for item in items], np.intp)
        places[places < 0] = self.new_constants(
            [self._real(item) for item in items if type(item) is not Symbol]
        )
        return places

    def values(self, operand: Any) -> Values:
        """Return an operand of NumPy's in the form that rules take."""
        if type(operand) in (Symbol, float):
            return Values(self, self.position(operand))
        array = self.array(operand)
        if array.dtype.kind == "O":
            return Values(self, self.places(array.ravel().tolist()).reshape(array.shape))
        return Values(self, self.new_constants(array))

    def array(self, operand: Any) -> np.ndarray:
        """Return an operand as a plain array, unless NumPy would treat it in another way than one."""
        is_subclass = isinstance(operand, np.ndarray) and type(operand) not in _PLAIN_ARRAYS
        if is_subclass or hasattr(operand, "iloc"):
            self.refuse(
                f"it computes with a {type(operand).__name__}; convert that with np.asarray, and use @"
            )
        array = np.asarray(operand)
        if array.dtype.kind not in "biufO":
            self.refuse(f"it uses a {array.dtype.name}, which is not a real number")
        return array

    def operand(self, operand: Any) -> Any:
        """Return an operand as an array on which NumPy's functions come back to the rules."""
        array = self.array(operand)
        return array.view(SymbolArray) if array.dtype.kind == "O" else array

    def floats(self, operand: Any) -> Any:
        """Return an operand as an array of symbols that are floats."""
        return self.operand(self.symbols(self.values(operand).places))

    def apply(self, operation: str, *operands: Any) -> Symbol:
        """Record one operation on floats."""
        return Symbol(self, self.scalar(operation, *map(self.position, operands)))

    def variables_in(self, values: list[Any]) -> set[int]:
        """Return the numbers of the variables that these values depend on."""
        places = self.places([value for value in values if type(value) is Symbol])
        operations = [(place, self.nodes[place]) for place in self.operations]
        needed, _ = ancestors(operations, len(self.nodes), places, by_element=True)
        return set(np.flatnonzero(needed[self.variable_places]).tolist())

    def replay(self, values: list[Any], variables: Any, onto: Tape) -> Any:
        """Record on another tape how `values` are computed, with `variables` in the place of this tape's."""
        return onto.symbols(self.copy_onto(onto, self.places(list(values)), onto.places(list(variables))))

    def _real(self, value: Any) -> float:
        if not isinstance(value, float | numbers.Real | np.bool_):
            self.refuse(f"it uses a {type(value).__name__}, which is not a real number")
        return float(value)


class NumpyHooks:
    """Hands NumPy's calls to the rules. Those are written in terms of symbols, so `numpy_rules` fills them in."""

    __slots__ = ()
    apply_ufunc: ClassVar[Callable[..., Any]]
    apply_function: ClassVar[Callable[..., Any]]

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return NumpyHooks.apply_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return NumpyHooks.apply_function(function, args, kwargs)


def _method(function: Any) -> Any:
    return lambda self, *args, **kwargs: NumpyHooks.apply_function(function, (self, *args), kwargs)


def _method_if_symbols(function: Any) -> Any:
    traced, own = _method(function), getattr(np.ndarray, function.__name__)
    return lambda *args, **kwargs: (own if tape_of(args) is None else traced)(*args, **kwargs)


class IndexableArray(np.ndarray):
    """An array that a symbol can index, search and multiply."""

    dot, searchsorted, take = map(_method_if_symbols, (np.dot, np.searchsorted, np.take))

    def __getitem__(self, key: Any) -> Any:
        if type(key) not in (int, slice) and tape_of(key) is not None:
            return NumpyHooks.apply_function(operator.getitem, (self, key), {})
        return super().__getitem__(key)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(type(self))


class SymbolArray(NumpyHooks, IndexableArray):
    """An object array of symbols and numbers, on which NumPy's functions record instead of compute."""

    astype, clip, dot, round, take = map(_method, (np.astype, np.clip, np.dot, np.round, np.take))
    argmax, argmin, searchsorted = map(_method, (np.argmax, np.argmin, np.searchsorted))

    def __setitem__(self, key: Any, value: Any) -> None:
        kind, given = kind_of(self), kind_of(value)
        if given > kind and (tape := tape_of(self)) is not None:
            tape.refuse(f"it writes into an array of {DTYPES[kind].name}, which rounds; make that of floats")
        if given < kind:
            tape = tape_of(value)
            value = tape.symbols(tape.values(value).places, kind) if tape else np.array(value, DTYPES[kind])
        super().__setitem__(key, value)


_PLAIN_ARRAYS = (np.ndarray, np.memmap, IndexableArray, SymbolArray)


def _operator(ufunc: Any, reflected: bool = False) -> Callable[..., Any]:
    return lambda self, *other: ufunc(*other, self) if reflected else ufunc(self, *other)


def _operators(ufunc: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    return _operator(ufunc), _operator(ufunc, True)


def _arithmetic(operation: str, ufunc: Any) -> Iterator[Callable[..., Any]]:
    for order in (1, -1):

        def method(self: Symbol, other: Any, order: int = order) -> Any:
            operands = (self, other)[::order]
            if self.kind == FLOAT and (type(other) is Symbol or isinstance(other, float | int)):
                return self.tape.apply(operation, *operands)  # the hot path of scalar code
            return ufunc(*operands)

        yield method


class Symbol(NumpyHooks):
    """One scalar of a trace."""

    __slots__ = ("index", "kind", "tape")
    shape, ndim, size = (), 0, 1

    def __init__(self, tape: Tape, index: int, kind: int = FLOAT) -> None:
        self.tape, self.index, self.kind = tape, index, kind

    __add__, __radd__ = _arithmetic("add", np.add)
    __sub__, __rsub__ = _arithmetic("sub", np.subtract)
    __mul__, __rmul__ = _arithmetic("mul", np.multiply)
    __truediv__, __rtruediv__ = _arithmetic("div", np.divide)
    __pow__, __rpow__ = _operators(np.power)
    __mod__, __rmod__ = _operators(np.remainder)
    __floordiv__, __rfloordiv__ = _operators(np.floor_divide)
    __divmod__, __rdivmod__ = _operators(np.divmod)
    __and__, __rand__ = _operators(np.bitwise_and)
    __or__, __ror__ = _operators(np.bitwise_or)
    __xor__, __rxor__ = _operators(np.bitwise_xor)
    __lshift__, __rshift__ = _operator(np.left_shift), _operator(np.right_shift)
    __neg__, __pos__, __abs__ = _operator(np.negative), _operator(np.positive), _operator(np.absolute)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __invert__ = _operator(np.invert)

    def __bool__(self) -> bool:
        if not self.tape.is_known(self.index):
            self.tape.refuse(BRANCHES)
        return bool(float(self))

    def __float__(self) -> float:
        if not self.tape.is_known(self.index):
            self._needs_number()
        return float(self.tape.numbers(self.index))

    def _needs_number(self, *arguments: Any) -> NoReturn:
        self.tape.refuse(
            "it needs a signal as a plain number (`float`, `math.sin`, `np.zeros`, another simulator); "
            "use NumPy's functions, and build arrays with np.array([a, b])"
        )

    __complex__ = __round__ = __hash__ = _needs_number

    def __index__(self) -> NoReturn:
        self.tape.refuse(
            "it needs a signal as a plain number (`int`, `range`, an index into a list); "
            "use x.astype(int) and np.take(table, index)"
        )

    __int__ = __index__

    def __repr__(self) -> NoReturn:
        self.tape.refuse("it turns a signal into text; leave that out")

    def __deepcopy__(self, memo: Any) -> Symbol:
        return self


_SETTERS = [vars(Symbol)[name].__set__ for name in ("tape", "kind", "index")]


def _as_array(name: str) -> property:
    return property(lambda self: getattr(np.array(self, dtype=object).view(SymbolArray), name))


_LIKE_AN_ARRAY = "item sum max min mean any all copy squeeze astype ravel flatten reshape clip round T real"
for _name in _LIKE_AN_ARRAY.split():
    setattr(Symbol, _name, _as_array(_name))
for _name, _ufunc in vars(np).items():
    # NumPy computes np.sin of a plain object array by calling .sin() on each element.
    if isinstance(_ufunc, np.ufunc) and not hasattr(Symbol, _name):
        setattr(Symbol, _name, _operator(_ufunc))


def _elements(value: Any) -> Any:
    """Return what a list or an object array holds, and nothing for anything else."""
    if isinstance(value, np.ndarray):
        return np.asarray(value).flat if value.dtype.kind == "O" else ()
    return value if isinstance(value, (list, tuple)) else ()


def tape_of(value: Any) -> Tape | None:
    """Return the tape of the first symbol in an operand or a list of them."""
    if type(value) is Symbol:
        return value.tape
    for item in _elements(value):
        if (tape := tape_of(item)) is not None:
            return tape
    return None


def kind_of(value: Any) -> int:
    """Return the kind that NumPy would give to an array of an operand."""
    if type(value) is Symbol:
        return value.kind
    kind = -1
    for item in _elements(value):
        if (kind := max(kind, kind_of(item))) == FLOAT:
            break
    return kind if kind >= 0 else _KINDS.get(np.asarray(value).dtype.kind, FLOAT)


def holds_symbols(array: np.ndarray) -> bool:
    """Say whether an array is part of a trace."""
    return array.dtype.kind == "O" and all(
        issubclass(kind, Symbol | numbers.Real | np.bool_) for kind in set(map(type, array.flat))
    )


def wrap(value: Any) -> Any:
    """Return object arrays as `SymbolArray`s, or as their element if they have no dimension."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "O":
        return value.view(SymbolArray) if value.ndim else value.item()
    if type(value) in (list, tuple):
        return type(value)(wrap(item) for item in value)
    return value
