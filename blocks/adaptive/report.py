"""What the scheme knows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Fields
from .stage import Latch

STATUSES = ("searching", "settled", "held", "retreating")

# The rise around θ̂ that shows an optimum, in doubts.
_VISIBLE = 1.0
# The share of the recent batches that must show one, to settle and to stay settled.
_TO_SETTLE, _TO_STAY = 0.8, 0.4


class Report(Latch):
    """Holds the estimate θ̂ and what is known about it, from one tick to the next.

    uncertainty  √(diag(A⁻¹ cov(g) A⁻¹) + d²): the doubt in the model's optimum, and the step d that is left to it
    hessian      of J, with its true sign. `goal` must be the guard's
    noise        the standard deviation of one reading of J
    status       0 searching. 1 settled: d has been inside the probe for a while, and the cost rises around θ̂ beyond
                 doubt. 2 the same, but held by a bound or a margin. 3 retreating
    rejected     1 if the last reading was set aside
    prices       what the cost would gain from one more unit of each margin

    Ports: model, doubt, misfit, curvature, course, alarm (buses) → theta_hat (n,), uncertainty (n,), hessian (n, n),
    noise, status, rejected, and prices (m,) if there are margins.
    """

    formula = r"$\hat\theta\pm\sigma$"

    @by_name
    def __init__(
        self, theta0: ArrayLike, period: float, *, goal: str = "min", margins: int = 0, **options: Any
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins)
        self._sign = arguments.goal_sign(goal)
        outputs = {"theta_hat": (n,), "uncertainty": (n,), "hessian": (n, n), "noise": (), "status": ()}
        outputs |= {"rejected": ()} | ({"prices": (margins,)} if margins else {})
        start = {name: np.zeros(shape) for name, shape in outputs.items()}
        start |= {"theta_hat": theta0, "score": np.zeros(())}
        names = ("model", "doubt", "misfit", "curvature", "course", "alarm")
        super().__init__(period, {name: getattr(buses, name) for name in names}, outputs, start, **options)

    def show(self, x: Fields) -> tuple[Any, ...]:
        return tuple(getattr(x, name) for name in self.outputs)

    def step(
        self,
        x: Fields,
        model: Fields,
        doubt: Fields,
        misfit: Fields,
        curvature: Fields,
        course: Fields,
        alarm: Fields,
    ) -> None:
        n, is_fresh, spread = len(x.theta_hat), model.fresh > 0, doubt.spread
        slopes = model.slope[1:]
        walls = np.abs(course.pull) @ np.sqrt(np.diag(spread))
        if len(slopes):
            walls = walls + course.prices @ np.sqrt(np.abs(np.sum(slopes @ spread * slopes, axis=1)))
            x.set(is_fresh, prices=course.prices)
        bowl, size = np.sum(curvature.signed * spread), np.sum(curvature.size * spread)
        # On a saddle the curvatures cancel, and their sizes do not.
        is_bowl = bowl + walls > np.maximum(_VISIBLE * n * doubt.curvature[0], size / 2)
        is_there = np.mean((doubt.whitener @ course.newton) ** 2) < 1
        x.set(is_fresh, score=x.score + (np.where(is_bowl & is_there, 1.0, 0.0) - x.score) / (n + 5))
        x.set((model.jumped > 0) | (alarm.retreating > 0), score=0.0)
        is_settled = x.score > np.where((x.status == 1) | (x.status == 2), _TO_STAY, _TO_SETTLE)
        status = np.where(is_settled, np.where(walls > doubt.slope[0], 2.0, 1.0), 0.0)

        give = course.inverse * doubt.scatter[0]
        x.set(
            is_fresh,
            uncertainty=np.sqrt(np.abs(np.sum(give @ model.covariance * give, axis=1)) + course.newton**2),
            hessian=self._sign * model.curvature[0] / np.maximum(1 - model.carry, 0.05),
            noise=misfit.noise * np.sqrt(model.samples),
            status=status,
        )
        x.set(alarm.retreating > 0, status=3.0)
        x.set(theta_hat=course.centre, rejected=alarm.paused)
