"""What the scheme knows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Fields
from .stage import Latch, extent

STATUSES = ("searching", "settled", "held", "retreating")

# The rise around θ̂ that shows an optimum, in doubts.
_VISIBLE = 2.3
# The step ahead and the recent travel must be this small beside the probe, as mean squares.
_NEAR = 0.5
# The recent batches are this many, besides one for each parameter.
_WINDOW = 5
# The least share of its whole answer that a plant is taken to give in one batch.
_LEAST_ANSWER = 0.05
# The share of the recent batches that must show one, to settle and to stay settled.
_TO_SETTLE, _TO_STAY = 0.8, 0.4


class Report(Latch):
    """Holds the estimate θ̂ and what is known about it, from one tick to the next.

    uncertainty  √(diag(A⁻¹ cov(g) A⁻¹) + d²): the doubt in the model's optimum, and the step d that is left to it.
                 It starts at `probe`
    hessian      of J, with its true sign. `goal` must be the guard's
    noise        the standard deviation of one reading of J
    status       0 searching. 1 settled: for a while d and the travel have been small beside the probe, and the cost
                 rises around θ̂ beyond doubt. 2 the same, but held by a bound or a limit. 3 retreating
    rejected     1 if the last reading was set aside
    prices       what the cost would gain from one more unit of each margin

    Ports: model, doubt, misfit, curvature, limits, course, alarm (buses) → theta_hat (n,), uncertainty (n,),
    hessian (n, n), noise, status, rejected, and prices (m,) if there are margins.
    """

    formula = r"$\hat\theta\pm\sigma$"

    @by_name
    def __init__(
        self,
        theta0: ArrayLike,
        probe: ArrayLike,
        period: float,
        *,
        goal: str = "min",
        margins: int = 0,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins)
        self._sign = arguments.goal_sign(goal)
        outputs = {"theta_hat": (n,), "uncertainty": (n,), "hessian": (n, n), "noise": (), "status": ()}
        outputs |= {"rejected": ()} | ({"prices": (margins,)} if margins else {})
        start = {name: np.zeros(shape) for name, shape in outputs.items()}
        start |= {"theta_hat": theta0, "score": np.zeros(()), "travel": np.zeros(n)}
        start["uncertainty"] = arguments.vector("probe", probe, n, positive=True)
        names = ("model", "doubt", "misfit", "curvature", "limits", "course", "alarm")
        super().__init__(period, {name: getattr(buses, name) for name in names}, outputs, start, **options)

    def show(self, x: Fields) -> tuple[Any, ...]:
        return tuple(getattr(x, name) for name in self.outputs)

    def step(self, x: Fields, model: Fields, *buses: Fields) -> None:
        doubt, misfit, curvature, limits, course, alarm = buses
        is_fresh, window = model.fresh > 0, len(x.theta_hat) + _WINDOW
        walls = np.abs(course.pull) @ np.sqrt(np.diag(doubt.spread)) + course.prices @ extent(
            limits.slope, doubt
        )
        # On a saddle the curvatures cancel, and their sizes do not.
        needed = np.maximum(_VISIBLE * curvature.rise_doubt, np.sum(curvature.size * doubt.spread) / 2)
        x.set(is_fresh, travel=(1 - 1 / window) * x.travel + course.move)
        ahead, behind = (np.mean((doubt.whitener @ way) ** 2) for way in (course.newton, x.travel))
        is_there = (curvature.rise + walls > needed) & (np.maximum(ahead, behind) < _NEAR)
        x.set(is_fresh, score=x.score + (np.where(is_there, 1.0, 0.0) - x.score) / window)
        x.set((model.jumped > 0) | (alarm.retreating > 0), score=0.0)
        is_settled = x.score > np.where((x.status == 1) | (x.status == 2), _TO_STAY, _TO_SETTLE)

        give = course.inverse * doubt.total
        x.set(
            is_fresh,
            uncertainty=np.sqrt(np.abs(np.sum(give @ model.covariance * give, axis=1)) + course.newton**2),
            hessian=self._sign * model.curvature[0] / np.maximum(1 - model.carry, _LEAST_ANSWER),
            noise=misfit.noise * np.sqrt(model.samples),
            status=np.where(is_settled, np.where(walls > doubt.slope[0], 2.0, 1.0), 0.0),
        )
        if "prices" in self.outputs:
            x.set(is_fresh, prices=course.prices[:-1])
        x.set(alarm.retreating > 0, status=3.0)
        x.set(theta_hat=course.centre, rejected=alarm.rejected)
