"""The periodic orbit of a loop about its extremum, and the decay rates of the modes that belong to θ."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from ....blocks.core.arguments import Array
from ...engines.stepping.slopes import jacobian
from ..feedback.loops import Loop
from .period_map import Period, PeriodMap

_MOST_PERIODS = 600
_SETTLED = 1e-3
_FORGETTING = 0.99
_LARGEST_CHANGE = 0.5
_MOST_DEPTH = 12
_AGREED = 3e-3
_NOTABLE_SHARE = 0.25


class UnsettledError(ValueError):
    """The filters of a loop find no steady state, even with θ held at the extremum."""


class RunawayError(UnsettledError):
    """They grow without bound."""


class Orbit:
    """The start of a period once every filter has settled, with the mean of θ held at `optimum`.

    Holding θ makes it possible to find an orbit that is unstable.
    """

    def __init__(self, loop: Loop, advance: PeriodMap, start: Array, optimum: Array) -> None:
        self._advance = advance
        self._held = np.concatenate([np.r_[advance.parts[block]] for block in loop.integrators])
        self._filters = [
            np.r_[part]
            for b, part in advance.parts.items()
            if b in loop.members and b not in loop.integrators
        ]
        self._to_state = np.linalg.inv(theta_gain(advance, start, self._held))
        self.state, self.period = self._settle(start.copy(), optimum)

    def rates(self, nudge: float) -> Array:
        """Return the decay rates of θ, from disturbances of `nudge` times its ripple.

        This is Arnoldi's method on the map of one period. It starts from θ and adds only the directions that θ
        excites, which for a Newton scheme spares nearly all of the n² states of Γ.
        """
        n, state = len(self._held), self.state
        free = np.concatenate([self._held, *self._filters])
        scale = np.maximum(self.period.ripple, 1e-6 * np.abs(state))[free]
        scale[:n] = np.abs(self._to_state) @ self.period.theta_ripple

        def response(direction: Array) -> Array:
            change = np.zeros_like(state)
            change[free] = nudge * direction
            if nudge < 0.01:
                return (self._advance(state + change).end - self.period.end)[free] / nudge
            return (self._advance(state + change).end - self._advance(state - change).end)[free] / (2 * nudge)

        basis = list(np.eye(len(free))[:n])
        first = np.array([response(direction * scale) for direction in basis])
        scale[n:] = np.maximum(scale[n:], np.abs(first[:, n:]).max(axis=0, initial=1e-300))
        images, newest, last = list(first / scale), 0, np.full(n, np.nan)
        for _ in range(_MOST_DEPTH):
            if not np.isfinite(images).all():
                raise RunawayError("the loop diverges within one period of its probes; lower its gains")
            rates = theta_rates(np.array(basis) @ np.array(images).T, n, self._advance.period)
            if np.allclose(rates, last, rtol=_AGREED, atol=1e-4 * _AGREED * np.abs(rates).max()):
                break
            known = len(basis)
            for image in images[newest:]:
                for _ in range(2):
                    image = image - (np.array(basis) @ image) @ np.array(basis)
                if (length := np.linalg.norm(image)) > 1e-5:
                    basis.append(image / length)
            images += [response(direction * scale) / scale for direction in basis[known:]]
            newest, last = known, rates
        return rates

    def _settle(self, state: Array, optimum: Array) -> tuple[Array, Period]:
        """Run period after period, and carry each slow filter many periods ahead in the way that it is going.

        A root finder would be as happy with Γ = 0, which the loop never reaches.
        """
        groups = [self._held, *self._filters]
        strides, before = np.ones(len(groups)), np.zeros_like(state)
        size = np.zeros_like(state)
        for _ in range(_MOST_PERIODS):
            period = self._advance(state)
            if not np.isfinite(period.end).all():
                raise RunawayError(
                    "the loop's filters run away, even with θ held at the extremum; check(diagram) may tell why"
                )
            change = period.end - state
            change[self._held] = self._to_state @ (optimum - period.theta_mean)
            size = np.maximum(_FORGETTING * size, np.maximum(np.abs(state), period.ripple))
            size[self._held] = np.abs(self._to_state) @ period.theta_ripple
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
                return state, period
            state, before = moved, change
        raise UnsettledError(
            "the loop's filters do not settle, even with θ held at the extremum; check(diagram) may tell why"
        )


def theta_gain(advance: PeriodMap, start: Array, held: NDArray[np.int_]) -> Array:
    """Return the derivative of θ by the integrator's state. Through a filter, it is taken to be I."""

    def theta(values: Array) -> Array:
        state = start.copy()
        state[held] = values
        return advance.theta_at(state)

    gain = jacobian(theta, start[held])
    return gain if np.linalg.matrix_rank(gain) == len(held) else np.eye(len(held))


def theta_rates(monodromy: Array, n: int, period: float) -> Array:
    """Return the rates of the n modes in which the first n states take the largest part, fastest first."""
    multipliers, vectors = np.linalg.eig(monodromy)
    shares = np.einsum("ik,ki->k", vectors[:n], np.linalg.pinv(vectors)[:, :n]).real
    # A pair of complex multipliers is one oscillation.
    shares = np.where(multipliers.imag > 0, 2 * shares, np.where(multipliers.imag < 0, -np.inf, shares))
    rates = -np.log(np.maximum(np.abs(multipliers), 1e-300)) / period
    slowest = rates[shares >= min(_NOTABLE_SHARE, shares.max())].min()
    chosen = []
    for _ in range(n):
        chosen.append(rates[shares.argmax()])
        shares[shares.argmax()] -= 1
    ordered = np.sort(chosen)[::-1]
    ordered[-1] = min(ordered[-1], slowest)
    return ordered
