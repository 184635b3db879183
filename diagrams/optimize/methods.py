"""The two controllers of `minimize`, each with its rule for having reached an optimum."""

from __future__ import annotations

import math
import warnings
from abc import ABC, abstractmethod
from collections import deque
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array
from ..realtime.controller import Controller
from ..schemes.adaptive_newton import adaptive_newton
from ..schemes.full_newton import full_newton
from ..seeking.diagram import Diagram
from ..seeking.editing import tune
from .local_model import unknowns, way_to_optimum
from .problem import Problem

_LOOKS = 3
"""For how many spans in a row the estimate must keep still."""
_CALLS_PER_PARAMETER = 2000
_BUDGET_IN_TIME_CONSTANTS = 100
_MOST_SAMPLES = 10_000
_NEAR = 0.01  # of max_step: a still estimate is at the optimum of its measurements
_NEAR_IN_NOISE = 0.1  # of the span of the probe
_SETTLED_CALLS = 100  # for each unknown of a quadratic, after which more calls gain little against noise
_BOLDER = 5.0  # in noise. The scheme's own probe spares the cost on the way, and barely shows the curvature
_BETWEEN_FITS = 1.1  # the factor by which the calls grow, so that fits cost little in all
_STILL = "The estimate has stopped moving."


class Method(ABC):
    """A controller that is stepped once a call, and looked at once a `span` of them."""

    controller: Controller
    usual_budget: int

    def __init__(self, problem: Problem, step: Array, still: Array, span: int) -> None:
        self.step, self._problem, self._still, self._span = step, problem, still, span
        self._near = np.maximum(still, _NEAR * step)
        self._is_noisy, self._rest_of_way = False, np.zeros(len(step))
        self._looks: deque[Array] = deque(maxlen=_LOOKS + 1)

    def take(self, cost: float, margins: Array) -> str | None:
        """Step the controller with a measurement at its θ. Say why, if the search is over."""
        used = self.controller.steps
        self.controller.step(cost, margins)
        if (steps := self.controller.steps) == used or steps % self._span:
            return None
        self._looks.append(self.controller.estimate)
        return self._verdict()

    @property
    def estimate(self) -> Array:
        """The controller's estimate, and at the end the optimum of the last measurements."""
        return np.clip(self.controller.estimate + self._rest_of_way, *self._problem.limits)

    @property
    def noise(self) -> float:
        """The standard deviation of one of the latest measurements."""
        if (noise := self.controller.noise) is not None:
            return noise
        # A smooth probe leaves little in the fourth differences, and noise leaves 5.6 times its size as their median.
        costs = self.controller.history["J"][-self._span :]
        return float(np.median(np.abs(np.diff(costs, 4)))) / 5.6 if len(costs) > 4 else 0.0

    def is_near(self, theta: Array) -> bool:
        """Say whether a point is as good as the estimate, to the tolerance of the search."""
        return bool(np.all(np.abs(theta - self.estimate) <= self._near))

    def is_settled(self) -> bool:
        """Say whether a search that has run out of calls is at an optimum all the same."""
        return False

    @abstractmethod
    def inverse_hessian(self) -> Array:
        """Return the estimate of H⁻¹."""

    @abstractmethod
    def _verdict(self) -> str | None: ...

    def _is_still(self) -> bool:
        return len(self._looks) > _LOOKS and bool(np.all(np.ptp(self._looks, axis=0) < self._still))

    def _second_opinion(self, calls: int) -> tuple[Array, Array]:
        """Return the way from the estimate to the last calls' optimum, or infinity, and how widely they probed."""
        controller, history = self.controller, self.controller.history
        rows = np.flatnonzero(history["missing"] == 0)[-calls:]
        points, costs, walls = history["theta"][rows], history["J"][rows], np.zeros((len(rows), 0))
        if self._problem.margins:
            margins, prices = history["margins"][rows], controller["prices"]
            costs, walls = costs - margins @ prices, margins[:, prices > 0]
        centre, limits = controller.estimate, self._problem.limits
        way = way_to_optimum(points, costs, centre, limits, walls, noise=self._pure_noise(points, costs))
        return np.full(len(self.step), np.inf) if way is None else way, np.ptp(points, axis=0)

    def _pure_noise(self, points: Array, costs: Array) -> float:
        """Return the standard deviation of the costs that were measured twice in a row at one point."""
        if not self._is_noisy:
            return 0.0
        changes = np.diff(costs)[~np.diff(points, axis=0).any(axis=1)]
        return math.sqrt(np.mean(changes**2) / 2) if len(changes) > 1 else self.noise

    def _arrives(self, way: Array, within: Array) -> bool:
        """Say whether the way is this short, and if so go it, unless that could break a constraint."""
        is_there = bool(np.all(np.abs(way) <= within))
        if is_there and not self._problem.margins:
            self._rest_of_way = way
        return is_there


