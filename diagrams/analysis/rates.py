"""`predicted_rates`: how fast θ converges, from the diagram as it is wired."""

from __future__ import annotations

import functools
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ...blocks.core import arguments
from ...blocks.core.arguments import Array
from ...blocks.core.base import Dynamic
from ...blocks.plants.maps import RealPlant, StaticMap
from ...blocks.tracing.functions import unflatten
from ...blocks.tracing.inspection import RANDOM
from ..engines.stepping.dead_times import with_rational_delays
from ..engines.stepping.systems import Evaluator
from ..engines.traces.audit import impurities
from ..engines.traces.trace import NotNumericError, Trace
from ..wiring.model import Model
from .extremum import SteadyCost, derivatives
from .feedback.loops import Loop
from .feedback.recognition import WHAT_A_LOOP_NEEDS, find_loops
from .findings import listed
from .forward_path import ForwardPath
from .periodic.common_period import make_periodic
from .periodic.floquet import Orbit, UnsettledError, theta_gain
from .periodic.period_map import PeriodMap
from .tone_checks import narrow_delays

_FINENESS_FOR_EDGES = 8
_MOST_STEPS_IN_PYTHON = 200


def predicted_rates(diagram: bdsim.BlockDiagram, *, optimum: ArrayLike | None = None) -> Array:
    """Return the n rates, per second and fastest first, at which the error in θ decays near the extremum.

    A negative rate is a mode that grows. They are Floquet exponents of the traced diagram once its filters have
    settled, so they follow any `swap` or `insert`, and say nothing of the way there from a distant start.

    optimum  θ*. By default it is the extremum of the plant's steady cost that lies downhill, or for a
             maximum uphill, from the start
    """
    loops = find_loops(Model(diagram))
    if len(loops) != 1:
        raise ValueError(
            f"diagram has {len(loops)} separate seeking loops; pass one at a time"
            if loops
            else f"diagram is not a seeking loop; {WHAT_A_LOOP_NEEDS}"
        )
    if optimum is not None:
        optimum = arguments.vector("optimum", optimum, len(loops[0].theta0))
    loop = loops[0]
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


def finite_loop(diagram: bdsim.BlockDiagram, number: int) -> Loop:
    """Return a new copy of a diagram's loop, in which a `Delay` stands for each `DeadTime`."""
    rational = with_rational_delays(diagram)
    loop = find_loops(Model(rational))[number]
    if rational is not diagram and any(narrow_delays(loop)):
        raise ValueError(
            "a dead time is too many periods of the probes long to predict with; simulate the loop"
        )
    return loop


