"""Amplitudes that change, for the classical schemes. Pass one as `amplitude=`."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Dynamic, Static
from ..core.naming import by_name

_WAKING_PER_SHRINKING = 10.0


class DecayingAmplitude(Static):
    """a = smallest + (largest − smallest) exp(−`rate` t).

    A wide probe at first sees past small local optima and noise; a narrow one at the end costs little. In `classic`
    this is unbiased seeking, in the manner of Yilmaz, Diagne and Krstić: the demodulator is divided by a, so the
    search keeps its speed while the bias vanishes. That magnifies noise, hence the floor `smallest`. Keep `rate` under
    the washout's cutoff and the rate of convergence.

    Ports: → a (n,), a_rate (n,).
    """

    inputs = ()
    formula = r"$a_0\,e^{-\lambda t}$"

    @by_name
    def __init__(
        self, largest: ArrayLike, smallest: ArrayLike, rate: float, *, n: int | None = None, **options: Any
    ) -> None:
        self.largest, self.smallest = _checked_range(largest, smallest, n)
        self.rate = arguments.number("rate", rate, positive=True)
        self.outputs = {"a": self.largest.shape, "a_rate": self.largest.shape}
        super().__init__(**options)

    def compute(self, t: float) -> Any:
        excess = (self.largest - self.smallest) * np.exp(-self.rate * t)
        return self.smallest + excess, -self.rate * excess


class AdaptiveAmplitude(Dynamic):
    """a follows the distance that θ̂ travels in 1 / λ seconds, with λ = `rate`, from `largest` down to `smallest`.

        v̇ = 10 λ (dθ̂/dt − v)        ȧ = λ (clip(|v| / λ, smallest, largest) − a), and ten times that when it grows

    So it shrinks as θ̂ settles, and wakes when the optimum moves. Choose λ near the rate of convergence.

    Ports: rate (n,) → a (n,), a_rate (n,).
    """

    formula = r"$a\to|\dot{\hat\theta}|/\lambda$"

    @by_name
    def __init__(
        self, largest: ArrayLike, smallest: ArrayLike, rate: float, *, n: int | None = None, **options: Any
    ) -> None:
        self.largest, self.smallest = _checked_range(largest, smallest, n)
        self.rate = arguments.number("rate", rate, positive=True)
        shape = self.largest.shape
        self.inputs, self.outputs = {"rate": shape}, {"a": shape, "a_rate": shape}
        super().__init__(np.stack([self.largest, np.zeros(shape)]), **options)

    def _effective(self, rate: float) -> float:
        """Return the rate whose Euler step is the exact exponential one."""
        return -np.expm1(-rate * self.sample_time) / self.sample_time if self.sample_time else rate

    def compute(self, t: float, state: Any) -> Any:
        amplitude, velocity = state
        gap = np.clip(np.abs(velocity) / self.rate, self.smallest, self.largest) - amplitude
        waking, shrinking = self._effective(_WAKING_PER_SHRINKING * self.rate), self._effective(self.rate)
        return amplitude, np.where(gap > 0, waking, shrinking) * gap

    def derivative(self, t: float, state: Any, rate: Any) -> Any:
        smoothing = self._effective(_WAKING_PER_SHRINKING * self.rate)
        return np.stack([self.compute(t, state)[1], smoothing * (rate - state[1])])


def _checked_range(largest: ArrayLike, smallest: ArrayLike, n: int | None) -> tuple[Array, Array]:
    if n is None:
        n = arguments.parameter_count(largest=largest, smallest=smallest)
    n = arguments.whole_number("n", n, most=arguments.MAX_PARAMETERS)
    high = arguments.vector("largest", largest, n, positive=True)
    low = arguments.vector("smallest", smallest, n, positive=True)
    if np.any(low > high):
        raise ValueError(
            f"smallest={arguments.show(smallest)} exceeds largest={arguments.show(largest)}; exchange them"
        )
    return high, low
