"""Tests whether the trace of a diagram is its blocks' own code: before any run, and along each one.

A user's code is compared at many points, as a copy. That of bdseek and bdsim has its own tests, so a few points do.
"""

from __future__ import annotations

import contextlib
import enum
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np
from bdsim.block import Block

from ....blocks.core.agreement import agrees, arguments_of, numbers
from ....blocks.core.arguments import Array
from ....blocks.tracing import inspection
from ....blocks.tracing.copies import Copier
from ....blocks.tracing.functions import Traced, flatten, unflatten
from ....blocks.tracing.hidden_state import declared_state, runs_user_code
from ....blocks.tracing.inspection import HIDDEN_STATE, RANDOM, Point
from ....blocks.tracing.symbols import Tape
from ...seeking.inference.description import roles_of
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model
from .visits import MOST_STEPS, Visits

_FAR_POINTS = 24
_USERS_STEPS = 64
_HAIR = 1e-9
"""A change of a block's inputs that is enough to show in a memory, and keeps a plant where it is."""

Results = list[tuple[Block, str, Point, Any]]
"""Each traced method, with its arguments and what it gave."""


class _Audited(Protocol):
    comparison: Comparison
    reasons: dict[Block, str]


def start_of(model: Model, block: Block) -> Point:
    """Return the point at which a block starts."""
    return Point(model.start_time, block.inport_values, model.start.get(block))


def detach(model: Model) -> None:
    """Let a model's blocks work on copies of the user's objects, for an analysis that calls them where it likes."""
    inspection.detach({block: start_of(model, block) for block in model.order})


def impurities(model: Model, distrusted: Mapping[str, str] | None = None) -> dict[Block, str]:
    """Return the blocks that hold hidden state, draw random numbers or are `distrusted` by name, and why."""

    def reason(block: Block) -> str | None:
        is_pinned = runs_user_code(block) and _starts_at_the_upper_bound(model)
        share = 1e-2 if model.external else 0 if is_pinned else _HAIR
        return inspection.impurity(block, start_of(model, block), share)

    found = {block: reason(block) or (distrusted or {}).get(adapter.name_of(block)) for block in model.order}
    return {block: why for block, why in found.items() if why}


def _starts_at_the_upper_bound(model: Model) -> bool:
    roles = roles_of(model)
    if roles.bounds is None or roles.theta is None:
        return False
    block, port = model.signals[roles.theta][:2]
    return bool(
        np.isclose(np.ravel(block.outport_value(port or 0)), roles.bounds[1], 10 * _HAIR, _HAIR).any()
    )


def first_mismatch(pair: Comparison, *, everywhere: bool) -> tuple[Block, str] | None:
    """Return the first method whose trace differs from its own numbers at the start.

    With `everywhere`, a user's code is also tried near and far. That stands in for a run where there is neither a
    run nor a plant, as in `Controller` and the exports.
    """
    random = np.random.default_rng(0)
    nearby = inspection.nudge(pair.start, random)
    nearby[:2] = pair.start[0] + 0.0123
    with np.errstate(all="ignore"):
        # The blocks themselves answer here, which also shows that their copies were true to them.
        found = pair.difference(pair.users, [pair.start], _Judge.VALUES, copies=lambda block: block)
        found = found or pair.difference(pair.others + pair.users * everywhere, [nearby], _Judge.VALUES)
        if everywhere and not found:
            far, denser = (_scattered(pair.start, random, n) for n in (_FAR_POINTS, 10 * _FAR_POINTS))
            found = pair.difference(pair.users, far, _Judge.FINITE_VALUES)
            found = found or pair.difference(pair.suspects, denser, _Judge.VALUES)
    return found and (found[0].block, found[0].name)


