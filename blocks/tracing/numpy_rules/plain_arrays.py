"""Lets the rules see what NumPy offers no hook for: `np.maximum([a, b], 0)`, `np.array([a, b])` and `table[a]`.

While a user's function is traced, the names by which it knows NumPy and its arrays point at lenses. Without symbols
a lens acts as what it stands for.
"""

from __future__ import annotations

import contextlib
import functools
import inspect
import sys
import threading
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..hidden_state import is_library, is_library_name
from ..symbols import DTYPES, IndexableArray, SymbolArray, kind_of, tape_of, wrap
from .array_functions import apply_function

_MODULES = ("numpy", "numpy.linalg", "scipy.special")
_CONSTRUCTORS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_LOCK = threading.RLock()
# How far to look for arrays in closures, objects and dicts.
_DEPTH, _MOST_NAMES = 3, 50


@contextlib.contextmanager
def seeing_plain_arrays(owner: Any = None) -> Iterator[None]:
    """Put lenses in what `owner` holds and in the globals of each user's function that the body calls, for a time."""
    lenses, seen, previous = _Lenses(), set[types.CodeType](), sys.gettrace()

    def on_call(frame: types.FrameType, event: Any, details: Any) -> Any:
        code, names = frame.f_code, frame.f_globals
        if code not in seen:
            seen.add(code)
            if not is_library_name(names.get("__name__")):
                lenses.put_in(names, names.keys() & code.co_names)
        return previous and previous(frame, event, details)

    with _LOCK, lenses:
        attributes = getattr(owner, "__dict__", {})
        lenses.put_in(attributes, list(attributes))
        sys.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(previous)


class _Lenses(contextlib.ExitStack):
    """Replaces values by their lenses. At exit it puts each back, unless the code has assigned another."""

    def put_in(self, names: dict[Any, Any], keys: Iterable[Any], depth: int = _DEPTH) -> None:
        for key in keys:
            self._replace(functools.partial(names.get, key), functools.partial(names.__setitem__, key), depth)

    def _replace(self, read: Callable[[], Any], write: Callable[[Any], None], depth: int) -> None:
        thing = read()
        if (lens := _lens(thing)) is not thing:
            write(lens)
            self.callback(lambda: write(thing) if read() is lens else None)
        elif depth:
            self._enter(thing, depth - 1)

    def _enter(self, thing: Any, depth: int) -> None:
        kind = type(thing)
        if kind is types.MethodType:
            self._enter(thing.__func__, depth)
            self._enter(thing.__self__, depth)
        elif kind is types.FunctionType and not is_library(thing):
            for cell in thing.__closure__ or ():
                place = cell, "cell_contents"
                with contextlib.suppress(ValueError):  # an empty cell
                    self._replace(
                        functools.partial(getattr, *place), functools.partial(setattr, *place), depth
                    )
        elif kind is dict or not (is_library(kind) or issubclass(kind, type)):
            names = thing if kind is dict else inspect.getattr_static(thing, "__dict__", None) and vars(thing)
            if names and len(names) <= _MOST_NAMES:
                self.put_in(names, list(names), depth)


def _lens(thing: Any) -> Any:
    if type(thing) is np.ndarray:
        return thing.view(IndexableArray) if thing.dtype.kind in "biuf" and thing.ndim else thing
    if type(thing) is types.ModuleType:
        return _ModuleLens(thing) if thing.__name__ in _MODULES else thing
    is_numpys = type(thing) in (np.ufunc, type(np.sum)) or any(thing is other for other in _CONSTRUCTORS)
    return _FunctionLens(thing) if is_numpys else thing


class _ModuleLens(types.ModuleType):
    def __init__(self, module: types.ModuleType) -> None:
        super().__init__(module.__name__)
        self._module = module

    def __getattr__(self, name: str) -> Any:
        return _lens(getattr(self._module, name))


class _FunctionLens:
    def __init__(self, function: Any) -> None:
        self._function = function

    def __getattr__(self, name: str) -> Any:
        found = getattr(self._function, name)
        return _FunctionLens(found) if name in ("reduce", "accumulate", "outer") else found

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        function = self._function
        if tape_of([args, list(kwargs.values())]) is None:
            result = function(*args, **kwargs)
            return _lens(result) if function in _CONSTRUCTORS else result
        if function in _CONSTRUCTORS:
            return _constructed(function, *args, **kwargs)
        if function is not np.block:  # the depth of its lists has a meaning
            args = tuple(map(_as_array, args))
        if type(function) is type(np.sum):
            return apply_function(function, args, kwargs)
        return function(*args, **kwargs)


def _constructed(function: Any, content: Any, dtype: Any = None, **options: Any) -> Any:
    array = _promoted(function(content, **options))
    return (
        array if dtype is None or np.dtype(dtype) in (object, DTYPES[kind_of(array)]) else array.astype(dtype)
    )


def _as_array(operand: Any) -> Any:
    if type(operand) in (list, tuple) and tape_of(operand) is not None:
        with contextlib.suppress(ValueError):  # parts of unlike shapes, as for np.concatenate
            return _promoted(np.array(operand))
    is_boxed = type(operand) in (np.ndarray, IndexableArray) and operand.dtype == object
    return operand.view(SymbolArray) if is_boxed else operand


def _promoted(array: Any) -> Any:
    """Return an object array with one kind of number throughout, as any other array has."""
    array, kind = wrap(array), kind_of(array)
    is_mixed = kind > 0 and any(getattr(item, "kind", kind) != kind for item in np.asarray(array).flat)
    return array.astype(DTYPES[kind]) if is_mixed else array
