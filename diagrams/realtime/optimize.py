"""`minimize`: the full Newton controller as a minimiser of a black-box cost."""

from __future__ import annotations

import inspect
import math
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeResult
from tqdm import tqdm

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ..schemes.full_newton import full_newton
from ..schemes.newton_design import fastest_rate
from .controller import Controller
from .inputs import as_cost

_BUDGET_IN_TIME_CONSTANTS = 100
_LOOKS = 3
"""How many time constants in a row the estimate must keep still for."""


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    maxfev: int | None = None,
    max_step: ArrayLike | None = None,
    rate: float | None = None,
    tol: float | None = None,
    progress: bool = True,
    maxiter: int | None = None,
    constraints: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
) -> OptimizeResult:
    """Minimise `fun(x, *args)` in small steps. It also serves as `method=` of `scipy.optimize.minimize`.

    bounds    as in SciPy: a (low, high) pair for each parameter, or a `Bounds`
    callback  called after each evaluation with the estimate, or with a result if its argument is named
              `intermediate_result`. Raise StopIteration to stop
    maxfev    the budget of calls, by default 100 / rate. `maxiter` is the same
    max_step  how far each parameter may move between two calls, by default 3% of max(1, |x0|)
    rate      the share of the error to remove per call, by default the fastest that works. Lower it for noise
    tol       stop once the estimate moves less than this for 3 / rate calls, by default max_step / 10,000

    The last call is made at the estimate `x`, and gives `fun`. Derivatives are not used. A call that gives NaN is
    repeated. Ctrl-C returns the result so far.
    """
    if constraints:
        raise ValueError("constraints are not supported; use bounds, or add a penalty to the cost")
    if not callable(fun):
        raise TypeError(f"fun={arguments.show(fun)} is not callable; pass a function from x to the cost")
    start = arguments.vector("x0", x0)
    n = len(start)
    step = (
        0.03 * np.maximum(1, np.abs(start))
        if max_step is None
        else arguments.vector("max_step", max_step, n, positive=True)
    )
    rate = fastest_rate(n, 1.0) if rate is None else arguments.number("rate", rate, positive=True)
    still = step * 1e-4 if tol is None else arguments.number("tol", tol, nonnegative=True)
    given = maxiter if maxfev is None else maxfev
    budget = (
        math.ceil(_BUDGET_IN_TIME_CONSTANTS / rate)
        if given is None
        else arguments.whole_number("maxfev", given)
    )
    scheme = full_newton(
        None, theta0=start, max_rate=step, rate=rate, bounds=_low_and_high(bounds, n), dt=1.0
    )
    search = _Search(Controller(scheme, 1.0), fun, args if isinstance(args, tuple) else (args,))
    with tqdm(
        total=budget, desc="minimize", unit="call", delay=0.5, disable=None if progress else True
    ) as bar:
        try:
            status, message = search.run(budget - 1, math.ceil(1 / rate), still, _notifier(callback), bar)
            search.finish(step)
        except KeyboardInterrupt:
            status, message = 3, "Interrupted; `fun` is the last cost, which was measured near x."
    result = search.result()
    if not math.isfinite(result.fun) and status != 3:
        status, message = 4, "The cost is NaN or infinite here; start where it is defined, or set bounds."
    result.update(success=status == 0, status=status, message=message, hess_inv=search.controller["gamma"])
    return result


class _Search:
    def __init__(self, controller: Controller, fun: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.controller, self._fun, self._args = controller, fun, args
        self._calls, self._cost = 0, math.nan
        self._last = controller.theta
        self._final: Array | None = None

    def result(self) -> OptimizeResult:
        x = self.controller.estimate if self._final is None else self._final
        return OptimizeResult(x=x, fun=self._cost, nfev=self._calls, nit=self.controller.steps)

    def run(self, budget: int, span: int, still: Any, notify: Any, bar: Any) -> tuple[int, str]:
        controller = self.controller
        looks: deque[Array] = deque(maxlen=_LOOKS + 1)
        while self._calls < budget:
            used = controller.steps
            controller.step(self._measure(controller.theta))
            bar.update()
            if notify is not None:
                try:
                    notify(self.result())
                except StopIteration:
                    return 99, "The callback raised StopIteration."
            if controller.steps > used and controller.steps % span == 0:
                looks.append(controller.estimate)
                if len(looks) > _LOOKS and np.all(np.ptp(looks, axis=0) < still):
                    return 0, "The estimate has stopped moving."
        return 1, "The budget of calls is spent; raise maxfev to go on."

    def finish(self, step: Array) -> None:
        """Measure at the estimate, or as near to it as one step allows."""
        final = np.clip(self.controller.estimate, self._last - step, self._last + step)
        self._measure(final)
        self._final = final

    def _measure(self, x: Array) -> float:
        self._cost = as_cost(self._fun(x.copy(), *self._args))
        self._calls, self._last = self._calls + 1, x
        return self._cost


def _notifier(callback: Callable[..., Any] | None) -> Callable[[OptimizeResult], Any] | None:
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(
            f"callback={arguments.show(callback)} is not callable; pass a function, or leave it out"
        )
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except ValueError:  # a built-in without a signature
        wants_result = False
    return (
        (lambda result: callback(intermediate_result=result))
        if wants_result
        else (lambda result: callback(result.x))
    )


def _low_and_high(bounds: Any, n: int) -> Any:
    if bounds is None:
        return None
    if isinstance(bounds, Bounds):
        return np.squeeze(bounds.lb), np.squeeze(bounds.ub)
    pairs: Any = list(bounds) if np.iterable(bounds) else []
    if len(pairs) != n or not all(np.shape(pair) == (2,) for pair in pairs):
        raise ValueError(
            f"bounds={arguments.show(bounds)} must be a (low, high) pair for each of the {n} parameters"
        )
    lows, highs = zip(*pairs, strict=True)
    return [-np.inf if low is None else low for low in lows], [
        np.inf if high is None else high for high in highs
    ]
