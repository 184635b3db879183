"""Tells a user's code from a library's, and notices when objects change. It only ever reads them."""

from __future__ import annotations

import copyreg
import gc
import io
import itertools
import operator
import pickle
import sys
import types
import zlib
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from bdsim.block import Block

_LIBRARIES = {
    *("bdseek", "bdsim", "casadi", "control", "matplotlib", "numpy", "pandas", "scipy"),
    *sys.stdlib_module_names,
}

Reader = Callable[[], Any]
"""Returns what one object holds at present."""


def is_library_name(module: Any) -> bool:
    """Say whether the name of a module is not the user's."""
    return type(module) is str and module != "__main__" and module.partition(".")[0] in _LIBRARIES


def is_library(thing: Any) -> bool:
    """Say whether a module, class or function is not the user's."""
    is_module = issubclass(type(thing), types.ModuleType)
    return is_library_name(getattr(thing, "__name__" if is_module else "__module__", None))


def runs_user_code(block: Block) -> bool:
    """Say whether a block is of a user's class or holds a user's function."""
    if not is_library(type(block)):
        return True
    values = vars(block).values()
    inner = [value for value in values if type(value) in (list, tuple)]
    return any(
        not str(type(value).__module__).startswith(("bdsim", "scipy.interpolate"))
        for value in filter(callable, itertools.chain(values, *inner))
    )


def declared_state(block: Block) -> str | None:
    """Return why a block cannot be probed, if it declares a place outside x in `keeps_state_in`."""
    place = getattr(block, "keeps_state_in", None)
    return place and f"its state is inside {place}"


class Snapshot:
    """Remembers what some readers give now, to say later whether that has changed."""

    def __init__(self, readers: Iterable[Reader] = ()) -> None:
        self._seen = [(read, read()) for read in readers]

    def add(self, read: Reader) -> None:
        """Snapshot one more object."""
        self._seen.append((read, read()))

    def sees_change(self) -> bool:
        """Say whether any of the objects holds something else than it did."""
        try:
            return not all(is_same(read(), before) for read, before in self._seen)
        except RecursionError:
            return True


def is_same(new: Any, old: Any) -> bool:
    """Say whether one value can stand for another, as when code computes the same constant at each call."""
    kind = type(new)
    if new is old:
        return True
    if kind is type(old) and issubclass(kind, (list, tuple)):
        return len(new) == len(old) and (all(map(operator.is_, new, old)) or all(map(is_same, new, old)))
    if issubclass(kind, np.ndarray) and issubclass(type(old), np.ndarray):
        return bool(new.shape == old.shape and new.tobytes() == old.tobytes())
    if kind is not type(old):
        return False
    if issubclass(kind, int | float | complex | str | bytes | range | np.generic):
        return bool(new == old or (new != new and old != old))
    if issubclass(kind, dict):
        return is_same([*new, *new.values()], [*old, *old.values()])
    return bool(parts := gc.get_referents(new)) and is_same(parts, gc.get_referents(old))


def recipe_of(thing: Any) -> Any:
    """Return pickle's name for a thing, or else its maker, arguments, state, items and entries."""
    if type(thing) in (deque, OrderedDict, defaultdict):
        thing = thing.copy()  # in one go, as another thread may be adding to it
    reduce: Any = copyreg.dispatch_table.get(type(thing))
    recipe = reduce(thing) if reduce else thing.__reduce_ex__(4)
    if isinstance(recipe, str):
        return recipe
    make, arguments, state, items, entries = (*recipe, None, None, None)[:5]
    return (
        make,
        arguments,
        state.copy() if type(state) is dict else state,
        list(items or ()),
        list(entries or ()),
    )


def class_variables(kind: type) -> list[Any]:
    """Return the values of a class's own attributes."""
    return [value for name, value in list(vars(kind).items()) if not name.startswith("__")]


def checksum(array: Any) -> int:
    """Return a number that changes with an array's contents. Of a very large array it reads only a sample."""
    values = np.asarray(array)
    sample = values.flat[:: values.size // 50_000] if values.size > 2_000_000 else values
    return zlib.crc32(sample.tobytes("A"))


def table_checksums(table: Any) -> list[Any]:
    """Return the same for a pandas table."""
    parts = [part.values for part in table._mgr.blocks]
    return [table.shape, *(checksum(part) for part in parts if isinstance(part, np.ndarray))]


def plain_data(container: Any) -> bytes:
    """Return nested lists, dicts and arrays of numbers, dates and text as a pickle. Anything else raises."""
    pickler = _DataPickler(file := io.BytesIO())
    pickler.fast = True  # no references back, so equal data gives equal bytes
    pickler.dump(container.copy())
    return file.getvalue()


class _DataPickler(pickle.Pickler):
    def reducer_override(self, thing: Any) -> Any:
        is_named = issubclass(type(thing), type | types.BuiltinFunctionType | types.FunctionType)
        if (thing if is_named else type(thing)).__module__.partition(".")[0] not in ("numpy", "datetime"):
            raise TypeError
        return NotImplemented
