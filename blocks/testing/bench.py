"""`Bench`: a diagram that feeds the block under test, for the simulator to run."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...diagrams.engines.stepping.failure import SimulationError
from ...diagrams.results.result import Result
from ...diagrams.runs.simulation import Settings, run_diagram
from ...diagrams.seeking.diagram import Diagram, as_block
from ...diagrams.wiring import bdsim_adapter as adapter
from ...diagrams.wiring.model import Model
from ...diagrams.wiring.ports import unknown
from ...diagrams.wiring.start import OperatingPoint
from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static
from ..core.discrete import Discrete
from ..linear.realization import is_linear_system

UNIT = "block"
"""The name of the block under test on its bench."""

_TOLERANCE = 1e-11


class DivergedError(SimulationError, ArithmeticError):
    """The block under test cannot be run to the end under these inputs."""


class Input(Static):
    """y = function(t). Outside the span of the test it keeps its first or last value."""

    inputs = ()

    def __init__(self, function: Callable[[Any], Any], span: tuple[float, float]) -> None:
        self.function, self.span = function, span
        super().__init__()

    def compute(self, t: float) -> Any:
        return self.function(np.clip(t, *self.span))


def as_unit(thing: Any) -> Block:
    """Return what is to be tested as a block, in the way of `Diagram.add`. A scheme loses its plant."""
    is_function = callable(thing) and not isinstance(thing, type | Block)
    if isinstance(thing, bdsim.BlockDiagram) or is_function or is_linear_system(thing):
        return as_block(thing)
    if not isinstance(thing, Block) or adapter.is_sink(thing):
        raise TypeError(
            f"block={arguments.show(thing)} is not a block with outputs; pass one, such as Washout(1.0), or a diagram"
        )
    return thing


def title(unit: Block) -> str:
    """Return what a message calls the block."""
    return "the subsystem" if type(unit).__name__ in ("Subsystem", "SubSystem") else type(unit).__name__


def in_port_order(unit: Block, inputs: Sequence[Any], named: Mapping[str, Any]) -> list[Any]:
    """Return a value for each input, from those given by position and by name."""
    ports = adapter.port_names(unit, "input")
    if len(inputs) > len(ports) or set(named) != set(ports[len(inputs) :]):
        raise ValueError(
            f"{title(unit)} has the inputs ({', '.join(ports)}), but got {len(inputs)} by position and "
            f"({', '.join(named)}) by name; give each input once"
        )
    return [*inputs, *(named[port] for port in ports[len(inputs) :])]


def on_wire(value: Any) -> Any:
    """Return a value as a block would meet it in a diagram, where a one-element vector is a number."""
    array = np.array(arguments.with_nan(value))
    if array.dtype.kind not in "iuf":
        return copy.copy(value)
    return np.float64(array.item()) if array.shape in ((), (1,)) else array.astype(float)


def unpacked(outputs: Sequence[Any]) -> Any:
    """Return the only output, or else a tuple."""
    return outputs[0] if len(outputs) == 1 else tuple(outputs)


def run(diagram: bdsim.BlockDiagram, times: Array, **options: Any) -> Result:
    """Simulate with a row at each time, and look at every signal at least once between two of them."""
    duration, longest = float(times[-1] - times[0]), float(np.diff(times).max())
    options = {"signals": None, "tolerance": _TOLERANCE, "max_step": longest, "start": None} | options
    if options["start"] is None and times[0]:
        options["start"] = OperatingPoint(float(times[0]), {})

    def warn(text: str) -> None:
        if "right but slow" not in text:  # an input is often written with `if`, and speed is no concern here
            warnings.warn(text, stacklevel=8)

    try:
        return run_diagram(
            diagram, Settings(duration, None, "auto", stop=False, times=times, **options), warn
        )
    except SimulationError as error:
        raise DivergedError(str(error), error.block, error.time, error.result) from error.__cause__


class Bench:
    """A copy of a block, with a source on each input: a constant, a function of t, or a source block.

    outputs  the name of each output's signal in a run, by the name of its port
    """

    def __init__(self, unit: Block, inputs: Sequence[Any], span: tuple[float, float]) -> None:
        self._unit, self._t, self.diagram = unit, span[0], Diagram()
        vars(self.diagram)["_first_time"] = span[0]
        self.diagram.add(UNIT, as_block(unit))
        for port, (name, given) in enumerate(zip(adapter.port_names(unit, "input"), inputs, strict=True)):
            if isinstance(given, Block) and (given.nin or not given.nout):
                raise TypeError(
                    f"the input {name!r} is a {type(given).__name__}, which is no source; pass a number, an array, "
                    "a function of t, or a block without inputs"
                )
            source = (
                as_block(given)
                if isinstance(given, Block)
                else Input(given, span)
                if callable(given)
                else bdsim.blocks.Constant(on_wire(given))
            )
            self.diagram.connect(self.diagram.add(f"input {port}", source), f"{UNIT}.{port}")
        names = adapter.port_names(unit, "output")
        self.outputs = {name: f"{UNIT}.{name}" if port else UNIT for port, name in enumerate(names)}

    def started(self, x: Any) -> Model:
        """Return the bench's model at the first time, with the state x if that is given."""
        model = Model(self.diagram)
        model.start_from(self._point(model, x))
        return model

    def run(self, times: Array, x0: Any, **options: Any) -> Result:
        """Run the bench from the state x0, if that is given."""
        return run(
            self.diagram, times, start=None if x0 is None else self._point(Model(self.diagram), x0), **options
        )

    def _point(self, model: Model, x: Any) -> OperatingPoint:
        """Take a state that is flat, in the order of the blocks, or a dict by the names of a subsystem's blocks."""
        if x is None:
            return OperatingPoint(self._t, {})
        stateful = {name: block for name, block in inner_blocks(model).items() if state_size(block)}
        if not stateful:
            raise ValueError(f"{title(self._unit)} has no state; leave x out")
        if isinstance(x, Mapping):
            for name in x.keys() - stateful.keys():
                raise unknown("block with a state", name, stateful)
            return OperatingPoint(
                self._t, {adapter.name_of(stateful[name]): value for name, value in x.items()}
            )
        ends = np.cumsum([state_size(block) for block in stateful.values()])
        parts = np.split(checked_state(self._unit, x, ends[-1]), ends[:-1])
        return OperatingPoint(self._t, dict(zip(map(adapter.name_of, stateful.values()), parts, strict=True)))


def inner_blocks(model: Model) -> dict[str, Block]:
    """Return the blocks under test in a bench's model, by their names within the subsystem."""
    return {
        name.removeprefix(f"{UNIT}/"): block
        for name, block in model.blocks.items()
        if name.partition("/")[0] == UNIT
    }


def is_compound(unit: Block) -> bool:
    """Say whether a block is made of other blocks."""
    return isinstance(unit, SubsystemBlock)


def state_size(block: Any) -> int:
    """Return the number of values in a block's own x. A `Discrete` block also holds its outputs, which do not count."""
    return block.state_size if isinstance(block, Discrete) else block.nstates or block.ndstates


def checked_state(unit: Block, x: Any, size: int) -> Array:
    """Return the argument x as a flat state."""
    state = arguments.array("x", x).ravel()
    if len(state) != size:
        raise ValueError(f"x has {len(state)} values, but the state of {title(unit)} has {size}; match it")
    return state
