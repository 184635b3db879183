"""Traces one block, and tests whether its trace can be trusted."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block

from .bdsim_rules import traceable
from .functions import flatten
from .hidden_state import fingerprint, runs_user_code
from .symbols import Tape, UntraceableError, wrap

HIDDEN_STATE = "it keeps hidden state, such as a counter, a log or a cache; keep state in a Dynamic block's x"
RANDOM = (
    "it gives different answers for the same input, as random draws and counters do; "
    "add noise with a seeded block such as blocks.Noise, and keep state in a Dynamic block's x"
)


class Point(NamedTuple):
    """Where a block is evaluated."""

    t: Any
    u: list[Any]
    x: Any


def methods(block: Block) -> list[str]:
    """Return the names of the methods that hold a block's equations."""
    return ["output", *(["deriv"] if block.nstates else []), *(["next"] if block.ndstates else [])]


def call(block: Block, method: str, point: Point) -> Any:
    """Call a method on copies of its arguments."""
    return getattr(block, method)(point.t, [copy.copy(value) for value in point.u], copy.copy(point.x))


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
    """Return why a block's answers do not follow from its arguments alone, or None if they do."""
    if not runs_user_code(block):
        return None
    before = fingerprint(block)
    is_stateful = False
    for where in (near(point), point):
        try:
            first, second = ([flatten(call(block, name, where)) for name in methods(block)] for _ in range(2))
        except Exception:  # outside the block's domain; the run reports it if it gets there
            continue
        if any(
            a != b and a == a for a, b in zip(flatten(first), flatten(second), strict=False) if np.isscalar(a)
        ):
            return RANDOM
        is_stateful = is_stateful or fingerprint(block) != before
    return HIDDEN_STATE if is_stateful else None


def trace(block: Block, method: str, tape: Tape, point: Point) -> Any:
    """Run a method on symbols. Any failure becomes an `UntraceableError` that says why."""
    tape.refusal = None
    inputs = [value.copy() if isinstance(value, np.ndarray) else value for value in point.u]
    try:
        result = wrap(traceable(block, method)(point.t, inputs, None if point.x is None else point.x.copy()))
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


def agrees(traced: Any, numeric: Any, point: Point) -> bool:
    """Say whether a trace's values equal the block's own, up to rounding."""
    ours, theirs = np.array(flatten(traced), dtype=float), np.array(flatten(numeric), dtype=float)
    if ours.shape != theirs.shape:
        return False
    given = [
        abs(value) for value in flatten([point.u, point.x]) if isinstance(value, float) and value == value
    ]
    size = np.max(np.abs(theirs), initial=0.0, where=np.isfinite(theirs))
    close = np.abs(ours - theirs) <= 1e-9 * size + 1e-14 * max(given, default=0.0)
    return bool(np.all(close | (ours == theirs) | (np.isnan(ours) & np.isnan(theirs))))