def along_run(trace: _Audited, visits: Visits) -> dict[str, str]:
    """Return the name of a block whose trace was not its own code during a run, with the reason. Empty is sound."""
    rows = visits.points(_USERS_STEPS)
    if not len(rows):
        return {}
    pair, reasons = trace.comparison, trace.reasons.items()
    impure = {block for block, why in reasons if why in (HIDDEN_STATE, RANDOM) or declared_state(block)}

    def difference(methods: list[_Method], rows: Iterable[Array], judge: _Judge, turns: int = 1) -> Any:
        return pair.difference(methods, pair.reached(rows, impure, copies), judge, copies, turns)

    # Many blocks take turns at the rows, or the audit would outlast the run. The suspects are tried at all of them.
    copies, turns = _user_copies(), min(max(1, len(pair.users) // 4), 32)
    with np.errstate(all="ignore"):
        found = (
            difference(pair.users, rows, _Judge.VALUES_AND_ERRORS, turns)
            or difference(pair.users, pair.beyond(rows[-1]), _Judge.VALUES)
            or difference(pair.others, rows[[len(rows) // 2, -1]], _Judge.VALUES)
        )
        if pair.suspects and not found:
            found = difference(pair.suspects, visits.points(MOST_STEPS), _Judge.VALUES_AND_ERRORS)
    if not found:
        return {}
    method, t = found
    return {
        adapter.name_of(method.block): f"its trace differs from its own output at t = {t:.4g} s; "
        "compute the same way whatever the type of the input, and use np.where in place of `try`"
    }


def _user_copies() -> Callable[[Block], Block]:
    """Return a function from a block to the one to call: a copy as of now, if it runs a user's code."""
    copier = Copier()
    return functools.cache(lambda block: copier(block) if runs_user_code(block) else block)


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
    suspects       those of the users' that may leave their trace only briefly, so they get many more points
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
        self.users, self.others = list[_Method](), list[_Method]()
        for method in traced:
            # The stand-ins of the other blocks differ from bdsim's code by design.
            if not (adapter.states_read_by(method.block) or bdsim_events.has_modes(method.block)):
                (self.users if runs_user_code(method.block) else self.others).append(method)
        self.suspects = [method for method in self.users if method.block in tape.suspect]
        self.start = np.zeros(tape.variable_count)
        self.start[:2] = model.start_time
        states = model.start_vector([*model.continuous, *model.sampled])
        self.start[2 : 2 + len(states)] = states
        for block, name, _, places in calls:
            if name == "output":
                self.start[places] = flatten([block.outport_value(port) for port in range(block.nout)])

    def difference(
        self,
        methods: list[_Method],
        points: Iterable[Array],
        judge: _Judge,
        copies: Any = None,
        turns: int = 1,
    ) -> tuple[_Method, float] | None:
        """Return the first method that differs from its trace at these values of the variables, and the time."""
        copies = copies or _user_copies()
        for number, variables in enumerate(points if methods else ()):
            t, values = float(variables[0]), self._values(variables)
            for method in methods[number % turns :: turns]:
                if _differs(
                    copies(method.block), method.name, method.point(t, values), values[method.result], judge
                ):
                    return method, t
        return None

    def reached(self, rows: Iterable[Array], impure: set[Block], copies: Any) -> Iterator[Array]:
        """Yield the variables for rows of [t, x, held]. Impure blocks are left alone, at their first output."""
        for row in rows:
            variables = self._variables(row)
            for method, places in self._calls:
                if method.block not in impure:
                    point = method.point(float(row[0]), self._values(variables))
                    with contextlib.suppress(Exception):
                        variables[places] = flatten(inspection.call(copies(method.block), method.name, point))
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


def _differs(block: Block, method: str, point: Point, traced: Array, judge: _Judge) -> bool:
    try:
        own = numbers(inspection.call(block, method, point))
    except Exception:
        is_defined = np.isfinite(traced).all()
        return bool(judge is _Judge.VALUES_AND_ERRORS and is_defined and _is_moderate(point))
    if judge is _Judge.FINITE_VALUES and not (np.isfinite(own).all() and np.isfinite(traced).all()):
        return False
    return not agrees(block, method, point, traced, own) and _is_moderate(point)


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
