"""How fast the fit forgets."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Fields
from .stage import Latch, ratio

# A sound curvature is forgotten after this many batches for each unknown, or this many strides for each parameter.
_LIFETIME, _REACH = 100.0, 40.0
# The share that the level and its drift lose in every batch, so that a swinging load never passes for a slope.
_LEVEL, _DRIFT = 0.07, 0.08
# The batches over which errors are compared with the last error, and with the offsets.
_STREAK_WINDOW, _TREND_WINDOW = 20, 33
# The share of the slope to forget for each unit of trend beyond chance, and the curvature's part in that.
_TRACKING, _CURVATURE_TRACKING = 0.025, 0.15
_MOST_SHARES = (0.8, 0.5, 0.5, 0.2)


class Forgetting(Latch):
    """Chooses the share of the level, its drift, the slope and the curvature that the fit forgets in the next batch.

    Everything fades as θ̂ travels, and faster while the model is stale. Errors that keep their sign speed up the
    level. Errors that follow the offsets δ, as when the optimum moves, speed up the slope. `step` is the largest
    change of each parameter in a sample, and `probe` the size of the first offsets.

    Ports: model (bus), doubt (bus), misfit (bus), course (bus) → forgetting (bus).
    """

    formula = r"$\lambda$"

    def __init__(
        self, step: ArrayLike, probe: ArrayLike, period: float, *, margins: int = 0, **options: Any
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        buses = Buses(len(self.largest_step), margins)
        self._shown = list(buses.forgetting.shapes)
        start = {
            **{
                "shares": np.zeros(4),
                "batches": np.ones(2),
                "looseness": 0.5,
                "scatter": np.zeros(margins + 1),
            },
            "width": arguments.vector("probe", probe, buses.n, positive=True),
            **{"error": 0.0, "streak": 0.0, "radius": float(buses.n), "trend": np.zeros(buses.n)},
        }
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "misfit", "course")}
        super().__init__(period, inputs, {"forgetting": buses.forgetting}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        return {name: getattr(x, name) for name in self._shown}

    def step(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields, course: Fields) -> None:
        n, is_fresh, stale = len(x.trend), model.fresh > 0, misfit.stale
        self._correlate(x, is_fresh, model, doubt, misfit)
        streak = np.maximum(x.streak - 1 / _STREAK_WINDOW, 0.0)
        # By chance alone the first term has a mean of 1 and a standard deviation of √(2 / n).
        tracking = _TRACKING * np.maximum(
            2 * _TREND_WINDOW * (x.trend @ x.trend) - 1 - 1.5 * np.sqrt(2 / n), 0.0
        )
        strides = np.sqrt(np.mean((course.move / self.largest_step) ** 2)) / model.samples
        curvature = (1 / _LIFETIME + stale) / (3 + n * (n + 3) / 2) + strides * (1 / _REACH + 2 * stale) / n
        curvature = np.minimum(curvature + _CURVATURE_TRACKING * tracking, _MOST_SHARES[3])
        extra = np.stack([_LEVEL + tracking + streak, _DRIFT + 0.3 * streak, tracking, 0.0])
        shares = np.minimum(curvature + extra, _MOST_SHARES)
        batches = np.where((model.jumped > 0) & np.array([True, False]), 1.0, x.batches)
        x.set(
            is_fresh,
            shares=shares,
            batches=(1 - shares[2:]) * batches + 1,
            looseness=1 + 1e4 * stale**8,  # with no noise, a few batches fix the curvature exactly
            width=np.sqrt(np.diag(doubt.spread)),
            scatter=doubt.scatter,
        )

    def _correlate(self, x: Fields, is_fresh: Any, model: Fields, doubt: Fields, misfit: Fields) -> None:
        """Each product is divided by the size of its own factors too, so that no single batch counts for much."""
        error, offset = model.error[0], doubt.whitener @ model.offset
        alike = ratio(error * x.error, (error**2 + x.error**2) / 2 + doubt.scatter[0] ** 2)
        x.set(is_fresh, radius=x.radius + (offset @ offset - x.radius) / _STREAK_WINDOW)
        size = np.sqrt((error**2 + 3 * misfit.recent**2) / 4) * np.sqrt((offset @ offset + x.radius) / 2)
        x.set(
            is_fresh,
            error=error,
            streak=x.streak + (alike - x.streak) / _STREAK_WINDOW,
            trend=x.trend + (ratio(error, size) * offset - x.trend) / _TREND_WINDOW,
        )
