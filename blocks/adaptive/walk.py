"""Where to probe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Conditions, Fields
from .pace import has_turn
from .stage import Stage, ratio

# θ counts as near a point within this many batches' travel.
_ARRIVAL = 1.1
# Two of Wichmann and Hill's generators. Their products stay under 2²⁴, so they are exact in single precision.
_MULTIPLIERS, _MODULI = np.array([[171.0], [172.0]]), np.array([[30269.0], [30307.0]])


class RandomWalk(Stage):
    """target = θ̂ + B v, for a random v of length √n that is drawn again when θ is about to get there.

    Each n of the v are at right angles to each other. Their length varies, so that the curvature can be told
    from the level. The offset B v is shortened to `ripple`, and until the model leaves each limit its floor.
    The target starts at `theta0` and stays within `bounds`. θ stays put while the pace asks for a rest or the guard for
    a pause, and goes to the haven in a retreat. `step` is the largest change of each parameter in a sample of `period`
    seconds, and `margins` and `conditions` are the scheme's. The same `seed` gives the same walk. Override `direction`
    for another v.

    Ports: B (n, n), model, limits, course, pace, alarm (buses), theta (n,) → target (n,).
    """

    formula = r"$\hat\theta+Bv$"
    group = "probe"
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
        conditions: Conditions = None,
        seed: int = 0,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins, conditions)
        self.largest_step = arguments.vector("step", step, n, positive=True)
        self.ripple = arguments.vector("ripple", ripple, n, positive=True, finite=False)
        self._low, self._high = arguments.bounds(bounds, theta0)
        self.seed = arguments.whole_number("seed", seed, least=0)
        # The raw stream is the same in every version of NumPy.
        raw = np.random.PCG64(self.seed).random_raw((2, n + 1)) % (_MODULI - 1).astype(np.uint64)
        start = {"target": theta0, "seeds": raw + 1.0, "v": np.zeros(n), "spanned": np.zeros((n, n))}
        start |= dict.fromkeys(("drawn", "hold", "resting"), 0.0)
        inputs = {name: getattr(buses, name) for name in ("model", "limits", "course", "pace", "alarm")}
        super().__init__(period, {"B": (n, n), **inputs, "theta": (n,)}, {"target": (n,)}, start, **options)

    def direction(self, uniform: Any) -> Any:
        """Return v, from n random numbers between −1 and 1."""
        return uniform / np.sqrt(np.mean(uniform**2) + 1e-12)

    def step(
        self,
        x: Fields,
        B: Any,
        model: Fields,
        limits: Fields,
        course: Fields,
        pace: Fields,
        alarm: Fields,
        theta: Any,
    ) -> Any:
        uniform = 2 * np.fmod(np.sum(x.seeds / _MODULI, axis=0), 1.0) - 1
        # Numbers near ±1 move every parameter, and so make the most of each one's speed.
        way = np.sign(uniform[1:]) * np.sqrt(np.sqrt(np.abs(uniform[1:])))
        way = way - x.spanned @ way
        way = way / (np.max(np.abs(way)) + 1e-12)
        is_turn, is_resting = has_turn(model, pace, alarm), pace.rest > 0
        x.set(is_turn, v=self.direction(way) * (1 + uniform[0] / len(way)), resting=is_resting)

        levels, kept = limits.level + limits.slope @ course.move, limits.floor
        offset = B @ x.v
        offset = offset / np.maximum(np.max(np.abs(offset) / self.ripple), 1.0)
        drop = -limits.slope @ offset - np.minimum(limits.curvature @ offset @ offset, 0.0) / 2
        offset = offset / np.maximum(
            np.max(ratio(drop, np.maximum(np.abs(levels), limits.clearance) - kept)), 1.0
        )
        target = np.clip(course.centre + offset, self._low, self._high)
        is_near = np.max(np.abs(target - theta) / self.largest_step) <= _ARRIVAL * model.samples
        x.set(is_turn, hold=np.where(is_near, np.maximum(x.hold - 1, 0.0), pace.hold))
        self._draw(x, way, pace, (is_turn & ~is_resting & is_near & (x.hold == 0)) | (alarm.fell > 0))

        is_news = is_turn | (model.fresh > 0) | (alarm.shifted > 0)
        away = theta - course.centre
        is_astray = np.any(levels + limits.slope @ away < kept) | np.any(
            np.abs(away) > self.ripple * (1 + 1e-6)
        )
        x.set(is_news & is_astray, resting=0.0)
        x.set(is_news, target=np.where(x.resting > 0, theta, target))
        x.set(alarm.retreating > 0, target=alarm.haven)
        is_still = (alarm.moving == 0) | ((alarm.paused > 0) & (alarm.retreating == 0))
        return np.where(is_still, theta, x.target)

    def _draw(self, x: Fields, way: Any, pace: Fields, when: Any) -> None:
        """Go on to the next random numbers. `spanned` projects onto the directions of this round of n."""
        drawn = np.fmod(x.drawn + 1, len(way))
        spanned = (x.spanned + np.outer(way, way / (way @ way + 1e-12))) * (drawn > 0)
        x.set(
            when, seeds=np.fmod(_MULTIPLIERS * x.seeds, _MODULI), drawn=drawn, spanned=spanned, hold=pace.hold
        )
