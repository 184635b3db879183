"""Plants with dynamics."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments, mathtext
from ..core.arguments import Array
from ..core.base import Dynamic, accepts
from ..core.settled import Settled
from ..linear.realization import companion_form, first_state, for_vector, is_linear_system, state_space
from .maps import checked_function, checked_times, scalar_cost

_ROUNDING = 1e-13


class ODEPlant(Dynamic):
    """ẋ = dynamics(t, x, θ),  x(0) = `x0`,  J = cost(t, x), or cost(t, x, θ) if it needs θ.

    x and θ are vectors. List the times at which either function jumps in `jump_times`.

    Ports: theta (n,) → J, x (m,).
    """

    inputs = {"theta": (-1,)}
    formula = r"$\dot x=f(x,\theta)$"
    is_plant = True

    def __init__(
        self,
        dynamics: Callable[..., Any],
        cost: Callable[..., Any],
        x0: ArrayLike,
        *,
        jump_times: Sequence[float] = (),
        **options: Any,
    ) -> None:
        self.dynamics = checked_function("dynamics", dynamics, "t, x, theta")
        needs_theta = callable(cost) and not accepts(cost, 2) and accepts(cost, 3)
        self.cost = cost if needs_theta else checked_function("cost", cost, "t, x")
        self.jump_times = checked_times(jump_times)
        start = arguments.vector("x0", x0)
        self.outputs = {"J": (), "x": start.shape}
        super().__init__(start, **options)
        self._feedthrough = needs_theta

    def compute(self, t: float, x: Any, *theta: Any) -> Any:
        return scalar_cost(self.cost(t, x, *theta)), x

    def derivative(self, t: float, x: Any, theta: Any) -> Any:
        rate = self.dynamics(t, x, theta)
        # θ is a vector even for one parameter, so a list of rates may mix numbers with vectors of one.
        return np.hstack(rate) if isinstance(rate, list | tuple) else rate


class LinearSystem(Settled):
    """ẋ = A x + B u,  y = C x + D u: an actuator ahead of a map, or a sensor behind it.

    `system` is a continuous system of python-control or scipy.signal, (numerator, denominator) or (A, B, C, D).
    With `n`, a system with one input and output acts on each entry of a vector. It starts in the steady state of the
    input `start`, or else of its first input. It starts at x = 0 if it has an integrator or a free mass, or lies in a
    loop where its first input would depend on its start. `x0` sets the first state instead: x0=0 is Simulink's start.

    Ports: u → y.
    """

    formula = r"$G(s)$"
    is_plant = True

    def __init__(
        self,
        system: Any,
        *,
        n: int | None = None,
        start: ArrayLike | None = None,
        x0: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        if start is not None and x0 is not None:
            raise ValueError("start and x0 both set the first state; leave one out")
        matrices: list[Any] = _state_space(system)
        if is_linear_system(system) and type(self).__init__ is LinearSystem.__init__:
            # As numbers, which a file or a pickle can hold.
            keywords = {key: value for key, value in self.built_with[1].items() if key != "system"}
            self.built_with = (_coefficients(system, matrices),), keywords
        self.formula = f"${mathtext.transfer_function(*matrices)}$"
        has_steady_state = x0 is None and not _has_pole_at_zero(matrices[0])
        self.A, self.B, self.C, self.D = for_vector(matrices, n)
        self.passes_input = bool(self.D.any())
        self.rest_per_input = -np.linalg.solve(self.A, self.B) if has_steady_state else np.zeros_like(self.B)
        if start is not None:
            start = arguments.vector("start", start, self.B.shape[1])
        elif not has_steady_state:
            start = 0.0
        super().__init__(self.B.shape[1], start, **options)
        if x0 is not None:
            self._x0 = first_state(x0, len(self.A))

    def output_shape(self, input_shape: tuple[int, ...]) -> tuple[int, ...]:
        return (len(self.C),) if len(self.C) > 1 else ()

    def at_rest(self, u: Any) -> Any:
        return self.rest_per_input @ u

    def compute(self, t: float, x: Any, u: Any = None) -> Any:
        return self.C @ x + self.D @ u if self.passes_input else self.C @ x

    def derivative(self, t: float, x: Any, u: Any) -> Any:
        return self.A @ x + self.B @ u


def _coefficients(system: Any, matrices: list[Array]) -> list[Array]:
    """Return [numerator, denominator] if that gives the system's own states, else [A, B, C, D]."""
    if hasattr(system, "num") and matrices[3].size == 1:
        fraction = [np.ravel(system.num).copy(), np.ravel(system.den).copy()]
        if all(map(np.array_equal, companion_form(*fraction), matrices)):
            return fraction
    return matrices


def _has_pole_at_zero(A: Array) -> bool:
    """Say whether A is singular but for rounding, whatever the units of its states and of time."""
    try:
        sensitivity = np.abs(np.linalg.inv(A)) @ np.abs(A)
        # Bauer's condition number: the inverse of the relative change of A's entries that makes it singular.
        if np.abs(np.linalg.eigvals(sensitivity)).max() * _ROUNDING > 1:
            return True
    except np.linalg.LinAlgError:
        return True
    # Rounding may also stand where a 0 belongs. It splits a k-fold pole widely, but leaves its polynomial near sᵏ.
    poles = sorted(np.linalg.eigvals(A), key=abs)
    polynomial = np.ones(1)
    for pole in poles:
        polynomial = np.convolve(polynomial, [1, -pole / abs(poles[-1])])
        if np.abs(polynomial[1:]).max() < _ROUNDING:
            return True
    return bool(abs(poles[0]) <= 1e-12)


def _state_space(system: Any) -> list[Array]:
    if is_linear_system(system) and system.dt:
        raise ValueError(
            f"system is sampled, with dt={system.dt}; pass its continuous form, or use DiscreteSystem"
        )
    A, B, C, D = state_space(system)
    if not A.size:  # a gain, which gets an idle state
        A, B, C = np.zeros((1, 1)), np.zeros((1, D.shape[1])), np.zeros((len(D), 1))
    return [A, B, C, D]
