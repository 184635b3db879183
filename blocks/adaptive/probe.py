"""How far to probe, and where."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Fields
from .stage import Stage, inverse, metric, ratio, root
from .step import CLEARANCE

WIDEST = 8.0
"""The widest probe, in strides: the distance that a parameter can move in one batch."""

# The narrowest probe, in steps.
_NARROWEST = 0.01
# The probe's rise falls by this share when the model is stale, and gains this share of the saving ahead.
_STALE_CUT, _AHEAD = 0.85, 0.03
# The share of the way to the wanted probe that is gone in a batch, and the most that the wanted one exceeds it.
_SMOOTHING, _GROWTH = 0.1, 4.0
# After a fall the probe is halved, and its limit recovers by this share in a batch.
_RECOVERY = 0.005
# A probe takes at most this share of a margin, as a standard deviation, and this share of the room between bounds.
_OF_MARGIN, _OF_BOUNDS = 1 / 3, 1 / 4
# The next waypoint is drawn within this many strides of the last.
_ARRIVAL = 1.5
# Two of Wichmann and Hill's generators. Their products stay under 2²⁴, so they are exact in single precision.
_MULTIPLIERS, _MODULI = np.array([[171.0], [172.0]]), np.array([[30269.0], [30307.0]])


class ProbeShape(Stage):
    """B Bᵀ → r A⁻¹, with r = `rise` × the doubt in the slope: the cost rises by a few doubts in every direction.

    So the probe grows until the curvature shows, and shrinks as the fit gets sure. It is thin across an active bound
    or a near margin, and spans the grain of rounded set points. It starts at `probe`. It never exceeds `widest`, or
    with `may_widen` a quarter of the distance travelled if that is more. `stride` is the batch that it calls for.

    Ports: model, doubt, misfit, curvature, course, alarm (buses) → B (n, n), stride.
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
        rise: float = 4.5,
        **options: Any,
    ) -> None:
        self.largest_step = arguments.vector("step", step, positive=True)
        buses = Buses(n := len(self.largest_step), margins)
        self.widest, self.may_widen = arguments.vector("widest", widest, n, positive=True), bool(may_widen)
        self.room = arguments.vector("room", room, n, positive=True, finite=False)
        self.rise = arguments.number("rise", rise, positive=True)
        start = {"B": np.diag(arguments.vector("probe", probe, n, positive=True)), "reach": np.ones(n)}
        names = ("model", "doubt", "misfit", "curvature", "course", "alarm")
        inputs = {name: getattr(buses, name) for name in names}
        super().__init__(period, inputs, {"B": (n, n), "stride": ()}, start, **options)

    def step(
        self,
        x: Fields,
        model: Fields,
        doubt: Fields,
        misfit: Fields,
        curvature: Fields,
        course: Fields,
        alarm: Fields,
    ) -> tuple[Any, Any]:
        n, step = len(x.B), self.largest_step
        widest = (
            np.maximum(self.widest, np.max(course.travelled / step) / 4 * step)
            if self.may_widen
            else self.widest
        )
        widest = np.minimum(widest, _OF_BOUNDS * self.room)
        limit = np.minimum(widest, WIDEST * model.samples * step)
        # `reach` is the share of the limit that falls have left.
        x.set(
            alarm.fell > 0,
            B=x.B / 2,
            reach=np.minimum(np.sqrt(np.sum(x.B**2, axis=1)) / (2 * limit), x.reach),
        )
        precision = inverse(x.B @ x.B.T)

        rise = self.rise * (1 - _STALE_CUT * misfit.stale) * doubt.slope[0] + _AHEAD * course.gain / n
        stiffness = curvature.size / rise + precision / _GROWTH**2 + self._margins(model, doubt)
        stiffness = stiffness + np.diag((course.pull / rise) ** 2 + (x.reach * limit) ** -2)
        least = np.minimum(np.maximum(_NARROWEST * np.minimum(step, limit), misfit.grain), limit)
        wanted = root(inverse(stiffness) + np.diag(least**2))
        reach = (1 + _RECOVERY) * x.reach + _SMOOTHING * np.max(np.abs(course.move) / limit)
        x.set(model.fresh > 0, B=x.B + _SMOOTHING * (wanted - x.B), reach=np.clip(reach, _NARROWEST**2, 1.0))
        narrowest = np.mean(np.diag(precision) * step**2) ** -0.5
        return x.B, np.minimum(narrowest / _ARRIVAL, np.max(widest / step) / WIDEST)

    def _margins(self, model: Fields, doubt: Fields) -> Any:
        """Return the stiffness that keeps a margin's slope, doubt and curvature from using it up."""
        if len(model.level) == 1:
            return 0.0
        room = np.maximum(np.abs(model.level[1:]), CLEARANCE * doubt.scatter[1:])
        slopes = model.slope[1:] / (_OF_MARGIN * room[:, None])
        bends = np.abs(np.sum(model.curvature[1:] * doubt.spread, axis=(1, 2))) / room
        return slopes.T @ slopes + np.sum((doubt.slope[1:] / (_OF_MARGIN * room)) ** 2 + bends) * metric(
            doubt
        )


