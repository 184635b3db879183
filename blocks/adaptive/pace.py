"""Batches: how many samples make one, when one is repeated, and its mean."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Fields
from .stage import Latch, Stage

# The shortest batch, as a share of the plant's lag and delay.
_BATCH_PER_SETTLING = 0.5
# The share of the way to the wanted length that is gone in a batch.
_SMOOTHING = 0.05
# The start is repeated. The batches until the next repeat, and what each repeat adds to them.
_FIRST_GAP, _GAP_GROWTH = 6.0, 1.0

NOISE_WINDOW = 30
"""The repeats over which the noise is averaged. The gap between them grows no further."""


def least_batch(settling: float, period: float) -> int:
    """Return the fewest samples in a batch, for a plant that takes `settling` seconds to answer."""
    return max(1, round(_BATCH_PER_SETTLING * settling / period))


class Pace(Latch):
    """Sets the samples in a batch: half of `settling`, or what θ needs to cross a wide probe if that is more.

    So the other blocks see much the same plant, however fast it is sampled. Now and then θ rests until two batches
    come from one point, and their difference is pure noise.

    Ports: model (bus), stride → pace (bus).
    """

    formula = r"$N$"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, settling: float = 0.0, **options: Any
    ) -> None:
        buses = Buses(n, margins)
        period = arguments.number("period", period, positive=True)
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self._least = least_batch(self.settling, period)
        start = {"stride": self._least, "repeats": 0.0, "countdown": 1.0}
        super().__init__(period, {"model": buses.model, "stride": ()}, {"pace": buses.pace}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        samples, resting, countdown = self._schedule(x)
        return {"samples": samples, "repeat": x.countdown == 0, "rest": countdown < resting}

    def step(self, x: Fields, model: Fields, stride: Any) -> None:
        x.set(
            model.fresh > 0,
            stride=np.maximum(x.stride + _SMOOTHING * (stride - x.stride), self._least),
            repeats=np.minimum(x.repeats + np.where(x.countdown == 0, 1.0, 0.0), NOISE_WINDOW),
            countdown=self._schedule(x)[2],
        )

    def _schedule(self, x: Fields) -> tuple[Any, Any, Any]:
        """Return the samples in a batch, the batches in a rest, and those from the next one to a repeat."""
        samples = np.floor(np.maximum(x.stride, self._least))
        # θ moves within a long batch, so that the first one at rest differs from the one before.
        resting = np.minimum(samples, 2.0) + np.floor(self.settling / self.period / samples + 0.5)
        gap = np.floor((_FIRST_GAP + _GAP_GROWTH * x.repeats) * np.sqrt(resting)) + resting
        return samples, resting, np.where(x.countdown == 0, gap, x.countdown - 1)


class BatchMean(Stage):
    """The mean of N readings, with the mean and the covariance of the points that they come from.

    N comes from `pace`, and a reading that was set aside does not count.

    Ports: reading (bus), pace (bus) → batch (bus).
    """

    formula = r"$\dfrac{1}{N}\sum$"

    def __init__(self, n: int, period: float, *, margins: int = 0, **options: Any) -> None:
        buses = Buses(n, margins)
        start = {name: np.zeros(shape) for name, shape in buses.reading.shapes.items() if name != "fresh"}
        inputs = {"reading": buses.reading, "pace": buses.pace}
        super().__init__(period, inputs, {"batch": buses.reading}, start, **options)

    def step(self, x: Fields, reading: Fields, pace: Fields) -> dict[str, Any]:
        # The first reading is copied, not added to the last mean, so that equal readings give equal means.
        share, is_first, gap = 1 / (x.samples + 1), x.samples == 0, reading.point - x.point
        blur = reading.blur + (1 - share) * np.outer(gap, gap)
        news = {
            "values": reading.values,
            "point": reading.point,
            "blur": blur,
            "transient": reading.transient,
        }
        for name, new in news.items():
            old = getattr(x, name)
            x.set(reading.fresh > 0, **{name: np.where(is_first, new, old + share * (new - old))})
        samples = x.samples + reading.fresh
        is_full = (reading.fresh > 0) & (samples >= pace.samples)
        x.set(samples=np.where(is_full, 0.0, samples))
        return vars(x) | {"fresh": is_full, "samples": pace.samples}
