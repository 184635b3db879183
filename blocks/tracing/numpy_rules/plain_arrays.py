"""Lets the rules see lists of symbols, and the plain object arrays that `np.array([a, b])` makes of them.

NumPy offers no hook for either: `np.maximum([a, b], 0)` would compare in Python. So while a user's function is
traced, the names by which it knows NumPy point at lenses. A call without symbols passes through one unchanged.
"""

from __future__ import annotations

import contextlib
import sys
import threading
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..hidden_state import is_library
from ..symbols import DTYPES, SymbolArray, kind_of, tape_of, wrap
from .array_functions import apply_function

_MODULES = ("numpy", "numpy.linalg", "scipy.special")
_CONSTRUCTORS = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_LOCK = threading.RLock()


@contextlib.contextmanager
def seeing_plain_arrays() -> Iterator[None]:
    """Put lenses in the globals of each function of the user's that the body calls, and take them out after it."""
    replaced: list[tuple[dict[str, Any], str, Any, Any]] = []
    seen: set[types.CodeType] = set()
    previous = sys.gettrace()

    def on_call(frame: types.FrameType, event: str, details: Any) -> Any:
        code, names = frame.f_code, frame.f_globals
        if code not in seen:
            seen.add(code)
            if not is_library(types.ModuleType(str(names.get("__name__")))):
                for name in names.keys() & code.co_names:
                    if (lens := _lens(names[name])) is not names[name]:
                        replaced.append((names, name, names[name], lens))
                        names[name] = lens
        return previous and previous(frame, event, details)

    with _LOCK:
        sys.settrace(on_call)
        try:
            yield
        finally:
            sys.settrace(previous)
            for names, name, original, lens in replaced:
                if names.get(name) is lens:
                    names[name] = original


def _lens(thing: Any) -> Any:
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
            return function(*args, **kwargs)
        if function in _CONSTRUCTORS:
            return _promoted(function(*args, **kwargs))
        if function is not np.block:  # the depth of its lists has a meaning
            args = tuple(map(_as_array, args))
        if type(function) is type(np.sum):
            return apply_function(function, args, kwargs)
        return function(*args, **kwargs)


def _as_array(operand: Any) -> Any:
    if type(operand) in (list, tuple) and tape_of(operand) is not None:
        with contextlib.suppress(ValueError):  # parts of unlike shapes, as for np.concatenate
            return _promoted(np.array(operand))
    return operand.view(SymbolArray) if type(operand) is np.ndarray and operand.dtype == object else operand


def _promoted(array: Any) -> Any:
    """Return an object array with one kind of number throughout, as any other array has."""
    array, kind = wrap(array), kind_of(array)
    is_mixed = kind > 0 and any(getattr(item, "kind", kind) != kind for item in np.asarray(array).flat)
    return array.astype(DTYPES[kind]) if is_mixed else array
