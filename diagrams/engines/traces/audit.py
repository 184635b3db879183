"""Tests whether the trace of a diagram is its blocks' own code: before any run, and along each one.

A user's code is compared at many points. That of bdseek and bdsim has its own tests, so a few points do.
"""

from __future__ import annotations

import contextlib
import enum
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from bdsim.block import Block

from ....blocks.core.agreement import agrees, arguments_of, numbers
from ....blocks.core.arguments import Array
from ....blocks.tracing import inspection
from ....blocks.tracing.functions import Traced, flatten, unflatten
from ....blocks.tracing.hidden_state import Watch, runs_user_code
from ....blocks.tracing.inspection import HIDDEN_STATE, RANDOM, Point, handles_errors
from ....blocks.tracing.symbols import Tape
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model
from .visits import MOST_STEPS, Visits

_FAR_POINTS = 24
_USERS_STEPS = 64

Results = list[tuple[Block, str, Point, Any]]
"""Each traced method, with its arguments and what it gave."""


class _Audited(Protocol):
    comparison: Comparison
    reasons: dict[Block, str]


def impurities(model: Model, distrusted: Mapping[str, str] | None = None) -> dict[Block, str]:
    """Return the blocks that hold hidden state, draw random numbers or are `distrusted` by name, and why."""
    found = {
        block: inspection.impurity(block, Point(0.0, block.inport_values, model.start.get(block)))
        or (distrusted or {}).get(adapter.name_of(block))
        for block in model.order
    }
    return {block: reason for block, reason in found.items() if reason}


def first_mismatch(pair: Comparison) -> tuple[Block, str] | None:
    """Return the first method whose trace differs from its own numbers: at the start, near it or far from it.

    The far points stand in for a run where there is none, as in `Controller` and the exports.
    """
    random = np.random.default_rng(0)
    nearby = inspection.nudge(pair.start, random)
    nearby[:2] = 0.0123
    with pair.watching():
        found = (
            pair.difference(pair.users + pair.others, [nearby], _Judge.VALUES)
            or pair.difference(pair.users, [pair.start], _Judge.VALUES)
            or pair.difference(pair.users, _scattered(pair.start, random, _FAR_POINTS), _Judge.FINITE_VALUES)
            or pair.difference(pair.handling, _scattered(pair.start, random, 10 * _FAR_POINTS), _Judge.VALUES)
        )
    return found and (found[0].block, found[0].name)


