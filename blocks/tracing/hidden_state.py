"""Tells a user's code from a library's, and notices when objects change. It only ever reads them."""

from __future__ import annotations

import array
import contextlib
import copyreg
import functools
import gc
import io
import itertools
import operator
import random
import sys
import threading
import types
import zlib
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

import numpy as np
from bdsim.block import Block
from bdsim.blockdiagram import BlockDiagram

_OPAQUE = {"asyncio", "bdsim", "casadi", "concurrent", "logging", "matplotlib", "pandas", "threading"}
"""Their objects keep caches and registries of their own, which say nothing about a block."""
_PLAIN = (type(None), int, float, complex, str, bytes, np.generic)
_CONTAINERS = (dict, list, tuple, set, deque)
_MOST_OBJECTS = 5000
_MOST_ITEMS = 200
_MOST_READ = 2_000_000
_MOST_RESTORED = 50_000
_MISSING = object()

Undo = Callable[[], Any]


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
    """Return why a block cannot be probed, if its class names a place outside x in `keeps_state_in`."""
    place = getattr(type(block), "keeps_state_in", None)
    return getattr(block, "_impurity", None) if place is None else f"its state is inside {place}"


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
    if issubclass(kind, np.ndarray) and issubclass(type(old), np.ndarray):
        return bool(new.shape == old.shape and new.tobytes() == old.tobytes())
    if kind is not type(old):
        return False
    if issubclass(kind, int | float | complex | str | bytes | range | np.generic):
        return bool(new == old or (new != new and old != old))
    if issubclass(kind, list | tuple):
        return len(new) == len(old) and (all(map(operator.is_, new, old)) or all(map(is_same, new, old)))
    if issubclass(kind, dict):
        return is_same([*new, *new.values()], [*old, *old.values()])
    return bool(parts := gc.get_referents(new)) and is_same(parts, gc.get_referents(old))


def recipe_of(thing: Any) -> Any:
    """Return pickle's name for a thing, or else its maker, arguments, state, items and entries."""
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


class Watch:
    """A look at a block that leaves no mark: `with Watch(block) as watch:` puts back what the body changed.

    Afterwards `watch.changed` says whether there was anything. Random generators and iterators are not wound back.
    """

    def __init__(self, block: Block) -> None:
        self._block, self._is_needed = block, runs_user_code(block)
        self._undo: list[Undo] = []
        self._marks = _survey(block, self._undo) if self._is_needed else []
        self.changed = False

    def sees_change(self) -> bool:
        """Say whether anything that the block's code can reach differs from when the watch began."""
        return self._is_needed and _survey(self._block, []) != self._marks

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.changed = self.sees_change()
        for undo in self._undo if self.changed else ():
            with contextlib.suppress(Exception):  # read-only, so it has not changed
                undo()


def _survey(block: Block, undo: list[Undo]) -> list[Any]:
    """Return a summary of everything changeable that a block's code can reach, and add to `undo` how to reset it."""
    legacy: Any = np.random.get_state()
    marks: list[Any] = [hash(random.getstate()), legacy[1].tobytes(), legacy[2:]]
    waiting = deque([type(block), vars(block)])
    seen: dict[int, Any] = {id(block): block}  # holds the objects, so that no id is used twice
    while waiting and len(seen) < _MOST_OBJECTS:
        thing = waiting.popleft()
        kind = type(thing)
        try:
            if issubclass(kind, _PLAIN):
                marks.append(thing if thing == thing else "NaN")
            elif id(thing) not in seen:
                seen[id(thing)] = thing
                marks.append(_mark(thing, kind))
                waiting.extend(_parts(thing, kind, undo))
        except Exception:  # an object that resists being read
            marks.append(kind)
    return marks


def _package(kind: type) -> str:
    return str(kind.__module__).partition(".")[0]


