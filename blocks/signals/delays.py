"""Blocks that remember a stretch of the past, in a chain of Padé sections.

Each section carries the signal along a polynomial through its values at the Radau points (Galerkin's method on
the transport equation), which is the [7/8] Padé approximation of its delay. Every state is a past value of the
input, so all have the input's size and the chain is well conditioned at any length.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy.linalg import expm

from ..core import arguments
from ..core.arguments import Array
from ..core.settled import Settled

ORDER = 8
RADIANS_PER_SECTION = 6.5
"""The phase lag up to which one section errs by less than 1e-4."""
MOST_SECTIONS = 100

_USUAL_BANDWIDTH = 200.0
_MOST_USUAL_SECTIONS = 16
_AVERAGING_SECTIONS = 8


def _section() -> tuple[Array, Array]:
    """Return D and the weights of the mean. A section of unit length obeys ẋ = D (inflow − x)."""
    points = np.sort(legendre.legroots([0] * (ORDER - 1) + [-1, 1]).real)
    nodes = np.concatenate([[-1.0], points])
    slopes = legendre.legval(points, legendre.legder(np.eye(ORDER + 1))).T
    differentiation = 2 * slopes @ np.linalg.inv(legendre.legvander(nodes, ORDER))
    return differentiation[:, 1:], np.linalg.inv(legendre.legvander(points, ORDER - 1))[0]


_TRANSPORT, _MEAN = _section()


@functools.lru_cache(maxsize=32)
def _transition(sections: int, step: float) -> Array:
    """Return exp(A step) for a chain without input, with `step` in lengths of a section."""
    inflow = np.outer(_TRANSPORT.sum(axis=1), np.eye(ORDER)[-1])
    return expm(step * (np.kron(np.eye(sections, k=-1), inflow) - np.kron(np.eye(sections), _TRANSPORT)))


class Memory(Settled):
    """The input of the last `length` seconds. The state has the axes of the signal, then section, then point."""

    def __init__(
        self, length: float, bandwidth: float, n: int | None, start: ArrayLike | None, **options: Any
    ) -> None:
        bandwidth = arguments.number("bandwidth", bandwidth, positive=True)
        widest = MOST_SECTIONS * RADIANS_PER_SECTION / length
        if bandwidth > widest:
            raise ValueError(
                f"bandwidth={bandwidth:g} over {length:g} s needs more than {MOST_SECTIONS * ORDER} states; "
                f"use at most {widest:.4g} rad/s, with slower probes"
            )
        self.sections = max(math.ceil(bandwidth * length / RADIANS_PER_SECTION - 1e-9), 1)
        self.section_length = length / self.sections
        self.bandwidth = RADIANS_PER_SECTION / self.section_length
        super().__init__(n, start, **options)

    def at_rest(self, u: Any) -> Any:
        return np.reshape(u, (*np.shape(u), 1, 1)) + np.zeros((self.sections, ORDER))

    def derivative(self, t: float, past: Any, u: Any) -> Any:
        inflow = np.concatenate([np.reshape(u, (*np.shape(u), 1)), past[..., :-1, -1]], axis=-1)
        return (inflow[..., None] - past) @ (_TRANSPORT.T / self.section_length)

    def advance(self, t: float, past: Any, u: Any) -> Any:
        rest = self.at_rest(u)
        transition = _transition(self.sections, self.sample_time / self.section_length)
        return rest + ((past - rest).reshape(-1, len(transition)) @ transition.T).reshape(past.shape)


class Delay(Memory):
    """y(t) = u(t − `delay`), for a number, or a vector of `n`. Before t = 0, u is `start` or else its first value.

    It is a rational approximation, which errs by less than 1e-4 per 6.5 rad of lag up to `bandwidth` in rad/s.
    Faster tones come out wrong, and a jump rings. The default band is at least 200 rad/s or 104 / delay, whichever
    is less; ask for more if twice the fastest probe lies beyond it.

    Ports: u → y.
    """

    formula = r"$e^{-sD}$"
    is_plant = True

    def __init__(
        self,
        delay: float,
        *,
        bandwidth: float | None = None,
        n: int | None = None,
        start: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        self.delay = arguments.number("delay", delay, positive=True)
        if bandwidth is None:
            bandwidth = min(_USUAL_BANDWIDTH, _MOST_USUAL_SECTIONS * RADIANS_PER_SECTION / self.delay)
        super().__init__(self.delay, bandwidth, n, start, **options)

    def compute(self, t: float, past: Any, u: Any = None) -> Any:
        return past[..., -1, -1][()]


class MovingAverage(Memory):
    """y(t) = the mean of u over the last `period` seconds. Before t = 0, u is `start` or else its first value.

    Over a common period of the probes it removes all their ripple, for a lag of half that period. It is a
    rational approximation that is true up to `bandwidth` in rad/s, by default the 8th harmonic; of a faster
    tone ω, at most 2 / (ω period) passes. It filters a number, a vector of `n`, or the shape of `start`.

    Ports: u → y.
    """

    formula = r"$\frac{1}{T}\int_{t-T}^{t}$"

    def __init__(
        self,
        period: float,
        *,
        bandwidth: float | None = None,
        n: int | None = None,
        start: ArrayLike | None = None,
        **options: Any,
    ) -> None:
        self.period = arguments.number("period", period, positive=True)
        if bandwidth is None:
            bandwidth = _AVERAGING_SECTIONS * RADIANS_PER_SECTION / self.period
        super().__init__(self.period, bandwidth, n, start, **options)

    def compute(self, t: float, past: Any, u: Any = None) -> Any:
        return np.sum(past @ _MEAN, axis=-1) / self.sections
