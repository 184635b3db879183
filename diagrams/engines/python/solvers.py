"""What the loop in Python needs beside SciPy's solvers."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.integrate import BDF, DOP853, LSODA, RK45

from ....blocks.core.arguments import Array
from ..events.approach import NODES, STAGES

Solution = Callable[[Any], Array]
"""The state at a time within a step, or a column for each of several times."""

_TIMES_AT_ONCE = 256
_SPARSE_FROM, _DENSE_UP_TO = 300, 3000
"""Numbers of states, for the Jacobian of an implicit solver."""
_TO_NODES = DOP853.A[list(STAGES[:-1])]
_STABLE_UP_TO = 3.3
"""RK45's limit on the step times the rate of decay."""


@dataclasses.dataclass
class Line:
    """A `Solution` that leaves `start` at the time `begin`, at a constant slope."""

    begin: float
    start: Array
    slope: Array

    def __call__(self, t: Any) -> Array:
        return (self.start + np.multiply.outer(t - self.begin, self.slope)).T


class Straight:
    """A solver with SciPy's interface that takes Heun's steps: across a switch, or with no state to move."""

    status = "running"

    def __init__(self, rate: Callable[[float, Array], Array], t: float, y: Array, stop: float) -> None:
        self._rate, self.t, self.y, self.t_bound = rate, t, y, stop
        self.h_abs = self.max_step = self.step_size = stop - t

    def step(self) -> None:
        begin, start = self.t, self.y
        self.t = min(begin + min(self.h_abs, self.max_step), self.t_bound)
        self.step_size, self.h_abs = self.t - begin, 10 * self.h_abs
        slope = start
        if len(start):  # the mean of both ends, since a jump may lie between
            first = self._rate(begin, start)
            slope = (first + self._rate(self.t, start + self.step_size * first)) / 2
        self.y = start + self.step_size * slope
        self._line = Line(begin, start, slope)

    def dense_output(self) -> Solution:
        return self._line


def implicit_solver(system: Any, states: int) -> Callable[..., Any] | None:
    """Return the solver for a stiff system, or None if its Jacobian would be too large."""
    if states >= _SPARSE_FROM and system.sparsity is not None and system.sparsity.nnz < 30 * states:
        return functools.partial(BDF, jac_sparsity=system.sparsity)
    return LSODA if states <= _DENSE_UP_TO else None


def states_at(solution: Solution, times: Array) -> Iterator[Array]:
    """Yield the state at each time. SciPy finds hundreds of them as quickly as one."""
    for first in range(0, len(times), _TIMES_AT_ONCE):
        yield from solution(times[first : first + _TIMES_AT_ONCE]).T.copy()


def states_at_nodes(solver: Any, begin: float, x: Array, solution: Solution) -> list[Array]:
    """Return the states at `NODES` of the last step. DOP853's own stages cost nothing."""
    h = solver.t - begin
    if isinstance(solver, DOP853):
        return [*(x + h * _TO_NODES @ solver.K[:-1]), solver.y]
    return [x, *(solution(begin + node * h) for node in NODES[1:-1]), solver.y]


def is_unstable(solver: RK45) -> bool:
    """Say whether the last step was too long for a fast mode, by the two stages at its end (Hairer's test)."""
    apart = (RK45.B - np.append(RK45.A[-1], 0)) @ solver.K[:-1]
    is_moving = np.abs(apart) * solver.step_size > 1e-10 * np.abs(solver.y)
    return bool(
        np.linalg.norm((solver.K[-1] - solver.K[-2])[is_moving]) > _STABLE_UP_TO * np.linalg.norm(apart)
    )
