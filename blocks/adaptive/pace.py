"""Batches: how many samples make one, when one is repeated, and its mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Conditions, Fields
from .stage import Latch, Port, Stage, outer

# Settling times for which θ stays at a point of the probe, so that the lasting answer shows beside the transient.
_HOLD = 1.2
# The batches between the first two repeats. Each repeat adds one.
_FIRST_GAP = 6.0
# Repeats are this many times rarer on a meter that shows no noise.
_RARER = 5.0

NOISE_WINDOW = 30
"""The repeats over which the noise is averaged. The gap between them grows no further."""


def least_batch(settling: float, period: float) -> int:
    """Return the fewest samples in a batch, for a plant that takes `settling` seconds to answer."""
    return max(1, round(settling / period))


def has_turn(model: Fields, pace: Fields, alarm: Fields) -> Any:
    """Say whether the probe moves on: once a batch, and at most once a sample however many readings come."""
    return ((model.fresh > 0) | (alarm.overdue > 0)) & (pace.served == 0)


class Pace(Latch):
    """Sets the samples in a batch: those in `settling`, or those that θ needs to cross a wide probe if that is more.

    So the other blocks see much the same plant, however fast it is sampled. Now and then θ rests until two batches
    come from one point, and their difference is pure noise.

    Ports: model, misfit, alarm (buses), stride → pace (bus).
    """

    formula = r"$N$"
    group = "probe"

    def __init__(
        self,
        n: int,
        period: float,
        *,
        margins: int = 0,
        conditions: Conditions = None,
        settling: float = 0.0,
        **options: Any,
    ) -> None:
        buses = Buses(n, margins, conditions)
        period = arguments.number("period", period, positive=True)
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self._least = least_batch(self.settling, period)
        start = {"stride": self._least, "repeats": 0.0, "countdown": 1.0, "rarity": 1.0, "served": 0.0}
        inputs: dict[str, Port] = {name: getattr(buses, name) for name in ("model", "misfit", "alarm")}
        super().__init__(period, inputs | {"stride": ()}, {"pace": buses.pace}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        samples, resting, countdown = self._schedule(x)
        hold = np.floor(_HOLD * self.settling / self.period / samples + 0.5)
        return {"samples": samples, "hold": hold, "rest": countdown < resting, "served": x.served}

    def step(self, x: Fields, model: Fields, misfit: Fields, alarm: Fields, stride: Any) -> None:
        is_turn = has_turn(model, x, alarm)
        repeats = np.minimum(x.repeats + (x.countdown == 0), NOISE_WINDOW)
        x.set(is_turn, countdown=self._schedule(x)[2], repeats=repeats)
        x.set(
            model.fresh > 0,
            stride=np.maximum(x.stride + (stride - x.stride) / NOISE_WINDOW, self._least),
            rarity=np.where((misfit.noise == 0) & (x.repeats > 0), _RARER, 1.0),
        )
        x.set(served=(is_turn | (x.served > 0)) & (alarm.moving == 0))

    def _schedule(self, x: Fields) -> tuple[Any, Any, Any]:
        """Return the samples in a batch, the batches in a rest, and those from the next one to a repeat."""
        samples = np.floor(np.maximum(x.stride, self._least))
        # θ moves within a long batch, so that the first one at rest differs from the one before.
        resting = np.minimum(samples, 2.0) + np.floor(self.settling / self.period / samples + 0.5)
        gap = np.floor((_FIRST_GAP + x.repeats) * x.rarity * np.sqrt(resting)) + resting
        return samples, resting, np.where(x.countdown == 0, gap, x.countdown - 1)


class BatchMean(Stage):
    """The mean of the readings in N samples, with the mean and the covariance of the points that they come from.

    N comes from `pace`. A reading that was set aside does not count, and a batch ends only on one that does.

    Ports: reading (bus), pace (bus) → batch (bus).
    """

    formula = r"$\dfrac{1}{N}\sum$"
    group = "readings"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, conditions: Conditions = None, **options: Any
    ) -> None:
        buses = Buses(n, margins, conditions)
        self._averaged = ["values", "renewed", *buses.place]
        start: dict[str, Any] = {name: np.zeros(buses.reading.shapes[name]) for name in self._averaged}
        start |= {"count": 0.0, "elapsed": 0.0, "begun": 0.0, "last_source": np.zeros(n)}
        inputs = {"reading": buses.reading, "pace": buses.pace}
        super().__init__(period, inputs, {"batch": buses.reading}, start, **options)

    def step(self, x: Fields, reading: Fields, pace: Fields) -> dict[str, Any]:
        is_fresh, share, n = reading.fresh > 0, 1 / (x.count + 1), len(x.point)
        gap = np.concatenate([reading.point - x.point, reading.conditions - x.conditions])
        news = {name: getattr(reading, name) for name in self._averaged}
        news["blur"] = reading.blur + (1 - share) * outer(gap[:n])
        news["condition_blur"] = reading.condition_blur + (1 - share) * gap[:, None] * gap[n:]
        for name, new in news.items():
            # The first reading is copied, not added to the last mean, so that equal readings give equal means.
            old = getattr(x, name)
            x.set(is_fresh, **{name: np.where(x.count == 0, new, old + share * (new - old))})
        elapsed = np.minimum(x.elapsed + reading.samples, pace.samples)
        is_full = is_fresh & (elapsed >= pace.samples)
        is_repeat = (x.begun > 0) & np.all(x.source == x.last_source)
        x.set(count=x.count + reading.fresh, elapsed=elapsed)
        x.set(is_full, count=0.0, elapsed=0.0, begun=1.0, last_source=x.source)
        timing = {"fresh": is_full, "samples": pace.samples, "repeat": is_repeat, "coming": reading.coming}
        return {name: getattr(x, name) for name in self._averaged} | timing
