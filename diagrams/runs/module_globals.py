"""Carries the globals of a user's modules to the workers of a sweep.

A worker imports a module afresh, so it would miss `rig.OPTIMUM = 3` and run another model.
"""

from __future__ import annotations

import contextlib
import copyreg
import dis
import functools
import hashlib
import importlib
import pickle
import sys
import threading
import types
import uuid
from typing import Any

import cloudpickle
import numpy as np

from ...blocks.tracing.hidden_state import is_library_name
from ...blocks.tracing.inspection import codes_in

_MOST_BYTES = 2**20
"""A larger value is only compared, since it would travel with every batch."""
_SETTINGS = (int, float, str, list, tuple, dict, np.ndarray, np.generic)
_LOCK = threading.Lock()
_applied: set[uuid.UUID] = set()

Place = tuple[str, str]
"""A module's name, and the dotted name of a global or a class attribute in it."""


class OtherModelError(Exception):
    """A worker's copy of a module differs from the caller's, in a way that cannot be sent."""


class ModuleGlobals:
    """The present values of the globals that some code can read, in the modules that a worker would import."""

    def __init__(self, code: Any) -> None:
        self._id = uuid.uuid4()
        search = _Search()
        search.digest(code, is_sent=True)
        self._values: dict[Place, tuple[str, bytes | None]] = {}
        while waiting := search.places() - self._values.keys():
            for place in sorted(waiting):
                value = _read(place)
                self._values[place] = search.digest(value), _packed(value)

    @property
    def digest(self) -> str:
        """A text that changes with any of the values."""
        digests = sorted((place, digest) for place, (digest, _) in self._values.items())
        return hashlib.sha256(repr(digests).encode()).hexdigest()

    def apply(self) -> None:
        """Give a worker the same values, once. Raise `OtherModelError` for one that stays different."""
        with _LOCK:
            if self._id in _applied:
                return
            for place, (digest, packed) in self._values.items():
                try:
                    importlib.import_module(place[0])
                except ImportError:  # then no code that runs here can read it
                    continue
                if _digest(_read(place)) != digest and not _install(place, digest, packed):
                    raise OtherModelError(".".join(place))
            _applied.add(self._id)


def _read(place: Place) -> Any:
    value: Any = sys.modules.get(place[0])
    for name in place[1].split("."):
        value = getattr(value, "__dict__", {}).get(name)
    return value


def _packed(value: Any) -> bytes | None:
    try:
        packed = cloudpickle.dumps(value)
    except Exception:
        return None
    return packed if len(packed) <= _MOST_BYTES else None


def _install(place: Place, digest: str, packed: bytes | None) -> bool:
    if packed is None:
        return False
    module, (outer, _, name) = place[0], place[1].rpartition(".")
    try:
        value = pickle.loads(packed)
        setattr(_read((module, outer)) if outer else sys.modules[module], name, value)
    except Exception:
        return False
    # A function travels as its name, so a change to its code or its defaults does not arrive.
    return not callable(value) or _digest(value) == digest


def _digest(value: Any) -> str:
    return _Search().digest(value)


def _is_installed(module: str) -> bool:
    return "-packages" in str(getattr(sys.modules.get(module), "__file__", ""))


