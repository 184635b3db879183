"""Traces one block, and tests whether its trace can be trusted. A user's code is probed and traced as a copy."""

from __future__ import annotations

import contextlib
import dis
import functools
import itertools
import random
import re
import sys
import warnings
from collections.abc import Iterator, Mapping
from types import CodeType
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block
from bdsim.blocks import Function

from .bdsim_rules import traceable
from .copies import Copier
from .functions import Array, flatten, unflatten
from .hidden_state import declared_state, runs_user_code
from .plain_arrays import lens
from .record import Refusal
from .symbols import BRANCHES, DTYPES, Symbol, Tape, UntraceableError, wrap

HIDDEN_STATE = "it keeps hidden state, such as a counter, a log or a cache; keep state in a Dynamic block's x"
RANDOM = (
    "it gives different answers for the same input, as random draws and counters do; "
    "add noise with a seeded block such as blocks.Noise, and keep state in a Dynamic block's x"
)
_CALLS_TO_SETTLE = 4
"""A value that is kept from one call to the next stops changing within this many calls with the same input."""
_ROUNDING = 1e-9
_GENERATOR_MAKERS = (np.random.default_rng, np.random.RandomState, random.Random, random.SystemRandom)
_TYPE_NAME = re.compile(r"'[\w.]+'")


class Point(NamedTuple):
    """Where a block is evaluated."""

    t: Any
    u: list[Any]
    x: Any


def methods(block: Block) -> list[str]:
    """Return the names of the methods that hold a block's equations. A class declares more in `_event_methods`."""
    updates = ["deriv"] * bool(block.nstates) + ["next"] * bool(block.ndstates)
    return ["output", *updates, *getattr(type(block), "_event_methods", ())]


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


def nudge(value: Any, draws: np.random.Generator, share: float = 1e-2) -> Any:
    """Return a signal raised by up to a share of its size, if it is made of floats."""
    if isinstance(value, float) or (isinstance(value, np.ndarray) and value.dtype.kind == "f"):
        return value + share * (np.abs(value) + 1e-4) * draws.uniform(0.5, 1, np.shape(value))
    return value


def near(point: Point, share: float = 1e-2) -> Point:
    """Return a point close by, always the same one."""
    draws = np.random.default_rng(0)
    inputs = [nudge(value, draws, share) for value in point.u]
    return Point(point.t + 1e-3, inputs, nudge(point.x, draws, share))


def impurity(block: Block, point: Point, share: float = 1e-2) -> str | None:
    """Return why a block's answers do not follow from its arguments alone, or None if they do.

    `point` is one that the block meets anyway. Its inputs are also raised by a `share`, which shows a
    memory of the last input.
    """
    if (declared := declared_state(block)) or not runs_user_code(block):
        return declared
    copier = Copier()
    copy = copier(block)
    first, second = _answers(copier, copy, point), _answers(copier, copy, point)
    has_changed = copier.snapshot.sees_change()
    if copier.obstacle:  # only the block itself can answer, so it is asked at this point alone
        copy, share = block, 0
        first, second = _answers(copier, copy, point), _answers(copier, copy, point)
        has_changed = issubclass(copier.obstacle, Iterator | np.ndarray)  # a file, say: to use it changes it
    if isinstance(block, Function) and block.userdata:
        block.userdata.clear()  # a persistent FUNCTION starts each run with an empty memory
        has_changed = True
    if has_changed or not np.array_equal(first, second, equal_nan=True):
        answers = [_answers(copier, copy, point) for _ in range(3 * _CALLS_TO_SETTLE)]
        settled, *later = answers[_CALLS_TO_SETTLE:]
        is_steady = all(
            other.shape == settled.shape and np.allclose(other, settled, _ROUNDING, 0, equal_nan=True)
            for other in later
        )
        return HIDDEN_STATE if is_steady else RANDOM
    if share:
        _answers(copier, copy, near(point, share))
    return HIDDEN_STATE if share and copier.snapshot.sees_change() else None


def _answers(copier: Copier, block: Block, point: Point) -> Array:
    """Return the numbers that a block's methods give. Where they fail, the run reports it if it gets there."""
    try:
        values = flatten([call(block, name, point) for name in methods(block)])
    except Exception as error:
        if "read-only" in str(error):  # it writes to an array that was too large to copy
            copier.obstacle = np.ndarray
        return np.zeros(0)
    return np.array([value for value in values if isinstance(value, float | int | np.number | np.bool_)])


def detach(blocks: Mapping[Block, Point]) -> None:
    """Give the private blocks of a model copies of the user's objects, so that they can be probed anywhere.

    Each block comes with a point that it meets anyway. One that needs there what cannot be copied stays as it is.
    """

    def can_be_copied(block: Block) -> bool:
        copier = Copier()
        _answers(copier, copier(block), blocks[block])
        return copier.obstacle is None

    users = [block for block in blocks if runs_user_code(block) and not declared_state(block)]
    Copier(lends=True).take_over(list(filter(can_be_copied, users)))


