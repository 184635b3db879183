"""The trace of a whole diagram, checked against its blocks."""

from __future__ import annotations

import bisect
import itertools
from typing import Any, NamedTuple

import numpy as np
from bdsim.block import Block

from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.structure.solve import Solve
from ....blocks.tracing import inspection
from ....blocks.tracing.discontinuities import Switch, oscillations, switches
from ....blocks.tracing.functions import flatten, unflatten
from ....blocks.tracing.hidden_state import runs_user_code
from ....blocks.tracing.inspection import Point
from ....blocks.tracing.symbols import Tape, UntraceableError, wrap
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.signals import Signal
from ...wiring.start import numeric_shape
from .audit import Comparison, first_mismatch, impurities, start_of

GUARDS = -1
"""As the port of a `Signal`: the guards of a `Hybrid` block."""
AT_TICKS = ("next", "_emitted")

_MISMATCH = "its trace differs from its own output; compute the same way whatever the type of the input"


class Call(NamedTuple):
    """A method that stays in Python. Its results enter the trace as the variables `results`."""

    block: Block
    method: str
    point: Point
    results: slice


class NotNumericError(UntraceableError):
    """A block that cannot be traced has signals that are not numbers, so nothing can call back into it."""


def replayed(tape: Tape, groups: list[Any], variables: Any, onto: Tape) -> list[list[Any]]:
    """Return each group of traced values, flat and on another tape, where `variables` stand for the first's."""
    parts = [flatten(group) for group in groups]
    values = iter(flatten(tape.replay(flatten(parts), variables, onto)))
    return [list(itertools.islice(values, len(part))) for part in parts]


