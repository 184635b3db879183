"""Traces one block, and tests whether its trace can be trusted."""

from __future__ import annotations

import contextlib
import dis
import functools
import logging
import re
import sys
from collections.abc import Iterator
from types import CodeType, FrameType
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block

from .bdsim_rules import traceable
from .functions import Array, flatten, unflatten
from .hidden_state import Watch, is_library_name, runs_user_code
from .symbols import Symbol, Tape, UntraceableError, wrap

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
    """Return the names of the methods that hold a block's equations. A class declares more in `event_methods`."""
    updates = ["deriv"] * bool(block.nstates) + ["next"] * bool(block.ndstates)
    return ["output", *updates, *getattr(type(block), "event_methods", ())]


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
        return getattr(block, "_impurity", None)  # a block of ours may declare one, as FMU does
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
    with Watch(block) as watch, _following() as on_symbols:
        result = _record(block, method, tape, point)
    if watch.changed:
        raise UntraceableError(HIDDEN_STATE)
    if any(name.startswith("SystemRandom.") for name in on_symbols.library):
        raise UntraceableError(RANDOM)  # a generator without a seed, whose draws may matter only rarely
    on_numbers = _path_on_numbers(block, method, point)
    if hidden := on_symbols.errors - on_numbers.errors:
        error = min(hidden)
        raise UntraceableError(
            f"line {error.line} of {error.function} cannot run on symbols ({error.kind}), and an `except` hides "
            "that; use plain NumPy operations, and np.where for the fallback"
        )
    # No sample of points could rule out that such a decision matters somewhere.
    if skipped := on_numbers.decisions - on_symbols.decisions:
        function, line, _ = min(skipped)
        raise UntraceableError(
            f"line {line} of {function} makes a decision on numbers that symbols pass by; "
            "compute the same way whatever the type of the input, and decide with np.where"
        )
    return result


def handles_errors(block: Block, method: str, point: Point) -> bool:
    """Say whether the user's code runs under a `try`, whose fallback a trace would lack."""
    return any(_outline(code).has_handler for code in _path_on_numbers(block, method, point).codes)


def _record(block: Block, method: str, tape: Tape, point: Point) -> Any:
    tape.refusal = None
    prints_errors, logging.raiseExceptions = logging.raiseExceptions, False  # as of a symbol in a message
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
    finally:
        logging.raiseExceptions = prints_errors
    if tape.refusal:
        raise UntraceableError(tape.refusal)
    return result


class _Caught(NamedTuple):
    """An error in a user's code. The text leaves out names of types, which differ between symbols and numbers."""

    function: str
    line: int
    kind: str
    text: str


class _Path(NamedTuple):
    """The way that one call took through the user's `codes`, and the names of the `library` functions under them.

    A decision is a comparison or a branch, as its function, its line and its instruction.
    """

    codes: set[CodeType]
    library: set[str]
    errors: set[_Caught]
    decisions: set[tuple[str, int, int]]


class _Outline(NamedTuple):
    decisions: frozenset[int]
    has_handler: bool


@functools.lru_cache(maxsize=1024)
def _outline(code: CodeType) -> _Outline:
    steps = list(dis.get_instructions(code))
    names = [step.opname for step in steps]
    decisions = (step.offset for step in steps if step.opname == "COMPARE_OP" or "_IF_" in step.opname)
    has_try = names.count("PUSH_EXC_INFO") > names.count("WITH_EXCEPT_START")
    return _Outline(frozenset(decisions), has_try or "suppress" in code.co_names)


@contextlib.contextmanager
def _following() -> Iterator[_Path]:
    """Give a path that fills as the body runs the user's code."""
    path = _Path(set(), set(), set(), set())

    def on_call(frame: FrameType, event: str, details: Any) -> Any:
        code = frame.f_code
        if is_library_name(frame.f_globals.get("__name__")):
            path.library.add(code.co_qualname)
            return None
        path.codes.add(code)
        # Installed packages check their arguments in a way of their own for each type.
        decisions = () if "-packages" in code.co_filename else _outline(code).decisions

        def in_frame(frame: FrameType, event: str, details: Any) -> Any:
            if event == "opcode" and frame.f_lasti in decisions:
                path.decisions.add((code.co_name, frame.f_lineno, frame.f_lasti))
            elif event == "exception" and not issubclass(details[0], _ROUTINE):
                text = _TYPE_NAME.sub("", " ".join(part for part in details[1].args if isinstance(part, str)))
                path.errors.add(_Caught(code.co_name, frame.f_lineno, details[0].__name__, text))
            return in_frame

        frame.f_trace, frame.f_trace_lines, frame.f_trace_opcodes = in_frame, False, bool(decisions)
        return in_frame

    previous = sys.gettrace()
    sys._getframe().f_trace_opcodes = (
        True  # Python 3.12 reports instructions only if a frame has asked before
    )
    sys.settrace(on_call)
    try:
        yield path
    finally:
        sys.settrace(previous)


def _path_on_numbers(block: Block, method: str, point: Point) -> _Path:
    """Return the path of a method with 1 in place of each symbol."""
    like = [point.t, point.u, [] if point.x is None else point.x]
    t, u, x = unflatten(
        like, (np.float64(1.0) if isinstance(item, Symbol) else item for item in flatten(like))
    )
    with Watch(block), np.errstate(all="ignore"), _following() as path, contextlib.suppress(Exception):
        call(block, method, Point(t, u, None if point.x is None else x))
    return path
