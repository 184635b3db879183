"""Writes reference.md from the docstrings: python docs/make_reference.py"""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

from bdseek import blocks, diagrams
from bdseek.blocks import testing

PAGE = Path(__file__).with_name("reference.md")
HEADER = "# Reference\n\nEvery public name, from its docstring. `python docs/make_reference.py` writes this page.\n"


def page() -> str:
    """Return the whole text."""
    return HEADER + "".join(map(_package, (diagrams, blocks, testing)))


def _package(package: ModuleType) -> str:
    names = sorted(package.__all__, key=str.lower)
    index = " · ".join(f"[{name}](#{name.lower()})" for name in names)
    entries = "".join(_entry(name, getattr(package, name)) for name in names)
    return f"\n## `{package.__name__}`\n\n{index}\n{entries}"


def _entry(name: str, item: Any) -> str:
    parts = [f"{name}{_signature(item)}\n\n{inspect.getdoc(item)}"]
    if isinstance(item, type):
        parts += _members(item)
    return f"\n### {name}\n\n```text\n" + "\n\n".join(parts) + "\n```\n"


def _members(kind: type) -> Iterator[str]:
    """Yield what users call: of a block, its other constructors; of any other class, all that bdseek gives it."""
    is_block = kind.__module__.startswith("bdseek.blocks")
    owners = [owner for owner in kind.__mro__ if owner.__module__.startswith("bdseek.")]
    members = {name: member for owner in reversed(owners) for name, member in vars(owner).items()}
    for name, member in members.items():
        is_method = inspect.isfunction(member) or isinstance(member, property | classmethod | staticmethod)
        if name.startswith("_") or not is_method or (is_block and not isinstance(member, classmethod)):
            continue
        if not name.isupper() and (text := getattr(kind, name).__doc__):  # GAIN and its like are bdsim's
            call = "" if isinstance(member, property) else _signature(getattr(kind, name))
            lines = (f"    {line}".rstrip() for line in inspect.cleandoc(text).splitlines())
            yield f".{name}{call}\n" + "\n".join(lines)


def _signature(item: Any) -> str:
    """Return the arguments without their annotations, wrapped to the width of the page."""
    if isinstance(item, type) and issubclass(item, Exception):
        return ""
    function = item.__init__ if isinstance(item, type) and inspect.isfunction(item.__init__) else item
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name != "self"
    ]
    lines = [""]
    for word in str(inspect.Signature(parameters)).split(" "):
        if len(lines[-1]) + len(word) > 96:
            lines.append("   ")
        lines[-1] += f" {word}"
    return "\n".join(lines).lstrip()


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
