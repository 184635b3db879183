"""`predicted_rates`: how fast θ converges, from the diagram as it is wired."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection
from typing import Any, TypeVar

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Dynamic
from ...blocks.full_newton.observer import QuadraticObserver
from ...blocks.plants.maps import RealPlant, StaticMap
from ...blocks.tracing.functions import unflatten
from ...blocks.tracing.hidden_state import declared_state
from ...blocks.tracing.inspection import RANDOM
from ..engines.stepping.dead_times import with_rational_delays
from ..engines.traces.audit import detach, impurities
from ..engines.traces.trace import NotNumericError, Trace
from ..wiring.model import Model
from .extremum import SteadyCost, derivatives
from .feedback.loops import Loop, tones_of
from .feedback.recognition import WHAT_A_LOOP_NEEDS, find_loops
from .findings import listed
from .forward_path import ForwardPath
from .periodic.common_period import freeze_surroundings, make_periodic
from .periodic.fixed_steps import Reader
from .periodic.floquet import decay_rates
from .periodic.orbit import Orbit, UnsettledError, ripple, theta_gain, theta_reader
from .periodic.period_map import PeriodMap
from .tone_checks import detuning, narrow_delays
from .variation import check_no_resets, check_steady, feeders

Found = TypeVar("Found")

_STEPS_PER_CYCLE = 9
_PERIODS_TO_PREDICT = 100
_MOST_NEWTON_STEPS = 50
_FINENESS_FOR_EDGES = 8
_MOST_STEPS_IN_PYTHON = 135


def predicted_rates(diagram: bdsim.BlockDiagram, *, optimum: ArrayLike | None = None) -> Array:
    """Return the n rates, per second and fastest first, at which the error in θ decays near the extremum.

    A negative rate is a mode that grows. They are Floquet exponents of the traced diagram once its filters have
    settled, so they follow any `swap` or `insert`, and say nothing of the way there from a distant start.
    A loop with resets, or with a gain that varies in time, has no such rates, and is refused.

    optimum  θ*. By default it is the extremum of the plant's steady cost that lies downhill, or for a
             maximum uphill, from the start
    """
    loop = only_loop(Model(diagram))
    if optimum is not None:
        optimum = arguments.vector("optimum", optimum, len(loop.theta0))
    # A game has no one cost whose extremum could be sought, but its rates about a given point are as any others.
    if loop.obstacle and not (loop.is_game and optimum is not None):
        remedy = "pass the equilibrium as optimum=" if loop.is_game else "simulate it"
        raise ValueError(f"cannot predict the rates, because {loop.obstacle}; {remedy}")
    if loop.random_probe:
        raise ValueError(
            "cannot predict the rates, because the loop probes at random, and so has no periodic orbit; "
            "simulate it, and measure with settling_time"
        )
    return Predictor(finite_loop(diagram, 0)).predict(optimum)


def only_loop(model: Model) -> Loop:
    """Return the seeking loop of a model that must have exactly one."""
    loops = find_loops(model)
    if len(loops) != 1:
        raise ValueError(
            f"diagram has {len(loops)} separate seeking loops; pass one at a time"
            if loops
            else f"diagram is not a seeking loop; {WHAT_A_LOOP_NEEDS}"
        )
    return loops[0]


def finite_loop(diagram: bdsim.BlockDiagram, number: int) -> Loop:
    """Return a new copy of a diagram's loop, in which a `Delay` stands for each `DeadTime`."""
    rational = with_rational_delays(diagram)
    detach(model := Model(rational))
    loop = find_loops(model)[number]
    if rational is not diagram and any(narrow_delays(loop)):
        raise ValueError(
            "a dead time is too many periods of the probes long to predict with; simulate the loop"
        )
    return loop


def numeric_trace(model: Model, impure: dict[Block, str]) -> Trace:
    """Return the trace of a model, and refuse one with other things than numbers on its wires."""
    try:
        return Trace(model, impure)
    except NotNumericError as error:
        raise ValueError(f"{error}; put only numbers on the wires") from error


