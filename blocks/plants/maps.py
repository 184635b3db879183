"""Plants without dynamics: θ in, cost out."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments, display
from ..core.base import Static, accepts, describe
from ..core.naming import by_name


class StaticMap(Static):
    """J = f(θ), for any Python function of the vector θ.

    Ports: theta (n,) → J.
    """

    inputs = {"theta": (-1,)}
    outputs = {"J": ()}
    formula = r"$J(\theta)$"
    is_plant = True

    def __init__(self, f: Callable[[Any], Any], **options: Any) -> None:
        if not callable(f):
            raise TypeError(f"f={arguments.show(f)} is not callable; pass a function from θ to the cost")
        if not accepts(f, 1):
            raise TypeError(
                f"the plant {display.short_text(f)} is not a function of the vector θ alone; for f(t, θ) pass "
                "blocks.TimeVaryingMap(f), and for f(a, b) pass lambda theta: f(*theta)"
            )
        self.f = f
        super().__init__(**options)

    def compute(self, t: float, theta: Any) -> Any:
        return scalar_cost(self.f(theta))


class TimeVaryingMap(Static):
    """J = f(t, θ), for an optimum that moves. List the times at which f jumps in `jump_times`.

    Ports: theta (n,) → J.
    """

    inputs = {"theta": (-1,)}
    outputs = {"J": ()}
    formula = r"$J(t,\theta)$"
    is_plant = True

    def __init__(
        self, f: Callable[[Any, Any], Any], *, jump_times: Sequence[float] = (), **options: Any
    ) -> None:
        self.f = checked_function("f", f, "t, theta")
        self.jump_times = checked_times(jump_times)
        super().__init__(**options)

    def compute(self, t: float, theta: Any) -> Any:
        return scalar_cost(self.f(t, theta))


class QuadraticMap(Static):
    """J = offset + ½ (θ − θ*)ᵀ H (θ − θ*), with H = `hessian` and θ* = `optimum`.

    Ports: theta (n,) → J.
    """

    outputs = {"J": ()}
    formula = r"$J^*+\frac{1}{2}\tilde\theta^{\,T}H\,\tilde\theta$"
    is_plant = True

    @by_name
    def __init__(
        self, hessian: ArrayLike, optimum: ArrayLike = 0.0, offset: float = 0.0, **options: Any
    ) -> None:
        matrix = arguments.array("hessian", hessian)
        n = len(matrix) if matrix.ndim else len(arguments.vector("optimum", optimum))
        self.hessian = arguments.symmetric_matrix("hessian", hessian, n)
        self.optimum = arguments.vector("optimum", optimum, n)
        self.offset = arguments.number("offset", offset)
        self.inputs = {"theta": (n,)}
        super().__init__(**options)

    def compute(self, t: float, theta: Any) -> Any:
        error = theta - self.optimum
        return self.offset + 0.5 * (error @ self.hessian @ error)


class RealPlant(Static):
    """The place of the real system, in a scheme that was built with `plant=None` for `Controller`.

    Ports: theta (n,) → J.
    """

    inputs = {"theta": (-1,)}
    outputs = {"J": ()}
    formula = r"$\theta\mapsto J$"
    is_plant = True
    _cost = 0.0  # only so that the sizes of the other blocks can be checked

    def compute(self, t: float, theta: Any) -> float:
        return self._cost


def scalar_cost(cost: Any) -> Any:
    """Return what a user's function gave as the cost, if it is one number."""
    if np.size(cost) != 1:
        raise ValueError(
            f"the map must return one number, the scalar cost, but gave {describe(np.shape(cost))}; "
            "reduce it, for instance with np.sum"
        )
    return cost


def checked_function(name: str, function: Any, parameters: str) -> Any:
    """Return a user's function, if it takes these parameters."""
    if not callable(function) or not accepts(function, parameters.count(",") + 1):
        raise TypeError(
            f"{name}={arguments.show(function)} is not a function of ({parameters}); "
            f"write {name}=lambda {parameters}: ..."
        )
    return function


def checked_times(jump_times: Sequence[float]) -> list[float]:
    """Return the times of a plant's jumps, of which there may be none."""
    return arguments.array("jump_times", jump_times).ravel().tolist() if np.size(jump_times) else []
