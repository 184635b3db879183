"""The places where traced values jump or bend."""

from __future__ import annotations

import math
from typing import Any, Literal, NamedTuple

import numpy as np

from .functions import Array, flatten
from .record import ELEMENTWISE, ArrayNode, ancestors
from .symbols import Symbol, Tape

_TIME, _HELD, _OTHER = 1, 2, 4

_STEPS = {"lt", "le", "eq", "and", "or", "not", "sign", "floor", "ceil", "trunc", "rint", "floordiv"}
"""Operations whose result is constant between switchings."""

_KINKS_AND_WRAPS = {"max", "min", "fabs", "copysign", "atan2", "fmod", "mod"}
_SWITCHING = (_STEPS - {"eq", "and", "or", "not"}) | _KINKS_AND_WRAPS

_SOFT = {"exp": 20.0, "tanh": 0.0, "erf": 0.0, "atan": 0.0}
"""Each with what to add to its argument, to get a guard that is zero where the action is."""


class Switch(NamedTuple):
    """A value switches where `guard` crosses zero, any whole number, or one of `knots`.

    kind        "zero", "knots", and for whole numbers "integer" (as in %) or "stairs" (as in floor)
    size        the size of the guard's terms, which sets its rounding error
    branch      constant between switchings, and different on the two sides of one
    jumps       False if only a slope jumps
    time_only   whether the guard reads no variable but the time
    is_clocked  whether it reads only the time and variables that are held between ticks
    slope       d guard / dt, if the guard is clocked and linear in time between earlier switches
    levels      the values of an interpolated table at its knots, if they are known
    place       where it stands on the tape; `Trace` turns that into the `block`

    exp, tanh, erf and arctan of a clocked signal count as switches too, since they can be as sudden.
    """

    kind: Literal["zero", "integer", "stairs", "knots"]
    guard: Any
    size: Any
    branch: Any
    jumps: bool
    time_only: bool
    is_clocked: bool
    place: int
    slope: Any = None
    knots: Array | None = None
    levels: Array | None = None
    block: Any = None


def switches(tape: Tape, values: Any, time: Symbol, held: Any) -> list[Switch]:
    """Return the switches that `values` depend on, earlier ones first."""
    return _searched(tape, values, time, held).found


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
            search.visit(place, node[0], node[1], node[-1], place in tape.seamless)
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
            self.reads[own] = np.bitwise_or.reduce(
                [np.bitwise_or.reduce(self.reads[x], None) for x in node.operands]
            )
            self._moves[own] = any(self._moves[operand].any() for operand in node.operands)
            return
        a, b = (np.broadcast_to(node.operands[k], node.shape).ravel() for k in (0, -1))
        self.reads[own], moves = self.reads[a] | self.reads[b], self._moves[a] | self._moves[b]
        if node.table is not None and operation not in ("look_up", "search_smooth"):
            knots, jumps = np.unique(node.table[np.isfinite(node.table)]), operation != "search_joined"
            for i in np.flatnonzero(moves & wanted).tolist():
                guard, branch = Symbol(self._tape, int(a[i])), Symbol(self._tape, first + i)
                for levels in self._tape.levels.get(first, [None]):
                    self._add(
                        first + i,
                        "knots",
                        guard,
                        branch,
                        jumps,
                        self._slope(guard),
                        knots=knots,
                        levels=levels,
                    )
        elif operation in ELEMENTWISE:
            self._moves[own] = moves & (operation not in _STEPS)
            is_of_interest = (operation in _SWITCHING) | (self.reads[own] < _OTHER)
            for i in np.flatnonzero(moves & wanted & is_of_interest).tolist():
                self.visit(first + i, operation, int(a[i]), int(b[i]), first in self._tape.seamless)

    def visit(self, place: int, operation: str, first: int, last: int, is_seamless: bool) -> None:
        if not (self._moves[last] or (self._moves[first] and operation != "if_else_zero")):
            return
        self._moves[place] = operation not in _STEPS
        a, b = Symbol(self._tape, first), Symbol(self._tape, last)
        is_finite = np.isfinite(self._tape.numbers([first, last])).all() if operation in _SWITCHING else False
        if is_finite and not is_seamless:
            self._note_switch(place, operation, a, b)
        if operation in ("sin", "cos") and (turning := self._slope(a)) is not None:
            self.turning.append((place, turning))
        if operation in _SOFT and self.reads[place] < _OTHER:
            guard = a + _SOFT[operation]
            self._add(place, "zero", guard, guard < 0, False, slope=self._slope(a))
        if self._moves[place] and (slope := self._slope_of(operation, a, b)) is not None:
            self._slopes[place] = slope

    def _note_switch(self, place: int, operation: str, a: Symbol, b: Symbol) -> None:
        result = Symbol(self._tape, place)
        if operation in ("lt", "le", "max", "min"):
            jumps, slope = operation in _STEPS, self._slope_of("sub", a, b)
            self._add(place, "zero", a - b, result if jumps else a < b, jumps, slope, size=abs(a) + abs(b))
        elif operation in ("floor", "ceil", "trunc"):
            self._add(place, "stairs", a, result, True, self._slope(a))
        elif operation == "rint":
            self._add(place, "stairs", a + 0.5, result, True, self._slope(a))
        elif operation in ("fmod", "mod", "floordiv"):
            kind = "stairs" if operation == "floordiv" else "integer"
            self._add(place, kind, a / b, a // b, True, self._slope_of("div", a, b))
        else:
            for guard in (a, b) if operation == "copysign" else (a,):
                if self._moves[guard.index]:
                    self._add(place, "zero", guard, guard < 0, operation != "fabs", self._slope(guard))

    def _add(
        self, place: int, kind: Any, guard: Any, branch: Any, jumps: bool, slope: Any, **rest: Any
    ) -> None:
        reads, size = int(self.reads[place]), rest.pop("size") if "size" in rest else abs(guard)
        self.found.append(
            Switch(kind, guard, size, branch, jumps, reads == _TIME, reads < _OTHER, place, slope, **rest)
        )

    def _slope(self, value: Symbol) -> Any:
        if self.reads[value.index] >= _OTHER:
            return None
        return self._slopes.get(value.index) if self._moves[value.index] else 0.0

    def _slope_of(self, operation: str, a: Symbol, b: Symbol) -> Any:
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
