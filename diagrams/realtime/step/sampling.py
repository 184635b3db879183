"""The controller of a diagram at a fixed step: checks that the step suits it, and moves its states one step on."""

from __future__ import annotations

import functools
import math
import threading
import warnings
from typing import Any, cast

import bdsim
import numpy as np

from ....blocks.core.arguments import Array, show, warn
from ....blocks.core.base import Dynamic, Part
from ....blocks.core.discrete import Discrete
from ....blocks.core.sampled import Sampled
from ....blocks.tracing.functions import flatten, unflatten
from ....blocks.tracing.symbols import Symbol, UntraceableError, wrap
from ...engines.stepping.dead_times import with_shift_registers
from ...engines.stepping.failure import FaultError
from ...engines.stepping.recording import HAIR
from ...engines.stepping.systems import Evaluator
from ...engines.traces.trace import Trace
from ...probing.frequencies import plan_frequencies
from ...probing.tones import tone_collisions
from ...seeking.diagram import Diagram
from ...seeking.inference.description import roles_of
from ...seeking.recipe import refitted
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.opening import External
from .next_states import Jumps, next_state
from .opening import opened

_ENOUGH_SAMPLES = 8 * (1 - 1e-3)
_FEWEST_SAMPLES = 4
_BUFFERS_LOCK = threading.RLock()


def fitted(diagram: bdsim.BlockDiagram, dt: float) -> bdsim.BlockDiagram:
    """Return the diagram, or the same scheme with new default frequencies if its own do not suit `dt`."""
    if isinstance(diagram, Diagram) and diagram._recipe is not None and diagram._recipe.may_refit:
        model = Model(opened(diagram).diagram)
        if _samples_per_period(model, dt) < _ENOUGH_SAMPLES or _collisions(model, dt):
            return refitted(diagram, dt)
    return diagram


