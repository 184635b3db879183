"""The base of filters that start at rest."""

from __future__ import annotations

from typing import Any

from numpy.typing import ArrayLike

from . import arguments
from .base import Dynamic


def signal_shape(n: int | None) -> tuple[int, ...]:
    """Return the shape of a number, or of a vector of n."""
    return () if n is None else (arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS),)


class Settled(Dynamic):
    """A filter that starts at rest, as if its input had always been `start`, or else its first value.

    Subclasses write `at_rest(u)`, the state for a constant input, and `compute(t, x, u=None)`. With `start` given,
    a filter that `passes_input` False needs no input for its output, and so may close an algebraic loop.
    """

    at_rest: Any
    passes_input = False

    def __init__(self, n: int | None, start: ArrayLike | None, **options: Any) -> None:
        level = arguments.array("start", 0.0 if start is None else start)
        if n is not None:
            level = arguments.vector("start", level, *signal_shape(n))
        self.inputs, self.outputs = {"u": level.shape}, {"y": self.output_shape(level.shape)}
        super().__init__(self.at_rest(level), **options)
        if start is not None:
            self.initial = None
            self._feedthrough = self.passes_input

    def output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        """Return the shape of y."""
        return input_shape

    def _break_loop(self) -> None:
        """Start at rest for an input of 0, so that the first state does not need the first input."""
        self.initial, self._feedthrough = None, self.passes_input

    def _start_at_input(self, u: Any) -> Any:
        return self.at_rest(u)

    initial: Any = _start_at_input
