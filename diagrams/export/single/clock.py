"""Takes the count of steps out of a trace's sines and remainders, so that short floats never hold a long time.

Each value that grows with the count k is followed as slope × k + rest. Where a periodic function takes one, slope × k
becomes a new variable: its part of one period, which the exported code finds from k in integers.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ....blocks.tracing.record import ELEMENTWISE, ArrayNode, Places, ancestors
from ....blocks.tracing.symbols import Tape
from .whole_numbers import SAME_STEP, WholeNumbers

EXACT_UP_TO = 2**24
"""Single precision holds every whole number up to this one."""

_FLOAT_HAIR = 3e-7
_BOUNDED = frozenset({"lt", "le", "eq", "and", "or", "not", "sign", "tanh", "atan", "erf", "exp", "expm1"})
_PERIODIC = frozenset({"sin", "cos", "tan", "fmod", "mod"})


class DriftError(ValueError):
    """A computation would lose its meaning as the time grows."""


class _Growing(NamedTuple):
    """slope × k + the value at `rest`. Any other growth has a NaN slope. `is_gated` marks a branch of a choice."""

    slope: float
    rest: int
    is_gated: bool = False


class Clock:
    """Rewrites results on a tape whose variable at `steps` is `unit` × k.

    It adds variables to the tape, which `statements` computes. The next value of the old one becomes what a step adds.
    """

    def __init__(self, tape: Tape, steps: int, unit: float = 1.0) -> None:
        self._tape, self._steps, self._unit = tape, steps, unit
        self._variables: dict[str, int] = {}
        self._wholes = WholeNumbers(tape)
        self._whole_in: dict[int, int] = {}

    def statements(self, variables: list[int]) -> list[str]:
        """Return C that fills the array `clock` with these of the added variables."""
        texts = {place: text for text, place in self._variables.items()}
        wholes = self._wholes.statements(self._whole_in[i] for i in variables if i in self._whole_in)
        return [*wholes, *(f"clock[{i}] = {texts[place]};" for i, place in enumerate(variables))]

    def rewritten(self, results: Places, counted: int | None = None) -> Places:
        """Return new places for results. In a next state, `counted` is where k is, and nothing else may grow."""
        tape = self._tape
        self._new = np.arange(len(tape.nodes))
        self._new[self._steps] = self._variable("(float)steps")
        self._growing = {self._steps: _Growing(self._unit, tape.new_constant(0.0))}
        operations = [(place, tape.nodes[place]) for place in tape.operations]
        for place, node in ancestors(operations, len(tape.nodes), results)[1]:
            if isinstance(node, ArrayNode):
                self._array(place, node)
            else:
                self._new[place] = tape.scalar(node[0], *self._new[list(node[1:])].tolist())
                self._follow(place, *node)
        places = self._new[results]
        if counted is not None:
            if any(place in self._growing for place in np.delete(results, counted).tolist()):
                raise DriftError("keeps the time, or an angle that grows with it, in a state")
            places[counted] = self._growing[int(results[counted])].rest
        return places

    def is_uneven(self, results: Places) -> bool:
        """Say whether any of the last results may grow, and not as slope × k."""
        return any(math.isnan(self._growing[i].slope) for i in results.tolist() if i in self._growing)

    def _variable(self, text: str) -> int:
        if text not in self._variables:
            self._variables[text] = int(self._tape.new_variables(1)[0])
        return self._variables[text]

    def _array(self, first: int, node: ArrayNode) -> None:
        operands: Any = (np.asarray(self._new[operand]) for operand in node.operands)
        key = self._growing.get(int(node.operands[0].flat[0])) if math.prod(node.shape) == 1 else None
        if (
            node.operation in ("search_left", "search_right")
            and node.table is not None
            and key
            and key.slope > 0
        ):
            turns = (node.table - self._number(key._replace(slope=0.0))) / key.slope
            if np.isfinite(turns).all():  # a timetable, which then goes by the count
                node = node._replace(table=_between_steps(turns, node.operation == "search_right"))
                operands = [np.full(node.operands[0].shape, self._variable("(float)steps"))]
        new = self._tape.whole(node.operation, node.shape, *operands, table=node.table).ravel()
        self._new[first : first + len(new)] = new
        if node.operation in ELEMENTWISE:
            timed = [np.isin(operand, [*self._growing, *self._wholes]) for operand in node.operands]
            spread = [np.broadcast_to(operand, node.shape).ravel() for operand in node.operands]
            for i in np.flatnonzero(sum(np.broadcast_to(flags, node.shape) for flags in timed)).tolist():
                self._follow(first + i, node.operation, *(int(operand[i]) for operand in spread))
        elif node.table is None and any(np.isin(item, list(self._growing)).any() for item in node.operands):
            self._growing |= {first + i: _Growing(math.nan, place) for i, place in enumerate(new.tolist())}

    def _follow(self, place: int, operation: str, *operands: int) -> None:
        """Note how one number grows, and give it a new place if it stops growing here."""
        self._wholes.follow(place, operation, *operands)
        is_steady = self._growing.keys().isdisjoint(operands)
        if place in self._wholes and (is_steady or operation in _PERIODIC):
            self._new[place] = variable = self._variable(f"(float){self._wholes.name(place)}")
            self._whole_in[variable] = place
            return
        if is_steady:
            return
        a, b = (self._growing.get(i, _Growing(0.0, int(self._new[i]))) for i in (operands[0], operands[-1]))
        if operation in ("lt", "le"):
            self._compare_steps(place, operation, a, b)
        if operation in _BOUNDED:
            return
        if operation == "floor" and place not in self._wholes:
            self._wholes.add_floor(place, a.slope, self._number(a._replace(slope=0.0)))
        if operation in _PERIODIC:
            if a.slope:
                self._new[place] = self._wrapped(operation, a, b, int(self._new[operands[0]]))
        elif operation == "if_else_zero":
            if b.slope:
                rest = self._tape.scalar(operation, int(self._new[operands[0]]), b.rest)
                self._growing[place] = _Growing(math.nan, rest, is_gated=True)
        elif slope := self._slope(operation, a, b):
            rest = self._tape.scalar(operation, *(a.rest, b.rest)[: len(operands)])
            self._growing[place] = _Growing(slope, rest)
        elif operation in ("add", "sub"):
            self._new[place] = self._tape.scalar(operation, a.rest, b.rest)

    def _compare_steps(self, place: int, operation: str, a: _Growing, b: _Growing) -> None:
        """Compare the count itself with the step at which a test turns, so that no float's rounding picks that step."""
        slope, gap = (
            a.slope - b.slope,
            self._number(b._replace(slope=0.0)) - self._number(a._replace(slope=0.0)),
        )
        if slope and math.isfinite(gap / slope):
            edge = self._tape.new_constant(_between_steps(gap / slope, (operation == "lt") == (slope > 0)))
            pair = self._variable("(float)steps"), edge
            self._new[place] = self._tape.scalar("lt", *(pair if slope > 0 else pair[::-1]))

    def _slope(self, operation: str, a: _Growing, b: _Growing) -> float:
        match operation:
            case "add" | "sub":
                slope = a.slope + b.slope if operation == "add" else a.slope - b.slope
                if a.slope and b.slope and math.isnan(slope) and not (a.is_gated and b.is_gated):
                    raise DriftError("adds or subtracts two values that grow with the time")
                return slope
            case "neg":
                return -a.slope
            case "mul":
                return a.slope * self._number(b) if a.slope else b.slope * self._number(a)
            case "div":
                return 0.0 if b.slope else a.slope / self._number(b)
            case "floor" | "ceil" if math.isclose(a.slope, np.rint(a.slope), rel_tol=1e-13):
                return float(round(a.slope))
            case "min" if not (a.slope and b.slope) and not a.slope + b.slope < 0:
                return 0.0
            case "pow" if self._number(b) < 0 or not a.slope:
                return 0.0
        return math.nan

    def _number(self, value: _Growing) -> float:
        """Return a constant, or NaN for a signal."""
        is_known = not value.slope and self._tape.is_known(value.rest)
        return float(self._tape.numbers(value.rest)) if is_known else math.nan

    def _wrapped(self, operation: str, a: _Growing, b: _Growing, whole: int) -> int:
        tape, is_remainder = self._tape, operation.endswith("mod")
        period = self._number(b) if is_remainder else 2 * math.pi
        if not (
            math.isfinite(a.slope) and 0 < period <= EXACT_UP_TO and (a.slope > 0 or operation != "fmod")
        ):
            raise DriftError(
                f"takes {'a remainder' if is_remainder else operation} of a value that grows with the time in a way "
                "that cannot be reduced to one period; only constant × t + signal can be"
            )
        turns = Fraction(a.slope) / Fraction(period)
        simple = turns.limit_denominator(EXACT_UP_TO)
        rest = a.rest
        if is_remainder and abs(simple - turns) <= 1e-13 * abs(turns):
            if abs(simple - turns) > SAME_STEP * abs(turns):  # it is read a hair beside the step
                hair = tape.new_constant(math.copysign(_FLOAT_HAIR * period, turns - simple))
                rest = tape.scalar("add", rest, hair)
            turns = simple
        reduced = tape.scalar("add", self._variable(_phase(turns % 1, period)), rest)
        if not is_remainder:
            return tape.scalar(operation, reduced)
        result = tape.scalar("mod", reduced, b.rest)
        if operation == "mod":
            return result
        # fmod differs only while its argument is negative, which is early on.
        early = tape.symbols(whole)
        return tape.position(np.where(early < 0, np.fmod(early, period), tape.symbols(result)))


def _between_steps(counts: Any, turns_on_it: bool) -> Any:
    """Return the half step before the first at which something has turned. It turns at these counts, or just after."""
    whole = np.where(np.isclose(counts, np.rint(counts), rtol=SAME_STEP, atol=0), np.rint(counts), counts)
    return np.ceil(whole) - 0.5 if turns_on_it else np.floor(whole) + 0.5


def _phase(turns: Fraction, period: float) -> str:
    """Return C for `period` × the fractional part of `turns` × steps."""
    up, down = turns.as_integer_ratio()
    if down <= EXACT_UP_TO:
        return f"(float)(unsigned long)(steps % {down}u * {up}u % {down}u) * {period / down!r}"
    return f"(float)(unsigned long)(steps * {round(turns * 2**64) % 2**64}ull >> 40) * {period / 2**24!r}"