class Adaptive(Method):
    """`adaptive_newton`. Its own status looks at all directions together, and can miss a slope that one of them has."""

    def __init__(
        self, problem: Problem, step: Array, still: Array, seed: int, *, stops_in_noise: bool
    ) -> None:
        super().__init__(problem, step, still, span=5 + 2 * len(step))
        settings: dict[str, Any] = {"bounds": problem.limits, "margins": problem.margins, "seed": seed}
        self._scheme = adaptive_newton(None, theta0=problem.theta0, max_rate=step, dt=1.0, **settings)
        self.controller = Controller(self._scheme, 1.0, history=_MOST_SAMPLES)
        self.usual_budget, self._stops_in_noise = _CALLS_PER_PARAMETER * len(step), stops_in_noise
        self._unknowns = unknowns(len(step))
        self._settled_calls, self._next_fit = 0, 0.0

    def is_settled(self) -> bool:
        if len(self._looks) <= _LOOKS:
            return False
        way, width = self._second_opinion(self._settled_calls)
        return self._arrives(way, np.maximum(self._near, _NEAR_IN_NOISE * width))

    def inverse_hessian(self) -> Array:
        scale = np.outer(self.step, self.step)
        return scale * np.linalg.pinv(scale * self.controller["hessian"])

    def _verdict(self) -> str | None:
        controller = self.controller
        if controller.status not in ("settled", "held"):
            self._looks.clear()
            self._settled_calls = 0
            return None
        self._settled_calls += self._span
        if not self._is_noisy and controller.noise:
            self._is_noisy = True
            rise = _BOLDER * self._scheme.blocknames["probe"].rise
            controller.retune(tune(self._scheme, "probe", rise=rise))
        has_waited = self._stops_in_noise and self._settled_calls > _SETTLED_CALLS * self._unknowns
        if controller.steps < self._next_fit or not (has_waited or self._is_still()):
            return None
        self._next_fit = _BETWEEN_FITS * controller.steps
        if self._is_still():
            way, _ = self._second_opinion(max(_LOOKS * self._span, 3 * self._unknowns))
            if self._arrives(way, self._near):
                return _STILL
        return "The estimate has settled at an optimum." if has_waited and self.is_settled() else None


class FullNewton(Method):
    """`full_newton`. It also stands still while it learns the cost's scale, and a whole probe short of a bound."""

    def __init__(self, problem: Problem, step: Array, still: Array, rate: float) -> None:
        if problem.margins:
            raise ValueError("constraints need the adaptive method; leave rate out")
        super().__init__(problem, step, still, span=math.ceil(1 / rate))
        self._rate, self._speed = rate, step
        self.usual_budget = math.ceil(_BUDGET_IN_TIME_CONSTANTS / rate)
        self.controller = Controller(self._scheme(), 1.0, history=min(_LOOKS * self._span, _MOST_SAMPLES))

    def inverse_hessian(self) -> Array:
        return self.controller["gamma"]

    def _scheme(self) -> Diagram:
        problem = self._problem
        bounds = problem.limits if np.isfinite(problem.limits).any() else None
        return full_newton(
            None, theta0=problem.theta0, max_rate=self._speed, rate=self._rate, bounds=bounds, dt=1.0
        )

    def _verdict(self) -> str | None:
        if not self._is_still():
            return None
        way, width = self._second_opinion(_MOST_SAMPLES)
        if self._arrives(way, self._near):
            return _STILL
        self._looks.clear()
        estimate, (low, high) = self.controller.estimate, self._problem.limits
        if np.isfinite(way).all() and np.any(np.minimum(estimate - low, high - estimate) < width):
            self._speed = self._speed / 8  # a finer probe gets closer to the bound
            with warnings.catch_warnings(action="ignore"):  # they were given for the first scheme
                self.controller.retune(self._scheme())
        return None