class RandomWalk(Stage):
    """target = θ̂ + B v, for a random v of length √n that is drawn again when θ is about to get there.

    The offset is shortened to `ripple`, and until the model leaves every margin clear. θ stays put while `pace` asks
    for a rest or the guard for a pause, and goes to the haven in a retreat. The same `seed` gives the same walk.

    Ports: B (n, n), model, doubt, course, pace, alarm (buses), theta (n,) → target (n,).
    """

    formula = r"$\hat\theta+Bv$"
    probes_at_random = True

    @by_name
    def __init__(
        self,
        theta0: ArrayLike,
        step: ArrayLike,
        period: float,
        *,
        bounds: Any = None,
        ripple: ArrayLike = np.inf,
        margins: int = 0,
        seed: int = 0,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins)
        self.largest_step = arguments.vector("step", step, n, positive=True)
        self.ripple = arguments.vector("ripple", ripple, n, positive=True, finite=False)
        self._low, self._high = arguments.bounds(bounds, theta0)
        self.seed = arguments.whole_number("seed", seed, least=0)
        # The raw stream is the same in every version of NumPy.
        raw = np.random.PCG64(self.seed).random_raw((2, n)) % (_MODULI - 1).astype(np.uint64)
        start = {"target": theta0, "seeds": raw + 1.0}
        inputs = {name: getattr(buses, name) for name in ("model", "doubt", "course", "pace", "alarm")}
        super().__init__(period, {"B": (n, n), **inputs, "theta": (n,)}, {"target": (n,)}, start, **options)

    def direction(self, uniform: Any) -> Any:
        """Return v, from n random numbers between −1 and 1."""
        return uniform / np.sqrt(np.mean(uniform**2) + 1e-12)

    def step(
        self,
        x: Fields,
        B: Any,
        model: Fields,
        doubt: Fields,
        course: Fields,
        pace: Fields,
        alarm: Fields,
        theta: Any,
    ) -> Any:
        offset = B @ self.direction(2 * np.fmod(np.sum(x.seeds / _MODULI, axis=0), 1.0) - 1)
        offset = offset / np.maximum(np.max(np.abs(offset) / self.ripple), 1.0)
        if len(model.level) > 1:
            clear = CLEARANCE / 2 * doubt.scatter[1:]
            room = np.maximum(np.abs(model.level[1:] + model.slope[1:] @ course.move) - clear, clear)
            drop = -model.slope[1:] @ offset - np.minimum(model.curvature[1:] @ offset @ offset, 0.0) / 2
            offset = offset / np.maximum(np.max(ratio(drop, room)), 1.0)
        target = np.clip(course.centre + offset, self._low, self._high)
        is_near = np.max(np.abs(target - theta) / self.largest_step) <= _ARRIVAL * model.samples
        is_drawn = ((model.fresh > 0) & (pace.rest == 0) & is_near) | (alarm.fell > 0)
        x.set(is_drawn, seeds=np.fmod(_MULTIPLIERS * x.seeds, _MODULI))
        x.set(model.fresh > 0, target=np.where(pace.rest > 0, theta, target))
        x.set(alarm.retreating > 0, target=alarm.haven)
        return np.where((alarm.paused > 0) & (alarm.retreating == 0), theta, x.target)
