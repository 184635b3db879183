"""Prepares a diagram for runs of its averaged system, and turns each into a `Result`."""

from __future__ import annotations

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from scipy.interpolate import CubicSpline

from ...blocks.core.arguments import Array
from ...blocks.plants.maps import RealPlant
from ...blocks.plants.measurement import Noise
from ...blocks.switching.followers import Backlash, RateLimiter
from ...blocks.tracing.inspection import HIDDEN_STATE
from ..analysis.feedback.loops import Loop, probes_at_random, tones_of
from ..analysis.feedback.recognition import find_loops
from ..analysis.periodic.common_period import make_periodic
from ..analysis.periodic.fixed_steps import Reader
from ..analysis.periodic.orbit import ripple, theta_reader
from ..analysis.periodic.period_map import PeriodMap
from ..analysis.periodic.time_dependence import TimeDependence
from ..analysis.rates import numeric_trace, started_at
from ..analysis.tone_checks import detuning, narrow_delays
from ..engines.stepping.dead_times import with_rational_delays
from ..engines.stepping.failure import FaultError, diagnose
from ..engines.stepping.recording import Recording
from ..engines.traces.audit import detach, impurities
from ..engines.traces.trace import Trace
from ..results.result import Result
from ..wiring.model import Model
from ..wiring.start import OperatingPoint
from .slow_run import SlowRun, has_survived

_FEWEST_STEPS, _MOST_STEPS = 12, 192
"""In a cycle of the fastest tone."""
_AGREED, _DOUBTFUL = 3e-4, 0.03
"""The error of a period, beside a state's ripple. Most of it cancels in the mean."""
_PERIODS_IN_A_RUN = 200
_ROWS = 1000
_LAGS_IN_A_CYCLE = 400
_SLOWEST_FAST_TONE = 0.1
"""A tone below this share of the slowest probe belongs to the slow motion, as a moving optimum does."""


