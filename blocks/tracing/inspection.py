"""Traces one block, and tests whether its trace can be trusted."""

from __future__ import annotations

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block

from .bdsim_rules import traceable
from .functions import Array, flatten, unflatten
from .hidden_state import Watch, is_library_name, runs_user_code
from .symbols import Tape, UntraceableError, wrap

HIDDEN_STATE = "it keeps hidden state, such as a counter, a log or a cache; keep state in a Dynamic block's x"
RANDOM = (
    "it gives different answers for the same input, as random draws and counters do; "
    "add noise with a seeded block such as blocks.Noise, and keep state in a Dynamic block's x"
)
_CALLS_TO_SETTLE = 4
"""A value that is kept from one call to the next stops changing within this many calls with the same input."""
_ROUNDING = 1e-9
_ROUTINE = (StopIteration, GeneratorExit)
_TYPE_NAME = re.compile(r"'[\w.]+'")


class Point(NamedTuple):
    """Where a block is evaluated."""

    t: Any
    u: list[Any]
    x: Any


def methods(block: Block) -> list[str]:
    """Return the names of the methods that hold a block's equations."""
    return ["output", *(["deriv"] if block.nstates else []), *(["next"] if block.ndstates else [])]


def private(signal: Any) -> Any:
    """Return a copy of a signal's arrays and containers, which code may then change freely."""
    if isinstance(signal, np.ndarray):
        return signal.copy()
    if type(signal) in (list, tuple):
        return type(signal)(map(private, signal))
    return {key: private(item) for key, item in signal.items()} if type(signal) is dict else signal


def call(block: Block, method: str, point: Point) -> Any:
    """Call a method on copies of its arguments."""
    return getattr(block, method)(point.t, private(point.u), private(point.x))


def nudge(value: Any, random: np.random.Generator) -> Any:
    """Return a signal moved a little, if it is made of floats."""
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        return value + (1e-2 * np.abs(value) + 1e-6) * random.uniform(0.5, 1, np.shape(value))
    return value


def near(point: Point) -> Point:
    """Return a point close by, always the same one."""
    random = np.random.default_rng(0)
    return Point(point.t + 1e-3, [nudge(value, random) for value in point.u], nudge(point.x, random))


def impurity(block: Block, point: Point) -> str | None:
    """Return why a block's answers do not follow from its arguments alone, or None if they do.

    `point` is one that the block meets anyway. Only a block that is repeatable there gets a made-up one.
    """
    if not runs_user_code(block):
        return getattr(block, "impurity", None)  # a block of ours may declare one, as FMU does
    reason = _unrepeatable(block, point, Watch(block))
    if memory := getattr(block, "userdata", None) if block.type == "function" else None:
        memory.clear()  # a persistent FUNCTION starts each run with an empty memory
        return reason or HIDDEN_STATE
    if reason:
        return reason
    with Watch(block) as watch:
        return _unrepeatable(block, near(point), watch)


def _unrepeatable(block: Block, point: Point, watch: Watch) -> str | None:
    def answers() -> Array:
        values = flatten([call(block, name, point) for name in methods(block)])
        return np.array([value for value in values if isinstance(value, float | int | np.number | np.bool_)])

    try:
        first, second = answers(), answers()
        if np.array_equal(first, second, equal_nan=True) and not watch.sees_change():
            return None
        settled, *later = [answers() for _ in range(3 * _CALLS_TO_SETTLE)][_CALLS_TO_SETTLE:]
    except Exception:  # outside the block's domain; the run reports it if it gets there
        return HIDDEN_STATE if watch.sees_change() else None
    is_steady = all(
        other.shape == settled.shape and np.allclose(other, settled, _ROUNDING, 0, equal_nan=True)
        for other in later
    )
    return HIDDEN_STATE if is_steady else RANDOM


def trace(block: Block, method: str, tape: Tape, point: Point) -> Any:
    """Run a method on symbols. Any failure becomes an `UntraceableError` that says why."""
    if not runs_user_code(block):
        return _record(block, method, tape, point)
    with Watch(block) as watch, _caught_errors() as caught:
        result = _record(block, method, tape, point)
    if watch.changed:
        raise UntraceableError(HIDDEN_STATE)
    if caught and (hidden := caught - _caught_on_numbers(block, method, point)):
        error = min(hidden)
        raise UntraceableError(
            f"line {error.line} of {error.function} cannot run on symbols ({error.kind}), and an `except` hides "
            "that; use plain NumPy operations, and np.where for the fallback"
        )
    return result