class Predictor:
    """Predicts for one loop, whose blocks it changes: see `make_periodic` and `freeze_surroundings`.

    `fineness` multiplies the steps in a period.
    """

    def __init__(self, loop: Loop, fineness: int = 1) -> None:
        if loop.cost is None or loop.model.external or any(isinstance(b, RealPlant) for b in loop.members):
            raise ValueError(
                "this diagram has no plant, or an input that nothing drives, so there is nothing to predict; "
                "give it a model with swap(diagram, 'plant', model)"
            )
        if finding := next(detuning(loop), None):
            raise ValueError(str(finding))
        check_no_resets(loop)
        if sum(block.nstates for block in loop.integrators) != len(loop.theta0):
            raise ValueError("no block of the loop holds θ as its state; keep θ in an Integrator")
        self._impure = impurities(loop.model)
        if noisy := [block for block in loop.members if self._impure.get(block) == RANDOM]:
            raise ValueError(f"block {noisy[0].name!r} cannot be differentiated: {RANDOM}")
        if opaque := [block for block in loop.members if declared_state(block)]:
            raise ValueError(f"block {opaque[0].name!r} cannot be differentiated: {self._impure[opaque[0]]}")
        self._loop, self._path, self._fineness = loop, ForwardPath(loop), fineness
        tones = {block: tones_of(block) for block in (*loop.sources, *feeders(loop))}
        tones = {block: own for block, own in tones.items() if np.any(own >= loop.probes.min() / 10)}
        self._period, self._tones = make_periodic(tones, hessian=loop.estimates_hessian)
        freeze_surroundings(loop)
        self.trace = numeric_trace(loop.model, self._impure)
        self._is_smooth = not any(
            switch.kind in ("integer", "stairs")
            for switch in self.trace.switches(list(self.trace.updates.values()))
        )
        self._start = loop.model.start_vector([*loop.model.continuous, *loop.model.sampled])
        self._advance = self._period_map(self.trace, self._start, 1)
        self._theta = theta_reader(loop, self.trace)
        self._first = self._advance(self._advance.begun(self._start))
        check_steady(loop, self._advance, self._first)

    def predict(self, optimum: Array | None = None) -> Array:
        """Return the rates about `optimum`, or else about the extremum that the loop is after."""
        if optimum is not None:
            return self._rates_at(optimum)
        return self.at_extremum(self._rates_at, lambda rates: rates[-1] > 0)

    def at_extremum(self, study: Callable[[Array], Found], is_stable: Callable[[Found], bool]) -> Found:
        """Return a study of the extremum that the loop is after. If it does not say which, that is a stable one."""
        found = []
        for point in self.cost.extrema():
            found.append(study(point))
            if self._loop.goal_sign is not None or is_stable(found[-1]):
                return found[-1]
        if not found:
            raise ValueError(
                f"no extremum of the plant's steady cost was found from θ = ({listed(self._loop.theta0)}); "
                "start nearer to one, or pass optimum="
            )
        return found[0]

    @functools.cached_property
    def cost(self) -> SteadyCost:
        """The steady cost, on the scale of the probe at the start."""
        return SteadyCost(self._loop, self._path, ripple(self._theta(self._first.t, self._first.states)))

    def stationary_point(self, theta: Array) -> Array | None:
        """Return the point near θ at which the steady cost is level, of whatever kind."""
        width, offset = self.cost.ripple, np.zeros(len(theta))
        for _ in range(_MOST_NEWTON_STEPS):
            slope, bend = derivatives(lambda at: self.cost.signed(1.0, theta + width * at), offset, 0.01)
            if not np.isfinite(bend).all():
                break
            offset = offset - (step := np.linalg.lstsq(bend, slope)[0])
            if np.abs(step).max() < 1e-5:
                return theta + width * offset
        return None

    def _rates_at(self, optimum: Array) -> Array:
        self.check_inside(optimum)
        return decay_rates(self.orbit_at(optimum, self._trace_near(optimum)))

    def check_inside(self, optimum: Array) -> None:
        """Refuse an extremum that θ cannot reach."""
        low, high = self._loop.bounds or (-np.inf, np.inf)
        if np.any((optimum <= low) | (optimum >= high)):
            raise ValueError(
                f"the extremum at θ = ({listed(optimum)}) is not inside the bounds, so θ comes to rest on a bound "
                "and has no rate of decay; widen the bounds to predict one"
            )

    def orbit_at(self, theta: Array, trace: Trace | None = None) -> Orbit:
        """Return the orbit of the loop with the mean of θ held there."""
        start, trace = self._start_at(theta), trace or self.trace
        # A disturbance must be large enough to span the stairs of a quantiser.
        nudge = 1e-3 if self._is_smooth else 0.5
        try:
            return Orbit(self._loop, self._period_map(trace, start, 1), start, theta, nudge)
        except UnsettledError:  # perhaps only the steps were too long
            return Orbit(self._loop, self._period_map(trace, start, 3), start, theta, nudge)

    def _period_map(self, trace: Trace, start: Array, fineness: int) -> PeriodMap:
        loop = self._loop
        fineness *= _FINENESS_FOR_EDGES if loop.has_harmonics or not self._is_smooth else self._fineness
        moving = {*loop.members, *loop.sources, *feeders(loop)}
        return PeriodMap(
            trace,
            self._period,
            start,
            steps=fineness * _STEPS_PER_CYCLE * round(self._period * self._tones[-1] / (2 * np.pi)),
            periods=_PERIODS_TO_PREDICT,
            plant=loop.path,
            still=[block for block in loop.model.order if block not in moving],
            sources=loop.sources,
        )

    def _trace_near(self, optimum: Array) -> Trace:
        """Return the trace, with a quadratic in the place of a map that Python would take too long over."""
        loop, width = self._loop, self.cost.ripple
        untraced = [call.block for call in self.trace.calls]
        if len(untraced) != 1 or self._advance.step_count < _MOST_STEPS_IN_PYTHON:
            return self.trace
        (plant,) = untraced
        if not isinstance(plant, StaticMap) or loop.model.sources[plant] != loop.theta:
            return self.trace
        original = vars(plant)["output"]

        def cost(offset: Array) -> float:
            return float(original(0.0, [optimum + width * offset], None)[0])

        level, (slope, bend) = cost(0 * optimum), derivatives(cost, 0 * optimum, 1.0)

        def quadratic(t: Any, inputs: list[Any], state: None) -> list[Any]:
            offset = (inputs[0] - optimum) / width
            return [level + (slope + bend @ offset / 2) @ offset]

        vars(plant)["output"] = quadratic
        try:
            return Trace(
                loop.model, {block: why for block, why in self._impure.items() if block is not plant}
            )
        finally:
            vars(plant)["output"] = original

    def _start_at(self, theta: Array) -> Array:
        """Return the state that the diagram would start in at θ, with its plant at rest."""
        state = self._start.copy()
        if np.isfinite(self._path.steady_cost(theta)):
            for block, part in self._path.parts.items():
                state[self._advance.parts[block]] = self._path.state[part]
        return started_at(self._loop, self._advance, self._path.parts)(state, theta)


def started_at(
    loop: Loop, advance: PeriodMap, kept: Collection[Block] = ()
) -> Callable[[Array, Array], Array]:
    """Return a function that turns the start of a loop into the one that it would have from another θ(0).

    Blocks that start from their inputs do so again, except for the `kept` ones.
    """
    trace, held = advance.trace, advance.entries(loop.integrators)
    theta = theta_reader(loop, trace)
    starters = {
        block: Reader(trace, trace.inputs_of(block))
        for block in loop.members
        if isinstance(block, Dynamic) and block.initial is not None and block not in kept
    }

    def start(state: Array, theta0: Array) -> Array:
        state = state.copy()
        state[held] += np.linalg.solve(theta_gain(theta, state, held), theta0 - loop.theta0)
        for block, inputs in starters.items():
            if isinstance(block, QuadraticObserver):
                block.theta0 = theta0
            given = unflatten(trace.inputs_of(block), iter(inputs.at(0.0, state)))
            state[advance.parts[block]] = block.first_state(given)
        return state

    return start
