"""A program written against a release keeps working: no public name, member, argument or flag is lost.

Each samples/interface-*.json is what a release added to `interface()`. Never regenerate one.
"""

import contextlib
import inspect
import io
import json
import re
from pathlib import Path

import pytest

from bdseek import blocks, diagrams
from bdseek.blocks import testing
from bdseek.diagrams.cli import main

SAMPLES = Path(__file__).parent / "samples"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def arguments_of(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members_of(cls, inherited):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("bdseek")]
    names = {
        name
        for base in ours
        for name in vars(base)
        if re.fullmatch(r"[^_].*|__(init|call|getitem|iter|len|contains)__", name)
    }
    names |= {name for name in dir(cls) if name in inherited}
    return {name: getattr(cls, name) for name in sorted(names)}


def words_of_help(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, pytest.raises(SystemExit):
        main([*command, "--help"])
    return re.findall(r"(?<![\w-])--?[a-z][\w-]*", text.getvalue())


def interface(released=()):
    """Every public name, with its arguments if it is a function. A released member may now be bdsim's own."""
    inherited = {name.rpartition(".")[2] for name in released}
    found = {}
    for package in (blocks, testing, diagrams):
        for name in package.__all__:
            thing = getattr(package, name)
            members = members_of(thing, inherited) if inspect.isclass(thing) else {}
            for suffix, item in {"": thing, **{f".{key}": value for key, value in members.items()}}.items():
                found[f"{package.__name__}.{name}{suffix}"] = (
                    arguments_of(item) if inspect.isfunction(item) else None
                )
    for command in ("paper", "render", "export", "frequencies", "run", "report"):
        found |= {f"bdseek {command} {flag}": None for flag in words_of_help(command)}
    return found


def breaks(old, new):
    """The ways in which a call that fitted the old arguments could fail, or change its meaning."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            if kind not in [entry[1] for entry in new]:
                yield f"*{name} is lost"
        elif name not in now:
            yield f"{name} is lost"
        elif kind in BY_POSITION and (now[name][0] != place or now[name][1] not in BY_POSITION):
            yield f"{name} has moved"
        elif kind != "POSITIONAL_ONLY" and now[name][1] == "POSITIONAL_ONLY":
            yield f"{name} cannot be given by name"
        elif default is not None and now[name][2] != default:
            yield f"{name} has another default"
    for name, kind, default in new:
        if default is None and not kind.startswith("VAR") and name not in [entry[0] for entry in old]:
            yield f"{name} is new and required"


@pytest.mark.parametrize("release", ["7a4681a", "0.2.0", "0.3.0"])
def test_nothing_that_was_released_is_lost(release):
    released = json.loads((SAMPLES / f"interface-{release}.json").read_text("utf-8"))
    today = interface(released)
    assert [name for name in released if name not in today] == []
    broken = [
        f"{name}: {fault}"
        for name, old in released.items()
        if old
        for fault in breaks(old, today[name] or [])
    ]
    assert broken == []


@pytest.mark.parametrize(
    ("new", "fault"),
    [
        (lambda a, b=1, *, c=2, d=3: None, None),
        (lambda a, b=1: None, "c is lost"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=1, *, c=3: None, "c has another default"),
        (lambda a, /, b=1, *, c=2: None, "a cannot be given by name"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_each_kind_of_break_is_seen(new, fault):
    old = arguments_of(lambda a, b=1, *, c=2: None)
    assert list(breaks(old, arguments_of(new))) == ([fault] if fault else [])
