"""The classes that every bdseek block, and a user's own, is written on."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from bdsim.block import Block, ContinuousBlock, FunctionBlock
from bdsim.connect import Port
from numpy.typing import ArrayLike

from ..tracing.symbols import SymbolArray, holds_symbols
from . import arguments, display

Shape = tuple[int, ...] | None
"""The shape of a port: () a number, (n,) a vector, (-1,) a vector of any length, None anything."""

Ports = Sequence[str] | Mapping[str, Shape]


def fits(shape: tuple[int, ...], wanted: Shape) -> bool:
    """Say whether a signal may enter a port. bdsim carries a one-element vector as a number."""
    if wanted is None or (math.prod(shape) == 1 and all(abs(size) == 1 for size in wanted)):
        return True
    return len(shape) == len(wanted) and all(w in (s, -1) for s, w in zip(shape, wanted, strict=True))


def describe(shape: Shape) -> str:
    """Return a shape in words."""
    if shape is None:
        return "any signal"
    if len(shape) == 1:
        return "a vector" if shape[0] < 0 else f"a vector of {shape[0]}"
    return f"a {'×'.join(map(str, shape))} matrix" if shape else "a number"


class Part(Block):
    """What all blocks share: named ports of known shape, and what other tools ask of a block.

    inputs, outputs  Port names, or a dict of names and shapes. Set on the class, or on self before
                     `super().__init__`.
    formula          Mathtext that `render` shows in the block.
    is_gain          True to be drawn as a triangle.
    tones            Frequencies in rad/s that the block generates. They set the default output spacing
                     and the window of `Result.averaged`.
    jump_times       Times at which an output jumps. The solvers step exactly to them.
    jump_period      The same for jumps at every multiple of this time.
    is_plant         True if the block models the real system, so that `Controller` leaves it out.
    declares         What it does for a search: "goal" is "min" or "max", "bounds" the (low, high) within which it
                     keeps θ, and "max_rate" the top speed of the θ that it gives.
    guards_readings  True if it deals with wild and missing measurements itself, so that `Controller` passes them on.
    state_fields     The parts of its flat state, as names and shapes. A checkpoint stores them by name.
    divergence_hint  What `SimulationError` advises when this block's state runs away.
    keeps_state_in   Where the block keeps a state outside x, such as "the FMU". It is then never probed or traced.
    sample_time      The step of the `Controller` that runs the block; 0 in continuous time.
    """

    inputs: Ports = ("u",)
    outputs: Ports = ("y",)
    formula: str | None = None
    tones: Sequence[float] | arguments.Array = ()
    jump_times: Sequence[float] = ()
    jump_period: float | None = None
    is_plant: bool = False
    declares: Mapping[str, Any] = {}
    guards_readings: bool = False
    state_fields: Mapping[str, tuple[int, ...]] | None = None
    is_gain: bool = False
    divergence_hint: str | None = None
    keeps_state_in: str | None = None
    sample_time: float = 0.0

    input_shapes: tuple[Shape, ...]
    output_shapes: tuple[Shape, ...]
    built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and not cls.__module__.startswith("bdseek."):
            type.__setattr__(cls, "__init__", _checking_super(vars(cls)["__init__"]))

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        block = super().__new__(cls)
        # For `tune`, which builds the block again. Copied, as the caller may go on to change its arrays.
        block.built_with = tuple(map(snapshot, args)), {key: snapshot(kwargs[key]) for key in kwargs}
        return block

    def __init__(self, **options: Any) -> None:
        inputs, outputs = _shapes_by_name(self.inputs), _shapes_by_name(self.outputs)
        self.input_shapes, self.output_shapes = tuple(inputs.values()), tuple(outputs.values())
        super().__init__(nin=len(inputs), nout=len(outputs), **options)
        # Named afterwards, because bdsim refuses a port that shares its name with an attribute.
        self.inport_names(list(inputs))
        self.outport_names(list(outputs))

    def __setattr__(self, name: str, value: Any) -> None:
        # bdsim takes any assignment to an input's name for a wire, even `self.gamma = 0.1`.
        if isinstance(value, Port):
            super().__setattr__(name, value)
        else:
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={text}" for name, text in display.settings(self).items())
        return f"{type(self).__name__}({settings})"

    def _repr_html_(self) -> str:
        return display.block_html(self)

    def _require(self, method: str, *leading: str, inputs: bool = True) -> None:
        """Refuse a class whose method is missing, or cannot take these arguments and then the inputs."""
        names = [*leading, *(_shapes_by_name(self.inputs) if inputs else ())]
        kind, header = type(self).__name__, f"`def {method}(self, {', '.join(names)})`"
        if not hasattr(type(self), method):
            raise TypeError(f"{kind} lacks its equation; add {header}")
        function = getattr(self, method)
        if not accepts(function, len(names)):
            taken = ", ".join(inspect.signature(function).parameters)
            raise TypeError(
                f"{kind}.{method} takes ({taken}), but gets the time first and a value for each of "
                f"({', '.join(names)}); write {header}, or list the block's own ports in `inputs`"
            )

    def start(self, simstate: Any) -> None:
        """Tell bdsim's own runner where the jumps are. bdseek's engines read the attributes."""
        end = getattr(simstate, "tf", None)
        if end is not None:
            periodic = np.arange(self.jump_period, end, self.jump_period) if self.jump_period else ()
            for time in (*self.jump_times, *periodic):
                simstate.declare_event(self, float(time))

    def _take(self, values: Sequence[Any]) -> list[Any]:
        return [
            self._conform(value, shape, "input", port)
            for port, (value, shape) in enumerate(zip(values, self.input_shapes, strict=True))
        ]

    def _give(self, result: Any) -> list[Any]:
        if self.nout == 1:
            result = (result,)
        elif not isinstance(result, tuple | list) or len(result) != self.nout:
            raise ValueError(f"compute must return a tuple of {self.nout} outputs: {', '.join(self.outputs)}")
        return [
            self._conform(value, shape, "output", port)
            for port, (value, shape) in enumerate(zip(result, self.output_shapes, strict=True))
        ]

    def _conform(self, value: Any, wanted: Shape, side: str, port: int) -> Any:
        """Return a float copy of a signal in the shape of its port, so that code may change it freely."""
        if isinstance(value, float) and not wanted:
            return np.float64(value)
        is_plain = type(value) is np.ndarray or isinstance(value, SymbolArray)
        signal = np.array(value if is_plain else arguments.with_nan(value))
        if signal.dtype.kind in "biuf":
            signal = signal.astype(float, copy=False)
        elif holds_symbols(signal):
            signal = signal.view(SymbolArray)
        else:
            raise TypeError(f"{self._port_text(side, port)} must be real, not {arguments.show(value)}")
        if wanted is not None and signal.shape != wanted:
            if not fits(signal.shape, wanted):
                raise ValueError(
                    f"{self._port_text(side, port)} must be {describe(wanted)}, not {describe(signal.shape)}"
                )
            if signal.size == 1:
                signal = signal.reshape((1,) * len(wanted))
        return signal if signal.ndim else signal[()]

    def _port_text(self, side: str, port: int) -> str:
        return f"{side} {list(self.inputs if side == 'input' else self.outputs)[port]!r}"


class Static(Part, FunctionBlock):
    """A block without state. Subclass it and write `compute(self, t, *inputs)` in plain NumPy.

    `compute` returns the output, or a tuple if there are several. With `inputs = ()` it is a source.
    """

    _blockclass = "function"
    compute: Any

    def __init__(self, **options: Any) -> None:
        self._require("compute", "t")
        super().__init__(blockclass="function" if self.inputs else "source", **options)

    def output(self, t: float, u: Sequence[Any], x: Any) -> list[Any]:
        return self._give(self.compute(t, *self._take(u)))


class Stateful(Part):
    """What `Dynamic` and `Sampled` share: a state x of any shape, which is the output unless `compute` differs."""

    def _init_state(self, x0: ArrayLike, equation: str, **options: Any) -> None:
        parameters = list(inspect.signature(self.compute).parameters)
        self._require(equation, "t", "x")
        self._require("compute", "t", "x", inputs=len(parameters) > 2)
        if parameters[0] in ("x", "state"):  # the count may fit, and the time would pass for the state
            raise TypeError(
                f"{type(self).__name__}.compute gets the time first; "
                f"write `def compute(self, t, {', '.join(parameters)})`"
            )
        start = arguments.array("x0", x0)
        self.state_shape = start.shape
        super().__init__(x0=start.ravel(), feedthrough=len(parameters) > 2, **options)

    def _state_itself(self, t: float, x: Any) -> Any:
        return x

    compute: Any = _state_itself

    def output(self, t: float, u: Sequence[Any], x: Any) -> list[Any]:
        inputs = self._take(u) if self._feedthrough else ()
        return self._give(self.compute(t, self._shaped(x), *inputs))

    def _shaped(self, x: Any) -> Any:
        state = np.array(x, subok=True).reshape(self.state_shape)
        return state if state.ndim else state[()]


class Dynamic(Stateful, ContinuousBlock):
    """A block with a state x of any shape, which starts at `x0`. Subclass it and write, in plain NumPy:

    derivative(self, t, x, *inputs)  dx/dt
    compute(self, t, x)              the outputs, by default x. Add the inputs to its arguments only if it
                                     reads them: that declares direct feedthrough.
    initial(self, *inputs)           optional: x(0) from the inputs at t = 0, in place of `x0`
    advance(self, t, x, *inputs)     optional: x one `sample_time` later, by default forward Euler

    `error_floor` is an absolute error per step that the solvers allow on top of the relative one. Raise it for a
    state that converges into the rounding noise of its inputs.
    """

    _blockclass = "continuous"
    derivative: Any
    initial: Any = None
    error_floor: float = 0.0

    def __init__(self, x0: ArrayLike = 0.0, **options: Any) -> None:
        self._init_state(x0, "derivative", **options)

    def _euler_step(self, t: float, x: Any, *inputs: Any) -> Any:
        return x + self.sample_time * np.reshape(self.derivative(t, x, *inputs), self.state_shape)

    advance: Any = _euler_step

    def deriv(self, t: float, u: Sequence[Any], x: Any) -> Any:
        return self._flat(self.derivative(t, self._shaped(x), *self._take(u)), "derivative")

    def next_state(self, t: float, u: Sequence[Any], x: Any) -> Any:
        """Return the flat state one `sample_time` later."""
        return self._flat(self.advance(t, self._shaped(x), *self._take(u)), "advance")

    def _restarted(self, t: float, u: Sequence[Any], x: Any) -> Any:
        return self.first_state(u)  # in the form that the tracer calls

    def first_state(self, u: Sequence[Any]) -> Any:
        """Return the flat state at t = 0 for these inputs."""
        return self._flat(self.initial(*self._take(u)), "initial")

    def getstate0(self) -> Any:
        """Give bdsim's own runner a start that depends on the inputs."""
        if self.initial is not None:
            # Unwired, or a block upstream fails, which the diagram reports when it is evaluated.
            with contextlib.suppress(Exception):
                return self.first_state(_first_inputs(self, {}))
        return self._x0

    def _flat(self, value: Any, method: str) -> Any:
        flat = np.asanyarray(value).ravel()
        if flat.size != self.nstates:
            raise ValueError(
                f"{method} gives {flat.size} values for a state of {self.nstates}; "
                "make x0, or the block's shape, match the signal"
            )
        return flat