class Predictor:
    """Predicts for one loop, whose blocks it changes: see `make_periodic`."""

    def __init__(self, loop: Loop) -> None:
        if loop.cost is None or loop.model.external or any(isinstance(b, RealPlant) for b in loop.members):
            raise ValueError(
                "this diagram has no plant, or an input that nothing drives, so there is nothing to predict; "
                "give it a model with swap(diagram, 'plant', model)"
            )
        if sum(block.nstates for block in loop.integrators) != len(loop.theta0):
            raise ValueError("no block of the loop holds θ as its state; keep θ in an Integrator")
        self._impure = impurities(loop.model)
        if noisy := [block for block in loop.members if self._impure.get(block) == RANDOM]:
            raise ValueError(f"block {noisy[0].name!r} cannot be differentiated: {RANDOM}")
        if opaque := [block for block in loop.members if hasattr(block, "_impurity")]:
            raise ValueError(f"block {opaque[0].name!r} cannot be differentiated: {self._impure[opaque[0]]}")
        self._loop, self._path = loop, ForwardPath(loop)
        self._period = make_periodic(loop)
        try:
            self.trace = Trace(loop.model, self._impure)
        except NotNumericError as error:
            raise ValueError(f"{error}; put only numbers on the wires") from error
        self._is_smooth = not any(
            switch.kind in ("integer", "stairs")
            for switch in self.trace.switches(list(self.trace.updates.values()))
        )
        self._start = loop.model.start_vector([*loop.model.continuous, *loop.model.sampled])
        self._advance = self._period_map(self.trace, self._start, 1)

    def predict(self, optimum: Array | None = None) -> Array:
        """Return the rates about `optimum`, or else about the extremum that the loop is after."""
        if optimum is not None:
            return self._rates_at(optimum)
        found = []
        for point in self.cost.extrema():
            found.append(self._rates_at(point))
            if self._loop.goal_sign is not None or found[-1][-1] > 0:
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
        return SteadyCost(self._loop, self._path, self._advance(self._start).theta_ripple)

    def _rates_at(self, optimum: Array) -> Array:
        low, high = self._loop.bounds or (-np.inf, np.inf)
        if np.any((optimum <= low) | (optimum >= high)):
            raise ValueError(
                f"the extremum at θ = ({listed(optimum)}) is not inside the bounds, so θ comes to rest on a bound "
                "and has no rate of decay; widen the bounds to predict one"
            )
        start, trace = self._start_at(optimum), self._trace_near(optimum)
        try:
            orbit = Orbit(self._loop, self._period_map(trace, start, 1), start, optimum)
        except UnsettledError:  # perhaps only the steps were too long
            orbit = Orbit(self._loop, self._period_map(trace, start, 3), start, optimum)
        # A disturbance must be large enough to span the stairs of a quantiser.
        return orbit.rates(1e-3 if self._is_smooth else 0.5)

    def _period_map(self, trace: Trace, start: Array, fineness: int) -> PeriodMap:
        if self._loop.has_harmonics or not self._is_smooth:
            fineness *= _FINENESS_FOR_EDGES
        return PeriodMap(self._loop, trace, self._period, start, fineness)

    def _trace_near(self, optimum: Array) -> Trace:
        """Return the trace, with a quadratic in the place of a map that Python would take too long over."""
        loop, ripple = self._loop, self.cost.ripple
        untraced = [call.block for call in self.trace.calls]
        if len(untraced) != 1 or self._advance.step_count < _MOST_STEPS_IN_PYTHON:
            return self.trace
        (plant,) = untraced
        if not isinstance(plant, StaticMap) or loop.model.sources[plant] != loop.theta:
            return self.trace
        original = vars(plant)["output"]

        def cost(offset: Array) -> float:
            return float(original(0.0, [optimum + ripple * offset], None)[0])

        level, (slope, bend) = cost(0 * optimum), derivatives(cost, 0 * optimum, 1.0)

        def quadratic(t: Any, inputs: list[Any], state: None) -> list[Any]:
            offset = (inputs[0] - optimum) / ripple
            return [level + (slope + bend @ offset / 2) @ offset]

        vars(plant)["output"] = quadratic
        try:
            return Trace(
                loop.model, {block: why for block, why in self._impure.items() if block is not plant}
            )
        finally:
            vars(plant)["output"] = original

    def _start_at(self, optimum: Array) -> Array:
        """Return the state that the diagram would start in, had it been built to start at the extremum."""
        loop, parts, state = self._loop, self._advance.parts, self._start.copy()
        held = np.concatenate([np.r_[parts[block]] for block in loop.integrators])
        state[held] += np.linalg.solve(theta_gain(self._advance, state, held), optimum - loop.theta0)
        if np.isfinite(self._path.steady_cost(optimum)):
            for block, part in self._path.parts.items():
                state[parts[block]] = self._path.state[part]
        for block in loop.members:
            if isinstance(block, Dynamic) and block.initial is not None and block not in self._path.parts:
                if hasattr(block, "theta0"):
                    block.theta0 = optimum
                state[parts[block]] = block.first_state(self._inputs_of(block, state))
        return state

    def _inputs_of(self, block: Block, state: Array) -> list[Any]:
        like, flowing = self.trace.inputs_of(block), len(self.trace.x)
        values = Evaluator(self.trace, like)(0.0, state[:flowing], state[flowing:])
        return unflatten(like, iter(values))