class AveragedRuns:
    """A private copy of a diagram, with periodic tones and without noise.

    loop    its seeking loop, if it has exactly one that is recognised
    tones   those that are averaged over, and `true_tones` the same before they were moved
    start   the state at t = 0
    """

    def __init__(self, diagram: bdsim.BlockDiagram) -> None:
        rational = with_rational_delays(diagram)
        model = self.model = Model(rational)
        detach(model)
        loops = find_loops(model)
        _check_has_average(model, loops, has_dead_time=rational is not diagram)
        self.loop = loops[0] if len(loops) == 1 else None
        tones = _fast_tones(model, loops)
        self.true_tones = np.unique(np.concatenate(list(tones.values())))
        hessian = not loops or any(loop.estimates_hessian for loop in loops)
        period, self.tones = make_periodic(tones, hessian=hessian)
        _simplify(model, 2 * np.pi / self.tones[-1])
        self.start = model.start_vector([*model.continuous, *model.sampled])
        plant = [block for loop in loops for block in loop.path] or model.order
        sources = [block for block in tones if not block.nin]
        build = functools.partial(
            PeriodMap,
            _traced(model),
            period,
            self.start,
            periods=_PERIODS_IN_A_RUN,
            plant=plant,
            sources=sources,
        )
        cycles = round(period * self.tones[-1] / (2 * np.pi))
        self._map_with = functools.cache(lambda steps: build(steps=steps * cycles))
        self._early_ripple = np.zeros(len(self.start))
        self._steps = self._enough_steps(_FEWEST_STEPS, self._map_with(_FEWEST_STEPS).begun(self.start), 0)
        self.advance = self._map_with(self._steps)
        self._first = self.advance(self.advance.begun(self.start))
        self._early_ripple = np.nan_to_num(ripple(self._first.states))
        self.timing = TimeDependence(self.advance, self._first)

    def _enough_steps(self, steps: int, state: Array, k: int) -> int:
        """Double the steps in a cycle until that hardly changes period number k from this state."""
        with np.errstate(all="ignore"):
            path = self._map_with(steps)(state, k)
            while has_survived(finer := self._map_with(2 * steps)(state, k)).all():
                # A state that has come to rest is judged by the ripple that it had at the start.
                size = np.maximum(ripple(finer.states), self._early_ripple) + 1e-6 * np.abs(state) + 1e-300
                error = np.nan_to_num(np.abs(path.end - finer.end) / size, nan=np.inf).max(initial=0)
                if steps >= _MOST_STEPS and error > _DOUBTFUL:
                    warnings.warn(
                        f"the average may be wrong: near t = {path.t[0]:.4g} s the loop changes too abruptly for "
                        f"{steps} steps in a cycle of the probes; compare it with the true run by gap()",
                        stacklevel=2,
                    )
                if steps >= _MOST_STEPS or error <= _AGREED:
                    break
                steps, path = 2 * steps, finer
        return steps

    def start_at(self, theta0: Array) -> Array:
        """Return the state at t = 0 for another θ(0)."""
        return self._started_at(self.start, theta0)

    @functools.cached_property
    def _started_at(self) -> Callable[[Array, Array], Array]:
        assert self.loop is not None
        return started_at(self.loop, self.advance)

    @functools.cached_property
    def _theta(self) -> Reader:
        assert self.loop is not None
        return theta_reader(self.loop, self.advance.trace)

    @functools.cached_property
    def swing(self) -> Array:
        """The amplitude of the ripple in θ at the start: half its range in the first cycle of the slowest tone."""
        t, states = self._first.t, self._first.states
        is_early = (t <= 2 * np.pi / self.tones[0]) & np.isfinite(states).all(axis=1)
        return ripple(self._theta(t[is_early], states[is_early]))

    def run(self, start: Array, duration: float, dt: float | None, names: Sequence[str] | None) -> Result:
        """Return the mean of each signal. A run that diverges raises `SimulationError`."""
        trace = self.advance.trace
        recording = Recording(
            self.model, np.array([0, duration]), dt or duration / _ROWS, names, progress=False
        )
        signals = Reader(trace, [trace.value(signal) for signal in recording.columns])
        rows, fault = self._means(signals, start, recording.times)
        recording.rows[: len(rows)] = rows
        recording.accept(len(rows), duration)
        if fault:
            raise fault.as_error(_result(recording)) from fault.cause
        return _result(recording)

    def way(self, start: Array, duration: float) -> tuple[Array, str | None]:
        """Return the means of θ along a run, and why it ended early if it did."""
        times = np.linspace(0, duration, _ROWS + 1)
        rows, fault = self._means(self._theta, start, times)
        reason = f"block {fault.block.name!r} failed at t = {fault.t:.4g} s: {fault}" if fault else None
        return rows, reason

    def _means(
        self, signals: Reader, start: Array, times: Array, least: int = _FEWEST_STEPS
    ) -> tuple[Array, FaultError | None]:
        """Return a row for each time that the run reaches, and the fault that stopped it.

        `least` is the fewest steps to take in a cycle.
        """
        steps = max(self._steps, least)

        def later(state: Array, k: int) -> PeriodMap:
            nonlocal steps
            steps = self._enough_steps(least, state, k) if steps > least else steps
            return self._map_with(steps)

        slow = SlowRun(self._map_with(steps), self.timing, signals, self.tones, times[-1])
        fault = None
        with np.errstate(all="ignore"):
            try:
                slow.run(start, later)
            except FaultError as error:
                fault = error
            # The loop may have grown faster on its way, so that the steps which suited its start are too long.
            if not fault and (needed := self._enough_steps(steps, *slow.latest)) > steps:
                return self._means(signals, start, times, needed)
            count = int(np.cumprod([np.isfinite(row).all() for row in slow.means]).sum())
            if not fault and (slow.failure or count < len(slow.times)):
                t, state = slow.failure or (slow.times[count], start)
                x, held = np.split(state, [len(self.advance.trace.x)])
                fault = diagnose(self.model, t, x, held, 1e-4 * self.advance.period / self.advance.step_count)
            if count < 2:
                return np.zeros((0, signals.width)), fault
            spline = CubicSpline(slow.times[:count], slow.means[:count])
            return spline(times[times <= slow.times[count - 1]] if fault else times), fault


