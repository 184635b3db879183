"""The averaged vector field, as the constant drift that must be taken off the rates to hold a mean in place.

With that drift d, ż = f(t, z) − d has a periodic orbit of the given mean, and d is the mean of f along it. This
holds however long the period is, and for filters of any speed.
"""

from __future__ import annotations

import numpy as np

from ....blocks.core.arguments import Array
from .orbit import Orbit, Places, UnsettledError

_MOST_STEPS = 40
_CONVERGED = 1e-3
"""The step that Newton's method has left to take, as a share of the orbit's nudge."""


class MeanMotion:
    """Holds the means of the states in the places `held` of an orbit, and lets its other free states settle.

    With `by_theta`, the mean of θ stands for that of the first n of them.

    state  the start of the orbit that was found last, from which the next search begins
    """

    def __init__(self, orbit: Orbit, held: Places, *, by_theta: bool = False) -> None:
        self._orbit, self._held, self._by_theta = orbit, held, by_theta
        self.state, self._drift = orbit.state.copy(), np.zeros(len(orbit.state))
        scale = np.ones(len(orbit.state))
        scale[orbit.free] = orbit.scale
        self._scale = scale[held]
        self._units = np.concatenate([orbit.scale, self._scale / orbit.advance.period])
        self._inverse: Array | None = None

    def rates(self, means: Array) -> Array:
        """Return the averaged rates of the held states at these means."""
        point = np.concatenate([self.state[self._orbit.free], self._drift[self._held]]) / self._units
        residual, nudge = self._residual(point, means), self._orbit.nudge
        for _ in range(_MOST_STEPS):
            is_fresh = self._inverse is None
            inverse = self._inverse = (
                self._inverse_slopes(point, means) if self._inverse is None else self._inverse
            )
            step = inverse @ residual
            size = np.abs(step).max()
            for share in 0.5 ** np.arange(8 if is_fresh else 1):
                trial = self._residual(point - share * step, means)
                if (left := np.abs(inverse @ trial).max()) < size:
                    point, residual = point - share * step, trial
                    break
            is_slow = not left < size / 4
            if left < _CONVERGED * nudge or (
                is_slow and size < nudge
            ):  # the latter is rounding, or a quantiser
                self.state, self._drift = self._unpacked(point)
                return self._drift[self._held]
            if is_fresh and not left < size:
                break
            self._inverse = None if is_slow else inverse
        self._inverse = None
        raise UnsettledError("the loop finds no periodic orbit there; try another point, or lower its gains")

    def jacobian(self) -> Array:
        """Return the derivative of the rates by the means, about the orbit as it stands."""
        free = self._orbit.free
        point = np.concatenate([self.state[free], self._drift[self._held]]) / self._units
        slopes = self._inverse_slopes(point, np.zeros(len(self._held)))[len(free) :, len(free) :]
        return self._units[len(free) :, None] * slopes / self._scale

    def _unpacked(self, point: Array) -> tuple[Array, Array]:
        state, drift = self.state.copy(), np.zeros(len(self.state))
        state[self._orbit.free], drift[self._held] = np.split(point * self._units, [len(self._orbit.free)])
        return state, drift

    def _residual(self, point: Array, means: Array) -> Array:
        """Return how far the orbit is from closing, and its means from those that are wanted."""
        orbit, (state, drift) = self._orbit, self._unpacked(point)
        path = orbit.advance(state, drift=drift)
        with np.errstate(all="ignore"):
            gaps = path.mean(path.states[:, self._held]) - means
            if self._by_theta:
                n = len(orbit.held)
                gaps[:n] = orbit.to_state @ (path.mean(orbit.theta(path.t, path.states)) - means[:n])
            return np.concatenate([(path.end - state)[orbit.free] / orbit.scale, gaps / self._scale])

    def _inverse_slopes(self, point: Array, means: Array) -> Array:
        nudge = min(10 * self._orbit.nudge, 0.5)
        slopes = np.transpose(
            [
                self._residual(point + change, means) - self._residual(point - change, means)
                for change in nudge * np.eye(len(point))
            ]
        )
        if not np.isfinite(slopes).all():
            raise UnsettledError("the loop diverges within one period of its probes; lower its gains")
        return np.linalg.pinv(slopes / (2 * nudge), rcond=1e-13)