def trace(block: Block, method: str, tape: Tape, point: Point, start: Point | None = None) -> Any:
    """Run a method on symbols. Any failure becomes an `UntraceableError` that says why.

    With `start`, a point in numbers that the block meets anyway, code that treats symbols in another way than
    numbers is refused too.
    """
    if not runs_user_code(block):
        return _record(block, method, tape, point)
    copier = ForTracing(tape)
    try:
        result = _record(copier(block), method, tape, point)
    finally:
        if copier.obstacle:
            raise UntraceableError(
                f"it uses a {copier.obstacle.__name__}, which cannot be copied and may keep hidden state; "
                "read the values that it needs before the run"
            )
    if copier.snapshot.sees_change():
        raise UntraceableError(HIDDEN_STATE)
    tape.read += copier.originals
    codes = [code for code in copier.codes if code.co_name != "__init__"]
    names = {name for code in codes for part in codes_in(code) for name in part.co_names}
    has_except = any(map(_has_except, codes))
    if has_except or names & {"dtype", "isinstance", "isscalar"}:
        tape.suspect.add(block)
        if start is not None:
            _look_again(block, method, start, has_except, "catch_warnings" in names)
    return result


def on_symbols(point: Point, tape: Tape) -> Point:
    """Return a point of the same form, whose numbers are new variables of a tape."""
    given = [point.t, point.u, [] if point.x is None else point.x]
    t, u, x = wrap(unflatten(given, iter(tape.variables(len(flatten(given))))))
    return Point(t, u, None if point.x is None else x)


def _record(block: Block, method: str, tape: Tape, point: Point) -> Any:
    tape.refusal, raised, tape.raises = None, tape.raises, Refusal
    try:
        result = wrap(traceable(block, method)(point.t, private(point.u), private(point.x)))
        for item in flatten(result):
            if not isinstance(item, float | int):
                tape.position(item)
    except UntraceableError:
        raise
    except (Exception, Refusal) as error:
        raise UntraceableError(
            tape.refusal or f"it cannot run on symbols ({type(error).__name__}); use plain NumPy operations"
        ) from error
    finally:
        tape.raises = raised
    if tape.refusal:
        raise UntraceableError(tape.refusal)
    return result


class ForTracing(Copier):
    """Makes copies that see NumPy through lenses."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self._tape = tape

    def shown(self, copy: Any) -> Any:
        if not any(copy is maker for maker in _GENERATOR_MAKERS):
            return lens(copy)
        # Without a seed its draws differ at every call, though they may matter too rarely to show in the answers.
        return lambda seed=None: self._tape.refuse(RANDOM) if seed is None else copy(seed)


class _Strict(ForTracing):
    """Makes copies in which symbols pass for numbers, and no error is caught."""

    def shown(self, copy: Any) -> Any:
        if copy is isinstance or copy is np.isscalar:
            return lambda value, *kinds: copy(
                DTYPES[value.kind].type() if type(value) is Symbol else value, *kinds
            )
        return super().shown(copy)

    def edited(self, code: CodeType) -> CodeType:
        inner = tuple(self.edited(item) if type(item) is CodeType else item for item in code.co_consts)
        return code.replace(co_consts=inner, co_exceptiontable=b"") if _has_except(code) else code


def _look_again(block: Block, method: str, start: Point, has_except: bool, sets_filters: bool) -> None:
    """Refuse code that a trace leads down another path than numbers do. No sample of points could rule that out."""

    def error_at(point: Point) -> tuple[str, str] | None:
        # The user's own `with` may be left unfinished, so these two put its settings back.
        with (
            np.errstate(all="ignore"),
            warnings.catch_warnings() if sets_filters else contextlib.nullcontext(),
        ):
            try:
                _record(_Strict(tape)(block), method, tape, point)
            except UntraceableError as refusal:
                error: BaseException = refusal
                while error.__context__ not in (None, outer):  # bdsim rewords what a FUNCTION raises
                    error = error.__context__
                return type(error).__name__, _TYPE_NAME.sub("", str(error))
        return None

    tape, outer = Tape(), sys.exception()
    error = error_at(on_symbols(start, tape))
    if tape.refusal == BRANCHES:
        raise UntraceableError(
            "it makes a decision on numbers that symbols pass by; "
            "compute the same way whatever the type of the input, and decide with np.where"
        )
    if has_except and error and not tape.refusal and error != error_at(start):
        raise UntraceableError(
            f"it cannot run on symbols ({error[0]}), and an `except` hides that; "
            "use plain NumPy operations, and np.where for the fallback"
        )


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of its inner functions."""
    yield code
    for item in code.co_consts:
        yield from codes_in(item) if isinstance(item, CodeType) else ()


@functools.lru_cache(maxsize=1024)
def _has_except(code: CodeType) -> bool:
    for part in (part for part in codes_in(code) if part.co_exceptiontable):
        steps = [step.opname for step in dis.get_instructions(part)]
        is_bare = ("PUSH_EXC_INFO", "POP_TOP") in itertools.pairwise(steps)
        if is_bare or "CHECK_EXC_MATCH" in steps or "suppress" in part.co_names:
            return True
    return False