class SampledModel:
    """Its functions take the time, the states `x` of all blocks and what is `measured`, as numbers or symbols.

    `measured` is laid out as `inputs` says, and may lack the delivery.

    guards_readings  whether a block declares that it deals with wild and missing measurements itself. The signal
                     "rejected" is then 1 after one that it set aside
    unmeasured       what the diagram starts from before the first measurement
    holds_theta      which states θ is computed from
    estimates_command  whether the estimate is that of the θ which the plant gets, and not of one further upstream
    feeds_forward    whether θ is also computed from a condition
    """

    def __init__(self, diagram: bdsim.BlockDiagram, dt: float) -> None:
        self.cut = cut = opened(diagram)
        controller = with_shift_registers(cut.diagram, dt)
        for block in adapter.walk(controller):
            vars(block)["sample_time"] = dt
        self.dt, self.inputs = dt, cut.inputs
        self.model = model = Model(controller, cut.first)
        self.roles = roles = roles_of(model)
        _check_tones(model, dt)
        for block in adapter.walk(diagram):
            if block.type == "event":
                warn(
                    f"block {block.name!r} calls its function only in `simulate`; a controller leaves it out"
                )
        self.trace = trace = Trace(model, update="next_state")
        self.blocks = [*model.continuous, *model.sampled]
        # A measurement belongs to the time at which the probes had their values. Without probes θ is constant over
        # the step, and it belongs to the tick at the step's end, as in `simulate`.
        is_clocked = any(isinstance(block, Sampled) for block in model.sampled)
        self._lead = int(is_clocked and not len(model.tones))
        guards = [block for block in model.order if isinstance(block, Part) and block.guards_readings]
        self.guards_readings = bool(guards)
        for block in guards:
            _check_period(block, dt)
        self.start = model.start_vector(self.blocks)
        self.unmeasured = np.array(cast(External, model.external).values)[
            : self.inputs.size - self.inputs.delivery
        ]
        theta = flatten(trace.ports[model.results[0]])
        rejected = roles.reports.get("rejected") if self.guards_readings else None
        self.n, self.has_estimate = len(theta), roles.estimate is not None
        self._values = {
            "next": flatten([next_state(model, trace, block, dt, self._lead) for block in self.blocks]),
            "outputs": flatten(
                [
                    theta,
                    trace.value(model.signals[roles.estimate]) if roles.estimate else theta,
                    trace.value(model.signals[rejected]) if rejected else 0.0,
                ]
            ),
        }
        self._evaluators: dict[Any, Evaluator] = {}
        self._jumps = Jumps(model, trace, dt)
        self._hair = HAIR if trace.jumps_with_time() else 0.0
        # The trace's variables are two times, the states and the inputs.
        is_read = np.isin(
            np.arange(len(self.start) + self.inputs.size) + 2, list(trace.tape.variables_in(theta))
        )
        self.holds_theta = is_read[: len(self.start)]
        for block, part in self.states(self.holds_theta).items():
            if isinstance(block, Discrete):  # the output that it holds comes from its state
                part[:] = part.any()
        self.feeds_forward = bool(self.inputs.split(is_read[len(self.start) :])[2].any())
        own_theta = model.signals.get((roles.estimate or "").removesuffix("theta_hat") + "theta")
        is_direct = roles.estimate is None or own_theta is None or own_theta[:2] == model.results[0]
        self.estimates_command = is_direct and not self.feeds_forward

    def states(self, x: Any) -> dict[Any, Any]:
        """Return each block's part of x."""
        return self.model.states(x, x[len(self.trace.x) :])

    def next(self, t: Any, x: Any, measured: Any, starting: Any) -> Any:
        """Return the states one step later."""
        x = self._jumps.at_start(
            functools.partial(self._evaluate, measured=measured, starting=starting), t, x
        )
        later = t + self._lead * self.dt
        x = self._evaluate(
            "next", self._values["next"], later, x, measured, starting, side=1 - 2 * self._lead
        )
        return self._jumps.fire(functools.partial(self._evaluate, measured=measured), t + self.dt, x)

    def outputs(self, t: Any, x: Any, measured: Any) -> tuple[Any, Any, Any]:
        """Return θ, the estimate or else θ again, and the signal "rejected" or else 0."""
        values = self._evaluate("outputs", self._values["outputs"], t, self._ahead(t, x, measured), measured)
        return values[: self.n], values[-1 - self.n : -1], values[-1]

    def signal(self, name: str, t: Any, x: Any, measured: Any) -> Any:
        """Return any signal of the controller."""
        signal = self.model.signals[name]
        values = self.trace.value(signal)
        if signal.port is None and isinstance(signal.block, Dynamic):  # its update is a state, not a rate
            values = (values - self.trace.states[signal.block]) / self.dt
        return self._evaluate(signal, flatten(values), t, self._ahead(t, x, measured), measured).reshape(
            signal.shape
        )

    def _ahead(self, t: Any, x: Any, measured: Any) -> Any:
        return self._jumps.ahead(functools.partial(self._evaluate, measured=measured), t, x)

    def first_state(self, block: Any, t: float, x: Array, measured: Any) -> Array:
        """Return the state that a block would start with if it joined the diagram at this moment."""
        if getattr(block, "initial", None) is None:
            return self.model.start[block]
        inputs = self._evaluate(block, flatten(self.trace.inputs_of(block)), t, x, measured)
        return block.first_state(unflatten(block.inport_values, iter(inputs)))

    def displaced(self, x: Any, shift: Any) -> Any:
        """Return the states with which θ is `shift` further on. They stay as they are if none simply adds to θ."""
        if self._integrator is None:
            return x
        places, slopes = self._integrator
        return wrap(np.concatenate([x[: places[0]], x[places] + shift / slopes, x[places[-1] + 1 :]]))

    @functools.cached_property
    def _integrator(self) -> tuple[Any, Array] | None:
        """The places in x of a block whose i-th state moves θᵢ alone, and by how much."""
        found = []
        for places in self.states(np.arange(len(self.start))).values():
            if len(places) == self.n and self.holds_theta[places].all():
                slopes = np.array([self._slope(place) for place in places])
                own = np.diag(slopes)
                if np.all(own != 0) and np.isfinite(own).all() and np.array_equal(slopes, np.diag(own)):
                    found.append((places, np.where(np.isclose(own, 1, rtol=1e-4), 1.0, own)))
        return min(found, key=lambda item: np.any(item[1] != 1), default=None)

    def _slope(self, place: int) -> Array:
        """Return ∂θ/∂x[place] at the start, to the side on which no bound is in the way."""
        nudge = np.zeros(len(self.start))
        nudge[place] = 1e-7 * (abs(self.start[place]) or 1.0)
        thetas = [self.outputs(0.0, self.start + side * nudge, self.unmeasured)[0] for side in (-1, 0, 1)]
        return max(np.diff(thetas, axis=0) / nudge[place], key=lambda slope: np.abs(slope).max())

    def _evaluate(
        self, key: Any, values: list[Any], t: Any, x: Any, measured: Any, starting: Any = 0.0, side: int = 1
    ) -> Any:
        """Return traced values. A signal that jumps at t is read after that, or with `side` −1 before."""
        trace = self.trace
        read = t * (1 + side * self._hair) if self._hair else t
        variables = [read, t, *flatten(x), *measured, *[0.0] * (self.inputs.size - len(measured)), starting]
        symbol = next((item for item in variables if type(item) is Symbol), None)
        if symbol is not None:
            if trace.calls:
                raise UntraceableError(trace.complaint(strict=True))
            return trace.tape.replay(values, variables, symbol.tape)
        with _BUFFERS_LOCK:
            if key not in self._evaluators:
                self._evaluators[key] = Evaluator(trace, values)
            self._evaluators[key].variables[: len(variables)] = variables
            try:
                return self._evaluators[key](float(read), x[: len(trace.x)], x[len(trace.x) :], float(t))
            except FaultError as fault:
                if fault.cause is None or isinstance(fault.cause, ArithmeticError):
                    return np.full(len(values), np.nan)  # as a traced block would give
                raise RuntimeError(f"block {fault.block.name!r} failed: {fault}") from fault.cause