def _first_inputs(block: Any, outputs: dict[Block, Any]) -> list[Any]:
    """Return a block's inputs at t = 0. It follows the wires, since a block in a subsystem cannot reach the diagram."""
    for source in block.sources:
        if source not in outputs:
            reads = source.nin > 0 and (not source.hasstate or source.feedthrough)
            state = (source.getstate0() if reads else source.x0) if source.hasstate else None
            outputs[source] = source.output(0.0, _first_inputs(source, outputs) if reads else [], state)
    values = [outputs[plug.block][plug.port] for plug in block.inports]
    return [value[0] if np.shape(value) == (1,) else value for value in values]


def snapshot(value: Any) -> Any:
    """Return an argument with its arrays and lists copied."""
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _shapes_by_name(ports: Ports) -> dict[str, Shape]:
    if isinstance(ports, Mapping):
        return dict(ports)
    return dict.fromkeys([ports] if isinstance(ports, str) else ports)


def accepts(function: Callable[..., Any], count: int) -> bool:
    """Say whether a function can be called with this many arguments."""
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        return False
    except ValueError:  # a built-in that does not tell
        return True
    return True


def _checking_super(init: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(init)
    def checked(self: Part, *args: Any, **kwargs: Any) -> None:
        init(self, *args, **kwargs)
        if type(self).__init__ is checked and "input_shapes" not in vars(self):
            call = {"function": "", "sampled": "x0, period"}.get(self._blockclass, "x0")
            raise TypeError(
                f"{type(self).__name__}.__init__ does not set the block up; end it with `super().__init__({call})`"
            )

    return checked
