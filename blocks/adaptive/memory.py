"""What the Kalman filter assumes of the future: how the disturbance wanders, and how fast the map changes."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from .buses import Bus, Buses, Conditions, Fields
from .fit import OUTLIER
from .stage import FULL_UP_TO, TINY, Latch, Stage, ratio, searched_move

# The share of a gust's rate that is left after a batch.
_GUST = 0.5
# Batches over which the disturbances are compared.
_COMPARED = 60.0
# A misfit looks like a disturbance, so a strong one must be likelier by this much for each parameter.
_SIMPLICITY = 10.0

# A model that fits is forgotten after this many batches for each coefficient. One with conditions lasts longer, as
# they explain much of what changes.
_LIFETIME, _LIFETIME_WITH_CONDITIONS = 60.0, 240.0
# One that does not is forgotten this many times in as many batches as it has coefficients, and again while θ̂ travels
# a step for each parameter.
_MISFIT_FORGETTING = 2.0
# Batches whose errors had this many times today's variance count as misfit too.
_OUTDATED = 2.0
# A condition has jumped if it moves this many times as far as usual.
_JUMP = 5.0
# With no noise a few batches fix the curvature exactly, so a misfit loosens its prior by up to this factor.
# So does a noise that has not been measured, as at the start or in an old log.
_LOOSENESS = 1e5
# Batches over which the errors are compared with the offsets.
_TREND_WINDOW = 25.0


@functools.cache
def _candidates() -> Array:
    """Return a row for each disturbance: its three variances, its persistence, and its two Kalman gains.

    There are three kinds in eight strengths: a random walk, one with a drift, and smooth gusts. The variances are
    scaled so that the error of a prediction has variance 1.
    """
    strength, none = np.logspace(-4.5, 1.45, 8), np.zeros(8)
    level = np.r_[strength, none, none]
    rate = np.r_[none, strength**2 / (1 + strength) / 200, 4 * strength]
    kept = np.repeat([1.0, 1.0, _GUST], 8)
    P, C, V = np.sqrt(level) + rate**0.25, 0 * rate, rate**0.75  # of the level, of both, and of the rate
    for _ in range(300):  # the Riccati equation
        P, C, V = P + 2 * C + V + level, kept * (C + V), kept**2 * V + rate
        total = P + 1
        P, C, V = P / total, C / total, V - C * C / total
    return np.column_stack([1 / total, level / total, rate / total, kept, P, C])


class DisturbanceBank(Stage):
    """Chooses the likeliest of 24 disturbances, each with a small Kalman filter on what the map leaves unexplained.

    They range from white noise to gusts that outweigh it, and to a level that drifts.

    Ports: model, doubt, misfit (buses) → disturbance (bus).
    """

    formula = r"$\arg\min\,\sum e_i^2$"
    group = "model"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, conditions: Conditions = None, **options: Any
    ) -> None:
        buses = Buses(n, margins, conditions)
        start: dict[str, Any] = dict.fromkeys(("residuals", "rates", "squares"), np.zeros(len(_candidates())))
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "misfit")}
        outputs = {"disturbance": Bus(**buses.disturbance)}
        super().__init__(period, inputs, outputs, start | {"count": 0.0}, **options)

    def step(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields) -> dict[str, Any]:
        table, fading, largest = _candidates(), 1 - 1 / _COMPARED, OUTLIER * misfit.recent / model.weight
        kept, gain, rate_gain = table[:, 3:].T
        errors = np.clip(doubt.weights @ model.change, -largest, largest) + x.residuals - x.rates
        x.set(
            model.fresh > 0,
            residuals=(1 - gain) * errors,
            rates=kept * x.rates + rate_gain * errors,
            # Each error counts against the recent ones, as the noise may change.
            squares=fading * x.squares + ratio(model.weight * errors, misfit.recent) ** 2,
            count=fading * x.count + 1,
        )
        # This is −2 log of the likelihood, plus a penalty for a high gain and for having a rate.
        penalty = _SIMPLICITY * (len(model.offset) + 4) * gain + 2 * (rate_gain > 0)
        scores = x.count * np.log(np.maximum(x.squares, TINY)) + penalty
        best = np.where(np.arange(len(table)) == np.argmin(scores), 1.0, 0.0) @ table[:, :5]
        return {"variances": best[:3], "persistence": best[3], "gain": best[4]}


class Forgetting(Latch):
    """Chooses the share of the slope, and of the other terms, that the fit forgets in the next batch.

    A model that fits is kept for long. One that does not fades with time and as θ̂ travels. Errors that follow the
    offsets δ show that the optimum moves, and then the slope fades faster. `step` is the largest change of each
    parameter in a sample, `probe` a typical first offset, and `coefficients` their number in the fit.

    Ports: model, doubt, misfit, course, disturbance (buses) → forgetting (bus).
    """

    formula = r"$\lambda$"
    group = "model"

    def __init__(
        self,
        step: ArrayLike,
        probe: ArrayLike,
        period: float,
        *,
        coefficients: int,
        margins: int = 0,
        conditions: Conditions = None,
        **options: Any,
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        self._coefficients = arguments.whole_number("coefficients", coefficients)
        buses = Buses(n := len(self.largest_step), margins, conditions)
        start: dict[str, Any] = {name: np.zeros(shape) for name, shape in buses.forgetting.shapes.items()}
        self._shown = list(start)
        start["spread"] = np.diag(arguments.vector("probe", probe, n, positive=True) ** 2)
        start |= {
            "batches": 1.0,
            "looseness": _LOOSENESS,
            "variances": _candidates()[1, :3],
            "persistence": 1.0,
        }
        start |= {"power": 0.0, "trend": np.zeros(n), "mean_offset": np.zeros(n)}
        start |= dict.fromkeys(("conditions", "usual_move"), np.zeros(buses.c))
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "misfit", "course")}
        inputs["disturbance"] = Bus(**buses.disturbance)
        super().__init__(period, inputs, {"forgetting": buses.forgetting}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        return {name: getattr(x, name) for name in self._shown}

    def step(
        self, x: Fields, model: Fields, doubt: Fields, misfit: Fields, course: Fields, disturbance: Fields
    ) -> None:
        n, is_fresh = len(x.trend), model.fresh > 0
        # The fit weighs all batches alike, so it must let go of those that were far less exact than today's.
        x.set(is_fresh, power=x.power + (doubt.total**2 - x.power) / x.batches)
        # Another operating point may just be quieter, and the old one will come back.
        if len(model.conditions):
            moved = np.abs(model.conditions - x.conditions)
            x.set(is_fresh & np.any(moved > _JUMP * x.usual_move), power=0.0)
            x.set(
                is_fresh,
                conditions=model.conditions,
                usual_move=x.usual_move + (moved - x.usual_move) / _TREND_WINDOW,
            )
        stale = np.maximum(misfit.stale, _OUTDATED * ratio(x.power - _OUTDATED * doubt.total**2, x.power))
        steps = np.sqrt(np.mean((searched_move(course) / self.largest_step) ** 2)) / model.samples
        # A diagonal H cannot carry the slope along with θ̂, however well it seems to fit.
        by_travel = _MISFIT_FORGETTING * steps * (stale if n <= FULL_UP_TO else 1.0) / n
        lifetime = _LIFETIME_WITH_CONDITIONS if len(model.conditions) else _LIFETIME
        slow = np.minimum((1 / lifetime + _MISFIT_FORGETTING * stale) / self._coefficients + by_travel, 0.5)
        quick = np.minimum(slow + self._tracking(x, model, doubt, misfit, disturbance.gain), 0.5)
        x.set(is_fresh, shares=np.stack([quick, slow]), batches=(1 - slow) * x.batches + 1)
        x.set(
            is_fresh,
            looseness=1 + _LOOSENESS * np.maximum(misfit.stale**3, misfit.untested),
            **vars(disturbance),
        )
        x.set(is_fresh, spread=doubt.spread, scatter=doubt.scatter, total=doubt.total)

    def _tracking(self, x: Fields, model: Fields, doubt: Fields, misfit: Fields, gain: Any) -> Any:
        """Return the further share of the slope to forget, from the correlation of the errors with the offsets."""
        n, error, news = len(x.trend), doubt.weights @ model.error, model.offset - x.mean_offset
        # The level takes up the slow part of an offset. Each product is bounded, so that no batch counts for much.
        offset = doubt.whitener @ news
        size = np.sqrt((error**2 + 3 * misfit.recent**2) / 4) * np.sqrt((offset @ offset + n) / 2)
        x.set(
            model.fresh > 0,
            mean_offset=x.mean_offset + np.maximum(gain, 1 / _COMPARED) * news,
            trend=x.trend + (ratio(error, size) * offset - x.trend) / _TREND_WINDOW,
        )
        # By chance alone this has a mean of 1 and a standard deviation of √(2 / n).
        statistic = 2 * _TREND_WINDOW * (x.trend @ x.trend)
        return np.maximum(statistic - 1 - np.sqrt(2 / n), 0.0) / _TREND_WINDOW
