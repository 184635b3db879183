"""`trim`: a point at which a diagram is at rest."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.core.base import Dynamic
from ....blocks.signals.dead_time import DeadTime
from ....blocks.tracing.bdsim_rules import integrator_state
from ....blocks.tracing.functions import Traced
from ...engines.stepping.failure import FaultError
from ...engines.stepping.systems import Evaluator
from ...engines.traces.trace import Trace
from ...seeking.editing import swap, tune
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.files import printable
from ...wiring.model import Model
from ...wiring.opening import Opened
from ...wiring.ports import find_block, unknown
from ...wiring.start import OperatingPoint, as_point
from .block_slopes import central_differences, exact_jacobian
from .points import MOST_ROUNDS_OF_JUMPS, MOST_STATES, PointValues, model_at
from .rest_search import RestSearch
from .signal_slopes import refuse_impure


@dataclasses.dataclass(eq=False, repr=False)
class RestPoint(OperatingPoint):
    """What `trim` finds: the `states` by block, the free `inputs`, and as `point["name"]` the value of any signal.

    As `start=`, it also sets each free CONSTANT, unless that has been changed since, and fills each `DeadTime`.
    """

    inputs: dict[str, Any]
    signals: dict[str, Any]
    _guesses: dict[str, Any]
    _delayed: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        if name not in self.signals:
            raise unknown("signal", name, self.signals)
        return self.signals[name]

    def __repr__(self) -> str:
        listed = {"input": self.inputs, "state": self.states}
        rows = [
            f"  {kind} {name} = {np.array2string(np.squeeze(value), precision=6, threshold=12)}"
            for kind, values in listed.items()
            for name, value in values.items()
        ]
        return printable("\n".join([f"RestPoint at t = {self.t:g} s", *rows]))

    def _applied_to(self, diagram: bdsim.BlockDiagram) -> bdsim.BlockDiagram:
        """Return the diagram with the free inputs at their values, and its delays filled."""
        for name, block in Opened(diagram).blocks.items():
            if isinstance(block, bdsim.blocks.Constant) and np.array_equal(
                block.value, self._guesses.get(name, [])
            ):
                diagram = swap(diagram, name, bdsim.blocks.Constant(self.inputs[name]))
            elif isinstance(block, DeadTime) and name in self._delayed:
                diagram = tune(diagram, name, start=self._delayed[name])
        return diagram


class _Unknown(Dynamic):
    """Stands for a free CONSTANT. As a state, its value is a variable of the trace."""

    inputs = ()

    def derivative(self, t: float, x: Any) -> Any:
        return np.zeros(self.state_shape)


def trim(
    diagram: bdsim.BlockDiagram,
    *,
    free: str | Sequence[str] = (),
    targets: Mapping[str, ArrayLike] | None = None,
    at: Mapping[str, ArrayLike] | None = None,
    start: Any = None,
    t: float = 0.0,
    moving: str | Sequence[str] = (),
) -> RestPoint:
    """Return a point at which no state moves, stable or not, for the `start=` of `simulate` and `linearize`.

    free     CONSTANT blocks whose values are to be found too
    targets  the values that signals must have there, by name. NaN leaves an entry of a vector open
    at       where the search begins, by block: a state, or the value of a free CONSTANT
    start    a result at whose end it begins otherwise, in place of the diagram's own start
    t        the time at which sources are read, counted from that of the start
    moving   blocks whose states may go on moving, such as the position of a car. They stay as they begin

    If it finds no such point, the error names what still moves, or which target is missed.
    """
    point = None if start is None else as_point(start)
    diagram = diagram if point is None else point._applied_to(diagram)
    free, moving = ([names] if isinstance(names, str) else list(names) for names in (free, moving))
    guesses = _constants(diagram, free)
    for name, value in guesses.items():
        diagram = swap(diagram, name, _Unknown(value))
    model, delays = model_at(diagram, point)
    t = model.start_time + arguments.number("t", t, nonnegative=True)
    for name in at if isinstance(at, Mapping) else ():
        if not find_block(model.blocks, name).hasstate:
            raise ValueError(
                f"at[{name!r}] is neither a state nor free; give a signal its value in `targets`"
            )
    with np.errstate(all="ignore"):
        equations = _Equations(model, t, targets or {}, [find_block(model.blocks, name) for name in moving])
        found = equations.solved(PointValues(model, t, at or {}).states)
    signals = {
        name: np.reshape(found.values[block, port], shape)[()] if port is not None else np.zeros(shape)[()]
        for name, (block, port, shape) in model.signals.items()
    }
    outputs = {name: found.values[model.blocks[name], 0] for name in (*free, *delays)}
    states = {name: found.states[b] for name, b in model.blocks.items() if b.hasstate and name not in outputs}
    inputs = {name: np.reshape(outputs[name], np.shape(guesses[name]))[()] for name in free}
    return RestPoint(t, states, inputs, signals, guesses, {name: outputs[name] for name in delays})


def _constants(diagram: bdsim.BlockDiagram, names: list[str]) -> dict[str, Any]:
    blocks = Opened(diagram).blocks
    found: dict[str, Any] = {name: find_block(blocks, name) for name in names}
    for name, block in found.items():
        if not isinstance(block, bdsim.blocks.Constant):
            raise ValueError(
                f"the free block {name!r} is no CONSTANT; swap it for one, or add one to its output with a SUM"
            )
    return {name: arguments.array(name, block.value) for name, block in found.items()}


class _Equations:
    """The rates of a model's states and the misses of its targets, as a function of all states end to end."""

    def __init__(self, model: Model, t: float, targets: Mapping[str, ArrayLike], moving: list[Block]) -> None:
        self._model, self._t, self._blocks = model, t, [*model.continuous, *model.sampled]
        size = len(model.start_vector(self._blocks))
        if size > MOST_STATES:
            raise ValueError(f"there are {size} states, and the limit is {MOST_STATES}; trim a part")
        trace = Trace(model, refuse_impure(model, set(model.order)))
        self._places = self._split(np.arange(size))
        self._is_free, rate_of, rows, self._subjects = np.ones(size, bool), [], [], []
        for block in self._blocks:
            if block in moving:
                self._is_free[self._places[block]] = False
            elif not isinstance(block, _Unknown):
                clock, update = adapter.clock_of(block), trace.updates[block]
                rows += list((update - trace.states[block]) / clock.T if clock else update)
                rate_of += list(self._places[block])
                self._subjects += [f"the state of {block.name!r} moves by {{}} a second"] * len(update)
        for name, wanted in _targets(model, targets).items():
            values = np.ravel(trace.value(model.signals[name]))
            rows += [values[i] - wanted[i] for i in np.flatnonzero(~np.isnan(wanted))]
            self._subjects += [f"{name!r} misses its target by {{}}"] * (len(rows) - len(self._subjects))
        self._evaluate, self._continuous = Evaluator(trace, rows), len(trace.x)
        jacobian: Callable[[Array], Array] = lambda v: central_differences(self._residual, v)  # noqa: E731
        if not trace.calls:
            exact = exact_jacobian(Traced(trace.tape, rows))
            others = np.zeros(trace.tape.variable_count - 2 - size)
            jacobian = lambda v: exact(np.concatenate([[t, t], v, others]))[:, 2 : 2 + size]  # noqa: E731
        rate_of += [-1] * (len(rows) - len(rate_of))
        self._search = RestSearch(self._residual, jacobian, np.array(rate_of, int), self._is_free)

    def solved(self, states: dict[Block, Array]) -> PointValues:
        """Return the point of rest. Relays and their kin take the modes that it calls for."""
        switching: list[Block] = []
        for _ in range(MOST_ROUNDS_OF_JUMPS):
            guess = np.concatenate([np.zeros(0), *(states[block] for block in self._blocks)])
            point, misses = self._search.search(guess) if self._subjects else (guess, np.zeros(0))
            found = self._values(self._split(point))
            if not (switching := found.fire(self._model.continuous)):
                break
            states = found.states
        if switching:
            raise ValueError(
                f"there is no point of rest: block {switching[0].name!r} switches again wherever the others come to "
                "rest; trim the plant alone, with its input free"
            )
        if np.any(misses > 1):
            worst = int(np.argmax(misses))
            left = self._subjects[worst].replace("{}", f"{self._residual(point)[worst]:.3g}")
            raise ValueError(
                f"no point of rest was found: at best {left}. Begin nearer with `at`, give one free CONSTANT for "
                "each target, or list a state that never rests in `moving`"
            )
        return found

    def _values(self, states: dict[Block, Array]) -> PointValues:
        self._model.start.update(states)
        self._model.given.update(states)
        found = PointValues(self._model, self._t, {}, fires=False)
        for block in filter(bdsim_events.has_modes, self._model.continuous):  # it may lie beyond its limit
            found.states[block] = integrator_state(block, found.inputs(block), found.states[block])
        return found

    def _split(self, vector: Any) -> dict[Block, Any]:
        return self._model.states(vector, vector[len(self._model.start_vector(self._model.continuous)) :])

    def _residual(self, point: Array) -> Array:
        try:
            return self._evaluate(self._t, point[: self._continuous], point[self._continuous :])
        except FaultError:  # outside the domain of a block that runs in Python
            return np.full(len(self._subjects), np.nan)


def _targets(model: Model, targets: Mapping[str, ArrayLike]) -> dict[str, Array]:
    if not isinstance(targets, Mapping):
        raise TypeError(
            f"targets={arguments.show(targets)} is not a mapping; write targets={{'signal': value}}"
        )
    found = {}
    for name, value in targets.items():
        if name not in model.signals:
            raise unknown("signal", name, model.signals)
        size = math.prod(model.signals[name].shape)
        arguments.array(f"targets[{name!r}]", np.nan_to_num(value, posinf=np.inf, neginf=-np.inf))
        if np.size(value) not in (1, size):
            raise ValueError(f"targets[{name!r}] has {np.size(value)} values; give {size}")
        found[name] = np.ravel(value) + np.zeros(size)
    return found
