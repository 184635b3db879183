"""`minimize`: a controller as a minimiser of a black-box cost."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult, OptimizeWarning
from tqdm import tqdm

from ...blocks.core import arguments, naming
from .methods import Adaptive, FullNewton
from .problem import Problem
from .search import Search

_USUAL_TOLERANCE = 1e-4  # of max_step
_SYNONYMS = {"maxfun": "maxfev", "xatol": "tol", "xtol": "tol"}


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    callback: Callable[..., Any] | None = None,
    maxfev: float | None = None,
    max_step: ArrayLike | None = None,
    rate: float | None = None,
    tol: Any = None,
    progress: bool = True,
    maxiter: float | None = None,
    constraints: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    seed: int = 0,
    disp: bool = False,
    return_all: bool = False,
    **options: Any,
) -> OptimizeResult:
    """Minimise `fun(x, *args)` in small steps. It also serves as `method=` of `scipy.optimize.minimize`.

    fun          the cost, a function of the parameters x and of `args`
    x0           the start. A mapping names the parameters, and `bounds`, `max_step` and `tol` may then go by name
    bounds       a (low, high) pair for each parameter, one pair for all, or a `Bounds`. low = high fixes a parameter
    constraints  SciPy's inequalities, in any of its forms. They are measured at each call, as margins
    callback     called after each evaluation with the estimate, or with a result if its argument is named
                 `intermediate_result`. Raise StopIteration to stop
    maxfev       the budget of calls, by default 2,000 for each parameter. `maxiter` is the same
    max_step     how far each parameter may move between two calls, by default 3% of max(1, |x0|)
    tol          stop at an optimum once the estimate moves less than this, by default max_step / 10,000
    seed         of the probe
    rate         use `full_newton`, with this share of the error removed per call, in place of `adaptive_newton`.
                 The budget is then 100 / rate by default.
    progress     whether a terminal shows the count of calls
    jac, hess, hessp   are not used. With jac=True, `fun` returns the cost and a gradient
    disp, return_all   as in SciPy: print the outcome, and keep every estimate in `allvecs`

    `success` is true only at a local optimum, as far as the measurements can tell. The last call is made at `x`, and
    gives `fun`, unless an earlier call was clearly better: then that is returned. Ctrl-C returns the result so far.
    """
    others = {_SYNONYMS[key]: options.pop(key) for key in list(options) if key in _SYNONYMS}
    if options:
        warnings.warn(f"Unknown solver options: {', '.join(options)}", OptimizeWarning, stacklevel=2)
    budget = _budget(maxfev=maxfev, maxfun=others.get("maxfev"), maxiter=maxiter)
    notify = _notifier(callback)
    names = naming.names_of(x0, "x0")
    tol = others.get("tol") if tol is None else tol
    given = naming.by_position(names, {"x0": x0, "bounds": bounds, "max_step": max_step, "tol": tol})
    with naming.naming(names):
        problem = Problem(fun, args, given["x0"], given["bounds"], constraints, gives_gradient=jac is True)
        n, free = len(problem.start), problem.free
        step = 0.03 * np.maximum(1, np.abs(problem.start))
        if max_step is not None:
            step = arguments.vector("max_step", given["max_step"], n, positive=True)
        still = step * _USUAL_TOLERANCE
        if tol is not None:
            still = arguments.vector("tol", given["tol"], n, nonnegative=True)
    if not free.any():
        result = problem.without_search()
    else:
        method = (
            Adaptive(problem, step[free], still[free], seed, stops_in_noise=tol is None and budget is None)
            if rate is None
            else FullNewton(problem, step[free], still[free], arguments.number("rate", rate, positive=True))
        )
        budget = budget or method.usual_budget
        total = budget if math.isfinite(budget) else None
        with tqdm(
            total=total, desc="minimize", unit="call", delay=0.5, disable=None if progress else True
        ) as bar:
            result = Search(problem, method, notify, bar, keeps_all=return_all).run(budget)
    if names:
        result.parameter_names = names
    if disp:
        print(f"{result.message}\n    fun: {result.fun:g}\n    calls: {result.nfev}")
    return result


def _budget(**limits: Any) -> float | None:
    """Return the first limit that is given. SciPy's users write 1e3, and infinity for none."""
    for name, limit in limits.items():
        if limit is not None:
            is_float = isinstance(limit, float | np.floating)
            if is_float and limit == math.inf:
                return math.inf
            return arguments.whole_number(name, int(limit) if is_float and math.isfinite(limit) else limit)
    return None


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
