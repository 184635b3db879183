"""Lets the rules see what NumPy offers no hook for: `np.maximum([a, b], 0)`, `np.array([a, b])` and `table[a]`.

In the traced copy of a user's code, each array and each function of NumPy's is replaced by a *lens*: a stand-in that
passes symbols to the rules, and otherwise acts as the original does.
"""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np

from .symbols import DTYPES, IndexableArray, NumpyHooks, SymbolArray, kind_of, tape_of, wrap

_CONSTRUCTORS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)


def lens(thing: Any) -> Any:
    """Return the lens for an array or a function of NumPy's, and anything else as it is."""
    if type(thing) is np.ndarray:
        return thing.view(IndexableArray) if thing.dtype.kind in "biuf" and thing.ndim else thing
    is_numpys = type(thing) in (np.ufunc, type(np.sum)) or any(thing is other for other in _CONSTRUCTORS)
    return _FunctionLens(thing) if is_numpys else thing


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
            return lens(result) if function in _CONSTRUCTORS else result
        if function in _CONSTRUCTORS:
            return _constructed(function, *args, **kwargs)
        if function is not np.block:  # the depth of its lists has a meaning
            args = tuple(map(_as_array, args))
        if type(function) is type(np.sum):
            return NumpyHooks.apply_function(function, args, kwargs)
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
