"""The places where traced values jump or bend."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from .functions import Array, flatten
from .record import ELEMENTWISE, ArrayNode, Places, ancestors
from .symbols import Symbol, Tape
from .values import Values

_TIME, _HELD, _OTHER = 1, 2, 4

_STEPS = {"lt", "le", "eq", "and", "or", "not", "sign", "floor", "ceil", "trunc", "rint", "floordiv"}
"""Operations whose result is constant between switchings."""

_KINKS_AND_WRAPS = {"max", "min", "fabs", "copysign", "atan2", "fmod", "mod"}
_SWITCHING = (_STEPS - {"eq", "and", "or", "not"}) | _KINKS_AND_WRAPS
_KINDS = dict.fromkeys(("floor", "ceil", "trunc", "rint", "floordiv"), "stairs") | {
    "fmod": "integer",
    "mod": "integer",
}
"""The kind of each switch that is not at zero."""

_SOFT = {"exp": 20.0, "tanh": 0.7, "erf": 0.7, "atan": 0.7}
"""Smooth functions that can act like a step, each with an offset. The argument plus the offset crosses zero near where
the function changes fast, but not where the argument is 0, since signals often come to rest there."""


class Switch(NamedTuple):
    """A value switches where `guard` crosses zero, any whole number, or one of `knots`.

    kind        "zero", "knots", and for whole numbers "integer" (as in %) or "stairs" (as in floor)
    size        the size of the guard's terms, which sets its rounding error
    jumps       False if only a slope jumps
    time_only   whether the guard reads no variable but the time
    slope       d guard / dt, if the guard is clocked and linear in time between earlier switches
    levels      the values of an interpolated table at its knots, if they are known
    place       where it stands on the tape; `Trace` turns that into the `block`
    is_soft     it is an exp, tanh, erf or arctan, which can be as sudden. In a large array, only of a clocked signal

    A signal is clocked if it reads only the time and variables that are held between ticks.
    """

    kind: Literal["zero", "integer", "stairs", "knots"]
    guard: Any
    size: Any
    jumps: bool
    time_only: bool
    place: int
    slope: Any = None
    knots: Array | None = None
    levels: Array | None = None
    block: Any = None
    is_soft: bool = False


def switches(tape: Tape, values: Any, time: Symbol, held: Any) -> list[Switch]:
    """Return the switches that `values` depend on, earlier ones first."""
    return [found for found in _searched(tape, values, time, held).found if found.place not in tape.seamless]


def oscillations(tape: Tape, values: Any, time: Symbol) -> list[tuple[int, float]]:
    """Return the place and the frequency in rad/s of each sine, cosine and remainder of a multiple of the time."""
    search = _searched(tape, values, time, [])
    cycles = [
        (switch.place, 2 * math.pi * switch.slope)
        for switch in search.found
        if switch.kind == "integer" and switch.slope is not None
    ]
    rates = ((place, tape.values(slope).numbers) for place, slope in search.turning + cycles)
    return [(place, abs(float(rate))) for place, rate in rates if rate]


def _searched(tape: Tape, values: Any, time: Symbol, held: Any) -> _Search:
    places = tape.places([value for value in flatten(values) if type(value) is Symbol])
    operations = [(place, tape.nodes[place]) for place in tape.operations]
    needed, used = ancestors(operations, len(tape.nodes), places, by_element=True)
    search = _Search(tape, time, held)
    for place, node in used:
        if node[0] == "array":
            search.visit_array(place, node, needed[place : place + math.prod(node.shape)])
        else:
            search.reads[place] = search.reads[node[1]] | search.reads[node[-1]]
            search.visit(place, node[0], node[1], node[-1])
    return search


class _Search:
    """Goes through the operations in order. A place `moves` if it changes between switchings and ticks."""

    def __init__(self, tape: Tape, time: Symbol, held: Any) -> None:
        self._tape = tape
        self.found: list[Switch] = []
        self.turning: list[tuple[int, Any]] = []  # each sine and cosine, with the slope of its angle
        self.reads = np.zeros(len(tape.nodes), dtype=np.uint8)
        self.reads[tape.variable_places] = _OTHER
        self.reads[tape.places(flatten(held))], self.reads[time.index] = _HELD, _TIME
        self._moves = (self.reads & (_TIME | _OTHER)) != 0
        self._slopes: dict[int, Any] = {time.index: 1.0}

    def visit_array(self, first: int, node: ArrayNode, wanted: Any) -> None:
        own, operation = slice(first, first + len(wanted)), node.operation
        if operation not in ELEMENTWISE and node.table is None:
            given = np.concatenate([operand.ravel() for operand in node.operands])
            self.reads[own], self._moves[own] = (
                np.bitwise_or.reduce(self.reads[given]),
                self._moves[given].any(),
            )
            return
        a, b = (np.broadcast_to(node.operands[k], node.shape).ravel() for k in (0, -1))
        self.reads[own], moves = self.reads[a] | self.reads[b], self._moves[a] | self._moves[b]
        if node.table is not None:
            if operation not in ("look_up", "search_smooth"):
                self._note_knots(first, node, np.flatnonzero(moves & wanted))
            return
        self._moves[own] = moves & (operation not in _STEPS)
        is_clocked = self.reads[own] < _OTHER
        for i in np.flatnonzero(moves & wanted & is_clocked).tolist():
            self.visit(first + i, operation, int(a[i]), int(b[i]))
        if operation in _SWITCHING and first not in self._tape.seamless:
            # These guards read a state, so their times cannot be foreseen, and one array operation serves them all.
            chosen = np.flatnonzero(moves & wanted & ~is_clocked & self._are_finite(a, b))
            self._note_switches(first + chosen, operation, a[chosen], b[chosen])

    def visit(self, place: int, operation: str, first: int, last: int) -> None:
        if not (self._moves[last] or (self._moves[first] and operation != "if_else_zero")):
            return
        self._moves[place] = operation not in _STEPS
        a, b = Symbol(self._tape, first), Symbol(self._tape, last)
        if operation in _SWITCHING and place not in self._tape.seamless and self._are_finite(first, last):
            self._note_switches(np.array([place]), operation, np.array([first]), np.array([last]))
        if operation in ("sin", "cos") and (turning := self._slope(a)) is not None:
            self.turning.append((place, turning))
        if operation in _SOFT:
            guard = a + _SOFT[operation]
            self._add(place, "zero", guard, abs(a), False, self._slope(a))
            self.found[-1] = self.found[-1]._replace(is_soft=True)
        if self._moves[place] and (slope := self._slope_of(operation, a, b)) is not None:
            self._slopes[place] = slope

    def _are_finite(self, a: Any, b: Any) -> Any:
        return np.isfinite(self._tape.numbers(a)) & np.isfinite(self._tape.numbers(b))

    def _note_knots(self, first: int, node: ArrayNode, chosen: Places) -> None:
        assert node.table is not None
        knots, jumps = np.unique(node.table[np.isfinite(node.table)]), node.operation != "search_joined"
        for i in chosen.tolist():
            guard = Symbol(self._tape, int(node.operands[0].flat[i]))
            for levels in self._tape.levels.get(first, [None]):
                self._add(first + i, "knots", guard, abs(guard), jumps, self._slope(guard), knots, levels)

    def _note_switches(self, places: Places, operation: str, first: Places, last: Places) -> None:
        a, b = Values(self._tape, first), Values(self._tape, last)
        kind, jumps = _KINDS.get(operation, "zero"), operation not in ("max", "min", "fabs")
        if operation in ("lt", "le", "max", "min"):
            guards, sizes, combined = a - b, abs(a) + abs(b), "sub"
        elif operation in ("fmod", "mod", "floordiv"):
            guards, sizes, combined = a / b, abs(a / b), "div"
        elif operation == "copysign":
            self._note_switches(places, "fabs", first, first)
            self._note_switches(places, "sign", last, last)
            return
        else:
            guards, sizes, combined, b = a + 0.5 if operation == "rint" else a, abs(a), None, a
        rows = np.stack([x.places for x in (guards, sizes, a, b)], axis=1).tolist()
        for place, row in zip(places.tolist(), rows, strict=True):
            guard, size, x, y = (Symbol(self._tape, index) for index in row)
            if self._moves[x.index] or self._moves[y.index]:
                slope = self._slope_of(combined, x, y) if combined else self._slope(x)
                self._add(place, kind, guard, size, jumps, slope)

    def _add(
        self, place: int, kind: Any, guard: Any, size: Any, jumps: bool, slope: Any, *table: Any
    ) -> None:
        self.found.append(
            Switch(kind, guard, size, jumps, bool(self.reads[place] == _TIME), place, slope, *table)
        )

    def _slope(self, value: Symbol) -> Any:
        if self.reads[value.index] >= _OTHER:
            return None
        return self._slopes.get(value.index) if self._moves[value.index] else 0.0

    def _slope_of(self, operation: str, a: Any, b: Any) -> Any:
        da, db = self._slope(a), self._slope(b)
        if da is None or db is None:
            return None
        a_rests, b_rests = not self._moves[a.index], not self._moves[b.index]
        match operation:
            case "add":
                return da + db
            case "sub":
                return da - db
            case "neg":
                return -da
            case "fabs":
                return np.where(a < 0, -da, da)
            case "max" | "min":
                return np.where(a < b, *((db, da) if operation == "max" else (da, db)))
            case "if_else_zero":
                return np.where(a, db, 0.0)
            case "mul" if a_rests or b_rests:
                return a * db if a_rests else da * b
            case "div" | "fmod" | "mod" if b_rests:
                return da / b if operation == "div" else da
        return None
