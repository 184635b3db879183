"""The wiring that the classical schemes share, in which θ = θ̂ + probe."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ...blocks.bounded.integrators import Integrator
from ...blocks.bounded.sources import SinusoidalSource
from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Part
from ...blocks.core.naming import in_order
from ...blocks.dithered.dither import Dither
from ...blocks.dithered.random_probe import RandomProbe
from ...blocks.dithered.rate_guard import RateGuard
from ...blocks.signals.delays import MOST_SECTIONS, RADIANS_PER_SECTION, MovingAverage
from ...blocks.signals.filters import LowPass
from ...blocks.signals.saturation import Saturation, inner_bounds
from ..results.averaging import windows
from ..seeking.diagram import Diagram, as_block
from .common_wiring import add_hold, add_reset

Amplitude = ArrayLike | Part
Smoothing = float | Literal["auto", "period"] | None


class Randomness(NamedTuple):
    """What a random probe has in the place of a source."""

    omega: Array
    seed: int


def numbers_of(amplitude: Amplitude) -> ArrayLike | None:
    """Return a constant amplitude, or None for one that a block sets."""
    if amplitude is None:
        raise TypeError("amplitude=None is not an amplitude; give a number, a list, or a block that sets it")
    return None if isinstance(amplitude, Block) else amplitude


class DitheredLoop:
    """Adds the source, the probe and the integrator of θ̂ to a diagram, then the rest of a scheme piece by piece."""

    def __init__(
        self,
        diagram: Diagram,
        source: SinusoidalSource | Randomness,
        theta0: ArrayLike,
        amplitude: Amplitude,
        bounds: Any,
        probe: str = "sine",
    ) -> None:
        """`amplitude` may also be a block that is in the diagram already, and that the scheme wires itself."""
        self.diagram, self.omega, self.bounds = diagram, source.omega, bounds
        self.n = n = len(source.omega)
        self.slowest_ripple = np.diff(np.unique(self.omega), prepend=0.0).min()
        if isinstance(source, Randomness):  # its spectrum reaches down to zero
            self.slowest_ripple = self.omega.min() / 5
        else:
            diagram.add("source", source)
        self.amplitude = numbers_of(amplitude)
        self._varier = "amplitude"
        if self.amplitude is not None:
            self.largest = arguments.vector("amplitude", amplitude, n, positive=True)
        else:
            block: Any = amplitude
            if block not in diagram.blocklist:
                block = diagram.add("amplitude", _sized(amplitude, n))
            self._varier, self.largest = block.name, block.largest
        start = arguments.vector("theta0", theta0, n)
        arguments.bounds(bounds, start)
        diagram.add(
            "integrator",
            Integrator(np.clip(start, *inner_bounds(bounds, self.largest, "lower the amplitude"))),
        )
        if isinstance(source, Randomness):
            diagram.add("probe", RandomProbe(self.omega, self.amplitude, seed=source.seed))
        else:
            diagram.add("probe", Dither(self.omega, self.amplitude, probe=probe))
            diagram.connect("source", "probe.angle")
        self._feed_amplitude("probe")

    def add_estimator(self, name: str, estimator: Part, cost: str) -> None:
        """Add a block that correlates the cost with the probe."""
        self.diagram.add(name, estimator)
        self.diagram.connect(cost, f"{name}.J")
        self.diagram.connect("source", f"{name}.angle")
        self._feed_amplitude(name)

    def add_lowpass(self, name: str, after: str, lowpass: Smoothing, start: ArrayLike) -> str:
        """Filter an estimate, unless `lowpass` is None. Return the block that gives it from there on."""
        if lowpass is None:
            return after
        if isinstance(lowpass, str) and lowpass == "auto":
            lowpass = self.slowest_ripple / 5
        if isinstance(lowpass, str):
            self.diagram.add(name, self._one_period_average(lowpass, start))
        else:
            self.diagram.add(name, LowPass(arguments.number("lowpass", lowpass, positive=True), start=start))
        self.diagram.connect(after, name)
        return name

    def close(self, hold: ArrayLike | None, reset: ArrayLike | None = None, *, rate: str = "gain") -> None:
        """Lead the output of the block `rate` to the plant, and name the signals."""
        diagram = self.diagram
        rate = add_reset(diagram, add_hold(diagram, rate, hold), reset, self.largest * self.omega, self.omega)
        rate = self._add_guard(rate)
        diagram.connect(rate, "integrator")
        if "amplitude" in diagram.blocknames and diagram["amplitude"].nin:
            diagram.connect(rate, "amplitude")
        for name, estimate, probe in (("sum", "integrator", "probe.S"), ("speed", rate, "probe.S_rate")):
            diagram.add(name, bdsim.blocks.Sum("++"))
            diagram.connect(estimate, f"{name}.0")
            diagram.connect(probe, f"{name}.1")
        theta = "sum"
        if self.bounds is not None:  # the guard holds θ inside but for the solver's error
            diagram.add(theta := "limit", Saturation(self.bounds, n=self.n))
            diagram.connect("sum", "limit")
        diagram.connect(theta, "plant")
        diagram.declare(theta=theta)
        diagram.label("theta_rate", "speed", ndim=1)
        diagram.declare(estimate="integrator")

    def _add_guard(self, rate: str) -> str:
        if self.bounds is None:
            return rate
        diagram = self.diagram
        gain = diagram["gain"].gain if "riccati" in diagram.blocknames else None
        # The guard must be slow beside the ripple of the update, or it would turn ripple into drift.
        diagram.add("guard", RateGuard(self.bounds, self.amplitude, self.slowest_ripple, n=self.n, gain=gain))
        diagram.connect(rate, "guard.rate")
        diagram.connect("integrator", "guard.theta_hat")
        if gain is not None:
            diagram.connect("riccati", "guard.gamma")
        self._feed_amplitude("guard")
        diagram.label("bound_active", "guard.bound_active")
        return "guard"

    def _feed_amplitude(self, name: str) -> None:
        for port in ("a", "a_rate"):
            if port in self.diagram[name].inputs:
                self.diagram.connect(f"{self._varier}.{port}", f"{name}.{port}")

    def _one_period_average(self, lowpass: str, start: ArrayLike) -> MovingAverage:
        if lowpass != "period":
            raise ValueError(
                f"lowpass={lowpass!r} is unknown; give a cutoff in rad/s, 'auto', 'period' or None"
            )
        periods = windows(np.unique(self.omega))
        bandwidth = 4 * self.omega.max()  # the fastest product of N and the tones of a quadratic map
        if len(periods) > 1 or bandwidth * periods[0] > MOST_SECTIONS * RADIANS_PER_SECTION:
            raise ValueError(
                f"lowpass='period' needs a short common period, which omega={arguments.show(self.omega)} lacks; "
                "use small multiples of one frequency, or give lowpass a cutoff in rad/s"
            )
        return MovingAverage(periods[0], bandwidth=bandwidth, start=start)


def _sized(amplitude: Any, n: int) -> Block:
    """Return a copy of an amplitude block, built again for n parameters if it was given single numbers."""
    if list(getattr(amplitude, "outputs", ())) != ["a", "a_rate"] or not hasattr(amplitude, "largest"):
        raise TypeError(
            f"amplitude is a {type(amplitude).__name__}, which sets no amplitude; pass numbers, DecayingAmplitude, "
            "AdaptiveAmplitude, or a block with the outputs a and a_rate and the attribute `largest`"
        )
    amplitude = in_order(amplitude, arguments.NAMES.get())
    if np.size(amplitude.largest) == n:
        return as_block(amplitude)
    if np.size(amplitude.largest) > 1:
        raise ValueError(
            f"amplitude is built for {np.size(amplitude.largest)} parameters, but there are {n}; "
            f"give it {n} values, or one number for all"
        )
    args, kwargs = amplitude.built_with
    return type(amplitude)(*args, **{**kwargs, "n": n})
