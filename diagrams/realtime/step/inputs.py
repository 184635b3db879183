"""What goes into a controller: the cost, any margins and any conditions, checked and laid end to end."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ...wiring.ports import unknown

NO_READING, NO_MOVE, AGE, HAS_THETA, HAS_COMING, THETA = range(6)
"""Places in the delivery."""


@dataclasses.dataclass(frozen=True)
class Inputs:
    """The layout of one measurement: [J, margins, conditions, delivery].

    margins     how many there are
    conditions  the shape of each, by name
    holds       the conditions that hold the search
    delivery    how many numbers tell the diagram how a reading came about. They are 0 for an ordinary step:
                no reading, no move, age, has θ, has coming, θ, and the coming values of the `planned` conditions
    """

    margins: int = 0
    conditions: Mapping[str, tuple[int, ...]] = dataclasses.field(default_factory=dict)
    holds: tuple[str, ...] = ()
    delivery: int = 0
    planned: tuple[str, ...] = ()

    @functools.cached_property
    def places(self) -> dict[str, slice]:
        """Where each condition lies among the conditions."""
        ends = np.cumsum([0, *map(math.prod, self.conditions.values())]).tolist()
        return {name: slice(*ends[i : i + 2]) for i, name in enumerate(self.conditions)}

    @functools.cached_property
    def entries(self) -> list[str]:
        """A name for each number among the conditions, such as "load" or "wind[0]"."""
        sizes = {name: math.prod(shape) for name, shape in self.conditions.items()}
        return [name if size == 1 else f"{name}[{i}]" for name, size in sizes.items() for i in range(size)]

    @property
    def size(self) -> int:
        """How many numbers there are in all."""
        return 1 + self.margins + len(self.entries) + self.delivery

    def split(self, values: Any) -> tuple[Any, Any, Any, Any]:
        """Return J, and views of the margins, the conditions and the delivery."""
        first, last = 1 + self.margins, self.size - self.delivery
        return values[0], values[1:first], values[first:last], values[last:]

    def as_conditions(self, values: Any, argument: str = "conditions") -> Array:
        """Return conditions, given by name or in their declared order, as floats. NaN marks what is missing."""
        result = np.full(len(self.entries), np.nan)
        if values is None:
            return result
        if (names := _names_in(values)) is not None:
            for name in names:
                if name not in self.places:
                    raise unknown("condition", name, self.places)
                place = self.places[name]
                result[place] = _numbers(values[name], place.stop - place.start, f"{argument}[{name!r}]")
            return result
        if not self.entries and np.size(values):
            raise ValueError(
                f"{argument}={arguments.show(values)} would be ignored, since the diagram declares none; "
                "name each measured signal with Diagram.condition"
            )
        if isinstance(values, list | tuple) and len(values) == len(self.places) != len(self.entries):
            return self.as_conditions(dict(zip(self.places, values, strict=True)), argument)
        return _numbers(values, len(result), argument, f"{len(result)} ({', '.join(self.entries)})")

    def as_delivery(
        self, names: Sequence[str], theta: Any = None, coming: Any = None, age: Any = 0.0
    ) -> Array:
        """Return the delivery of an ordinary step with this θ, these coming conditions and this age."""
        if not self.delivery:
            raise ValueError(
                "this scheme takes every reading as on time and from the θ that it commanded; "
                "use adaptive_newton for learn, advance, theta= and coming=, or call step(J) alone"
            )
        age, given = arguments.number("age", age, nonnegative=True), np.zeros(self.delivery)
        given[[AGE, HAS_THETA, HAS_COMING]] = age, theta is not None, coming is not None
        own = given[THETA : self.delivery - len(self.planned)]
        if theta is not None:
            own[:] = _numbers(_in_order(theta, names), len(own), "theta", " parameters")
        if age and (theta is None or not np.isfinite(own).all()):
            raise ValueError(
                f"theta={arguments.show(theta)}, but a reading of age={age:g} needs the θ that it came from; "
                "give every entry, or leave the reading out"
            )
        if coming is not None:
            values = self.as_conditions(coming, "coming")
            given[THETA + len(own) :] = [values[self.places[name].start] for name in self.planned]
        return given


def _names_in(values: Any) -> list[Any] | None:
    """Return the keys of a mapping, or the labels of a row of pandas. None means that the values go by position."""
    names = list(values.keys()) if hasattr(values, "keys") else []
    return names if isinstance(values, Mapping) or any(isinstance(name, str) for name in names) else None


def _in_order(theta: Any, names: Sequence[str]) -> Any:
    """Return θ as a list if it goes by name. A parameter that is left out is missing."""
    if (given := _names_in(theta)) is None:
        return theta
    for name in given:
        if name not in names:
            raise unknown("parameter", name, names)
    return [theta.get(name) for name in names]


def as_cost(value: Any, name: str = "J") -> float:
    """Return a measurement as a float, which is NaN if it is missing."""
    if value is None:
        return math.nan
    is_pair = isinstance(value, tuple) and len(value) == 2
    if not is_pair and not isinstance(value, str | bytes):
        number = arguments.with_nan(value)
        try:
            if np.size(number) == 1 and not np.iscomplexobj(number):
                return float(np.ravel(number)[0])
        except OverflowError:
            return math.inf
        except (TypeError, ValueError):
            pass
    remedy = "pass the cost" if name == "J" else "pass a number"
    raise TypeError(
        f"{name}={arguments.show(value)} is not one real number; {remedy}, or None if it is missing"
    )


def as_margins(values: Any, count: int) -> Array:
    """Return measured margins as floats, which are NaN where they are missing."""
    if not count:
        if values is None or (np.iterable(values) and not list(values)):
            return np.zeros(0)
        raise ValueError(
            f"margins={arguments.show(values)} would be ignored, since the scheme declares none; "
            "build it as adaptive_newton(..., margins=m) for m of them, or pass conditions as conditions="
        )
    if values is None or isinstance(values, Mapping):
        raise ValueError(
            f"the scheme declares margins={count}, but got {arguments.show(values)}; call step(J, margins) with "
            "a list of that many numbers, and NaN for one that is missing"
        )
    return _numbers(values, count, "margins", f"margins={count}")


def _numbers(values: Any, count: int, name: str, declared: str = "") -> Array:
    """Return so many measurements as floats. None stands for one that is missing, or for all."""
    if values is None or (count == 1 and isinstance(values, float)):
        return np.full(count, values, dtype=float)
    numbers = arguments.with_nan(values)
    if isinstance(numbers, np.ndarray) and (numbers.size == count or numbers.ndim > 1):
        numbers = numbers.ravel()
    items = list(numbers) if np.iterable(numbers) and not isinstance(numbers, str) else [numbers]
    if len(items) != count:
        raise ValueError(
            f"{name}={arguments.show(values)} has length {len(items)}, but the scheme declares {declared or count}; "
            "give that many"
        )
    return np.array([as_cost(item, f"{name}[{i}]") for i, item in enumerate(items)])
