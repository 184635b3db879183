"""What θ must keep clear of: the margins, and the edge of a place where the readings failed."""

from __future__ import annotations

from typing import Any

import numpy as np

from .buses import Buses, Fields
from .stage import Stage, extent, metric, ratio

# The margin that θ̂ keeps, in scatters. It leaves the probe up to this many of its own widths besides.
_CLEARANCE, _PROBE_ROOM = 3.0, 2.0
# The weight of the known direction of a cliff against that of the latest fall. It halves once this far receded.
_KEPT, _KEPT_UNTIL = 4.0, 30.0
# The least and the most that θ̂ stands off a cliff, in widths of the probe. Quick falls double it.
_STANDOFF = (1.0, 6.0)
# A cliff recedes by this many standoffs a batch after one fall, which may be chance, and after several.
_CREEP = (0.1, 0.003)
# It also recedes by this share of the way so far, and is forgotten at the second figure.
_HASTE, _GONE = 0.07, 1e3


class Limits(Stage):
    """Gives each limit a level, a slope, and the clearance that θ̂ keeps. The last limit is a cliff, if one is known.

    For a margin with the scatter s, which the probe swings by w, clearance = 3 s + min(2 w, doubt / price). The second
    term leaves the probe room beside an exact margin, and costs no more than the doubt in the cost.

    A cliff is a plane through the last good point, across the step on which the readings failed. Each further fall
    turns it a little, so the search learns to slide along the edge. Between falls it recedes ever faster.

    Ports: reading (bus), alarm (bus), model (bus), doubt (bus) → limits (bus).
    """

    formula = r"$h\geq 3s$"

    def __init__(self, n: int, period: float, *, margins: int = 0, **options: Any) -> None:
        buses = Buses(n, margins)
        start: dict[str, Any] = dict.fromkeys(("good", "bad", "edge", "normal"), np.zeros(n))
        start |= dict.fromkeys(("was_good", "standoff", "creep"), 0.0) | {"receded": _GONE}
        inputs = {name: getattr(buses, name) for name in ("reading", "alarm", "model", "doubt")}
        super().__init__(period, inputs, {"limits": buses.limits}, start, **options)

    def step(self, x: Fields, reading: Fields, alarm: Fields, model: Fields, doubt: Fields) -> dict[str, Any]:
        self._follow_cliff(x, reading, alarm, model.fresh > 0, doubt)
        swing, price = _PROBE_ROOM * extent(model.slope, doubt), np.abs(doubt.weights)
        room = swing / np.maximum(swing * price / doubt.slope[0], 1.0)
        rows = {
            "level": (model.level, x.normal @ (x.edge - model.centre) + x.receded * x.standoff),
            "clearance": (_CLEARANCE * doubt.scatter + room, x.standoff),
            "slope": (model.slope, -x.normal),
            "curvature": (model.curvature, np.zeros(np.shape(doubt.spread))),
            "slope_doubt": (doubt.slope, 0.0),
            "curvature_doubt": (doubt.curvature, 0.0),
        }
        return {name: np.stack([*fitted[1:], cliff]) for name, (fitted, cliff) in rows.items()}

    def _follow_cliff(self, x: Fields, reading: Fields, alarm: Fields, is_fresh: Any, doubt: Fields) -> None:
        across, width = metric(doubt) @ (x.bad - x.good), extent(x.normal, doubt)
        length = extent(across, doubt)
        normal = x.normal * ratio(_KEPT / (1 + x.receded / _KEPT_UNTIL), width) + ratio(across, length)
        x.set(
            (alarm.fell > 0) & (alarm.lost == 0) & (length > 0),
            normal=ratio(normal, extent(normal, doubt)),
            edge=x.good,
            standoff=np.clip(ratio(2 * x.standoff * (1 - x.receded), width), *_STANDOFF),
            creep=np.where(x.receded >= _GONE, *_CREEP),
            receded=0.0,
        )
        x.set(reading.fresh > 0, good=reading.point)
        x.set((reading.fresh == 0) & (x.was_good > 0), bad=reading.point)
        x.set(was_good=reading.fresh)
        x.set(is_fresh, receded=np.minimum((1 + _HASTE) * x.receded + x.creep, _GONE))
        x.set(x.receded >= _GONE, normal=0.0 * x.normal, standoff=1.0)