def _result(recording: Recording) -> Result:
    result = recording.result("averaged")
    result.tones = np.zeros(0)  # no ripple is left
    return result


def _check_has_average(model: Model, loops: list[Loop], *, has_dead_time: bool) -> None:
    def refuse(reason: str, remedy: str = "simulate it") -> None:
        raise ValueError(f"cannot average this diagram, because {reason}; {remedy}")

    if model.external is not None or any(isinstance(block, RealPlant) for block in model.order):
        refuse(
            "it has no plant, or an input that nothing drives",
            "give it one with swap(diagram, 'plant', model)",
        )
    for block in filter(probes_at_random, model.order):
        refuse(
            f"block {block.name!r} probes at random, and so has no period", "simulate it over several seeds"
        )
    for block in model.sinks:
        if isinstance(block, bdsim.blocks.Event):
            refuse(
                f"the callback of EVENT {block.name!r} can do anything", "write the reset as a blocks.Hybrid"
            )
    for loop in loops:
        for finding in detuning(loop):
            refuse(finding.message, finding.remedy)
        if has_dead_time and any(narrow_delays(loop)):
            refuse("a dead time is too many periods of the probes long")


def _traced(model: Model) -> Trace:
    impure = impurities(model)
    for block, reason in impure.items():
        if reason != HIDDEN_STATE:  # a log or a cache does no harm
            raise ValueError(f"cannot average this diagram, because of block {block.name!r}: {reason}")
    return numeric_trace(model, impure)


def _fast_tones(model: Model, loops: list[Loop]) -> dict[Block, Array]:
    """Return the tones to average over: those that blocks declare, or else the sines of the time in their code."""
    tones = {block: tones_of(block) for block in model.order if len(tones_of(block))}
    if not tones:
        for block, tone in _traced(model).oscillations():
            tones[block] = np.append(tones.get(block, []), tone)
    if not tones:
        raise ValueError(
            "cannot average this diagram, because it has no periodic probe; "
            "give the block that makes one `tones = [ω]`, in rad/s"
        )
    fastest = max(own.max() for own in tones.values())
    slowest = min((loop.probes.min() for loop in loops), default=_SLOWEST_FAST_TONE * fastest)
    fast = {block: own[own >= _SLOWEST_FAST_TONE * slowest] for block, own in tones.items()}
    return {block: own for block, own in fast.items() if len(own)}


def _simplify(model: Model, cycle: float) -> None:
    """Take the noise out, and let blocks that follow their input very closely do so within a share of a `cycle`."""
    changed = [block for block in model.order if isinstance(block, Noise | RateLimiter | Backlash)]
    for block in changed:
        if isinstance(block, Noise):
            vars(block)["output"] = lambda t, u, x: [u[0]]
        elif isinstance(block, RateLimiter):
            coarsest = np.maximum(block.rate, block.falling) * cycle / _LAGS_IN_A_CYCLE
            block.resolution = np.maximum(block.resolution, coarsest)
        else:  # its own memory would follow ever faster, and the guards that make it do so must stay silent
            block.resolution = 1e6 * block.width
            vars(block)["derivative"] = functools.partial(_following, block, cycle / _LAGS_IN_A_CYCLE)
    if changed:
        model.start_from(OperatingPoint(0.0, {}))  # a washout may have started from a noisy J


def _following(backlash: Backlash, lag: float, t: Any, x: Any, u: Any) -> Any:
    """Return the rate of a backlash's state, whose first row is the memory of its output."""
    return np.stack([(backlash.compute(t, x, u) - x[0]) / lag, np.zeros_like(x[1])])
