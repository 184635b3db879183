"""Moves whole-number arithmetic on the count of steps, such as a clock's ticks or a random hash, into C's integers."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import NamedTuple

from ....blocks.tracing.symbols import Tape

SAME_STEP = 5e-15
"""The relative gap that rounding may leave. A signal that is read a hair beside its step is further off."""

_MOST_STEPS, _LARGEST = 2**40, 2**62
_SIGNS = {"add": "+", "sub": "-", "mul": "*"}


class _Whole(NamedTuple):
    """An expression in C, a bound on its size, and the places of the whole numbers that it names."""

    text: str
    bound: int
    operands: tuple[int, ...] = ()


class WholeNumbers:
    """The places of a tape that are whole numbers and follow from `steps` alone. In C each is named by `name`."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        self._found: dict[int, _Whole] = {}
        self._quotients: dict[int, tuple[int, int]] = {}

    def __contains__(self, place: int) -> bool:
        return place in self._found

    def __iter__(self) -> Iterator[int]:
        return iter(self._found)

    @staticmethod
    def name(place: int) -> str:
        """Return the name of a place in C."""
        return f"whole{place}"

    def add_floor(self, place: int, slope: float, rest: float) -> None:
        """Note that a place holds ⌊slope × steps + rest⌋, if the slope is a simple fraction."""
        if math.isfinite(slope + rest):
            up, down = Fraction(slope).limit_denominator(2**30).as_integer_ratio()
            if math.isclose(up / down, slope, rel_tol=1e-13):
                is_early = slope < up / down - SAME_STEP * abs(slope)  # it is read a hair before the step
                offset = math.floor(rest * down + (-1e-9 if is_early else 1e-9))
                text = _floored(f"((long long)steps * {up} + {offset})", down)
                self._add(place, _Whole(text, abs(up) * _MOST_STEPS + abs(offset)))

    def follow(self, place: int, operation: str, *operands: int) -> None:
        """Note an operation, if it gives a whole number from others."""
        if operation == "floor" and operands[0] in self._quotients:
            operation, operands = "floordiv", self._quotients[operands[0]]
        named = tuple(i for i in operands if i in self)
        if not named:
            return
        a, b = self._operand(operands[0]), self._operand(operands[-1])
        if a is None or b is None:
            return
        divisor = 0 if operands[-1] in self else int(b.text)
        if operation in _SIGNS:
            bound = a.bound * b.bound if operation == "mul" else a.bound + b.bound
            self._add(place, _Whole(f"{a.text} {_SIGNS[operation]} {b.text}", bound, named))
        elif divisor <= 0:
            return
        elif operation == "div":
            self._quotients[place] = operands[0], operands[1]
        elif operation == "floordiv":
            self._add(place, _Whole(_floored(a.text, divisor), a.bound // divisor + 1, named))
        elif operation in ("fmod", "mod"):
            text = f"{a.text} % {divisor}" if operation == "fmod" else _remainder(a.text, divisor)
            self._add(place, _Whole(text, divisor, named))

    def statements(self, places: Iterable[int]) -> list[str]:
        """Return the C that defines these places."""
        needed = set(places)
        for place, whole in reversed(self._found.items()):
            if place in needed:
                needed.update(whole.operands)
        return [
            f"const long long {self.name(i)} = {item.text};" for i, item in self._found.items() if i in needed
        ]

    def _add(self, place: int, whole: _Whole) -> None:
        if whole.bound < _LARGEST:
            self._found[place] = whole

    def _operand(self, place: int) -> _Whole | None:
        if place in self:
            return _Whole(self.name(place), self._found[place].bound)
        number = float(self._tape.numbers(place)) if self._tape.is_known(place) else math.nan
        return _Whole(str(int(number)), abs(int(number))) if number.is_integer() else None


def _remainder(text: str, divisor: int) -> str:
    return f"({text} % {divisor} + {divisor}) % {divisor}"


def _floored(text: str, divisor: int) -> str:
    """Return C for a quotient that rounds down. C's own rounds towards zero."""
    return text if divisor == 1 else f"{text} / {divisor} - ({text} % {divisor} < 0)"
