"""What θ must keep clear of: the margins, and the edge of a place where the readings failed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .buses import Buses, Conditions, Fields
from .stage import Stage, extent, metric, ratio

# The margin that θ̂ keeps, in scatters.
_CLEARANCE = 2.5
# Skewed noise breaks a margin more often than that suggests. Each breach that the model did not foresee adds this many
# scatters, which wear off so that this share of the batches are breaches.
_AFTER_BREACH, _BREACHES = 0.15, 0.004
# A cliff's known direction counts this many times as much as the latest fall. θ̂ stands off it by up to this many
# widths of the probe.
_KEPT, _MOST_STANDOFF = 4.0, 6.0
# A cliff recedes by this many standoffs in a batch, and by this share of the way so far. After a single fall, which
# may be chance, it goes faster.
_CREEP, _HASTE = 0.003, 0.07
# Standoffs after which a cliff is forgotten.
_GONE = 1e3


class Limits(Stage):
    """Gives each limit a level, a slope, and the clearance that θ̂ keeps. The last limit is a cliff, if one is known.

    For a margin with the scatter s, which the probe swings by w, clearance = 2.5 s + e + min(2 w, doubt / price).
    e allows for the model's own error, which is large after few batches and in conditions that are new, and for past
    breaches. The probe keeps a floor of ¾ of the first term, e, and half of the last term.
    The last term leaves the probe room beside an exact margin, and costs no more than the doubt in the cost.

    A cliff is a plane through the last good point, across the step on which the readings failed. Each further fall
    turns it a little, so the search learns to slide along the edge. Between falls it recedes ever faster.

    Ports: reading (bus), alarm (bus), model (bus), doubt (bus) → limits (bus).
    """

    formula = r"$h\geq 2.5\,s$"
    group = "step"

    def __init__(
        self, n: int, period: float, *, margins: int = 0, conditions: Conditions = None, **options: Any
    ) -> None:
        buses = Buses(n, margins, conditions)
        start: dict[str, Any] = dict.fromkeys(("good", "bad", "edge", "normal"), np.zeros(n))
        start |= dict.fromkeys(("was_good", "standoff", "creep"), 0.0) | {
            "receded": _GONE,
            "extra": np.zeros(margins + 1),
        }
        inputs = {name: getattr(buses, name) for name in ("reading", "alarm", "model", "doubt")}
        super().__init__(period, inputs, {"limits": buses.limits}, start, **options)

    def step(self, x: Fields, reading: Fields, alarm: Fields, model: Fields, doubt: Fields) -> dict[str, Any]:
        self._follow_cliff(x, reading, alarm, model.fresh > 0, doubt)
        swing, price = 2 * extent(model.slope, doubt), np.abs(doubt.weights)
        room = swing / np.maximum(swing * price / doubt.slope[0], 1.0)
        unusual = 2 * np.sqrt(np.maximum(model.level_variance - 0.5, 0.0))
        is_breach = (model.values < 0) & (model.level + model.slope @ model.offset > 0)
        x.set(
            model.fresh > 0, extra=np.clip(x.extra + _AFTER_BREACH * (is_breach - _BREACHES), 0.0, _CLEARANCE)
        )
        unsure = (x.extra + unusual) * doubt.scatter + 2 * doubt.slope
        clearance = _CLEARANCE * doubt.scatter + unsure + room
        rows = {
            "level": (model.level, x.normal @ (x.edge - model.centre) + x.receded * x.standoff),
            "clearance": (clearance, x.standoff),
            "floor": (0.75 * _CLEARANCE * doubt.scatter + unsure + room / 2, x.standoff / 2),
            "slope": (model.slope, -x.normal),
            "curvature": (model.curvature, np.zeros(np.shape(doubt.spread))),
            "slope_doubt": (doubt.slope, 0.0),
            "curvature_doubt": (doubt.curvature, 0.0),
        }
        return {name: np.stack([*fitted[1:], cliff]) for name, (fitted, cliff) in rows.items()}

    def _follow_cliff(self, x: Fields, reading: Fields, alarm: Fields, is_fresh: Any, doubt: Fields) -> None:
        across, width = metric(doubt) @ (x.bad - x.good), extent(x.normal, doubt)
        length = extent(across, doubt)
        normal = x.normal * ratio(_KEPT * (1 - x.receded / _GONE), width) + ratio(across, length)
        x.set(
            (alarm.fell > 0) & (alarm.lost == 0) & (length > 0),
            normal=ratio(normal, extent(normal, doubt)),
            edge=x.good,
            standoff=np.clip(ratio(2 * x.standoff * (1 - x.receded), width), 1.0, _MOST_STANDOFF),
            creep=np.where(x.receded >= _GONE, _HASTE, _CREEP),
            receded=0.0,
        )
        x.set(reading.fresh > 0, good=reading.point)
        x.set((alarm.paused > 0) & (x.was_good > 0), bad=reading.point)
        x.set(was_good=alarm.paused == 0)
        x.set(is_fresh, receded=np.minimum((1 + _HASTE) * x.receded + x.creep, _GONE))
        x.set(x.receded >= _GONE, normal=0.0 * x.normal, standoff=1.0)
