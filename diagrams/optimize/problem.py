"""A problem in SciPy's terms, as a plant: the free parameters in, the cost and the margins out."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeResult

from ...blocks.core import arguments
from ...blocks.core.arguments import Array, Limits, show
from ..realtime.step.inputs import as_cost

_NO_EQUALITIES = (
    "constraints must be inequalities, since the probe needs room; solve an equality for one parameter inside "
    "the cost, or fix a parameter with the bounds (value, value)"
)


class Problem:
    """`start` has all parameters, and `free` marks those that are not fixed. `theta0` and `limits` are of these."""

    def __init__(
        self,
        fun: Callable[..., Any],
        args: Any,
        x0: Any,
        bounds: Any,
        constraints: Any,
        *,
        gives_gradient: bool,
    ) -> None:
        if not callable(fun):
            raise TypeError(f"fun={show(fun)} is not callable; pass a function from x to the cost")
        self._fun, self._args = fun, args if isinstance(args, tuple) else (args,)
        self._gives_gradient = gives_gradient
        start = arguments.vector("x0", x0)
        low, high = _limits(list(bounds) if isinstance(bounds, Iterator) else bounds, start)
        self.free = low < high
        self.start = np.where(self.free, start, low)
        self.limits = Limits(low[self.free], high[self.free])
        names = [name for name, is_free in zip(arguments.NAMES.get(), self.free, strict=False) if is_free]
        self.theta0: Any = dict(zip(names, start[self.free], strict=True)) if names else start[self.free]
        listed = [] if constraints is None else constraints
        self._constraints = list(map(_margins_of, listed if isinstance(listed, list | tuple) else [listed]))
        self.margins = len(self._margins(self.start))

    def whole(self, theta: Array) -> Array:
        """Return x, with the fixed parameters put back."""
        x = self.start.copy()
        x[self.free] = theta
        return x

    def measure(self, theta: Array) -> tuple[float, Array]:
        """Return the cost and the margins."""
        value = self._fun(self.whole(theta), *self._args)
        cost = as_cost(value[0] if self._gives_gradient and isinstance(value, tuple) else value)
        return cost, self._margins(self.whole(theta))

    def without_search(self) -> OptimizeResult:
        """Return the result if every parameter is fixed."""
        cost, margins = self.measure(np.zeros(0))
        status = 4 if not math.isfinite(cost) else 0 if np.all(margins >= 0) else 2
        fault = {0: "", 2: " A constraint is broken there.", 4: " The cost is NaN or infinite there."}[status]
        message, none = f"The bounds fix every parameter.{fault}", np.zeros((len(self.start),) * 2)
        outcome = {"success": status == 0, "status": status, "message": message}
        return OptimizeResult(x=self.start, fun=cost, nfev=1, nit=0, hess_inv=none, **outcome)

    def _margins(self, x: Array) -> Array:
        return np.concatenate([np.zeros(0), *(margins(x.copy()) for margins in self._constraints)])


def _limits(bounds: Any, start: Array) -> Limits:
    """Read the bounds in any form. As in SciPy, a fixed parameter takes its value from them, whatever its start."""
    try:
        return arguments.bounds(bounds, start, pairs=True, fixed=True)
    except ValueError as error:
        fault = error
    unknown, is_single = np.full(len(start), np.nan), _is_one_pair(bounds)
    try:
        pairs = list(bounds) * len(start) if is_single else bounds
        low, high = arguments.bounds(pairs, unknown, pairs=True, fixed=True)
    except ValueError:
        raise ValueError(str(fault).replace("theta0=", "x0=", 1)) from None
    if np.any(is_outside := (low < high) & ((start < low) | (start > high))):
        other = f", or give a (low, high) pair for each of the {len(start)} parameters" if is_single else ""
        raise ValueError(
            f"x0={show(start)} lies outside bounds={show(bounds)}{arguments.which(is_outside)}; "
            f"start inside them or widen them{other}"
        )
    return Limits(low, high)


def _is_one_pair(bounds: Any) -> bool:
    return isinstance(bounds, list | tuple | np.ndarray) and np.array(bounds, dtype=object).shape == (1, 2)


def _margins_of(constraint: Any) -> Callable[[Array], Array]:
    """Return the function from x to what one of SciPy's constraints keeps at or above zero."""
    if isinstance(constraint, LinearConstraint):
        constraint = NonlinearConstraint(constraint.A.dot, constraint.lb, constraint.ub)
    elif isinstance(constraint, Mapping):
        kind, fun, args = (
            str(constraint.get("type")).lower(),
            constraint.get("fun"),
            constraint.get("args", ()),
        )
        if kind == "eq":
            raise ValueError(_NO_EQUALITIES)
        if kind == "ineq" and callable(fun):
            constraint = NonlinearConstraint(lambda x: fun(x, *args), 0, np.inf)
    if not isinstance(constraint, NonlinearConstraint):
        raise TypeError(
            f"constraints holds {show(constraint)}, which is no constraint; give a LinearConstraint, a "
            "NonlinearConstraint, or {'type': 'ineq', 'fun': f} for f(x) ≥ 0"
        )
    if np.any(np.asarray(constraint.lb) >= constraint.ub):
        raise ValueError(_NO_EQUALITIES)

    def margins(x: Array) -> Array:
        value = np.ravel(np.asarray(arguments.with_nan(constraint.fun(x)), dtype=float))
        value, low, high = np.broadcast_arrays(value, constraint.lb, constraint.ub)
        above, below = np.isfinite(low), np.isfinite(high)
        return np.concatenate([value[above] - low[above], high[below] - value[below]])

    return margins
