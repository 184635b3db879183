"""The blocks between θ and J, run on their own: their steady cost and their frequency response."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Collection
from itertools import permutations
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from scipy.integrate import solve_ivp

from ...blocks.core.agreement import agrees, numbers
from ...blocks.core.arguments import Array
from ...blocks.plants.measurement import Noise, Quantiser
from ...blocks.signals.dead_time import DeadTime
from ...blocks.signals.delays import Delay
from ...blocks.signals.filters import LowPass, Washout
from ...blocks.signals.hold_and_reset import Hold
from ...blocks.tracing import inspection
from ...blocks.tracing.functions import Traced, flatten, unflatten
from ...blocks.tracing.hidden_state import runs_user_code
from ...blocks.tracing.inspection import methods
from ...blocks.tracing.symbols import Tape, UntraceableError
from ..engines.stepping.slopes import jacobian
from ..engines.traces.audit import start_of
from ..wiring import bdsim_adapter as adapter
from ..wiring.model import Model
from .feedback.loops import Loop, plant_of

_HORIZONS = 10.0 ** np.arange(7)
_CHORD_STEPS = 12


class ForwardPath:
    """J and the rates of the path's states, as functions of θ and those states.

    Washouts, holds, noise and quantisers are passed straight through, so that J has a smooth steady value. So are
    delays, whose lag is known without their many states. The blocks in `unknown` are never called: each stands for
    a map without lag. A user's block is stood in for by its trace, so a search never runs its code.

    calls_user_code  whether one could not be traced. Then it is called only inside the loop's bounds
    budget           the evaluations after which TimeoutError is raised
    """

    def __init__(self, loop: Loop, unknown: Collection[Block] = (), *, budget: float = math.inf) -> None:
        self._loop, self._unknown, self._budget = loop, set(unknown), budget
        known = [block for block in loop.path if block not in unknown]
        sources = loop.model.sources
        is_chain = all(sum(port[0] in loop.members for port in sources[block]) == 1 for block in loop.path)
        delays = [block for block in known if isinstance(block, Delay | DeadTime) and is_chain]
        self.delay = sum(block.delay for block in delays)
        users = [block for block in known if runs_user_code(block)]
        self._traces = {(b, name): _traced(loop.model, b, name) for b in users for name in methods(b)}
        self.calls_user_code = not all(self._traces.values())
        self._bounds = loop.bounds if self.calls_user_code else None
        washouts = find_washouts(loop, unknown)
        self._silenced = {block for block in washouts if isinstance(block, LowPass)}
        self._bypassed = {*delays, *washouts, *(b for b in known if isinstance(b, Noise | Quantiser | Hold))}
        self.stateful = [block for block in known if block.hasstate and block not in self._bypassed]
        self.state = loop.model.start_vector(self.stateful)
        ends = np.cumsum([0, *(len(loop.model.start[block]) for block in self.stateful)])
        self.parts = {block: slice(*ends[i : i + 2]) for i, block in enumerate(self.stateful)}
        self._inverse: Any = None

    def evaluate(self, theta: Array, state: Array, t: float = 0.0) -> Array:
        """Return J, followed by the rate of each state. A sampled state's rate is its change per tick."""
        if self._bounds is None or not (beyond := theta - np.clip(theta, *self._bounds)).any():
            return self._evaluate(theta, state, t)
        # Carry on the parabola through three points inside the bounds, on the line from θ to the nearest of them.
        k = max(1.0, *(4 * np.abs(beyond) / np.maximum(self._bounds[1] - self._bounds[0], 1e-300)))
        a, b, c = (
            self._evaluate(np.clip(theta - (1 + i / k) * beyond, *self._bounds), state, t) for i in range(3)
        )
        return a + k * (a - b) + k * (k + 1) / 2 * (a - 2 * b + c)

    def _evaluate(self, theta: Array, state: Array, t: float) -> Array:
        self._budget -= 1
        if self._budget < 0:
            raise TimeoutError
        loop, model = self._loop, self._loop.model
        values: dict[Any, Any] = {}
        used = 0
        for port in loop.theta:
            size = math.prod(model.shapes[port] or ())
            values[port] = theta[used : used + size].copy() if size > 1 else theta[used]
            used += size

        def inputs(block: Block) -> list[Any]:
            return [values.get(port, port[0].outport_value(port[1])) for port in model.sources[block]]

        # Blocks that were cut short read their input at once, so they wait for it.
        waiting = [*(b for b in loop.outside if t and not b.hasstate and b not in self._unknown), *loop.path]
        for _ in loop.path:
            for block in list(waiting):
                reads = adapter.has_feedthrough(block) or block not in self.parts
                if not (reads and any(source in waiting for source, _ in model.sources[block])):
                    for i, value in enumerate(self._outputs(block, t, inputs(block), state)):
                        values[block, i] = np.ravel(value)[0] if np.size(value) == 1 else value
                    waiting.remove(block)
        rates = []
        for block, part in self.parts.items():
            update = self._method(block, "deriv" if block.nstates else "next")(
                0.0, inputs(block), state[part].copy()
            )
            rates.append(np.ravel(update) - (0 if block.nstates else state[part]))
        return np.concatenate([[values[loop.cost]], *rates], dtype=float)

    def steady_cost(self, theta: Array) -> float:
        """Return J once the states have come to rest, and leave them there. It is NaN if they do not."""
        try:
            with np.errstate(all="ignore"):
                return float(self.evaluate(theta, self.state)[0]) if self._settle(theta) else math.nan
        except (ArithmeticError, ValueError):  # outside the plant's domain
            return math.nan

    def lags(self, theta: Array, omega: Array) -> Array:
        """Return the lag in radians from θᵢ to J at omega[:, i], beside a slow change. NaN if θᵢ has no effect."""
        return omega * self.delay - np.angle(self.responses(theta, omega))

    def responses(self, theta: Array, omega: Array) -> Any:
        """Return the complex gain from θᵢ to J at omega[:, i] beside that for a slow change, without any delay."""
        if not self.stateful:
            return np.ones(omega.shape)
        n = len(theta)
        slopes = jacobian(lambda z: self.evaluate(z[:n], z[n:]), np.concatenate([theta, self.state]))
        direct, output, drive, dynamics = slopes[0, :n], slopes[0, n:], slopes[1:, :n], slopes[1:, n:]

        def response(frequency: float, i: int) -> complex:
            pencil = 1j * frequency * np.eye(len(dynamics)) - dynamics
            for block, part in self.parts.items():
                if clock := adapter.clock_of(block):
                    half = frequency * clock.T / 2
                    identity, hold = np.eye(block.ndstates), np.exp(-1j * half) * np.sinc(half / np.pi)
                    pencil[part, part] = (
                        identity - (dynamics[part, part] + identity) * np.exp(-2j * half)
                    ) / hold
            return complex(direct[i] + output @ np.linalg.solve(pencil, drive[:, i]))

        gains = np.full(omega.shape, np.nan, dtype=complex)
        for i in range(n):
            slow = response(1e-9 * omega.min(), i)  # not quite zero, where the pencil may be singular
            # A plant that integrates takes the rate of θ, and what it should lag by is not known.
            sense = slow.real if abs(slow.real) > abs(slow.imag) else 0.0
            for row, frequency in enumerate(omega[:, i]):
                if sense and (gain := response(frequency, i)):
                    gains[row, i] = gain / sense
        return gains

    def _outputs(self, block: Block, t: float, inputs: list[Any], state: Array) -> list[Any]:
        if block in self._silenced:
            return [0.0]
        if block in self._bypassed or (t and isinstance(block, Noise)):
            return inputs[:1]
        if block in self._unknown:
            shapes = [self._loop.model.shapes[block, port] or () for port in range(block.nout)]
            first = np.squeeze(inputs[0])
            return [
                first if math.prod(shape) == first.size else np.full(shape, first.sum()) for shape in shapes
            ]
        return list(
            self._method(block, "output")(
                t, inputs, state[self.parts[block]].copy() if block in self.parts else None
            )
        )

    def _method(self, block: Block, name: str) -> Callable[..., Any]:
        return self._traces.get((block, name)) or getattr(block, name)

    def _settle(self, theta: Array) -> bool:
        if not len(self.state) or self._converge(theta, self.state):
            return True

        def rate(state: Array) -> Array:
            return self.evaluate(theta, state)[1:]

        # Follow the plant for ever longer, so that the rest that is found is the one it would reach.
        state = self.state
        for horizon in _HORIZONS:
            slopes = jacobian(rate, state)
            if not np.isfinite(slopes).all():
                return False
            self._inverse = np.linalg.pinv(slopes, rcond=1e-13)
            if np.linalg.eigvals(slopes).real.max() <= 0 and self._converge(theta, state):
                return True
            span = horizon / max(np.abs(np.linalg.eigvals(slopes)).max(), 1e-6)
            state = solve_ivp(lambda _, x: rate(x), (0, span), state, method="BDF", rtol=1e-3).y[:, -1]
        return False

    def _converge(self, theta: Array, state: Array) -> bool:
        """Take Newton steps with the last Jacobian, for as long as they shrink fast."""
        last = math.inf
        for _ in range(_CHORD_STEPS if self._inverse is not None else 0):
            rate = self.evaluate(theta, state)[1:]
            step = self._inverse @ rate
            state, size = state - step, np.abs(step).max()
            if size <= 1e-13 * np.abs(state).max() + 1e-300:
                self.state = state
                return True
            if not size < 0.2 * last:
                break
            last = size
        return False