class _Search:
    """Walks values as pickle does, and notes the places in modules that their code can read."""

    def __init__(self) -> None:
        self._places: set[Place] = set()
        self._modules: set[str] = set()
        self._mentioned: set[str] = set()
        self._seen: dict[int, Any] = {}
        self._is_sent = False

    def digest(self, value: Any, *, is_sent: bool = False) -> str:
        """Return a digest that is equal in any process. `is_sent` says that the value itself reaches the worker."""
        self._seen, self._is_sent = {}, is_sent
        digest = hashlib.sha256()
        pickler = _Pickler(types.SimpleNamespace(write=digest.update), 5)
        pickler.describe = self._describe
        with contextlib.suppress(Exception):  # the part that was read still tells something
            pickler.dump(value)
        return digest.hexdigest()

    def places(self) -> set[Place]:
        """Return the places so far. Of an installed package, only what looks like a setting or is named counts."""
        for module in list(self._modules):
            is_installed = _is_installed(module)
            for name, value in list(getattr(sys.modules[module], "__dict__", {}).items()):
                is_setting = not name.startswith("_") and issubclass(type(value), _SETTINGS)
                if is_setting or (
                    name in self._mentioned and not name.startswith("_" if is_installed else "__")
                ):
                    self._places.add((module, name))
        return self._places

    def _note(self, module: Any) -> None:
        if (
            type(module) is str
            and module != "__main__"
            and module in sys.modules
            and not is_library_name(module)
        ):
            self._modules.add(module)

    def _describe(self, thing: Any) -> Any:
        """Return what stands for a thing that pickle would only name, or write in no fixed order."""
        kind = type(thing)
        if kind in (set, frozenset):
            return sorted(thing, key=repr)
        if issubclass(kind, types.ModuleType):
            self._note(thing.__name__)
            return thing.__name__
        if kind in (staticmethod, classmethod, property, functools.cached_property):
            return [getattr(thing, name, None) for name in ("__func__", "fget", "func")]
        if kind is not types.FunctionType and not issubclass(kind, type):
            return None
        module = thing.__globals__.get("__name__") if kind is types.FunctionType else thing.__module__
        if id(thing) in self._seen:
            return thing.__qualname__
        self._seen[id(thing)] = thing
        is_imported = (
            thing.__module__ != "__main__" and _read((thing.__module__, thing.__qualname__)) is thing
        )
        if is_library_name(module) or _is_installed(module):
            self._note(module)
            return [thing.__qualname__, getattr(thing, "__wrapped__", None)]
        if kind is not types.FunctionType:
            return self._describe_class(thing, is_imported)
        if is_imported and self._is_sent:
            self._places.add((thing.__module__, thing.__qualname__))
            return thing.__qualname__
        return self._describe_function(thing, module)

    def _describe_class(self, cls: type, is_imported: bool) -> Any:
        members = {
            name: value
            for name, value in vars(cls).items()
            if type(value) is types.FunctionType or not name.startswith(("__", "_abc_"))
        }
        if is_imported:
            self._places.update((cls.__module__, f"{cls.__qualname__}.{name}") for name in members)
        return [cls.__qualname__, cls.__bases__, None if is_imported else members]

    def _describe_function(self, function: Any, module: Any) -> Any:
        codes = list(codes_in(function.__code__))
        names = [name for code in codes for name in code.co_names]
        self._mentioned.update(names)
        for step in (step for code in codes for step in dis.get_instructions(code)):
            if step.opname == "IMPORT_NAME":
                self._note(step.argval)
        read = {name: function.__globals__[name] for name in names if name in function.__globals__}
        if not self._is_sent and module != "__main__" and module in sys.modules:
            self._places.update((module, name) for name in read)
            read = {}
        constants = [
            item for code in codes for item in code.co_consts if not isinstance(item, types.CodeType)
        ]
        cells = []
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # not assigned yet
                cells.append(cell.cell_contents)
        defaults = function.__defaults__, function.__kwdefaults__, vars(function)
        return [[code.co_code for code in codes], names, constants, cells, defaults, read]


class _Pickler(pickle.Pickler):
    """Takes anything, since what it writes is never read."""

    describe: Any

    def persistent_id(self, thing: Any) -> Any:
        # Pickle writes a repeated text as a reference, and which texts are one object differs between processes.
        return thing.encode(errors="replace") if type(thing) is str else self.describe(thing)

    def reducer_override(self, thing: Any) -> Any:
        try:
            reduced = copyreg.dispatch_table.get(type(thing), lambda _: thing.__reduce_ex__(4))(thing)
        except Exception:  # a lock or a connection
            return tuple, ([type(thing).__name__],)
        return (
            (tuple, ([reduced, getattr(thing, "__wrapped__", None)],))
            if isinstance(reduced, str)
            else reduced
        )
