"""Finds the extremum that a loop would reach, from values of the steady cost alone."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from itertools import combinations

import numpy as np

from ...blocks.core.arguments import Array
from .closed_forms import Quadratic
from .feedback.loops import Loop
from .forward_path import ForwardPath

Cost = Callable[[Array], float]

_MOST_STEPS = 150
_FIRST_RADIUS = 4.0
_SPACING = 0.01
_FARTHEST = 1e10
_ROUNDING = 1e-15


class SteadyCost:
    """What a loop seeks the extremum of: J at rest, or a derivative of it as differences across the probe give it.

    `ripple` is the size of the probe in θ, which is the only length that a loop knows. Where it is 0, a guess serves.
    """

    def __init__(self, loop: Loop, path: ForwardPath, ripple: Array | float = 0.0) -> None:
        self._path, self._order, self._goal = path, loop.order, loop.goal_sign or 1.0
        self._start = start = loop.theta0
        self.ripple = np.where(ripple > 0, ripple, 1e-2 * np.abs(start) + 1e-2)

    def extrema(self) -> Iterator[Array]:
        """Yield the extremum of the kind that the loop is set to seek, and then one of the other kind."""
        for sign in (self._goal, -self._goal):
            cost = functools.partial(self.signed, sign)
            if (point := find_minimum(cost, self._start, self.ripple)) is not None:
                yield point

    def quadratic_at(self, optimum: Array) -> Quadratic:
        """Return the cost near an extremum."""
        ripple, cost = self.ripple, functools.partial(self.signed, 1.0)
        _, hessian = derivatives(lambda offset: cost(optimum + ripple * offset), 0 * optimum, 1.0)
        return Quadratic(hessian / np.outer(ripple, ripple), optimum, cost(optimum))

    def signed(self, sign: float, theta: Array) -> float:
        k = self._order - 1
        return sign * sum(
            (-1) ** i * math.comb(k, i) * self._path.steady_cost(theta + (k / 2 - i) * self.ripple)
            for i in range(k + 1)
        )


def find_minimum(cost: Cost, start: Array, ripple: Array) -> Array | None:
    """Return the minimum downhill from `start`, or None if there is none.

    It takes Newton steps within a radius that grows, so as to stay in the basin of the start. Lengths are in units
    of the probes' `ripple`, so those of θ and J do not matter.
    """

    def scaled(point: Array) -> float:
        return cost(start + ripple * point)

    point, radius = np.zeros(len(start)), _FIRST_RADIUS
    for _ in range(_MOST_STEPS):
        here = scaled(point)
        gradient, hessian = derivatives(scaled, point, _SPACING)
        if not np.isfinite(hessian).all() or np.abs(point).max() > _FARTHEST:
            return None
        curvatures, axes = np.linalg.eigh(hessian)
        slopes = axes.T @ gradient
        reach = np.maximum(np.abs(curvatures), 1e-9 * np.abs(curvatures).max())
        step = -slopes / np.maximum(reach, np.abs(slopes).max() / radius + 1e-300)
        if curvatures[0] < -1e-6 * np.abs(curvatures).max():  # leave a ridge, even from its very top
            step[0] = np.copysign(max(abs(step[0]), 1.0), step[0])
        step = axes @ step
        while np.abs(step).max() > 1e-4 and not scaled(point + step) < here + 0.01 * min(gradient @ step, 0):
            step = step / 2
        if not np.abs(step).max() > 1e-4:
            return start + ripple * point if _is_hollow(scaled, point) else None
        point, radius = point + step, 4 * max(np.abs(step).max(), 1.0)
    return None


def derivatives(cost: Cost, point: Array, spacing: float) -> tuple[Array, Array]:
    """Return the gradient and the Hessian by central differences, widened until they stand clear of rounding."""
    here, n = cost(point), len(point)
    nudges, gradient, bends = np.zeros((n, n)), np.zeros(n), np.zeros((n, n))
    for i in range(n):
        for width in spacing * 10.0 ** np.arange(4):
            nudges[i, i] = width
            ahead, behind = cost(point + nudges[i]), cost(point - nudges[i])
            gradient[i], bends[i, i] = (ahead - behind) / (2 * width), ahead + behind - 2 * here
            if not abs(bends[i, i]) <= 1e4 * _ROUNDING * abs(here):
                break
    for i, j in combinations(range(n), 2):
        both = cost(point + nudges[i] + nudges[j]) + cost(point - nudges[i] - nudges[j]) - 2 * here
        bends[i, j] = bends[j, i] = (both - bends[i, i] - bends[j, j]) / 2
    return gradient, bends / np.outer(nudges.diagonal(), nudges.diagonal())


def _is_hollow(cost: Cost, point: Array) -> bool:
    """Say whether the cost rises on both sides along some axis, as it does not on a plateau or a tail."""
    level = cost(point)
    level += 4 * _ROUNDING * abs(level)
    return any(cost(point + axis) > level and cost(point - axis) > level for axis in np.eye(len(point)))
