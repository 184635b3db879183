"""Copies code together with all that it can reach, so that running the copy changes nothing of the user's.

`copy.deepcopy` stops at functions, classes and modules, which is where a counter or a log usually lives. Here a
function gets its own closure and globals, an object its own class, and a module its own variables.
"""

from __future__ import annotations

import abc
import contextlib
import enum
import functools
import gc
import pickle
import threading
import types
import weakref
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
from bdsim.block import Block
from bdsim.blockdiagram import BlockDiagram

from .copied_globals import CopiedGlobals, CopiedModule
from .hidden_state import (
    Reader,
    Snapshot,
    checksum,
    class_variables,
    is_library,
    is_library_name,
    plain_data,
    recipe_of,
    table_checksums,
)

_PLAIN = {type(None), bool, int, float, complex, str, bytes, np.float64, object}
_UNCHANGING = (np.generic, np.dtype, enum.Enum, enum.EnumType, types.CodeType, BlockDiagram)
_SHARED_PACKAGES = ("bdsim", "casadi", "logging", "pandas", "typing")
"""Their objects are not copied, apart from blocks and tables."""
_COPIED_PACKAGES = ("numpy", "scipy", "random", "sys")
"""These modules are copied like a user's, since they lead to the global random generators, or to a user's modules."""
_REMADE: dict[type, Callable[[Copier, Any], Any]] = {
    types.MethodType: lambda copy, method: types.MethodType(copy(method.__func__), copy(method.__self__)),
    staticmethod: lambda copy, method: staticmethod(copy(method.__func__)),
    classmethod: lambda copy, method: classmethod(copy(method.__func__)),
    property: lambda copy, old: property(copy(old.fget), copy(old.fset), copy(old.fdel)),
    type(functools.cache(print)): lambda copy, function: _cached(copy, function),
    type(threading.Lock()): lambda copy, _: threading.Lock(),
    type(threading.RLock()): lambda copy, _: threading.RLock(),
    types.MappingProxyType: lambda copy, mapping: types.MappingProxyType(copy(dict(mapping))),
    np.lib.npyio.NpzFile: lambda copy, arrays: copy(dict(arrays)),
    weakref.ref: lambda copy, reference: weakref.ref(copy(reference())),
}
"""How to copy the standard types that pickle cannot."""
_NOT_MEMBERS = ("__dict__", "__weakref__", "__del__", "__init_subclass__", "_abc_impl")
_WIRING = {"built_with", "_parents", "_input_wires", "_output_wires", "_inport_slots", "_outport_slots"}
_WIRING |= {"_output_values", "_parameters", "_x_view"}
"""What every block holds for the diagram's sake, and would lead to all the other blocks."""
_MOST_ONE_BY_ONE = 1000
"""A longer list or dict of plain data is copied in one piece, which is much faster."""
_LARGEST_COPIED = 1_000_000
"""An array with more elements is lent read-only, to save the time and memory of a copy."""


