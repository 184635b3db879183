"""Finds blocks that count calls, draw random numbers or remember anything outside their declared state.

A trace runs a block's code once, so it would freeze all of these.
"""

from __future__ import annotations

import functools
import hashlib
import io
import itertools
import random
import sys
import types
from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from bdsim.block import Block

_LIBRARIES = {
    "bdseek",
    "bdsim",
    "casadi",
    "control",
    "matplotlib",
    "numpy",
    "scipy",
    *sys.stdlib_module_names,
}
_MOST_OBJECTS = 5000
_MOST_ITEMS = 100


def is_library(thing: Any) -> bool:
    """Say whether a module, class or function is not the user's."""
    name = thing.__name__ if isinstance(thing, types.ModuleType) else getattr(thing, "__module__", None)
    return isinstance(name, str) and name != "__main__" and name.partition(".")[0] in _LIBRARIES


def runs_user_code(block: Block) -> bool:
    """Say whether a block is of a user's class or holds a user's function."""
    if not is_library(type(block)):
        return True
    values = (
        item
        for value in vars(block).values()
        for item in (value if type(value) in (list, tuple) else [value])
    )
    return any(
        callable(value) and not type(value).__module__.startswith(("bdsim", "scipy.interpolate"))
        for value in values
    )


def fingerprint(block: Block) -> list[Any]:
    """Return a summary of everything changeable that a block's code can reach."""
    legacy: Any = np.random.get_state()
    marks: list[Any] = [hash(random.getstate()), hash(legacy[1].tobytes()), legacy[2:]]
    waiting = deque([type(block), *vars(block).values()])
    seen: dict[int, Any] = {id(block): block}  # holds the objects, so that no id is used twice
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = waiting.popleft()
        if thing is None or isinstance(thing, int | float | complex | str | bytes | np.generic):
            marks.append(repr(thing))
        elif id(thing) not in seen and not type(thing).__module__.startswith("bdsim"):
            seen[id(thing)] = thing
            marks.append(_mark(thing))
            waiting.extend(_reachable(thing))
    return marks


def _mark(thing: Any) -> Any:
    if isinstance(thing, np.ndarray):
        return hashlib.blake2b(np.asarray(thing).tobytes()).digest()
    if isinstance(thing, np.random.Generator):
        return repr(thing.bit_generator.state)
    if isinstance(thing, np.random.RandomState):
        return [np.asarray(part).tobytes() for part in thing.get_state()]
    if type(thing) is random.Random:
        return hash(thing.getstate())
    if isinstance(thing, list | dict | set | deque | bytearray):
        return len(thing)
    if isinstance(thing, itertools.count):
        return repr(thing)
    if isinstance(thing, io.IOBase):
        return thing.tell() if not thing.closed and thing.seekable() else None
    if isinstance(thing, Iterator) and hasattr(thing, "__length_hint__"):
        return thing.__length_hint__()
    return type(thing)


def _reachable(thing: Any) -> list[Any]:
    if isinstance(thing, dict):
        thing = list(thing.values())
    if isinstance(thing, list | tuple | set | deque):
        items = list(thing)
        return items if len(items) <= 2 * _MOST_ITEMS else items[:_MOST_ITEMS] + items[-_MOST_ITEMS:]
    if isinstance(thing, types.FunctionType):
        return _reachable_from_function(thing)
    if isinstance(thing, types.MethodType):
        return [thing.__self__, thing.__func__]
    if isinstance(thing, types.BuiltinMethodType):
        return [thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.GeneratorType):
        return [thing.gi_frame.f_lasti, dict(thing.gi_frame.f_locals)] if thing.gi_frame else []
    if isinstance(thing, type):
        own = [cls for cls in thing.__mro__ if not is_library(cls)]
        return [value for cls in own for name, value in vars(cls).items() if name != "_abc_impl"]
    if isinstance(thing, types.ModuleType | np.ndarray):
        return []
    slots = [slot for slot in vars(type(thing)).values() if isinstance(slot, types.MemberDescriptorType)]
    kept = [getattr(thing, slot.__name__, None) for slot in slots] if not is_library(type(thing)) else []
    return [type(thing), getattr(thing, "__dict__", None), *kept]


def _reachable_from_function(function: types.FunctionType) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        try:
            found.append(cell.cell_contents)
        except ValueError:  # not assigned yet
            found.append(None)
    if not is_library(function):
        names = _names(function.__code__)
        found += [function.__globals__[name] for name in names if name in function.__globals__]
        modules = [item for item in found if isinstance(item, types.ModuleType) and not is_library(item)]
        found += [vars(module)[name] for module in modules for name in names if name in vars(module)]
    return found


def _names(code: types.CodeType) -> list[str]:
    inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in _names(item)]
    return [*code.co_names, *inner]