def _check_period(guard: Any, dt: float) -> None:
    """Make sure that the block which takes the measurements gets each of them."""
    clock = adapter.clock_of(guard)
    if clock and not math.isclose(clock.T, dt, rel_tol=1e-9):
        raise ValueError(
            f"dt={dt:g}, but the scheme was built to take a measurement every {clock.T:g} s; "
            "give the scheme and its controller the same dt"
        )


def _samples_per_period(model: Model, dt: float) -> float:
    return 2 * math.pi / (model.tones[-1] * dt) if len(model.tones) else math.inf


def _collisions(model: Model, dt: float) -> list[str]:
    return (
        tone_collisions(model.tones, dt=dt, hessian=roles_of(model).inverse_hessian is not None)
        if len(model.tones)
        else []
    )


def _check_tones(model: Model, dt: float) -> None:
    samples, collisions = _samples_per_period(model, dt), _collisions(model, dt)
    faults = collisions[:3]
    if samples < _ENOUGH_SAMPLES:
        faults.insert(
            0, f"the fastest has {samples:.3g} samples a period, and its harmonics alias with fewer than 8"
        )
    if not faults:
        return
    planned = plan_frequencies(len(model.tones), dt=dt, hessian=roles_of(model).inverse_hessian is not None)
    message = (
        f"omega={show(model.tones)} does not suit dt={dt:g}: {'; '.join(faults)}. "
        f"Use omega={planned.tolist()}, or leave omega out"
    )
    if samples >= _FEWEST_SAMPLES and not collisions:
        warnings.warn(message, stacklevel=5)
    else:
        raise ValueError(message)
