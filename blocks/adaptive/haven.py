"""The best known point, to go back to."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Fields
from .pace import least_batch
from .stage import Latch

# A collapse is a rise by this share of the span at least. A smaller one may be the edge of a rounded set point.
_COLLAPSE = 0.5
# Batches over which the best cost fades, so that the haven keeps up with drift, and over which the span does.
_BEST_WINDOW, _SPAN_WINDOW = 20, 1000
# Batches of a slump after which the search is lost, besides one for each parameter.
_LOST_AFTER = 8


class Haven(Latch):
    """Keeps the point with the best recent cost at which all margins held, and the span of all costs.

    The search is in a slump while its cost is worse than the haven's by half that span, and is lost if that lasts:
    a probe that stepped off a narrow peak finds no slope back. `settling` is the plant's lag and delay.

    Ports: reading (bus), alarm (bus) → haven (bus).
    """

    formula = r"$\arg\min\,\bar J$"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, settling: float = 0.0, **options: Any
    ) -> None:
        buses = Buses(n, margins)
        period = arguments.number("period", period, positive=True)
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self._batch = least_batch(self.settling, period)
        self._longest_slump = (_LOST_AFTER + buses.n) * self._batch
        start = dict.fromkeys(("begun", "cost", "safe", "top", "bottom", "slump"), 0.0) | {
            "point": np.zeros(n)
        }
        inputs = {"reading": buses.reading, "alarm": buses.alarm}
        super().__init__(period, inputs, {"haven": buses.haven}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        mood = {"slumped": x.slump > 0, "lost": x.slump >= self._longest_slump}
        return {"point": x.point, "cost": x.cost, "collapse": _COLLAPSE * (x.top - x.bottom), **mood}

    def step(self, x: Fields, reading: Fields, alarm: Fields) -> None:
        is_fresh, cost, fading = reading.fresh > 0, reading.values[0], 1 / (_SPAN_WINDOW * self._batch)
        is_new = (x.begun == 0) | (alarm.renewed > 0)
        x.set(x.begun == 0, top=cost, bottom=cost)
        x.set(
            is_fresh,
            begun=1.0,
            top=np.maximum(cost, x.top + fading * (cost - x.top)),
            bottom=np.minimum(cost, x.bottom + fading * (cost - x.bottom)),
        )
        is_slump = (alarm.mean - x.cost > _COLLAPSE * (x.top - x.bottom)) & (x.safe > 0) & ~is_new
        x.set(is_fresh, slump=np.where(is_slump, x.slump + 1, 0.0))
        x.set(is_fresh & ~is_slump, cost=x.cost + (alarm.mean - x.cost) / (_BEST_WINDOW * self._batch))
        is_safe = np.all((reading.values >= 0) | (np.arange(len(reading.values)) == 0))
        is_better = is_safe & ((alarm.mean <= x.cost) | (x.safe == 0))
        x.set(is_fresh & (is_new | is_better), cost=alarm.mean, point=reading.point, safe=is_safe)
