"""Linear filters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import arguments
from .base import Dynamic


class Washout(Dynamic):
    """J_h = J − η,  η̇ = ω_h (J − η),  η(0) = J(0), with ω_h = `cutoff` in rad/s.

    A high-pass filter. It starts at its first input, so a constant offset in J never gets through.

    Ports: J → J_h.
    """

    inputs = {"J": ()}
    outputs = {"J_h": ()}
    formula = r"$\dfrac{s}{s+\omega_h}$"

    def __init__(self, cutoff: float, **options: Any) -> None:
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        super().__init__(0.0, **options)

    def initial(self, cost: Any) -> Any:
        return cost

    def compute(self, t: float, mean: Any, cost: Any) -> Any:
        # Sampled, η would otherwise raise the gain at the probes by ω_h dt / 2.
        return (cost - mean) * (1 + np.expm1(-self.cutoff * self.sample_time) / 2)

    def derivative(self, t: float, mean: Any, cost: Any) -> Any:
        return self.cutoff * (cost - mean)

    def advance(self, t: float, mean: Any, cost: Any) -> Any:
        return mean - np.expm1(-self.cutoff * self.sample_time) * (cost - mean)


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

    def _start_at_input(self, u: Any) -> Any:
        return self.at_rest(u)

    initial: Any = _start_at_input


class LowPass(Settled):
    """ẏ = ω_l (u − y), with ω_l = `cutoff` in rad/s. y starts at `start`, or else at the first input.

    It filters a number, a vector of `n`, or any signal in the shape of `start`.

    Ports: u → y.
    """

    formula = r"$\dfrac{\omega_l}{s+\omega_l}$"

    def __init__(
        self, cutoff: float, *, n: int | None = None, start: ArrayLike | None = None, **options: Any
    ) -> None:
        self.cutoff = arguments.number("cutoff", cutoff, positive=True)
        super().__init__(n, start, **options)

    def at_rest(self, u: Any) -> Any:
        return u

    def compute(self, t: float, y: Any, u: Any = None) -> Any:
        return y

    def derivative(self, t: float, y: Any, u: Any) -> Any:
        return self.cutoff * (u - y)

    def advance(self, t: float, y: Any, u: Any) -> Any:
        return y - np.expm1(-self.cutoff * self.sample_time) * (u - y)
