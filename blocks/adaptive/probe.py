"""How far to probe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from .buses import Buses, Conditions, Fields
from .doubt import noise_share
from .stage import FULL_UP_TO, TINY, Stage, bowl_shown, inverse, metric, product, root

WIDEST = 8.0
"""The widest probe, in the distance that a parameter can move in one batch."""

# The narrowest probe, in steps, and the widest as a share of the room between bounds.
_NARROWEST, _OF_BOUNDS = 0.01, 0.25
# The wanted rise of the cost, in standard errors of the curvature, is this share of `rise`.
_RISE = 0.6
# In noise it grows by up to this factor while no bowl shows, lest chance be taken for one and narrow the probe
# for good. Half of that is left at this many standard errors.
_NO_BOWL, _BOWL_SHOWS = 3.0, 3.0
# The share of the way to the wanted probe that is gone in a batch, and what a misfit adds to that.
_SMOOTHING, _MISFIT_HASTE = 0.04, 0.15
# The most that the wanted probe exceeds the present one.
_GROWTH = 4.0
# A probe takes at most this share of a margin, as a standard deviation.
_OF_MARGIN = 0.25
# With a diagonal model the rise and the smoothing are those for this many parameters, shared out among all.
_DIAGONAL = 12.0


class ProbeShape(Stage):
    """B Bᵀ → r A⁻¹, with r = 0.6 `rise` × the doubt in the curvature: the cost rises alike in every direction.

    A is the safe curvature. So the probe grows until the curvature shows, and shrinks as the fit gets sure. It is thin
    across a near limit, halves after a fall, and widens while a rounded cost or a sticking actuator ignores it. It
    starts at `probe`. It never exceeds a quarter of the `room` between bounds, nor `widest`, or with `may_widen` a
    quarter of the distance travelled if that is more. `step` is the largest change of each parameter in a sample of
    `period` seconds, and stride the samples in a batch that the probe calls for. `margins` and `conditions` are the
    scheme's.

    Ports: model, doubt, misfit, curvature, limits, course, alarm (buses) → B (n, n), stride.
    """

    formula = r"$B\propto\sqrt{A^{-1}}$"
    group = "probe"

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
        conditions: Conditions = None,
        rise: float = 2.4,
        **options: Any,
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        buses = Buses(n := len(self.largest_step), margins, conditions)
        self.widest, self.may_widen = arguments.vector("widest", widest, n, positive=True), bool(may_widen)
        self.room = arguments.vector("room", room, n, positive=True, finite=False)
        self.rise = arguments.number("rise", rise, positive=True)
        start = {"B": np.diag(arguments.vector("probe", probe, n, positive=True))}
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
        x.set(alarm.fell > 0, B=x.B / 2)
        is_ignored = ((alarm.frozen > 0) & (alarm.overdue > 0) & (misfit.coarse > 0)) | (alarm.stuck > 0)
        x.set(is_ignored, B=x.B + _MISFIT_HASTE * (np.diag(limit / 2) - x.B))

        share, stale = 1.0 if len(step) <= FULL_UP_TO else _DIAGONAL / len(step), misfit.stale
        bowl = bowl_shown(curvature)
        boost = np.maximum(1 - stale, 0.0) * _NO_BOWL / (1 + np.minimum(bowl / _BOWL_SHOWS, 1e3) ** 4)
        rise = share * _RISE * self.rise * (1 + boost) * noise_share(misfit) * doubt.curvature[0]
        precision = inverse(product(x.B, x.B.T))
        stiffness = (
            curvature.size / rise + precision / _GROWTH**2 + _against(limits, doubt) + np.diag(limit**-2.0)
        )
        wanted = root(inverse(stiffness) + np.diag((_NARROWEST * np.minimum(step, limit)) ** 2))
        x.set(model.fresh > 0, B=x.B + share * (_SMOOTHING + _MISFIT_HASTE * stale) * (wanted - x.B))
        # θ needs about two thirds of the probe's width to get from one of its points to the next.
        narrowest = np.mean(np.diag(precision) * step**2) ** -0.5
        return x.B, np.minimum(2 / 3 * narrowest, np.max(widest / step) / WIDEST)


def _against(limits: Fields, doubt: Fields) -> Any:
    """Return the stiffness that keeps the probe from using a limit up, by its slope, its doubt or its curvature."""
    room = np.maximum(np.maximum(np.abs(limits.level), limits.clearance), np.sqrt(TINY))
    slopes = limits.slope / (_OF_MARGIN * room[:, None])
    bends = np.abs(np.sum(limits.curvature * doubt.spread, axis=(1, 2))) / room
    return slopes.T @ slopes + np.sum((limits.slope_doubt / (_OF_MARGIN * room)) ** 2 + bends) * metric(doubt)
