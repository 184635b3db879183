"""One run of `minimize`: it spends the calls, and says how it ended."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ...blocks.core.arguments import Array
from ..realtime.step.guards import towards
from .methods import Method
from .problem import Problem

_ROUNDING = 1e-12


class Search:
    """`notify` gets the result so far after each call but the last, and `bar` counts them."""

    def __init__(
        self,
        problem: Problem,
        method: Method,
        notify: Callable[[OptimizeResult], Any] | None,
        bar: Any,
        *,
        keeps_all: bool,
    ) -> None:
        self._problem, self._method, self._controller = problem, method, method.controller
        self._notify, self._bar = notify, bar
        self._estimates = [problem.start.copy()] if keeps_all else None
        self._calls, self._cost, self._margins = 0, math.nan, np.full(problem.margins, np.nan)
        self._last = self._controller.theta
        self._best: tuple[float, Array, Array] | None = None  # the cost, the margins and θ
        self._best_believed: tuple[float, Array, Array] | None = None  # without what may be spikes

    def run(self, budget: float) -> OptimizeResult:
        """Search, and then measure at the estimate, or as near to it as the calls that are left allow."""
        try:
            try:
                status, message = self._search(budget)
                while self._calls < budget - 1 and self._steps_to_estimate(self._last) > 1:
                    self._approach()
            except _StoppedError:
                status, message = 99, "The callback raised StopIteration."
            self._measure(self._nearer())
        except KeyboardInterrupt:
            return self._final(
                self._nearer(), 3, "Interrupted; `fun` is the last cost, which was measured near x."
            )
        if self._is_valid() and (better := self._clearly_better()) is not None:
            self._cost, self._margins, theta = better
            if status == 0 and not self._method.is_near(theta):
                status, message = (
                    1,
                    "The estimate has settled, but a clearly lower cost was measured elsewhere.",
                )
            return self._final(theta, status, f"{message} x is the best point that was measured.")
        if self._is_valid():
            return self._final(self._last, status, message)
        if self._best is not None:
            self._cost, self._margins, theta = self._best
            if status == 0:
                status, message = 1, "The cost is NaN or a constraint is broken at the estimate."
            return self._final(theta, status, f"{message} x is the best point that was measured.")
        if not math.isfinite(self._cost):
            status, message = 4, "The cost is NaN or infinite here; start where it is defined, or set bounds."
        elif status != 99:
            status, message = 2, "No point was found at which every constraint holds; start at one."
        return self._final(self._last, status, message)

    def _clearly_better(self) -> tuple[float, Array, Array] | None:
        """Return the best measurement if neither chance nor rounding explains how far it lies below the last."""
        noise = self._method.noise
        best = self._best_believed if noise else self._best
        # The least of N draws lies about √(2 ln N) standard deviations low, and the last may lie 3 high.
        chance = (3 + math.sqrt(2 * math.log(self._calls))) * noise + _ROUNDING * abs(self._cost)
        return best if best is not None and best[0] < self._cost - chance else None

    def _search(self, budget: float) -> tuple[int, str]:
        controller = self._controller
        while self._calls + 1 + self._steps_to_estimate(controller.theta) <= budget:
            self._measure(controller.theta)
            outliers = controller.outliers
            reason = self._method.take(self._cost, self._margins)
            is_lower = self._best_believed is None or self._cost < self._best_believed[0]
            if is_lower and self._is_valid() and controller.outliers == outliers:
                self._best_believed = self._cost, self._margins, self._last
            self._tell()
            if reason is not None:
                return 0, reason
        while self._calls < budget - 1:  # what is left was kept for the way to the estimate
            self._approach()
        if self._method.is_settled():
            return 0, "The estimate has settled, and the budget of calls is spent."
        message = "The budget of calls is spent, and no optimum shows; raise maxfev or max_step to go on."
        if controller.missing:
            message += (
                f" The cost was NaN or infinite at {controller.missing} calls; set bounds to keep clear."
            )
        return 1, message

    def _steps_to_estimate(self, theta: Array) -> int:
        return max(math.ceil(np.max(np.abs(self._method.estimate - theta) / self._method.step)), 1)

    def _nearer(self) -> Array:
        return towards(self._last, self._method.estimate, self._method.step)

    def _approach(self) -> None:
        self._measure(self._nearer())
        self._tell()

    def _measure(self, theta: Array) -> None:
        self._cost, self._margins = self._problem.measure(theta)
        self._calls, self._last = self._calls + 1, theta
        if self._is_valid() and (self._best is None or self._cost < self._best[0]):
            self._best = self._cost, self._margins, theta
        self._bar.update()

    def _is_valid(self) -> bool:
        return math.isfinite(self._cost) and bool((self._margins >= 0).all())

    def _tell(self) -> None:
        if self._estimates is not None:
            self._estimates.append(self._problem.whole(self._method.estimate))
        if self._notify is not None:
            try:
                self._notify(self._result(self._method.estimate))
            except StopIteration:
                raise _StoppedError from None

    def _result(self, theta: Array) -> OptimizeResult:
        x = self._problem.whole(theta)
        return OptimizeResult(x=x, fun=self._cost, nfev=self._calls, nit=self._controller.steps)

    def _final(self, theta: Array, status: int, message: str) -> OptimizeResult:
        result, free = self._result(theta), self._problem.free
        result.update(
            success=status == 0, status=status, message=message, hess_inv=np.zeros((len(free),) * 2)
        )
        result.hess_inv[np.ix_(free, free)] = self._method.inverse_hessian()
        if self._problem.margins:
            result.maxcv = float(np.maximum(-self._margins.min(), 0.0))
        if self._estimates is not None:
            result.allvecs = self._estimates
        return result


class _StoppedError(Exception):
    """The callback raised StopIteration, which must not be confused with one from the cost."""
