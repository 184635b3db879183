"""What the scheme knows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.naming import by_name
from .buses import Buses, Conditions, Fields
from .doubt import RECENT
from .stage import Latch, extent, product, ratio, searched_move

STATUSES = ("searching", "settled", "held", "retreating", "frozen", "violating")

# These shape only what is reported, and not the search.
# The rise around θ̂ that shows an optimum, in standard errors.
_VISIBLE = 2.8
# The step ahead and the recent travel must be this small beside the probe, as mean squares.
_NEAR = 0.5
# The share of the recent batches that must show an optimum, to settle. Half as many must, to stay settled.
_TO_SETTLE = 0.8
# The optimum's variance grows by this many times the cube of the curvature's relative standard error.
_CURVATURE_DOUBT = 20.0
# Until the bowl shows, the optimum may lie this many widths of the probe away.
_WITHOUT_BOWL = 2.0


class Report(Latch):
    """Holds the estimate θ̂ and what is known about it, from one tick to the next.

    uncertainty  √(diag(H⁻¹ cov(g) H⁻¹) + d² + b²): the standard error of the model's optimum, the step d that is
                 left to it, and b, which is twice the probe's width until the bowl shows.
                 It starts at `probe`
    hessian      of J, with its true sign. `goal` must be the guard's
    noise        the standard deviation of one reading of J
    status       0 searching. 1 settled: for a while d and the travel have been small beside the probe, and the cost
                 rises around θ̂ beyond doubt. 2 the same, but held by a bound or a limit. 3 retreating.
                 4 frozen: J no longer changes. 5 violating: a margin is negative
    rejected     1 if the last reading was set aside
    prices       what the cost would gain from one more unit of each margin
    schedule     how the optimum moves with each of the `conditions`

    Ports: model, doubt, misfit, curvature, limits, course, alarm (buses) → theta_hat (n,), uncertainty (n,),
    hessian (n, n), noise, status, rejected, prices (m,) with margins, and schedule (n, c) with conditions.
    """

    formula = r"$\hat\theta\pm\sigma$"
    group = "step"

    @by_name
    def __init__(
        self,
        theta0: ArrayLike,
        probe: ArrayLike,
        period: float,
        *,
        goal: str = "min",
        margins: int = 0,
        conditions: Conditions = None,
        **options: Any,
    ) -> None:
        theta0 = arguments.vector("theta0", theta0)
        buses = Buses(n := len(theta0), margins, conditions)
        self._sign = arguments.goal_sign(goal)
        outputs = {"theta_hat": (n,), "uncertainty": (n,), "hessian": (n, n), "noise": (), "status": ()}
        outputs |= {"rejected": ()} | ({"prices": (margins,)} if margins else {})
        outputs |= {"schedule": (n, buses.c)} if buses.c else {}
        start = {name: np.zeros(shape) for name, shape in outputs.items()}
        start |= {"theta_hat": theta0, "score": np.zeros(()), "verdict": np.zeros(()), "travel": np.zeros(n)}
        start["uncertainty"] = arguments.vector("probe", probe, n, positive=True)
        names = ("model", "doubt", "misfit", "curvature", "limits", "course", "alarm")
        super().__init__(period, {name: getattr(buses, name) for name in names}, outputs, start, **options)

    def show(self, x: Fields) -> tuple[Any, ...]:
        return tuple(getattr(x, name) for name in self.outputs)

    def step(self, x: Fields, model: Fields, *buses: Fields) -> None:
        doubt, misfit, curvature, limits, course, alarm = buses
        is_fresh, window = model.fresh > 0, len(x.theta_hat) + RECENT
        walls = np.abs(course.pull) @ np.sqrt(np.diag(doubt.spread)) + course.prices @ extent(
            limits.slope, doubt
        )
        # On a saddle the curvatures cancel, and their sizes do not.
        needed = np.maximum(_VISIBLE * curvature.rise_doubt, np.sum(curvature.size * doubt.spread) / 2)
        x.set(is_fresh, travel=(1 - 1 / window) * x.travel + searched_move(course))
        ahead, behind = (np.mean((doubt.whitener @ way) ** 2) for way in (course.newton, x.travel))
        is_there = (curvature.rise + walls > needed) & (np.maximum(ahead, behind) < _NEAR)
        x.set(is_fresh, score=x.score + (np.where(is_there, 1.0, 0.0) - x.score) / window)
        x.set((model.jumped > 0) | (alarm.retreating > 0), score=0.0)
        is_settled = x.score > np.where(x.verdict > 0, _TO_SETTLE / 2, _TO_SETTLE)

        give = course.inverse * doubt.total
        variance = np.abs(np.sum(product(give, model.covariance) * give, axis=1))
        # Gusts and transients make the curvature's errors larger than the doubt, as they do the slope's.
        inflation = np.sum(model.covariance * doubt.spread) * (doubt.total / doubt.slope[0]) ** 2
        relative = np.sum(course.inverse * curvature.doubt, axis=1) ** 2 * np.abs(inflation)
        bowl = np.clip(ratio(curvature.rise + walls, _VISIBLE * curvature.rise_doubt), 0.0, 1e3)
        variance = variance * (1 + _CURVATURE_DOUBT * relative * np.sqrt(relative))
        variance = variance + _WITHOUT_BOWL**2 * np.diag(doubt.spread) / (1 + 2 * bowl**4)
        x.set(
            is_fresh,
            uncertainty=np.sqrt(variance + course.newton**2),
            # A lag that was not declared lets only 1 − carry of the answer through in a batch.
            hessian=self._sign * model.curvature[0] / np.maximum(1 - model.carry, 0.05),
            noise=misfit.noise * np.sqrt(model.samples),
            verdict=np.where(is_settled, np.where(walls > doubt.slope[0], 2.0, 1.0), 0.0),
        )
        if "prices" in self.outputs:
            x.set(is_fresh, prices=course.prices[:-1])
        if "schedule" in self.outputs:
            x.set(is_fresh, schedule=course.schedule)
        x.set(theta_hat=course.centre, rejected=alarm.rejected, status=x.verdict)
        for trouble in ("frozen", "retreating", "violating"):
            x.set(getattr(alarm, trouble) > 0, status=float(STATUSES.index(trouble)))
