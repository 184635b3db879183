"""Where and when a reading comes from."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..core import arguments
from ..core.base import Static
from .buses import Buses, Conditions, Fields, ranges_of
from .stage import Port, Stage

# A longer delay keeps one input in every few samples, and joins them by straight lines.
_MOST_KNOTS = 32
# Samples that stand for "long ago". They count exactly in single precision.
_LONG_AGO = 1e7


class Delivery(Static):
    """How a reading is delivered: on time and from the commanded θ, unless a controller is told otherwise.

    `Controller` feeds this output from the arguments of `step`, `learn` and `advance`.

    Ports: → delivery (bus).
    """

    inputs = ()
    formula = r"$\theta,\ \mathrm{age}$"
    group = "readings"

    def __init__(self, n: int, *, conditions: Conditions = None, **options: Any) -> None:
        self._size = Buses(n, 0, conditions).delivery.size
        self.planned = tuple(conditions or ())
        self.outputs = {"delivery": (self._size,)}
        super().__init__(**options)

    def compute(self, t: float) -> Any:
        return np.zeros(self._size)


class PlantLag(Stage):
    """μ ← μ + a (u − μ),  Σ ← (1 − a)(Σ + a (u − μ)(u − μ)ᵀ),  with a = 1 − exp(−`period` / τ).

    u holds θ and the conditions, `delay` seconds ago. A reading that lags by τ = `time_constant` is a weighted mean of
    past costs. On a quadratic map that is the cost at μ plus ½ tr(H Σ), so the fit needs no settled plant. Late
    readings have a lag of their own, which runs on their ages.

    Ports: theta (n,), delivery (bus), and condition_NAME for each condition → seen (bus).
    """

    formula = r"$\dfrac{e^{-sT}}{1+\tau s}$"
    group = "readings"

    def __init__(
        self,
        n: int,
        period: float,
        *,
        time_constant: float = 0.0,
        delay: float = 0.0,
        conditions: Conditions = None,
        **options: Any,
    ) -> None:
        buses, (middle, _) = Buses(n, 0, conditions), ranges_of(conditions)
        period, size = arguments.number("period", period, positive=True), buses.n + buses.c
        self.time_constant = arguments.number("time_constant", time_constant, nonnegative=True)
        self.delay = arguments.number("delay", delay, nonnegative=True)
        # The reading at a tick still comes from the θ that was applied `_late` samples before this one.
        self._late = math.floor(self.delay / period + 1e-9)
        self._every = max(1, math.ceil(self._late / _MOST_KNOTS))
        knots = math.ceil(self._late / self._every) + 2 if self._late else 0
        start: dict[str, Any] = {"samples": 0.0, "heard": 0.0, "log_age": _LONG_AGO}
        start |= {"conditions": middle, "coming": middle}
        if self.time_constant:
            start |= {"means": np.zeros((2, size)), "blurs": np.zeros((2, size, size)), "transient": 1.0}
        start |= {"phase": 0.0, "knots": np.zeros((knots, size))} if knots else {}
        inputs: dict[str, Port] = {"theta": (n,), "delivery": buses.delivery}
        inputs |= {f"condition_{name}": () for name in conditions or {}}
        super().__init__(period, inputs, {"seen": buses.seen}, start, **options)

    def step(self, x: Fields, theta: Any, delivery: Fields, *measured: Any) -> dict[str, Any]:
        n, age = len(theta), np.where(delivery.age > 0, delivery.age / self.period, 0.0)
        is_placed = (age == 0) | (
            (delivery.has_theta > 0) & np.all(np.isfinite(delivery.theta)) & (age < np.inf)
        )
        is_heard, is_moving = (delivery.no_reading == 0) & is_placed, delivery.no_move == 0
        is_late, is_live = is_heard & (age > 0), is_heard & (age == 0)
        is_idle = is_moving & ~is_live & (x.heard == 0)
        own = _known(delivery.theta, theta, is_heard & (delivery.has_theta > 0))
        z = _known(np.stack(measured), x.conditions, is_heard) if measured else x.conditions
        x.set(is_live | (is_late & (x.samples == 0)), conditions=z)
        coming = _known(
            delivery.coming, np.where(is_live | is_idle, x.conditions, x.coming), delivery.has_coming > 0
        )
        is_shifted = np.sum(np.abs(coming - x.coming)) > 0

        # The plant's clock ticks with each reading that is on time, and in each sample that has none.
        is_tick, given, since = is_live | is_idle, np.concatenate([own, z]), np.abs(x.log_age - age)
        source = np.where(is_late, given, self._delayed(x, given, is_tick)) if self._late else given
        mean, blur, transient = source, np.zeros((len(source), len(source))), 0.0
        if self.time_constant:
            mean, blur, transient = self._lagged(x, source, is_tick, is_late, since)
        elif self._late:
            transient = ~is_late & (x.samples < self._late)
        x.set(is_tick, samples=np.minimum(x.samples + 1, self._late + 1))
        x.set(
            coming=coming,
            heard=~is_moving & (is_live | (x.heard > 0)),
            log_age=np.minimum(np.where(is_late, age, x.log_age) + is_moving, _LONG_AGO),
        )
        return {
            **{"applied": theta, "heard": is_heard, "foreign": is_late | np.any(own != theta)},
            **{
                "span": np.where(is_late, np.maximum(since, 1.0), is_tick),
                "age": np.where(is_late, delivery.age, 0.0),
            },
            **{"idle": is_idle, "moving": is_moving, "coming": coming, "shifted": is_shifted},
            **{"source": source[:n], "point": mean[:n], "conditions": mean[n:], "ahead": source - mean},
            **{"blur": blur[:n, :n], "condition_blur": blur[:, n:], "transient": transient},
        }

    def _lagged(self, x: Fields, source: Any, is_tick: Any, is_late: Any, since: Any) -> tuple[Any, Any, Any]:
        """Move row 0 of the means for the plant's clock, or row 1 for a late reading."""
        kept = np.exp(-np.where(is_late, since, 1.0) * (self.period / self.time_constant))
        mean = np.where(is_late, x.means[1], np.where(x.samples == 0, source, x.means[0]))
        gap = source - mean
        mean = source - kept * gap
        blur = kept * (np.where(is_late, x.blurs[1], x.blurs[0]) + (1 - kept) * np.outer(gap, gap))
        rows = np.stack([is_tick, is_late])
        x.set(
            means=np.where(rows[:, None], mean, x.means), blurs=np.where(rows[:, None, None], blur, x.blurs)
        )
        x.set(is_tick & (x.samples >= self._late), transient=kept * x.transient)
        return mean, blur, np.where(is_late, 0.0, x.transient)

    def _delayed(self, x: Fields, given: Any, is_tick: Any) -> Any:
        x.set(x.samples == 0, knots=given)
        x.set(is_tick & (x.phase == 0), knots=np.concatenate([given[None], x.knots[:-1]]))
        ages = x.phase + self._every * np.arange(len(x.knots))
        x.set(is_tick, phase=np.fmod(x.phase + 1, self._every))
        if self._every == 1:
            return x.knots[self._late]
        return np.maximum(1 - np.abs(ages - self._late) / self._every, 0.0) @ x.knots


def _known(values: Any, otherwise: Any, is_given: Any) -> Any:
    return np.where(is_given & np.isfinite(values), values, otherwise) if len(values) else otherwise