def _traced(model: Model, block: Block, method: str) -> Callable[..., Any] | None:
    """Return a block's method as a function that runs its trace, if that gives what the block does at the start."""
    tape, start = Tape(), start_of(model, block)
    try:
        result = inspection.trace(block, method, tape, inspection.on_symbols(start, tape), start)
    except UntraceableError:
        return None
    function = Traced(tape, result).bind()

    def call(t: float, inputs: Collection[Any], state: Array | None) -> Any:
        function.inputs[0][:] = flatten([t, inputs, [] if state is None else state])
        function.run()
        return unflatten(result, iter(function.outputs[0].tolist()))

    with contextlib.suppress(TypeError, ValueError):  # signals that are not numbers
        if agrees(block, method, start, numbers(call(*start)), inspection.call(block, method, start)):
            return call
    return None


def find_washouts(loop: Loop, unknown: Collection[Block] = ()) -> dict[Block, float]:
    """Return the cutoff of each high-pass filter on the path, and of each low-pass that is taken from its input."""
    sources = loop.model.sources
    filters = [
        b for b in loop.path if b not in unknown and (isinstance(b, Washout) or b not in plant_of(loop.model))
    ]
    found = {b: cutoff for b in filters if (cutoff := _high_pass_cutoff(b))}
    for block in loop.path:
        if isinstance(block, bdsim.blocks.Sum) and sorted(block.signs) == ["+", "-"]:
            for (mean, _), other in permutations(sources[block]):
                if isinstance(mean, LowPass) and sources[mean] == [other]:
                    found[mean] = mean.cutoff
    return found


def _high_pass_cutoff(block: Block) -> float | None:
    if isinstance(block, Washout):
        return block.cutoff
    if not block.nstates or block.nin != 1 or not adapter.has_feedthrough(block):
        return None
    if np.size(block.inport_values[0]) != 1 or np.size(block.outport_value(0)) != 1:
        return None

    def both(point: Array) -> Array:
        given = 0.0, [point[0]], point[1:]
        return np.concatenate([np.ravel(block.output(*given)[0]), np.ravel(block.deriv(*given))])

    # A user's code may be defined only near where it starts.
    start = np.append(block.inport_values[0], block.x0) * runs_user_code(block)
    slopes = jacobian(both, start)
    steady = slopes[0, 0] - slopes[0, 1:] @ np.linalg.lstsq(slopes[1:, 1:], slopes[1:, 0], rcond=None)[0]
    poles = np.abs(np.linalg.eigvals(slopes[1:, 1:]))
    return float(poles.max()) if abs(steady) < 1e-6 * abs(slopes[0, 0]) else None
