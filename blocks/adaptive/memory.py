"""How fast the fit forgets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Fields
from .stage import Latch, ratio

# A sound curvature is forgotten after this many batches for each unknown, or this many strides for each parameter.
_LIFETIME, _REACH = 100.0, 10.0
# A stale one is forgotten this many times in as many batches as there are unknowns, and in a stride a parameter.
_STALE_TIME, _STALE_TRAVEL = 1.3, 2.5
# Batches whose errors were this many times larger than today's, in variance, count as up to this many times stale.
_OUTDATED, _OUTDATED_STALE = 3.0, 3.0
# The share that the level loses in a batch, at first, at least and at most, and how fast that share adapts.
_FIRST_LEVEL, _LEVELS, _ADAPTING = 0.015, (0.004, 0.3), 0.2
# The batches over which errors are compared with the last error, and with the offsets.
_STREAK_WINDOW, _TREND_WINDOW = 23.0, 27.0
# The streak that chance gives, and what the level and its drift lose for each unit beyond it.
_CHANCE_STREAK, _STREAKING = 0.07, (1.1, 0.363)
# Standard deviations of trend that chance gives, what the slope loses for each unit beyond, and the curvature's part.
_CHANCE_TREND, _TRACKING, _CURVATURE_TRACKING = 1.5, 0.027, 0.13
_MOST_SHARES = (0.8, 0.5, 0.5, 0.27)
# With no noise a few batches fix the curvature exactly, so its variance may grow by this times a power of `stale`.
_LOOSENESS, _LOOSENESS_POWER = 10000.0, 3.0


class Forgetting(Latch):
    """Chooses the share of the level, its drift, the slope and the curvature that the fit forgets in the next batch.

    Everything fades as θ̂ travels, and faster while the model is stale. Errors that keep their sign speed up the
    level, and errors that alternate slow it down. Errors that follow the offsets δ, as when the optimum moves, speed
    up the slope. `step` is the largest change of each parameter in a sample, and `probe` a typical first offset.

    Ports: model (bus), doubt (bus), misfit (bus), course (bus) → forgetting (bus).
    """

    formula = r"$\lambda$"

    def __init__(
        self, step: ArrayLike, probe: ArrayLike, period: float, *, margins: int = 0, **options: Any
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        buses = Buses(n := len(self.largest_step), margins)
        start: dict[str, Any] = {name: np.zeros(shape) for name, shape in buses.forgetting.shapes.items()}
        self._shown = list(start)
        start["spread"] = np.diag(arguments.vector("probe", probe, n, positive=True) ** 2)
        start |= {"batches": np.ones(2), "looseness": 0.5, "level": _FIRST_LEVEL}
        start |= {"error": 0.0, "power": 0.0, "streak": 0.0, "radius": float(n), "trend": np.zeros(n)}
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "misfit", "course")}
        super().__init__(period, inputs, {"forgetting": buses.forgetting}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        return {name: getattr(x, name) for name in self._shown}

    def step(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields, course: Fields) -> None:
        n, is_fresh = len(x.trend), model.fresh > 0
        # The fit weighs all batches alike, so it must let go of those that were far less exact than today's.
        x.set(is_fresh, power=x.power + (doubt.total**2 - x.power) / x.batches[1])
        outdated = ratio(x.power - _OUTDATED * doubt.total**2, x.power)
        stale = np.maximum(misfit.stale, _OUTDATED_STALE * outdated)
        self._correlate(x, is_fresh, model, doubt, misfit)
        streak = np.maximum(x.streak - _CHANCE_STREAK, 0.0)
        # By chance alone this has a mean of 1 and a standard deviation of √(2 / n).
        trend = 2 * _TREND_WINDOW * (x.trend @ x.trend)
        tracking = _TRACKING * np.maximum(trend - 1 - _CHANCE_TREND * np.sqrt(2 / n), 0.0)
        strides = np.sqrt(np.mean((course.move / self.largest_step) ** 2)) / model.samples
        by_time = (1 / _LIFETIME + _STALE_TIME * stale) / (3 + n * (n + 3) / 2)
        by_travel = strides * (1 / _REACH + _STALE_TRAVEL * stale) / n
        common = np.minimum(by_time + by_travel + _CURVATURE_TRACKING * tracking, _MOST_SHARES[3])
        level, drift = (x.level + gain * streak for gain in _STREAKING)
        shares = np.minimum(common + np.stack([level + tracking, drift, tracking, 0.0]), _MOST_SHARES)
        batches = np.where((model.jumped > 0) & np.array([True, False]), 1.0, x.batches)
        x.set(is_fresh, shares=shares, batches=(1 - shares[2:]) * batches + 1)
        x.set(is_fresh, looseness=1 + _LOOSENESS * misfit.stale**_LOOSENESS_POWER)
        x.set(is_fresh, spread=doubt.spread, scatter=doubt.scatter, total=doubt.total)

    def _correlate(self, x: Fields, is_fresh: Any, model: Fields, doubt: Fields, misfit: Fields) -> None:
        """Each product is divided by the size of its own factors too, so that no single batch counts for much."""
        error, offset = doubt.weights @ model.error, doubt.whitener @ model.offset
        alike = ratio(error * x.error, (error**2 + x.error**2) / 2 + doubt.total**2)
        x.set(is_fresh, radius=x.radius + (offset @ offset - x.radius) / _STREAK_WINDOW)
        size = np.sqrt((error**2 + 3 * misfit.recent**2) / 4) * np.sqrt((offset @ offset + x.radius) / 2)
        x.set(
            is_fresh,
            error=error,
            level=np.clip(x.level * (1 + _ADAPTING * alike), *_LEVELS),
            streak=x.streak + (alike - x.streak) / _STREAK_WINDOW,
            trend=x.trend + (ratio(error, size) * offset - x.trend) / _TREND_WINDOW,
        )
