"""Blocks whose output follows the input, within a rate or with play.

Both depend on how fast the input moves, which no block is told. So each follows it through a lag that is short
enough to keep the error under a stated resolution. An input that moves in steps needs no lag, and is followed exactly.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.hybrid import Hybrid
from ..core.settled import Settled, signal_shape

_FINEST = 1e-6
"""The least resolution, as a share of the signal. A finer one would drown in the solver's own error."""


def _size(n: int | None, **settings: Any) -> int | None:
    """Return the length of the signal, or None if it is a number."""
    is_vector = any(value is not None and np.ndim(value) for value in settings.values())
    return arguments.parameter_count(**settings) if n is None and is_vector else n


def _positive(name: str, value: ArrayLike, n: int | None) -> Any:
    shape = signal_shape(n)
    return arguments.vector(name, value, *shape, positive=True).reshape(shape)


class RateLimiter(Settled, Hybrid):
    """y follows u, but rises by at most `rate` a second, and falls by at most `falling`, by default `rate`.

    It starts at `start`, or else at its first input. For a vector, give `n`, or a rate for each entry. It trails a
    smooth input by at most `resolution`: by default 1e-4, or what `rate` allows in 1 ms if that is less.

    Ports: u → y.
    """

    formula = r"$|\dot y|\leq r$"
    fires_at_start = True

    def __init__(
        self,
        rate: ArrayLike,
        *,
        falling: ArrayLike | None = None,
        start: ArrayLike | None = None,
        n: int | None = None,
        resolution: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        n = _size(n, rate=rate, falling=falling, start=start)
        self.rate = _positive("rate", rate, n)
        self.falling = self.rate if falling is None else _positive("falling", falling, n)
        self._fastest = np.maximum(self.rate, self.falling)
        default = np.minimum(1e-4, 1e-3 * self._fastest)
        self.resolution = default if resolution is None else _positive("resolution", resolution, n)
        # The lag is not worth following more closely.
        self.error_floor = 1e-4 * float(np.min(self.resolution))
        super().__init__(n, start, **options)

    # The state is y, and the way that it goes at its limit: 1 up, −1 down, and 0 while it keeps up with u.

    def at_rest(self, u: Any) -> Any:
        return np.stack([u, 0.0 * u])

    def compute(self, t: float, x: Any, u: Any = None) -> Any:
        return x[0]

    def _asked_rate(self, y: Any, u: Any) -> Any:
        return 2 * self._fastest * (u - y) / np.hypot(self.resolution, _FINEST * y)

    def _within_limits(self, rate: Any) -> Any:
        """Clip with rounded corners. A solver would step to a sharp one, which lies in the lag's rounding noise."""
        corner = 0.01 * np.minimum(self.rate, self.falling)
        return (np.hypot(rate + self.falling, corner) - np.hypot(rate - self.rate, corner)) / 2

    def derivative(self, t: float, x: Any, u: Any) -> Any:
        y, way = x
        keeping_up = self._within_limits(self._asked_rate(y, u)) - self._within_limits(0.0)
        rate = np.where(way > 0.5, self.rate, np.where(way < -0.5, -self.falling, keeping_up))
        return np.stack([rate, np.zeros_like(way)])

    def _too_fast(self, y: Any, u: Any) -> Any:
        """Return levels that pass zero once y has fallen well behind u, upward and downward."""
        asked = self._asked_rate(y, u)
        return asked - 2 * self.rate, -asked - 2 * self.falling

    def guard(self, t: float, x: Any, u: Any) -> Any:
        if self.sample_time:
            return -1.0
        y, way = x
        keeps_up = np.abs(way) < 0.5
        too_fast = [np.where(keeps_up, excess, -1.0) for excess in self._too_fast(y, u)]
        return np.stack([*too_fast, np.where(keeps_up, -1.0, way * (y - u))])

    def jump(self, t: float, x: Any, u: Any) -> Any:
        y, way = x
        (upward, downward), is_behind = self._too_fast(y, u), way * (y - u) < 0
        new = np.where(upward >= 0, 1.0, np.where(downward >= 0, -1.0, way * is_behind))
        return np.stack([np.where(np.abs(way) - np.abs(new) > 0.5, u, y), new])

    def advance(self, t: float, x: Any, u: Any) -> Any:
        dt = self.sample_time
        return self.at_rest(np.clip(u, x[0] - self.falling * dt, x[0] + self.rate * dt))


class Backlash(Hybrid):
    """y stands still while |u − y| < `width` / 2, and is dragged along by u otherwise: the play in a gear.

    y starts at `start`, or as near to it as the first input allows. For a vector, give `n`, or a width for each
    entry. Where u turns, y slips back by at most `resolution`, by default 1e-4 of the width.

    Ports: u → y.
    """

    formula = r"$\mathrm{backlash}$"
    fires_at_start = True

    def __init__(
        self,
        width: ArrayLike,
        *,
        start: ArrayLike = 0.0,
        n: int | None = None,
        resolution: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        n = _size(n, width=width, start=start)
        self.width, shape = _positive("width", width, n), signal_shape(n)
        self.resolution = 1e-4 * self.width if resolution is None else _positive("resolution", resolution, n)
        self.inputs, self.outputs = {"u": shape}, {"y": shape}
        super().__init__([arguments.vector("start", start, *shape).reshape(shape), np.ones(shape)], **options)

    # The state is the memory of y, and the lag in seconds with which that follows y. No unit of time suits every
    # model, so the lag shortens whenever the memory falls behind by the resolution.

    def compute(self, t: float, x: Any, u: Any) -> Any:
        return np.clip(x[0], u - self.width / 2, u + self.width / 2)

    def derivative(self, t: float, x: Any, u: Any) -> Any:
        # By the cube, the memory stays measurably behind a slow input, and does not jitter across the contact.
        behind = (self.compute(t, x, u) - x[0]) / self._resolution(x)
        return np.stack([behind**3 * self.resolution / x[1], np.zeros_like(x[1])])

    def _resolution(self, x: Any) -> Any:
        return np.hypot(self.resolution, _FINEST * x[0])

    def _behind(self, x: Any, u: Any) -> Any:
        """Return how far the memory is behind y, upward and downward, in resolutions."""
        return (np.stack([u - x[0], x[0] - u]) - self.width / 2) / self._resolution(x)

    def guard(self, t: float, x: Any, u: Any) -> Any:
        return -1.0 if self.sample_time else self._behind(x, u) - 1

    def jump(self, t: float, x: Any, u: Any) -> Any:
        is_too_slow = np.abs(np.max(self._behind(x, u), axis=0) - 1) < 0.01  # a step of u lands far beyond
        return np.stack([self.compute(t, x, u), np.where(is_too_slow, x[1] / 4, x[1])])

    def advance(self, t: float, x: Any, u: Any) -> Any:
        return np.stack([self.compute(t, x, u), x[1]])
