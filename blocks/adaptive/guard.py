"""The guard between the meter and the fit."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Fields
from .pace import least_batch
from .stage import Port, Stage

_LARGEST_SQUARE = 1e290
# Until this many readings are in, the usual deviation is unknown, and one repeat confirms a large change.
_YOUTH = 8
# Batches over which the usual deviation is averaged.
_WINDOW = 10
# An alarm that lasts widens the tolerance by this factor, so that one that keeps coming back is believed in the end.
_HABIT = 1.5
# Times `settling` that the plant gets to recover at the haven.
_RECOVERY = 2


class ReadingGuard(Stage):
    """Sets a reading y aside if it is missing, or if |y − ȳ| > `factor` × the usual |y − ȳ|, for the recent mean ȳ.

    θ then stands still. After `patience` such readings in a row, a harmless change is believed. If the cost has
    collapsed or is missing, or a margin is broken, θ retreats to the haven. A bad reading that lasts there is
    believed too, as the machine itself has changed. The first reading to pass is the median of three. From here on
    the cost is signed by `goal`, so that less is better.

    Ports: J, seen (bus), haven (bus), and margins (m,) if there are any → reading (bus), alarm (bus).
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
        self.declares = {"goal": goal}
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self.factor = arguments.number("factor", factor, positive=True)
        self.patience = arguments.whole_number("patience", patience)
        self._batch = least_batch(self.settling, period)
        self._rest = 1 + round(_RECOVERY * self.settling / period)
        start: dict[str, Any] = dict.fromkeys(
            ("previous", "earlier", "last", "mean", "usual"), np.zeros(margins + 1)
        )
        start |= dict.fromkeys(("heard", "age", "doubted", "rested", "retreated"), 0.0) | {
            "applied": np.zeros(n)
        }
        inputs: dict[str, Port] = {"J": (), "seen": buses.seen, "haven": buses.haven}
        inputs |= {"margins": (margins,)} if margins else {}
        super().__init__(period, inputs, {"reading": buses.reading, "alarm": buses.alarm}, start, **options)

    def step(self, x: Fields, J: Any, seen: Fields, haven: Fields, margins: Any = ()) -> tuple[Any, Any]:
        with np.errstate(over="ignore"):
            given = np.concatenate([np.reshape(self.sign * J, 1), margins])
            is_missing = ~np.all(given * given < _LARGEST_SQUARE)
        given = np.where(is_missing, x.mean, given)
        values = self._begin(x, given)
        is_young, is_lost, deviation = x.age < _YOUTH, haven.lost > 0, values - x.mean
        is_far = np.abs(deviation) > self.factor * x.usual
        is_wild = np.any(is_far)

        # A broken margin cannot wait, and a haven that has long been better needs no more proof.
        is_urgent = is_lost | (~is_young & np.any(is_far & (values < 0) & (np.arange(len(values)) > 0)))
        is_collapse = ~is_young & is_far[0] & (deviation[0] > haven.collapse)
        is_harm = is_missing | is_urgent | is_collapse
        is_repeated = np.all(~is_far | (np.abs(values - x.previous) <= np.abs(deviation) / 2))
        has_waited = (x.doubted >= self.patience) | (is_young & (x.doubted > 0) & is_repeated & ~is_missing)
        has_rested = x.rested >= self._rest
        is_believed = (is_lost & has_rested) | (is_wild & has_waited & (~is_harm | has_rested))
        is_bad = is_missing | ((is_wild | is_lost) & ~is_believed)
        is_good = ~is_bad & (x.heard == 2)
        is_retreat = is_bad & is_harm & (has_waited | is_urgent) & (x.age > 0)

        # Readings that mend only long after θ is back show a fault of the meter, and not of the place.
        is_mended = np.where(
            is_lost, values[0] - haven.cost < haven.collapse, ~is_wild & (x.rested < self._rest + 2)
        )
        alarm = {"paused": ~is_good, "rejected": is_missing | (is_bad & ~is_young & ~is_lost)}
        alarm |= {"retreating": is_retreat, "fell": (x.retreated > 0) & is_good & (is_mended > 0)}
        alarm |= {"renewed": is_good & is_believed & ~is_young, "lost": haven.lost, "haven": haven.point}

        is_resting = is_retreat & (x.retreated > 0) & np.all(seen.applied == x.applied)
        x.set(is_wild & (x.doubted == 1), usual=_HABIT * x.usual)
        x.set(~is_missing, heard=np.minimum(x.heard + 1, 2), earlier=x.previous, previous=given)
        x.set(
            doubted=np.where(is_bad, np.minimum(x.doubted + 1, self.patience), 0.0),
            rested=np.where(is_resting, np.minimum(x.rested + 1, self._rest + 2), 0.0),
            retreated=is_bad & (is_retreat | (x.retreated > 0)),
            applied=seen.applied,
        )
        self._learn(x, is_good, values, is_believed)
        place = {"point": seen.point, "blur": seen.blur, "transient": seen.transient}
        return {"fresh": is_good, "samples": 1.0, "values": values, **place}, alarm | {"mean": x.mean[0]}

    def _begin(self, x: Fields, given: Any) -> Any:
        """Return the reading, or at the start the median of the last three, so that no spike sets the scale."""
        low, high = np.minimum(x.previous, x.earlier), np.maximum(x.previous, x.earlier)
        median = np.clip(given, low, high)
        nearest = np.minimum(median - np.minimum(low, given), np.maximum(high, given) - median)
        x.set(x.age == 0, mean=median, last=median, usual=2 * nearest)
        return np.where(x.age == 0, median, given)

    def _learn(self, x: Fields, is_good: Any, values: Any, is_new: Any) -> None:
        age, deviation = np.minimum(x.age + 1, _WINDOW * self._batch), values - x.mean
        # The usual deviation rises faster than it falls, and a meter that is stuck says nothing about it.
        excess = np.abs(deviation) - x.usual
        window = np.where(excess > 0, np.clip(age - 2, 1, _WINDOW * self._batch / 2), 2 * age)
        x.set(
            is_good,
            age=age,
            last=values,
            usual=x.usual + np.where(values == x.last, 0.0, excess / window),
            mean=np.where(is_new, values, x.mean + deviation / self._batch),
        )