class Copier:
    """Call it with anything to get a copy. Things that are linked stay linked among the copies of one copier.

    What cannot be copied, such as a file or a connection, is replaced by something that raises when it is used, and
    then becomes the `obstacle`. With `lends=True` the original takes its place instead.

    snapshot   sees whether the copies have changed
    originals  readers of the things that were copied, for a `Snapshot` on those
    codes      the code of the user's functions that were copied
    """

    def __init__(self, *, lends: bool = False) -> None:
        self.snapshot, self.originals, self.codes = Snapshot(), list[Reader](), set[types.CodeType]()
        self.obstacle: type | None = None
        self._lends = lends
        self._copies: dict[int, tuple[Any, Any]] = {}  # holds the originals, so that no id is used twice

    def __call__(self, thing: Any) -> Any:
        kind = type(thing)
        if kind in _PLAIN:
            return thing
        if id(thing) not in self._copies:
            try:
                self._keep(thing, self._copy(thing, kind))
            except Exception:
                self._copies[id(thing)] = thing, thing if self._lends else _Unusable((self, kind))
        return self._copies[id(thing)][1]

    def shown(self, copy: Any) -> Any:
        """Return what the user's code finds in a variable that holds this copy. A subclass may put in a stand-in."""
        return copy

    def edited(self, code: types.CodeType) -> types.CodeType:
        """Return the code for the copy of a user's function. A subclass may change it."""
        return code

    def variable(self, thing: Any) -> Any:
        """Return a copy, as the user's code is to find it."""
        return self.shown(self(thing))

    def take_over(self, blocks: list[Block]) -> None:
        """Make blocks that are ours to change hold copies in place of the user's objects and classes."""
        for block in blocks:
            self._keep(block, block)
        for block in blocks:
            self._fill(type(block), vars(block), vars(block))
            with contextlib.suppress(TypeError):  # a class that is lent
                object.__setattr__(block, "__class__", self(type(block)))

    def _keep(self, thing: Any, copy: Any) -> Any:
        """Note a copy before it is filled, since its parts may refer back to it."""
        return self._copies.setdefault(id(thing), (thing, copy))[1]

    def _watched(self, thing: Any, copy: Any, read: Callable[[Any], Any] = gc.get_referents) -> Any:
        self.snapshot.add(functools.partial(read, copy))
        self.originals.append(functools.partial(read, thing))
        return copy

    def _copy(self, thing: Any, kind: Any) -> Any:
        if kind in (tuple, frozenset):
            return kind(self._items(thing))
        is_long = kind in (list, dict) and len(thing) > _MOST_ONE_BY_ONE
        if is_long and not set(map(type, gc.get_referents(thing))) <= _PLAIN:
            with contextlib.suppress(Exception):
                return self._watched(thing, pickle.loads(plain_data(thing)), plain_data)
        if kind is list:
            (items := self._keep(thing, [])).extend(self._items(thing))
            return self._watched(thing, items)
        if kind is dict:
            entries, given = self._keep(thing, {}), thing.copy()
            entries.update(zip(self._items(given), map(self.shown, self._items(given.values())), strict=True))
            return self._watched(thing, entries)
        if issubclass(kind, np.ndarray):
            return self._watched(thing, self._array(thing), checksum)
        if kind is types.FunctionType:
            return self._function(thing)
        if kind is types.CellType:
            cell = self._keep(thing, types.CellType())
            with contextlib.suppress(ValueError):  # not assigned yet
                cell.cell_contents = self.variable(thing.cell_contents)
            return self._watched(thing, cell)
        if issubclass(kind, (*_UNCHANGING, Copier)):
            return thing
        if issubclass(kind, type):
            return thing if _is_compiled(thing) or is_library(thing) else self._class(thing)
        if issubclass(kind, types.ModuleType | CopiedModule):
            package = thing.__name__.partition(".")[0]
            is_shared = is_library_name(package) and package not in _COPIED_PACKAGES
            return thing if is_shared else CopiedModule(thing, self._namespace(vars(thing)))
        return self._other(thing, kind)

    def _other(self, thing: Any, kind: Any) -> Any:
        package = str(kind.__module__).partition(".")[0]
        if package == "pandas" and kind.__name__ in ("DataFrame", "Series"):
            return self._watched(thing, thing.copy(), table_checksums)
        if package in _SHARED_PACKAGES and not issubclass(kind, Block):
            return thing
        if kind in _REMADE:
            return _REMADE[kind](self, thing)
        if thing is np.random.seed:  # unlike the draws, it is no method of the global generator
            return self(np.random.mtrand._rand).seed
        twin = self(kind)
        # A destructor might close a connection that the original needs.
        if (
            type(twin) is _Unusable
            or hasattr(twin, "__del__")
            or package in ("asyncio", "concurrent", "matplotlib")
        ):
            raise TypeError
        base: Any = threading.local if issubclass(kind, threading.local) else object
        try:
            copy = base.__new__(twin)
        except TypeError:  # part of it is written in C
            return self._rebuilt(thing, kind)
        if is_library(kind) and base is object and not object.__getstate__(thing):
            return thing  # a mere marker, which its library knows by its identity
        return self._object(thing, kind, self._keep(thing, copy), base)

    def _items(self, things: Any) -> list[Any]:
        items = list(things)  # in one go, as another thread may be adding to them
        return items if set(map(type, items)) <= _PLAIN else list(map(self, items))

    def _array(self, array: Any) -> Any:
        if array.size > _LARGEST_COPIED and not array.dtype.hasobject:
            view = array.view()
            view.flags.writeable = False
            return view
        copy = self._keep(array, array.copy("K"))
        for index in np.ndindex(array.shape) if array.dtype == object else ():
            copy[index] = self(array[index])
        return copy

    def _namespace(self, names: dict[str, Any]) -> CopiedGlobals:
        key = -id(names)  # apart from a copy of the same dict as data
        if key not in self._copies:
            self._copies[key] = names, CopiedGlobals(names, self)
        return self._copies[key][1]

    def _function(self, function: Any) -> Any:
        code, names = function.__code__, function.__globals__
        if not is_library_name(names.get("__name__")):
            self.codes.add(code)
            code, names = self.edited(code), self._namespace(names)
        elif not function.__closure__:
            return function
        copy = self._keep(function, types.FunctionType(code, names, None, None, self(function.__closure__)))
        copy.__defaults__ = function.__defaults__ and tuple(map(self.variable, function.__defaults__))
        copy.__kwdefaults__, copy.__dict__ = self(function.__kwdefaults__), self(vars(function))
        return copy

    def _class(self, original: type) -> Any:
        members = {
            name: value
            for name, value in dict(vars(original)).items()
            if name not in _NOT_MEMBERS and type(value) is not types.MemberDescriptorType
        }
        # Notes such as `__slots__` and a dataclass's fields must be there from the start, and as they are.
        notes = {
            name: members.pop(name)
            for name, value in list(members.items())
            if name.startswith("__") and type(value) not in (types.FunctionType, *_REMADE)
        }
        make: Any = abc.ABCMeta if isinstance(original, abc.ABCMeta) else type
        copy = make.__new__(self(type(original)), original.__name__, self(original.__bases__), notes)
        copy = self._keep(original, copy)
        for name, value in members.items():
            with contextlib.suppress(AttributeError):  # the metaclass serves this one
                type.__setattr__(copy, name, self.variable(value))
        return self._watched(original, abc.update_abstractmethods(copy), class_variables)

    def _fill(self, kind: type, old: dict[str, Any], new: dict[str, Any]) -> None:
        """Copy the attributes of an object. A library's own code should not meet any stand-ins."""
        is_block = issubclass(kind, Block)
        copied, shared = (
            self if is_library(kind) and not is_block else self.variable,
            _WIRING if is_block else (),
        )
        new.update({name: value if name in shared else copied(value) for name, value in old.copy().items()})
        self._watched(old, new, lambda names: [v for name, v in names.copy().items() if name not in shared])

    def _object(self, thing: Any, kind: type, copy: Any, base: Any) -> Any:
        """Fill an empty object without running any code of its class."""
        slots = [
            slot
            for parent in kind.__mro__
            if "__slots__" in vars(parent)
            for slot in list(vars(parent).values())
            if type(slot) is types.MemberDescriptorType
        ]
        for slot in slots:
            with contextlib.suppress(AttributeError):  # not assigned yet
                object.__setattr__(copy, slot.__name__, self.variable(slot.__get__(thing)))
        with contextlib.suppress(AttributeError):
            self._fill(
                kind, base.__getattribute__(thing, "__dict__"), base.__getattribute__(copy, "__dict__")
            )
        return self._watched(thing, copy) if slots else copy

    def _rebuilt(self, thing: Any, kind: type) -> Any:
        """Copy an object of a standard C type, such as a set or a random generator, in the way that pickle would."""
        if isinstance(recipe := recipe_of(thing), str):  # one of a kind, such as a compiled function
            return thing
        if any(_is_compiled(base) and not is_library(base) for base in kind.__mro__):
            raise TypeError
        make, arguments, state, items, entries = recipe
        copy = self._keep(thing, self(make)(*self(arguments)))
        if items:
            copy.extend(self._items(items))
        for key, value in entries:
            copy[self(key)] = self.variable(value)
        if state is not None:
            (copy.__setstate__ if hasattr(kind, "__setstate__") else vars(copy).update)(self(state))
        return self._watched(thing, copy, recipe_of)


class _Unusable:
    """Takes the place of what cannot be copied."""

    def __init__(self, origin: tuple[Copier, type]) -> None:
        object.__setattr__(self, "origin", origin)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        copier, kind = object.__getattribute__(self, "origin")
        copier.obstacle = kind
        raise TypeError(f"a {kind.__name__} cannot be copied")

    __getattribute__ = __setattr__ = __call__ = __getitem__ = __setitem__ = __len__ = _refuse
    __iter__ = __next__ = __enter__ = __exit__ = _refuse


def _cached(copier: Copier, function: Any) -> Any:
    """Let a `functools.cache` serve tables that load once, but keep probed numbers and copies out of it."""
    uncached = copier(function.__wrapped__)

    def call(*args: Any, **options: Any) -> Any:
        is_loader = {*map(type, args), *map(type, options.values())} <= {str, int, bool}
        return copier.variable(function(*args, **options)) if is_loader else uncached(*args, **options)

    return functools.update_wrapper(call, uncached)


def _is_compiled(kind: type) -> bool:
    natives = types.WrapperDescriptorType, types.MethodDescriptorType, types.BuiltinFunctionType
    return any(
        type(vars(kind).get(name)) in natives for name in ("__new__", "__init__", "__call__", "__repr__")
    )