class Trace:
    """Every signal of a model as a function of the variables [t, t_before, x, held, inputs, starting, calls].

    x and held are the continuous and the sampled states, and inputs are those of an open diagram. With
    `update="next_state"`, a true `starting` makes each block with an `initial` method start from its inputs.

    A tick reads its inputs at t, just beside the instant, and takes the instant's own time from t_before.

    ports    the value of each output
    updates  by block: dx/dt, or the next value of a sampled state. With `update="next_state"`, a
             `Dynamic` block gives its next state instead
    guards, jumps  by `Hybrid` block: its guards, and its state after a jump
    emitted  by `Discrete` block without feedthrough: its outputs at a tick
    calls    the methods that could not be traced, in the order in which to run them
    reasons  why not, by block
    comparison  the traced methods beside their own code, for the audit
    """

    def __init__(
        self, model: Model, impure: dict[Block, str] | None = None, *, update: str = "deriv"
    ) -> None:
        self.model = model
        self._update = update
        self.reasons = dict(impurities(model) if impure is None else impure)
        self._untraced = {(block, method) for block in self.reasons for method in self._methods(block)}
        # Between its ticks, a digital block runs none of the user's code.
        self._untraced -= {
            (block, "output")
            for block in self.reasons
            if getattr(type(block), "output", None) is Discrete.output
        }
        self._record()
        while (mismatch := self._mismatch()) is not None:
            self._untraced.add(mismatch)
            self.reasons[mismatch[0]] = _MISMATCH
            self._record()

    @property
    def rates(self) -> list[Any]:
        """The updates of all continuous blocks, in the order of x."""
        return [self.updates[block] for block in self.model.continuous]

    def value(self, signal: Signal) -> Any:
        """Return the traced value of a signal."""
        if signal.port == GUARDS:
            return self.guards[signal.block]
        return self.updates[signal.block] if signal.port is None else self.ports[signal.block, signal.port]

    def of(self, block: Block, method: str) -> Any:
        """Return what a block's `next` or `emitted` gives at a tick."""
        return (self.emitted if method == "_emitted" else self.updates)[block]

    def switches(self, values: Any) -> list[Switch]:
        """Return the places where these traced values jump or bend, earlier ones first."""
        found = switches(self.tape, values, self.t, self.held)
        return [switch._replace(block=self._block_at(switch.place)) for switch in found]

    def jumps_with_time(self) -> bool:
        """Say whether any signal jumps at a time that is known beforehand, and so may fall on a tick."""
        found = switches(self.tape, [self.ports, self.guards], self.t, self.held)
        return any(switch.jumps and (switch.time_only or switch.slope is not None) for switch in found)

    def oscillations(self) -> list[tuple[Block, float]]:
        """Return the block and the rad/s of each sine, cosine and remainder of a multiple of the time."""
        found = oscillations(self.tape, [self.ports, self.updates], self.t)
        return [(self._block_at(place), frequency) for place, frequency in found]

    def inputs_of(self, block: Block) -> list[Any]:
        """Return the traced inputs of a block."""
        return [self.ports[source] for source in self.model.sources[block]]

    def complaint(self, *, strict: bool = False) -> str | None:
        """Say which of the user's blocks stay in Python, and why. With `strict`, bdsim's own count too."""
        lines = [
            f"block {block.name!r} cannot be traced: {reason}"
            for block, reason in self.reasons.items()
            if strict or runs_user_code(block)
        ]
        return ". Also, ".join(lines) or None

    def _block_at(self, place: int) -> Any:
        """Return the first block that recorded the operation in this place, if any did."""
        after = bisect.bisect(self._ends, place, key=lambda end: end[0])
        return self._ends[after][1] if after < len(self._ends) else None

    def _methods(self, block: Block) -> list[str]:
        update = self._update if hasattr(block, self._update) else "deriv"
        names = [update if name == "deriv" else name for name in inspection.methods(block)]
        return [*names, "_restarted"] if update == "next_state" and getattr(block, "initial", None) else names

    def _start_from_inputs(self, block: Block) -> None:
        if "_restarted" in self._methods(block):
            first = self._evaluate(block, "_restarted", self.inputs_of(block))
            self.states[block] = np.where(self.starting[0] > 0.5, first, self.states[block])

    def _record(self) -> None:
        model, tape = self.model, Tape()
        self.tape, self.calls = tape, list[Call]()
        self.t, self.t_before = tape.variables(2)
        self.x = tape.variables(len(model.start_vector(model.continuous)))
        self.held = tape.variables(len(model.start_vector(model.sampled)))
        self.inputs = tape.variables(model.external.nout if model.external else 0)
        self.starting = tape.variables(int(self._update == "next_state"))
        self.given = model.states(self.x, self.held)  # `states` may have started afresh
        self.states = dict(self.given)
        self.ports: dict[adapter.PortOf, Any] = {}
        self.updates: dict[Block, Any] = {}
        self.guards, self.jumps, self.emitted = (dict[Block, Any]() for _ in range(3))
        self._results: list[tuple[Block, str, Point, Any]] = []
        self._ends: list[tuple[int, Block]] = []  # the length of the tape after each traced method
        adapter.share_states(model.diagram, self.states)
        for block in model.order:
            # Without feedthrough a block comes before its sources, and does not read them.
            inputs = block.inport_values
            if adapter.has_feedthrough(block):
                inputs = self.inputs_of(block)
                self._start_from_inputs(block)
            outputs = self.inputs if block is model.external else self._evaluate(block, "output", inputs)
            for port, value in enumerate(outputs):
                is_single = isinstance(value, np.ndarray) and value.shape == (1,)
                self.ports[block, port] = value[0] if is_single else value  # as on bdsim's wires
        for block in (*model.continuous, *model.sampled):
            if not adapter.has_feedthrough(block):
                self._start_from_inputs(block)
            self.updates[block] = self._flat(block, self._methods(block)[1], self.inputs_of(block))
            if isinstance(block, Hybrid):
                self.guards[block] = self._flat(block, "_guard_levels", self.inputs_of(block))
                self.jumps[block] = self._flat(block, "_jumped", self.inputs_of(block))
            elif isinstance(block, Discrete) and not block.reads_input:
                self.emitted[block] = self._flat(block, "_emitted", block.inport_values)
        adapter.share_states(model.diagram, model.start)

    def _flat(self, block: Block, method: str, inputs: list[Any]) -> Any:
        return wrap(np.array(flatten(self._evaluate(block, method, inputs)), dtype=object))

    def _evaluate(self, block: Any, method: str, inputs: list[Any]) -> Any:
        point = Point(self.t_before if method in AT_TICKS else self.t, inputs, self.states.get(block))
        if isinstance(block, Solve) and block.loop and not self.reasons.keys().isdisjoint(block.loop.sources):
            self._untraced.add((block, method))  # it runs the blocks of its loop
        if (block, method) not in self._untraced:
            try:
                result = inspection.trace(block, method, self.tape, point, start_of(self.model, block))
            except UntraceableError as error:
                self._untraced.add((block, method))
                self.reasons.setdefault(block, str(error))
            else:
                self._results.append((block, method, point, result))
                self._ends.append((len(self.tape.nodes), block))
                return result
        like = [block.outport_value(port) for port in range(block.nout)] if method == "output" else point.x
        if method in ("_guard_levels", "_emitted"):
            like = np.zeros(
                block.guard_count if method == "_guard_levels" else block.ndstates - block.state_size
            )
        if any(
            numeric_shape(item) is None
            for item in flatten([block.inport_values, like if method == "output" else []])
        ):
            raise NotNumericError(
                f"block {block.name!r} cannot be traced: {self.reasons.get(block, 'its loop cannot')}"
            )
        first = self.tape.variable_count
        results = self.tape.variables(len(flatten(like)))
        self.calls.append(Call(block, method, point, slice(first, self.tape.variable_count)))
        return wrap(unflatten(like, iter(results)))

    def _mismatch(self) -> tuple[Block, str] | None:
        try:
            self.comparison = Comparison(self.model, self.tape, self._results, self.calls)
            return first_mismatch(self.comparison, everywhere=self._update == "next_state")
        except UntraceableError as error:
            raise NotNumericError(f"the diagram cannot be traced: {error}") from error
