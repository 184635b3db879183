"""The periodic orbit of a loop whose filters have settled."""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arguments import Array
from ...engines.stepping.slopes import jacobian
from ...engines.traces.trace import Trace
from ..feedback.loops import Loop
from .fixed_steps import Reader
from .period_map import PeriodMap

Places = NDArray[np.int_]

_MOST_PERIODS = 600
_PATIENCE = 15
"""Periods after which the filters are past their first transient, and the response of θ can be measured."""
_SETTLED = 1e-3
_FORGETTING = 0.99
_LARGEST_CHANGE = 0.5


class UnsettledError(ValueError):
    """The filters of a loop find no steady state, even with θ held at the extremum."""


class RunawayError(UnsettledError):
    """They grow without bound."""


class Orbit:
    """The `state` at the start of a period once every filter has settled, with the mean of θ held at `optimum`.

    Holding θ makes it possible to find an orbit that is unstable.

    held, free  the places of the states that hold θ, and of those followed by the filters'
    nudge       the size of a small disturbance, in units of `scale`
    to_state    turns a change of θ into one of the held states
    """

    def __init__(self, loop: Loop, advance: PeriodMap, start: Array, optimum: Array, nudge: float) -> None:
        self.advance, self.nudge = advance, nudge
        self.theta = theta_reader(loop, advance.trace)
        self.held = advance.entries(loop.integrators)
        others = {*advance.still, *loop.sources, *loop.integrators}
        filters = [advance.entries([block]) for block in advance.parts if block not in others]
        self.free = np.concatenate([self.held, *filters])
        self.to_state: Any = np.linalg.inv(theta_gain(self.theta, start, self.held))
        self.state = self._settle(start.copy(), optimum, filters)

    @functools.cached_property
    def scale(self) -> Array:
        """The size of each free state: its ripple, or what a change of θ by its own ripple does to it."""
        n, path = len(self.held), self.advance(self.state)
        scale = np.maximum(ripple(path.states), 1e-6 * np.abs(self.state))[self.free]
        scale[:n] = np.abs(self.to_state) @ ripple(self.theta(path.t, path.states))
        for place, size in zip(self.held, self.nudge * scale[:n], strict=True):
            nudged = self.state.copy()
            nudged[place] += size
            response = (self.advance(nudged).end - path.end)[self.free[n:]] / self.nudge
            scale[n:] = np.fmax(scale[n:], np.abs(response))
        return np.where(scale > 0, scale, 1e-6)

    def _steering(self, state: Array) -> Array:
        """Return the change of the held states that moves the mean of θ by 1.

        That is `to_state`, unless an error grows within one period, and would be corrected too much.
        """
        path = self.advance(state)
        with np.errstate(all="ignore"):
            theta = self.theta(path.t, path.states)
            sizes = self.nudge * np.abs(self.to_state) @ ripple(theta)
            slopes = np.zeros((len(sizes), len(sizes)))
            for i, size in enumerate(sizes):
                nudged = self.advance(state + size * (np.arange(len(state)) == self.held[i]))
                slopes[:, i] = (nudged.mean(self.theta(nudged.t, nudged.states)) - path.mean(theta)) / size
        if not np.isfinite(slopes).all():
            return self.to_state
        left, gains, right = np.linalg.svd(self.to_state @ slopes)
        return self.to_state if gains.max() < 1.5 else right.T / np.maximum(gains, 1) @ left.T @ self.to_state

    def _settle(self, state: Array, optimum: Array, filters: list[Places]) -> Array:
        """Run period after period, and carry each slow filter many periods ahead in the way that it is going.

        A root finder would be as happy with Γ = 0, which the loop never reaches.
        """
        groups = [self.held, *filters]
        strides, before = np.ones(len(groups)), np.zeros_like(state)
        size, steering = np.zeros_like(state), self.to_state
        for count in range(_MOST_PERIODS):
            if count == _PATIENCE:
                steering = self._steering(state)
            path = self.advance(state)
            if not np.isfinite(path.end).all():
                raise RunawayError(
                    "the loop's filters run away, even with θ held at the extremum; check(diagram) may tell why"
                )
            change, theta = path.end - state, self.theta(path.t, path.states)
            change[self.held] = steering @ (optimum - path.mean(theta))
            size = np.maximum(_FORGETTING * size, np.maximum(np.abs(state), ripple(path.states)))
            size[self.held] = np.abs(self.to_state) @ ripple(theta)
            is_settled, moved = True, state.copy()
            for k, group in enumerate(groups):
                unit = np.maximum(size[group], 1e-9 * size[group].max() + 1e-300)
                now, then = change[group] / unit, before[group] / unit
                # The share of the change that the last stride removed tells how far there is still to go.
                removed = np.linalg.norm(now - then) / (np.linalg.norm(then) + 1e-300)
                ahead = strides[k] * np.abs(now).max() / np.clip(removed, 1e-12, 1)
                is_settled &= bool(then.any() and ahead < _SETTLED) or np.abs(now).max() < 1e-11
                strides[k] *= np.clip(0.5 / (removed + 1e-300), 0.25, 2) if then.any() else 1
                longest = _LARGEST_CHANGE / (np.abs(now).max() + 1e-300)
                strides[k] = np.clip(min(strides[k], longest, 1e9), 1, None) if k else 1
                moved[group] += strides[k] * change[group]
            if is_settled:
                return state
            state, before = moved, change
        raise UnsettledError(
            "the loop's filters do not settle, even with θ held at the extremum; check(diagram) may tell why"
        )


def ripple(rows: Array) -> Array:
    """Return half the range of each column."""
    return np.ptp(rows, axis=0) / 2


def theta_reader(loop: Loop, trace: Trace) -> Reader:
    """Return what reads a loop's θ from a trace of its model."""
    return Reader(trace, [trace.ports[port] for port in loop.theta])


def theta_gain(theta: Reader, start: Array, held: Places) -> Array:
    """Return the derivative of θ by the integrator's state. Through a filter, it is taken to be I."""

    def theta_at(values: Array) -> Array:
        state = start.copy()
        state[held] = values
        return theta.at(0.0, state)

    gain = jacobian(theta_at, start[held])
    return gain if np.linalg.matrix_rank(gain) == len(held) else np.eye(len(held))
