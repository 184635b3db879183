"""The variables of a user's module, as the copies of its functions see them. `copies.Copier` makes them."""

from __future__ import annotations

import builtins
import functools
import types
from typing import Any

from .hidden_state import is_same


class CopiedGlobals(dict[str, Any]):
    """The globals of copied functions. A variable is copied when it is first read."""

    def __init__(self, original: dict[str, Any], copier: Any) -> None:
        self._original, self._copier = original, copier
        # It serves as its own built-ins, which is where `eval` and class bodies look for what they miss.
        self.update(__name__=original.get("__name__"), __builtins__=self, __import__=self._import)
        self["globals"] = self._all
        self._first = dict(self)
        copier.snapshot.add(self._assigned)

    def __missing__(self, name: str) -> Any:
        try:
            return self.load(name, self._original[name])
        except KeyError:
            return self.load(name, vars(builtins)[name])

    def load(self, name: str, value: Any) -> Any:
        """Hold the copy of a variable's value."""
        self._first[name] = self._copier.variable(value)
        self._copier.originals.append(functools.partial(self._original.get, name))
        return self.setdefault(name, self._first[name])

    def _import(self, *args: Any, **options: Any) -> Any:
        return self._copier(__import__(args[0], self._original, *args[2:], **options))

    def _all(self) -> CopiedGlobals:
        """Stand in for `globals()`, whose caller may look for any name."""
        for name in self._original.keys() - self._first.keys():
            self.load(name, self._original[name])
        return self

    def _assigned(self) -> list[str]:
        """Return the names to which the code has given a new value."""
        for name in (self.keys() - self._first.keys()) & self._original.keys():
            self.load(name, self._original[name])
        changed = (name for name, value in self.items() if value is not self._first.get(name, self))
        return [
            name for name in changed if name[:2] != "__" and not is_same(self[name], self._first.get(name))
        ]


class CopiedModule:
    """The copy of a module. It shares its variables with the copies of the module's functions."""

    __slots__ = ("__dict__", "_original")
    __class__ = types.ModuleType  # type: ignore[assignment]

    def __init__(self, original: Any, variables: CopiedGlobals) -> None:
        self._original, self.__dict__ = original, variables

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._original, name)
        is_shared = self.__name__ == "sys" and name != "modules"
        return value if is_shared else self.__dict__.load(name, value)  # type: ignore[attr-defined]