def _mark(thing: Any, kind: type) -> Any:
    if issubclass(kind, np.ndarray | array.array | bytearray):
        values = np.asarray(thing)
        sample = (
            values.ravel("K") if values.size <= _MOST_READ else values.flat[:: values.size // _MOST_RESTORED]
        )
        return zlib.crc32(sample.tobytes() if sample.dtype.hasobject else sample.view(np.uint8).data)
    if issubclass(kind, np.random.Generator):
        return repr(thing.bit_generator.state)
    if issubclass(kind, np.random.RandomState):
        return [np.asarray(part).tobytes() for part in thing.get_state()]
    if kind is random.Random:
        return hash(thing.getstate())
    if issubclass(kind, _CONTAINERS) or _package(kind) == "pandas":
        return len(thing)
    if kind is itertools.count:
        return repr(thing)
    if issubclass(kind, io.IOBase) and is_library(kind):
        return thing.tell() if not thing.closed and thing.seekable() else None
    if _package(kind) in ("itertools", "_queue"):
        return [len(part) if type(part) is list else 0 for part in gc.get_referents(thing)]
    if issubclass(kind, Iterator) and is_library(kind):
        return operator.length_hint(thing)
    return kind


def _parts(thing: Any, kind: type, undo: list[Undo]) -> list[Any]:
    if issubclass(kind, _CONTAINERS):
        base = next(base for base in _CONTAINERS if issubclass(kind, base))
        return _items(thing, base, undo) + ([] if kind is base else _attributes(thing, kind, undo))
    if issubclass(kind, np.ndarray):
        if thing.size <= _MOST_RESTORED and thing.flags.writeable:
            undo.append(functools.partial(np.copyto, thing, np.array(thing)))
        return []
    if kind is types.FunctionType:
        return _read_by(thing, undo)
    if kind is types.MethodType:
        return [thing.__self__, thing.__func__]
    if kind is types.BuiltinMethodType:
        return [thing.__self__]
    if kind is functools.partial:
        return [thing.func, thing.args, thing.keywords]
    if kind is types.GeneratorType:
        return [thing.gi_frame.f_lasti, *thing.gi_frame.f_locals.values()] if thing.gi_frame else []
    if issubclass(kind, type):
        own = [(cls, dict(vars(cls))) for cls in thing.__mro__ if not is_library(cls)]
        undo += [functools.partial(_reset_class, *pair) for pair in own]
        return [value for _, names in own for name, value in names.items() if not name.startswith("_abc_")]
    if issubclass(kind, threading.local):
        return [threading.local.__getattribute__(thing, "__dict__")]
    if _package(kind) == "pandas" and kind.__name__ in ("DataFrame", "Series"):
        return [block.values for block in thing._mgr.blocks]
    if issubclass(kind, types.ModuleType | BlockDiagram) or _package(kind) in _OPAQUE:
        return []
    return _attributes(thing, kind, undo)


def _items(container: Any, base: Any, undo: list[Undo]) -> list[Any]:
    items = list(dict.values(container) if base is dict else base.__iter__(container))
    if base is not tuple:
        undo.append(functools.partial(_refill, container, dict.copy(container) if base is dict else items))
    half = _MOST_ITEMS // 2
    return items if len(items) <= _MOST_ITEMS else items[:half] + items[-half:]


def _attributes(thing: Any, kind: type, undo: list[Undo]) -> list[Any]:
    found: list[Any] = [kind]
    with contextlib.suppress(AttributeError):
        found.append(object.__getattribute__(thing, "__dict__"))
    own = (value for cls in kind.__mro__ if not is_library(cls) for value in vars(cls).values())
    for slot in (value for value in own if type(value) is types.MemberDescriptorType):
        with contextlib.suppress(AttributeError):  # not assigned yet
            found.append(slot.__get__(thing))
            undo.append(functools.partial(slot.__set__, thing, found[-1]))
    return found


def _read_by(function: types.FunctionType, undo: list[Undo]) -> list[Any]:
    found: list[Any] = [function.__defaults__, function.__kwdefaults__, vars(function)]
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # not assigned yet
            found.append(cell.cell_contents)
            undo.append(functools.partial(setattr, cell, "cell_contents", found[-1]))
    if is_library(function):
        return found
    names = names_in(function.__code__)
    found += _named(function.__globals__, names, undo)
    for module in [item for item in found if type(item) is types.ModuleType and not is_library(item)]:
        found += _named(vars(module), names, undo)
    return found


def _named(namespace: dict[str, Any], names: list[str], undo: list[Undo]) -> list[Any]:
    values = {name: namespace.get(name, _MISSING) for name in names}
    undo.append(functools.partial(_reset_names, namespace, values))
    return list(values.values())


def names_in(code: types.CodeType) -> list[str]:
    """Return the global names and the attributes that some code mentions, in its inner functions too."""
    inner = [name for item in code.co_consts if isinstance(item, types.CodeType) for name in names_in(item)]
    return [*code.co_names, *inner]


def _refill(container: Any, before: Any) -> None:
    if isinstance(before, dict):
        _reset_names(container, dict.fromkeys(container, _MISSING) | before)
    elif len(container) != len(before) or any(map(operator.is_not, container, before)):
        container.clear()
        (container.update if isinstance(container, set) else container.extend)(before)


def _reset_names(namespace: dict[Any, Any], before: dict[Any, Any]) -> None:
    for name, value in before.items():
        if value is _MISSING:
            namespace.pop(name, None)
        elif namespace.get(name, _MISSING) is not value:
            namespace[name] = value


def _reset_class(cls: type, before: dict[str, Any]) -> None:
    for name in vars(cls).keys() - before.keys():
        delattr(cls, name)
    for name, value in before.items():
        if vars(cls).get(name, _MISSING) is not value:
            setattr(cls, name, value)
