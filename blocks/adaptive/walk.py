"""Where to probe."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Fields
from .stage import Stage, ratio

# The next waypoint is drawn within this many strides of the last.
_ARRIVAL = 1.1
# Two of Wichmann and Hill's generators. Their products stay under 2²⁴, so they are exact in single precision.
_MULTIPLIERS, _MODULI = np.array([[171.0], [172.0]]), np.array([[30269.0], [30307.0]])


class RandomWalk(Stage):
    """target = θ̂ + B v, for a random v of length √n that is drawn again when θ is about to get there.

    The offset B v is shortened to `ripple`, and until the model leaves each limit half of its clearance. The target
    starts at `theta0` and stays within `bounds`. θ stays put while the pace asks for a rest or the guard for a pause,
    and goes to the haven in a retreat. `step` is the largest change of each parameter in a sample of `period` seconds,
    and `margins` their number. The same `seed` gives the same walk. Override `direction` for another v.

    Ports: B (n, n), model, limits, course, pace, alarm (buses), theta (n,) → target (n,).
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
        offset = B @ self.direction(2 * np.fmod(np.sum(x.seeds / _MODULI, axis=0), 1.0) - 1)
        offset = offset / np.maximum(np.max(np.abs(offset) / self.ripple), 1.0)
        kept = limits.clearance / 2
        room = np.maximum(np.abs(limits.level + limits.slope @ course.move) - kept, kept)
        drop = -limits.slope @ offset - np.minimum(limits.curvature @ offset @ offset, 0.0) / 2
        offset = offset / np.maximum(np.max(ratio(drop, room)), 1.0)
        target = np.clip(course.centre + offset, self._low, self._high)
        is_near = np.max(np.abs(target - theta) / self.largest_step) <= _ARRIVAL * model.samples
        is_drawn = ((model.fresh > 0) & (pace.rest == 0) & is_near) | (alarm.fell > 0)
        x.set(is_drawn, seeds=np.fmod(_MULTIPLIERS * x.seeds, _MODULI))
        x.set(model.fresh > 0, target=np.where(pace.rest > 0, theta, target))
        x.set(alarm.retreating > 0, target=alarm.haven)
        return np.where((alarm.paused > 0) & (alarm.retreating == 0), theta, x.target)
