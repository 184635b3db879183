"""The guard between the meter and the fit, and the point to which it sends θ when readings fail."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core import arguments
from .buses import Buses, Conditions, Fields, ranges_of
from .pace import least_batch
from .stage import Latch, Port, Stage

_LARGEST_SQUARE = 1e290
# Batches over which the usual deviation is averaged. The haven's cost fades over twice as many.
_WINDOW = 10
# A move of this many usual ones, by θ or a condition, may explain any change in the readings.
_LEAP = 3.0
# Batches over which the highest and the lowest cost fade.
_SPAN_WINDOW = 1000
# The haven is given up when a condition has moved by this share of half its range.
_OTHER_CONDITIONS = 0.1


class ReadingGuard(Stage):
    """Sets a reading y aside if it is missing, or if |y − ȳ| > `factor` × the usual |y − ȳ|, for the recent mean ȳ.

    θ then stands still. After `patience` such readings in a row, a harmless change is believed. If the cost has
    collapsed or is missing, or a margin is broken, θ retreats to the haven. A bad reading that lasts there is
    believed too, as the machine itself has changed. A cost that stays exactly the same while θ moves is frozen, and
    is set aside too. The patience for gaps and for equal readings grows by twice their usual length. From here on
    the cost is signed by `goal`, so that less is better.

    Ports: J, seen (bus), haven (bus), and margins (m,) if there are any → reading (bus), alarm (bus).
    """

    formula = r"$|J-\bar J|<c\,\bar{|e|}$"
    group = "readings"
    guards_readings = True

    def __init__(
        self,
        n: int,
        period: float,
        *,
        goal: str = "min",
        margins: int = 0,
        conditions: Conditions = None,
        settling: float = 0.0,
        factor: float = 8.0,
        patience: int = 4,
        **options: Any,
    ) -> None:
        buses = Buses(n, margins, conditions)
        period = arguments.number("period", period, positive=True)
        self.sign = arguments.goal_sign(goal)
        self.declares = {"goal": goal}
        self.settling = arguments.number("settling", settling, nonnegative=True)
        self.factor = arguments.number("factor", factor, positive=True)
        self.patience = arguments.whole_number("patience", patience)
        self._batch, self._place = least_batch(self.settling, period), list(buses.place)
        self._rest = 1 + round(2 * self.settling / period)  # for the plant to recover at the haven
        start: dict[str, Any] = dict.fromkeys(
            ("previous", "earlier", "last", "mean", "usual"), np.zeros(margins + 1)
        )
        start |= dict.fromkeys(("heard", "age", "doubted", "rested", "retreated", "waited"), 0.0)
        start |= dict.fromkeys(("gap", "usual_gap", "ties", "usual_ties", "was_foreign"), 0.0)
        start |= dict.fromkeys(("paused", "retreating", "frozen", "violating", "rejected"), 0.0)
        start |= dict.fromkeys(("applied", "source"), np.zeros(n))
        start |= dict.fromkeys(("inputs", "usual_move"), np.zeros(n + buses.c))
        inputs: dict[str, Port] = {"J": (), "seen": buses.seen, "haven": buses.haven}
        inputs |= {"margins": (margins,)} if margins else {}
        super().__init__(period, inputs, {"reading": buses.reading, "alarm": buses.alarm}, start, **options)

    def step(self, x: Fields, J: Any, seen: Fields, haven: Fields, margins: Any = ()) -> tuple[Any, Any]:
        with np.errstate(over="ignore"):
            given = np.concatenate([np.reshape(self.sign * J, 1), margins])
            is_number = (seen.heard > 0) & np.all(given * given < _LARGEST_SQUARE)
        given, is_live = np.where(is_number, given, x.mean), (seen.heard > 0) & (seen.age == 0)
        is_broken = (given < 0) & (np.arange(len(given)) > 0)
        x.set(is_live & is_number, violating=np.any(is_broken))
        is_stuck = (
            is_live & (seen.foreign > 0) & np.all(seen.source == x.source) & np.any(seen.applied != x.applied)
        )
        is_rounded = self._count_ties(x, seen, given[0], is_number)

        # Three readings at the start give a first scale, unless θ or the conditions differ between them.
        is_varied = (seen.foreign > 0) | (len(seen.conditions) > 0)
        values = self._begin(x, given, is_varied)
        inputs = np.concatenate([seen.point, seen.conditions]) + seen.ahead
        is_leap = self._is_leap(x, seen, inputs) | (is_varied & (x.age < 2 * self.patience))
        # So does the way back from a broken margin, which must not be held up.
        is_leap = is_leap | (
            np.any(x.mean[1:] < 0) & np.all(values[1:] > x.mean[1:] - self.factor * x.usual[1:])
            if len(margins)
            else False
        )
        is_far = ~is_leap & (np.abs(values - x.mean) > self.factor * x.usual)
        is_passed, is_believed, is_fall = self._judge(x, seen, haven, values, is_number, is_far, is_broken)
        is_frozen = (x.frozen > 0) & (x.violating == 0)
        is_good = is_passed & ((x.heard == 2) | is_varied) & ~is_frozen

        x.set(is_live, paused=~is_good & ~(is_frozen & is_number))
        x.set(seen.idle > 0, paused=0.0)
        waited = np.where(is_good & is_live, 0.0, x.waited + ((seen.idle > 0) | (is_live & is_frozen)))
        x.set(waited=np.where(waited >= self._batch, 0.0, waited))
        x.set(is_number, heard=np.minimum(x.heard + 1, 2), earlier=x.previous, previous=given)
        alarm = {
            name: getattr(x, name) for name in ("paused", "retreating", "frozen", "violating", "rejected")
        }
        alarm |= {"fell": is_fall & is_good, "renewed": is_good & is_believed & (x.age >= 2 * self.patience)}
        alarm |= {"lost": haven.lost, "haven": haven.point, "rounded": is_rounded, "shifted": seen.shifted}
        alarm |= {"stuck": is_stuck, "moving": seen.moving, "overdue": waited >= self._batch}
        self._learn(x, is_good, values, inputs, is_believed | is_leap)
        x.set(is_good, was_foreign=seen.foreign)
        reading = {name: getattr(seen, name) for name in [*self._place, "coming"]}
        reading |= {"fresh": is_good, "samples": seen.span, "values": values, "repeat": 0.0}
        reading["renewed"] = alarm["renewed"]
        return reading, alarm | {"mean": x.mean[0]}

    def _judge(
        self, x: Fields, seen: Fields, haven: Fields, values: Any, is_number: Any, is_far: Any, is_broken: Any
    ) -> tuple[Any, Any, Any]:
        """Return whether the reading passes, whether it is a new level, and whether the retreat has mended it."""
        is_heard, is_late, deviation = seen.heard > 0, seen.age > 0, values - x.mean
        is_young, is_wild = x.age < 2 * self.patience, np.any(is_far)
        is_lost = (haven.lost > 0) & (seen.foreign == 0)
        # A broken margin cannot wait, and a haven that has long been better needs no more proof.
        is_urgent = is_lost | (~is_young & np.any(is_far & is_broken))
        is_harm = ~is_number | is_urgent | (~is_young & is_far[0] & (deviation[0] > haven.collapse))
        # Until the usual deviation is known, one repeat confirms a large change.
        is_repeated = is_number & np.all(~is_far | (np.abs(values - x.previous) <= np.abs(deviation) / 2))
        patience = self.patience + np.where(is_number, 0.0, 2 * x.usual_gap)
        has_waited = (x.doubted >= patience) | (is_young & (x.doubted > 0) & is_repeated)
        is_back = (x.retreated > 0) & (
            np.all(seen.applied == x.applied) | np.all(seen.applied == haven.point)
        )
        has_rested = is_back & (x.rested + is_urgent >= self._rest)
        is_believed = (is_urgent & has_rested) | (is_wild & has_waited & (~is_harm | has_rested | is_late))
        is_bad = ~is_number | ((is_wild | is_lost) & ~is_believed)
        is_retreat = is_bad & is_harm & (has_waited | is_urgent) & (x.age > 0)

        # Readings that mend only long after θ is back show a fault of the meter, and not of the place.
        is_mended = np.where(
            is_lost, values[0] - haven.cost < haven.collapse, ~is_wild & (x.rested < self._rest + 2)
        )
        is_fall = (x.retreated > 0) & ~is_bad & (is_mended > 0) & ~is_late
        x.set(is_number & (x.gap > 0) & ~is_fall, usual_gap=self._usual(x.usual_gap, x.gap))
        # An alarm that keeps coming back widens the tolerance, so that it is believed in the end.
        x.set(is_heard & is_wild & (x.doubted == 1), usual=1.5 * x.usual)
        x.set(
            is_heard,
            rejected=~is_number | (is_bad & ~is_young & ~is_lost),
            doubted=np.where(is_bad, np.minimum(x.doubted + 1, patience + 1), 0.0),
        )
        x.set(
            is_heard & ~is_late,
            gap=np.where(is_number, 0.0, x.doubted),
            rested=np.where(is_retreat & is_back, np.minimum(x.rested + 1, self._rest + 2), 0.0),
            retreated=is_bad & (is_retreat | (x.retreated > 0)),
            retreating=is_retreat,
            applied=seen.applied,
        )
        x.set(is_late & ~is_bad, retreating=0.0)
        return ~is_bad, is_believed, is_fall

    def _count_ties(self, x: Fields, seen: Fields, cost: Any, is_number: Any) -> Any:
        """Count the readings whose cost has ignored a move of θ, and say whether such a run has just ended."""
        is_tie = (x.heard > 0) & (cost == x.previous[0]) & ((x.ties > 0) | np.any(seen.source != x.source))
        has_ended, patience = is_number & ~is_tie & (x.ties > 0), self.patience + 2 * x.usual_ties
        x.set(has_ended, usual_ties=self._usual(x.usual_ties, x.ties))
        x.set(is_number, ties=np.where(is_tie, np.minimum(x.ties + 1, patience + 1), 0.0), source=seen.source)
        x.set(is_number, frozen=x.ties > patience)
        return has_ended

    def _usual(self, usual: Any, length: Any) -> Any:
        """Return the longest recent run, after one of this length."""
        return np.maximum(length, (1 - 1 / _WINDOW) * usual)

    def _is_leap(self, x: Fields, seen: Fields, inputs: Any) -> Any:
        is_condition = np.arange(len(inputs)) >= len(seen.point)
        may_leap = is_condition | (seen.foreign > 0) | (x.was_foreign > 0)
        return np.any(may_leap & (np.abs(inputs - x.inputs) > _LEAP * x.usual_move))

    def _begin(self, x: Fields, given: Any, is_varied: Any) -> Any:
        """Return the reading, or at the start the median of the last three, so that no spike sets the scale."""
        low, high = np.minimum(x.previous, x.earlier), np.maximum(x.previous, x.earlier)
        median = np.where(is_varied, given, np.clip(given, low, high))
        nearest = np.minimum(median - np.minimum(low, given), np.maximum(high, given) - median)
        x.set(x.age == 0, mean=median, usual=np.where(is_varied, 0.0, 2 * nearest))
        return np.where(x.age == 0, median, given)

    def _learn(self, x: Fields, is_good: Any, values: Any, inputs: Any, is_new: Any) -> None:
        age, deviation = np.minimum(x.age + 1, max(_WINDOW * self._batch, 2 * self.patience)), values - x.mean
        # The usual deviation rises faster than it falls, and equal readings say nothing about it.
        excess = np.abs(deviation) - x.usual
        window = np.where(excess > 0, np.clip(age - 2, 1, _WINDOW * self._batch / 2), 2 * age)
        x.set(
            is_good & (x.age > 0), usual_move=x.usual_move + (np.abs(inputs - x.inputs) - x.usual_move) / age
        )
        x.set(
            is_good,
            age=age,
            last=values,
            inputs=inputs,
            usual=x.usual + np.where(values == x.last, 0.0, excess / window),
            mean=np.where(is_new, values, x.mean + deviation / self._batch),
        )


class Haven(Latch):
    """Keeps the point with the best recent cost at which all margins held, and the span of all costs.

    A rise of the cost by half that span is a collapse. The search is lost if one lasts, as when the probe has stepped
    off a narrow peak and finds no slope back. `settling` is the plant's lag and delay.

    Ports: reading (bus), alarm (bus) → haven (bus).
    """

    formula = r"$\arg\min\,\bar J$"
    group = "readings"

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
        self._batch, self._near = (
            least_batch(self.settling, period),
            _OTHER_CONDITIONS * ranges_of(conditions)[1],
        )
        self._longest_slump = (_WINDOW + buses.n) * self._batch
        start: dict[str, Any] = dict.fromkeys(("begun", "cost", "safe", "top", "bottom", "slump"), 0.0)
        start |= {"point": np.zeros(n), "conditions": np.zeros(buses.c)}
        inputs = {"reading": buses.reading, "alarm": buses.alarm}
        super().__init__(period, inputs, {"haven": buses.haven}, start, **options)

    def show(self, x: Fields) -> dict[str, Any]:
        is_lost = x.slump >= self._longest_slump
        return {"point": x.point, "cost": x.cost, "collapse": (x.top - x.bottom) / 2, "lost": is_lost}

    def step(self, x: Fields, reading: Fields, alarm: Fields) -> None:
        is_fresh, cost, fading = reading.fresh > 0, reading.values[0], 1 / (_SPAN_WINDOW * self._batch)
        is_new = (x.begun == 0) | (alarm.renewed > 0)
        if len(self._near):
            is_new = is_new | np.any(np.abs(reading.conditions - x.conditions) > self._near)
        x.set(x.begun == 0, top=cost, bottom=cost)
        x.set(
            is_fresh,
            begun=1.0,
            top=np.maximum(cost, x.top + fading * (cost - x.top)),
            bottom=np.minimum(cost, x.bottom + fading * (cost - x.bottom)),
        )
        is_slump = (alarm.mean - x.cost > (x.top - x.bottom) / 2) & (x.safe > 0) & ~is_new
        x.set(is_fresh, slump=np.where(is_slump, np.minimum(x.slump + 1, self._longest_slump), 0.0))
        x.set(is_fresh & ~is_slump, cost=x.cost + (alarm.mean - x.cost) / (2 * _WINDOW * self._batch))
        is_safe = np.all((reading.values >= 0) | (np.arange(len(reading.values)) == 0))
        x.set(is_fresh & ~is_safe, safe=0.0)  # the limit may have moved past the haven too
        is_better = is_safe & ((alarm.mean <= x.cost) | (x.safe == 0))
        x.set(
            is_fresh & (is_new | is_better),
            cost=alarm.mean,
            point=reading.point,
            conditions=reading.conditions,
            safe=is_safe,
        )
