"""How far to probe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Fields
from .stage import TINY, Stage, inverse, metric, ratio, root

WIDEST = 8.0
"""The widest probe, in strides: the distance that a parameter can move in one batch."""

# The narrowest probe, in steps.
_NARROWEST = 0.01
# The probe's rise falls by this share when the model is stale, and gains this share of the saving ahead.
_STALE_CUT, _AHEAD = 0.85, 0.06
# In noise it gains up to this many times itself while no bowl shows, and while nothing does: half at this evidence.
_NO_BOWL, _NO_SIGNAL = (0.7, 2.0), (2.0, 3.0)
# The share of the way to the wanted probe that is gone in a batch, and what a stale model adds to that.
_SMOOTHING, _STALE_HASTE = 0.055, 0.08
# The most that the wanted probe exceeds the present one.
_GROWTH = 4.0
# What is left of the probe after a sudden fall and after a lost search.
_AFTER_FALL, _AFTER_LOSS = 0.6, 0.3
# Its limit then recovers by this share in a batch, and by this share of the distance moved.
_RECOVERY = (0.015, 0.1)
# A probe takes at most this share of a margin, as a standard deviation, and this share of the room between bounds.
_OF_MARGIN, _OF_BOUNDS = 0.33, 0.25
# A batch is long enough for this share of the probe's narrowest width.
_STRIDE = 2 / 3


class ProbeShape(Stage):
    """B Bᵀ → r A⁻¹, with r = `rise` × the doubt in the curvature: the cost rises by a few doubts in every direction.

    A is the safe curvature. So the probe grows until the curvature shows, and shrinks as the fit gets sure. It is thin
    across an active bound or a near limit, and spans the grain of rounded set points. It starts at `probe`. It never
    exceeds a quarter of the `room` between bounds, nor `widest`, or with `may_widen` a quarter of the distance
    travelled if that is more. `step` is the largest change of each parameter in a sample of `period` seconds, and
    stride the samples in a batch that the probe calls for. `margins` is their number.

    Ports: model, doubt, misfit, curvature, limits, course, alarm (buses) → B (n, n), stride.
    """

    formula = r"$B\propto\sqrt{A^{-1}}$"

    def __init__(
        self,
        step: ArrayLike,
        probe: ArrayLike,
        widest: ArrayLike,
        period: float,
        *,
        may_widen: bool = False,
        room: ArrayLike = np.inf,
        margins: int = 0,
        rise: float = 2.4,
        **options: Any,
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        buses = Buses(n := len(self.largest_step), margins)
        self.widest, self.may_widen = arguments.vector("widest", widest, n, positive=True), bool(may_widen)
        self.room = arguments.vector("room", room, n, positive=True, finite=False)
        self.rise = arguments.number("rise", rise, positive=True)
        start = {"B": np.diag(arguments.vector("probe", probe, n, positive=True)), "reach": np.ones(n)}
        names = ("model", "doubt", "misfit", "curvature", "limits", "course", "alarm")
        inputs = {name: getattr(buses, name) for name in names}
        super().__init__(period, inputs, {"B": (n, n), "stride": ()}, start, **options)

    def step(self, x: Fields, model: Fields, *buses: Fields) -> tuple[Any, Any]:
        doubt, misfit, curvature, limits, course, alarm = buses
        step, widest = self.largest_step, self.widest
        if self.may_widen:
            widest = np.maximum(widest, np.max(course.travelled / step) / 4 * step)
        widest = np.minimum(widest, _OF_BOUNDS * self.room)
        limit = np.minimum(widest, WIDEST * model.samples * step)
        # `reach` is the share of the limit that falls have left.
        cut = x.B * np.where(alarm.lost > 0, _AFTER_LOSS, _AFTER_FALL)
        x.set(alarm.fell > 0, B=cut, reach=np.minimum(np.sqrt(np.sum(cut**2, axis=1)) / limit, x.reach))
        precision, rise = inverse(x.B @ x.B.T), self._rise(doubt, misfit.stale, curvature, course)

        stiffness = curvature.size / rise + precision / _GROWTH**2 + _against(limits, doubt)
        stiffness = stiffness + np.diag((course.pull / rise) ** 2 + (x.reach * limit) ** -2)
        least = np.minimum(np.maximum(_NARROWEST * np.minimum(step, limit), misfit.grain), limit)
        wanted = root(inverse(stiffness) + np.diag(least**2))
        reach = (1 + _RECOVERY[0]) * x.reach + _RECOVERY[1] * np.max(np.abs(course.move) / limit)
        B = x.B + (_SMOOTHING + _STALE_HASTE * misfit.stale) * (wanted - x.B)
        x.set(model.fresh > 0, B=B, reach=np.clip(reach, _NARROWEST**2, 1.0))
        narrowest = np.mean(np.diag(precision) * step**2) ** -0.5
        return x.B, np.minimum(_STRIDE * narrowest, np.max(widest / step) / WIDEST)

    def _rise(self, doubt: Fields, stale: Any, curvature: Fields, course: Fields) -> Any:
        bowl = ratio(np.maximum(curvature.rise, 0.0), curvature.rise_doubt)
        shown = (bowl, _NO_BOWL), (course.evidence, _NO_SIGNAL)
        boost = sum(most / (1 + (seen / half) ** 2) for seen, (most, half) in shown)
        doubts = self.rise * (1 + (1 - stale) * boost) * (1 - _STALE_CUT * stale)
        return doubts * doubt.curvature[0] + _AHEAD * course.gain / len(course.move)


def _against(limits: Fields, doubt: Fields) -> Any:
    """Return the stiffness that keeps the probe from using a limit up, by its slope, its doubt or its curvature."""
    room = np.maximum(np.maximum(np.abs(limits.level), limits.clearance), np.sqrt(TINY))
    slopes = limits.slope / (_OF_MARGIN * room[:, None])
    bends = np.abs(np.sum(limits.curvature * doubt.spread, axis=(1, 2))) / room
    return slopes.T @ slopes + np.sum((limits.slope_doubt / (_OF_MARGIN * room)) ** 2 + bends) * metric(doubt)
