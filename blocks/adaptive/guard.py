"""The guard between the meter and the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Fields
from .pace import least_batch
from .stage import Stage

_LARGEST_SQUARE = 1e290
# Readings before any is judged.
_WARM_UP = 8
# Batches over which the usual deviation is averaged, and the best cost fades.
_WINDOW = 10
# Batches over which the span of the costs fades.
_SPAN_WINDOW = 1000
# A collapse is a rise by this share of the span at least. A smaller one may be the edge of a rounded set point.
_COLLAPSE = 0.5
# Each confirmed alarm widens the tolerance by this factor, so that one that keeps coming back is believed in the end.
_HABIT = 1.5


class ReadingGuard(Stage):
    """Sets a reading y aside if it is missing, or if |y − ȳ| > `factor` × the usual |y − ȳ|, for the recent mean ȳ.

    θ then stands still. After `patience` such readings in a row, a harmless change is believed. If the cost has
    collapsed or is missing, or a margin is broken, θ retreats to the haven: the best recent point at which all margins
    held. A bad reading that lasts `settling` seconds there is believed too, as the machine itself has changed.
    From here on the cost is signed so that less is better.

    Ports: J, seen (bus), and margins (m,) if there are any → reading (bus), alarm (bus).
    """

    formula = r"$|J-\bar J|<c\,\bar{|e|}$"
    guards_readings = True

    def __init__(
        self,
        n: int,
        period: float,
        *,
        goal: str = "min",
        margins: int = 0,
        settling: float = 0.0,
        factor: float = 8.0,
        patience: int = 4,
        **options: Any,
    ) -> None:
        buses = Buses(n, margins)
        period = arguments.number("period", period, positive=True)
        self.sign = arguments.goal_sign(goal)
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self.factor = arguments.number("factor", factor, positive=True)
        self.patience = arguments.whole_number("patience", patience)
        self._batch = least_batch(self.settling, period)
        self._rest = 1 + round(self.settling / period)
        start: dict[str, Any] = dict.fromkeys(("last", "mean", "usual"), np.zeros(margins + 1))
        start |= dict.fromkeys(("age", "doubted", "rested", "retreated", "best", "top", "bottom"), 0.0)
        inputs = {"J": (), "seen": buses.seen, **({"margins": (margins,)} if margins else {})}
        outputs = {"reading": buses.reading, "alarm": buses.alarm}
        super().__init__(
            period, inputs, outputs, start | {"haven": np.zeros(n), "applied": np.zeros(n)}, **options
        )

    def step(self, x: Fields, J: Any, seen: Fields, margins: Any = ()) -> tuple[dict[str, Any], ...]:
        with np.errstate(over="ignore"):
            given = np.concatenate([np.reshape(self.sign * J, 1), margins])
            is_missing = ~np.all(given * given < _LARGEST_SQUARE)
        values = np.where(is_missing, x.mean, given)
        x.set(x.age == 0, mean=values, last=values, top=values[0], bottom=values[0], best=values[0])
        x.set(x.age == 0, haven=seen.point)
        deviation = values - x.mean
        is_far = (np.abs(deviation) > self.factor * x.usual) & (x.usual > 0) & (x.age >= _WARM_UP)
        is_wild = np.any(is_far)
        is_breach = np.any(is_far[1:] & (values[1:] < 0)) if len(margins) else np.False_
        is_harm = is_missing | is_breach | (is_far[0] & (deviation[0] > _COLLAPSE * (x.top - x.bottom)))

        has_waited = x.doubted >= self.patience
        is_believed = is_wild & has_waited & (~is_harm | (x.rested >= self._rest))
        is_bad = is_missing | (is_wild & ~is_believed)
        is_retreat = is_bad & is_harm & (has_waited | is_breach)
        alarm = {"paused": is_bad, "retreating": is_retreat, "haven": x.haven}
        alarm["fell"] = (x.retreated > 0) & ~is_bad & ~is_wild

        is_rest = is_retreat & (x.retreated > 0) & np.all(seen.applied == x.applied)
        x.set(is_wild & (x.doubted == 1), usual=_HABIT * x.usual)
        x.set(
            doubted=np.where(is_bad, np.minimum(x.doubted + 1, self.patience), 0.0),
            rested=np.where(is_rest, np.minimum(x.rested + 1, self._rest), 0.0),
            retreated=is_bad & (is_retreat | (x.retreated > 0)),
            applied=seen.applied,
        )
        self._learn(x, ~is_bad, values, seen.point, is_believed)
        place = {"point": seen.point, "blur": seen.blur, "transient": seen.transient}
        return {"fresh": ~is_bad, "samples": 1.0, "values": values, **place}, alarm

    def _learn(self, x: Fields, is_good: Any, values: Any, point: Any, is_new: Any) -> None:
        batch, cost, deviation = self._batch, values[0], values - x.mean
        age = np.minimum(x.age + 1, _WINDOW * batch)
        # The usual deviation rises faster than it falls, and a meter that is stuck says nothing about it.
        excess = np.abs(deviation) - x.usual
        window = np.where(excess > 0, np.clip(age - 1, 1, _WINDOW * batch / 2), 2 * age)
        fading = 1 / (_SPAN_WINDOW * batch)
        x.set(
            is_good,
            age=age,
            last=values,
            usual=x.usual + np.where(values == x.last, 0.0, excess / window),
            mean=np.where(is_new, values, x.mean + deviation / batch),
            top=np.maximum(cost, x.top + fading * (cost - x.top)),
            bottom=np.minimum(cost, x.bottom + fading * (cost - x.bottom)),
        )
        x.set(is_good, best=x.best + (x.mean[0] - x.best) / (_WINDOW * batch))
        is_safe = np.all(values[1:] >= 0) if len(values) > 1 else np.True_
        x.set(is_good & (is_new | (is_safe & (x.mean[0] <= x.best))), best=x.mean[0], haven=point)