def along_run(trace: _Audited, visits: Visits) -> dict[str, str]:
    """Return the name of a block whose trace was not its own code during a run, with the reason. Empty is sound."""
    rows = visits.points(_USERS_STEPS)
    if not len(rows):
        return {}
    pair = trace.comparison
    impure = {
        block
        for block, why in trace.reasons.items()
        if why in (HIDDEN_STATE, RANDOM) or hasattr(block, "_impurity")
    }
    with pair.watching():
        found = (
            pair.difference(pair.users, pair.reached(rows, impure), _Judge.VALUES_AND_ERRORS)
            or pair.difference(pair.users, pair.reached(pair.beyond(rows[-1]), impure), _Judge.VALUES)
            or pair.difference(pair.others, pair.reached(rows[[len(rows) // 2, -1]], impure), _Judge.VALUES)
        )
        if pair.handling and not found:
            rows = visits.points(MOST_STEPS)
            found = pair.difference(pair.handling, pair.reached(rows, impure), _Judge.VALUES_AND_ERRORS)
    if not found:
        return {}
    method, t = found
    return {
        adapter.name_of(method.block): f"its trace differs from its own output at t = {t:.4g} s; "
        "compute the same way whatever the type of the input, and use np.where in place of `try`"
    }


def _scattered(start: Array, random: np.random.Generator, count: int) -> Iterator[Array]:
    for reach in np.geomspace(0.1, 30, count):
        scale = np.where(start == 0, 1.0, np.abs(start) + random.integers(2))
        point = start + reach * scale * random.normal(size=len(start))
        point[:2] = 10 ** random.uniform(-1, 4)
        yield point


class _Judge(enum.Enum):
    """What counts as a difference. The less sure it is that a run gets to a point, the less does."""

    FINITE_VALUES = enum.auto()
    VALUES = enum.auto()
    VALUES_AND_ERRORS = enum.auto()  # the block raises where its trace gives a number


class _Method(NamedTuple):
    """A method of a block, the form of its arguments, and where they and its result are among the traced values."""

    block: Block
    name: str
    like: list[Any]
    arguments: slice
    result: slice

    def point(self, t: float, values: Array) -> Point:
        inputs, state = unflatten(self.like, iter(values[self.arguments].tolist()))
        return Point(t, restore_types(self.block, inputs), state if self.block.hasstate else None)


class Comparison:
    """The traced methods of a diagram beside their own code.

    users, others  the methods that run a user's code, and the rest
    handling       those of the users' with a `try`. Its fallback may apply only briefly, so they get many more points
    """

    def __init__(self, model: Model, tape: Tape, results: Results, calls: list[Any]) -> None:
        self._model, symbols = model, list[Any]()

        def placed(value: Any) -> slice:
            first = len(symbols)
            symbols.extend(flatten(value))
            return slice(first, len(symbols))

        def laid_out(block: Block, name: str, point: Point, result: Any) -> _Method:
            like = [point.u, [] if point.x is None else point.x]
            return _Method(block, name, like, placed(like), placed(result))

        traced = [laid_out(*result) for result in results]
        self._calls = [(laid_out(call.block, call.method, call.point, []), call.results) for call in calls]
        self._rates = {method.block: method.result for method in traced if method.name == "deriv"}
        self._bound = Traced(tape, symbols).bind()
        self.users, self.others, self.handling = list[_Method](), list[_Method](), list[_Method]()
        for method, (block, name, point, _) in zip(traced, results, strict=True):
            if adapter.states_read_by(block) or bdsim_events.has_modes(block):
                continue  # the stand-ins of these blocks differ from bdsim's code by design
            is_users = runs_user_code(block)
            (self.users if is_users else self.others).append(method)
            if is_users and handles_errors(block, name, point):
                self.handling.append(method)
        self.start = np.zeros(tape.variable_count)
        states = model.start_vector([*model.continuous, *model.sampled])
        self.start[2 : 2 + len(states)] = states
        for block, name, _, places in calls:
            if name == "output":
                self.start[places] = flatten([block.outport_value(port) for port in range(block.nout)])

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """Put back afterwards whatever the user's code changed."""
        with np.errstate(all="ignore"), contextlib.ExitStack() as stack:
            for block in dict.fromkeys(method.block for method in self.users):
                stack.enter_context(Watch(block))
            yield

    def difference(
        self, methods: list[_Method], points: Iterable[Array], judge: _Judge
    ) -> tuple[_Method, float] | None:
        """Return the first method that differs from its trace at these values of the variables, and the time."""
        for variables in points if methods else ():
            t, values = float(variables[0]), self._values(variables)
            for method in methods:
                if _differs(method, method.point(t, values), values[method.result], judge):
                    return method, t
        return None

    def reached(self, rows: Iterable[Array], impure: set[Block]) -> Iterator[Array]:
        """Yield the variables for rows of [t, x, held]. Impure blocks are left alone, at their first output."""
        for row in rows:
            variables = self._variables(row)
            for method, places in self._calls:
                if method.block not in impure:
                    point = method.point(float(row[0]), self._values(variables))
                    with contextlib.suppress(Exception):
                        variables[places] = flatten(inspection.call(method.block, method.name, point))
            yield variables

    def beyond(self, row: Array) -> Iterator[Array]:
        """Yield rows just after this one. A run stops short of where its trace, and maybe not the code, gives NaN."""
        values = self._values(self._variables(row))
        rates = [
            values[self._rates[block]] if block in self._rates else np.zeros(block.nstates)
            for block in self._model.continuous
        ]
        flow = np.zeros(len(row))
        flow[: 1 + sum(map(len, rates))] = np.concatenate([[1.0], *rates])
        for share in (1e-11, 1e-8, 1e-5):
            yield row + share * row[0] * flow

    def _variables(self, row: Array) -> Array:
        variables = self.start.copy()
        variables[0], variables[1 : 1 + len(row)] = row[0], row
        return variables

    def _values(self, variables: Array) -> Array:
        self._bound.inputs[0][:] = variables
        self._bound.run()
        return self._bound.outputs[0]


def _differs(method: _Method, point: Point, traced: Array, judge: _Judge) -> bool:
    try:
        own = numbers(inspection.call(method.block, method.name, point))
    except Exception:
        is_defined = np.isfinite(traced).all()
        return bool(judge is _Judge.VALUES_AND_ERRORS and is_defined and _is_moderate(point))
    if judge is _Judge.FINITE_VALUES and not (np.isfinite(own).all() and np.isfinite(traced).all()):
        return False
    return not agrees(method.block, method.name, point, traced, own) and _is_moderate(point)


def _is_moderate(point: Point) -> bool:
    """Say whether a block's arguments are sound, and not the end of a run that diverged."""
    return bool(np.all(np.abs(arguments_of(point)) < 1e100))


def restore_types(block: Block, inputs: list[Any]) -> list[Any]:
    """Return inputs as bdsim would carry them: a trace holds truth values and whole numbers as floats."""
    return [_as_kind_of(*pair) for pair in zip(block.inport_values, inputs, strict=True)]


def _as_kind_of(original: Any, value: Any) -> Any:
    if type(value) is float:
        if isinstance(original, bool | np.bool_):
            return value != 0
        return (
            int(value) if isinstance(original, int | np.integer) and value.is_integer() else np.float64(value)
        )
    if isinstance(original, np.ndarray) and isinstance(value, np.ndarray) and original.dtype.kind in "biu":
        if original.dtype == bool:
            return value != 0
        whole = np.nan_to_num(value).astype(original.dtype)
        return whole if np.array_equal(whole, value) else value
    return value
