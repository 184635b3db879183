"""`Equilibrium`: where the averaged system comes to rest, and how it behaves nearby."""

from __future__ import annotations

import functools

import numpy as np

from ...blocks.core.arguments import Array
from ..analysis.feedback.loops import Loop
from ..analysis.findings import listed
from ..analysis.periodic.fixed_steps import Reader
from ..analysis.periodic.floquet import decay_rates
from ..analysis.periodic.mean_motion import MeanMotion
from ..analysis.periodic.orbit import Orbit, ripple
from ..wiring.files import printable
from ..wiring.ports import unknown


class Equilibrium:
    """A point of rest of the averaged system, which is a periodic orbit of the true loop.

    theta     the mean of θ. `equilibrium[name]` is the mean of any signal
    ripple    the amplitude by which θ swings about it
    optimum   the point nearby where the plant's steady cost is level, or None if there is none, as in a game
    rates     the n rates at which an error in θ decays, per second and fastest first. A negative one grows
    states    the names of the rows and columns of `jacobian`. Those that hold θ come first
    """

    def __init__(self, loop: Loop, orbit: Orbit) -> None:
        search = MeanMotion(orbit, np.zeros(0, dtype=int))
        search.rates(np.zeros(0))
        orbit.state = search.state
        self._orbit, self._path, self._signals = orbit, orbit.advance(orbit.state), loop.model.signals
        swing = orbit.theta(self._path.t, self._path.states)
        self.theta, self.ripple = self._path.mean(swing), ripple(swing)
        self.optimum: Array | None = None
        self.rates = decay_rates(orbit)
        names = [
            f"{block.name}[{i}]" if part.stop - part.start > 1 else str(block.name)
            for block, part in orbit.advance.parts.items()
            for i in range(part.stop - part.start)
        ]
        self.states = [names[place] for place in orbit.free]

    @property
    def bias(self) -> Array:
        """The distance from the optimum to the mean of θ, which the probe causes on a map that is not quadratic."""
        return self.theta - (np.nan if self.optimum is None else self.optimum)

    @property
    def is_stable(self) -> bool:
        """Whether every error in θ decays."""
        return bool(self.rates[-1] > 0)

    @functools.cached_property
    def jacobian(self) -> Array:
        """The derivative of the averaged field by the means of all the loop's `states`."""
        return MeanMotion(self._orbit, self._orbit.free).jacobian()

    def __getitem__(self, name: str) -> Array:
        if name not in self._signals:
            raise unknown("signal", name, self._signals)
        trace, path, signal = self._orbit.advance.trace, self._path, self._signals[name]
        return path.mean(Reader(trace, trace.value(signal))(path.t, path.states)).reshape(signal.shape)[()]

    def __repr__(self) -> str:
        bias = "" if self.optimum is None else f", bias ({listed(self.bias)})"
        kind = "stable" if self.is_stable else "unstable"
        return printable(
            f"<Equilibrium: {kind}, θ = ({listed(self.theta)}){bias}, rates ({listed(self.rates)})>"
        )