def _record(block: Block, method: str, tape: Tape, point: Point) -> Any:
    tape.refusal = None
    try:
        result = wrap(traceable(block, method)(point.t, private(point.u), private(point.x)))
        for item in flatten(result):
            if not isinstance(item, float | int):
                tape.position(item)
    except UntraceableError:
        raise
    except Exception as error:
        raise UntraceableError(
            tape.refusal or f"it cannot run on symbols ({type(error).__name__}); use plain NumPy operations"
        ) from error
    if tape.refusal:
        raise UntraceableError(tape.refusal)
    return result


class _Caught(NamedTuple):
    """An error in a user's code. The text leaves out names of types, which differ between symbols and numbers."""

    function: str
    line: int
    kind: str
    text: str


@contextlib.contextmanager
def _caught_errors() -> Iterator[set[_Caught]]:
    """Give a set that fills with the errors that the user's code may handle, which could hide that symbols failed."""
    found: set[_Caught] = set()

    def in_frame(frame: FrameType, event: str, details: Any) -> Any:
        if event == "exception" and not issubclass(details[0], _ROUTINE):
            text = _TYPE_NAME.sub("", " ".join(part for part in details[1].args if isinstance(part, str)))
            found.add(_Caught(frame.f_code.co_name, frame.f_lineno, details[0].__name__, text))
        return in_frame

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        if not frame.f_code.co_exceptiontable or is_library_name(frame.f_globals.get("__name__")):
            return None
        frame.f_trace_lines = False
        return in_frame

    previous = sys.gettrace()
    sys.settrace(on_call)
    try:
        yield found
    finally:
        sys.settrace(previous)


def _caught_on_numbers(block: Block, method: str, point: Point) -> set[_Caught]:
    """Return the errors that a method handles whatever its input is made of, such as `len` of a number."""
    t, u, x = unflatten(list(point), itertools.repeat(np.float64(1.0)))
    with Watch(block), _caught_errors() as caught, contextlib.suppress(Exception):
        call(block, method, Point(t, u, None if point.x is None else x))
    return caught


def numbers(signal: Any) -> Array:
    """Return the values of a signal, or of a list of them, end to end."""
    if isinstance(signal, list | tuple) and len(signal) == 1:
        signal = signal[0]
    is_whole = isinstance(signal, np.ndarray | float)
    return np.asarray(signal if is_whole else flatten(signal), dtype=float).ravel()


def agrees(block: Block, method: str, point: Point, traced: Array, own: Any) -> bool:
    """Say whether a trace's values equal the block's `own` at a point, up to rounding.

    Rounding grows without limit at a switch, or where terms cancel. So a gap is also forgiven if the block's own
    answer moves as far when its arguments change in their last digits.
    """
    own = numbers(own)
    if traced.shape != own.shape:
        return False
    if traced.tobytes() == own.tobytes():
        return True
    gap = np.abs(traced - own)
    if gap.max() <= _ROUNDING * np.abs(own).max() < np.inf:
        return True
    gap[(traced == own) | (np.isnan(traced) & np.isnan(own))] = 0.0
    given = np.abs(numbers([point.u, [] if point.x is None else point.x]))
    allowed = np.full(own.shape, _ROUNDING * _largest(own) + 1e-14 * _largest(given))
    random = np.random.default_rng(0)
    for attempt in range(12):
        if (gap <= allowed).all():
            return True
        with contextlib.suppress(Exception):
            share = 1e-11 if attempt < 6 else 1e-8  # a large constant in the code swallows the smaller
            u, x = (_shaken(part, share, attempt, random) for part in point[1:])
            shaken = Point(_shaken(point.t, 1e-11, attempt, random), u, x)
            allowed = np.fmax(allowed, 10 * np.abs(numbers(call(block, method, shaken)) - own))
    return bool((gap <= allowed).all())


def _largest(values: Array) -> float:
    return float(np.max(np.abs(values), initial=0.0, where=np.isfinite(values)))


def _shaken(value: Any, share: float, attempt: int, random: np.random.Generator) -> Any:
    """Return a signal changed in its last digits: all up, then all down, then at random."""
    if isinstance(value, list):
        return [_shaken(item, share, attempt, random) for item in value]
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        direction = (-1) ** attempt if attempt < 2 else random.uniform(-1, 1, np.shape(value))
        return value * (1 + share * direction)
    return value
