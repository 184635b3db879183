"""A plant from another tool, such as Simulink or a Modelica tool."""

from __future__ import annotations

import contextlib
import difflib
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import _first_inputs as first_inputs
from ..core.discrete import Discrete
from ..core.own_runner import EndOfRun
from ..tracing.symbols import UntraceableError
from .fmu_instance import (
    Ending,
    Experiment,
    FMUError,
    Instance,
    StartError,
    read_description,
    resize,
    shape_of,
)

Wiring = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None

_MOST_NAMES_SHOWN = 30
_UNWIRED = -1
"""The count of ticks until the first inputs are known."""


class FMU(Discrete):
    """A co-simulation FMU of FMI 2 or 3, run through FMPy. It steps once every `period` seconds.

    It is initialised with its inputs at t = 0. The inputs at each tick act until the next, when the outputs follow.
    Each run starts a new instance. An FMU is a program: use only those that you trust.

    inputs, outputs  the variables that get a port, by default every input and output. x[1], x[2], … share the port x.
                     A mapping gathers variables into vectors: inputs={"theta": ["fan", "flow"]}
    start            values of parameters, structural ones too, and of inputs that have no port, by name
    start_time       the FMU's own time at t = 0, by default the start time that it states

    Ports: its input variables → its output variables.
    """

    # The state is the count of ticks, and the inputs of the step that ends at that tick. The FMU takes that step
    # only when its outputs are asked for, so it never runs ahead of the diagram, or past its stop time.

    formula = r"$\mathrm{FMU}$"
    is_plant = True
    _run_duration: float | None = None
    keeps_state_in = "the FMU"

    def __init__(
        self,
        path: str | os.PathLike[str],
        period: float,
        *,
        inputs: Wiring = None,
        outputs: Wiring = None,
        start: Mapping[str, Any] | None = None,
        start_time: float | None = None,
        **options: Any,
    ) -> None:
        if "offset" in options:
            raise TypeError("an FMU ticks from t = 0, and takes no offset; for its own clock pass start_time")
        period = arguments.number("period", period, positive=True)
        self.path = Path(path).absolute()
        description = read_description(self.path)
        _check_period(period, description, self.path)
        self._start = _start_values(start or {}, description)
        stated = getattr(description.defaultExperiment, "startTime", None)
        self.start_time = (
            float(stated or 0) if start_time is None else arguments.number("start_time", start_time)
        )
        numeric = [v for v in description.modelVariables if v.type not in ("String", "Binary", "Clock")]
        drivable = [
            v
            for v in numeric
            if v.causality == "input" or (v.causality, v.variability) == ("parameter", "tunable")
        ]
        self._driven, self.inputs = _ports("input", inputs, drivable)
        self._read, self.outputs = _ports("output", outputs, numeric)
        if not self._read:
            raise ValueError(f"{self.path.name} declares no outputs; name the variables to read in `outputs`")
        self._run = _Run()
        self._outer: Any = None  # the state of bdsim's own runner, if that runs the block
        self._waiting: dict[int, Array] = {}
        self._guess = self._guessed_outputs(sum(math.prod(shape or ()) for shape in self.outputs.values()))
        size = sum(math.prod(shape or ()) for shape in self.inputs.values())
        super().__init__(np.concatenate([[_UNWIRED], np.zeros(size)]), period, **options)

    def _as_plant(self, theta0: ArrayLike, names: Sequence[str]) -> FMU:
        """Return the FMU with all its inputs in one port for θ, by name if θ has their names, starting at `theta0`."""
        theta, driven = arguments.vector("theta0", theta0), self._driven
        if set(names) & set(driven):
            if set(names) != set(driven):
                raise ValueError(
                    f"the parameters are {list(names)}, but {self.path.name} takes {driven}; use the same names, "
                    "or choose its variables with `inputs`"
                )
            driven = list(names)
        start = dict(self._start)
        if sum(math.prod(shape or ()) for shape in self.input_shapes) == len(driven) and len(theta) in (
            1,
            len(driven),
        ):
            start = dict(zip(driven, np.broadcast_to(theta, len(driven)).tolist(), strict=True)) | start
        elif len(driven) == 1 and len(theta) == math.prod(self.input_shapes[0] or ()):
            start = {driven[0]: theta} | start
        port = next(iter(self.inputs)) if self.nin == 1 else "theta"
        changes: dict[str, Any] = {"inputs": {port: driven} if driven else None, "start": start}
        kept = {
            key: value for key, value in self.built_with[1].items() if key not in ("path", "period", "bd")
        }
        return FMU(self.path, self.period, **kept | changes)

    def initial(self, *inputs: Any) -> Any:
        return np.concatenate([[0.0], *map(np.ravel, inputs)])

    def compute(self, t: float, x: Any) -> Any:
        if not isinstance(t, numbers.Real):
            raise UntraceableError(self.impurity)
        if x[0] == _UNWIRED and self._outer is not None:
            x = self.initial(self._waiting[0])
        flat = self._guess if x[0] == _UNWIRED else self._outputs_at(round(x[0]), x[1:])
        shapes = [shape or () for shape in self.output_shapes]
        parts = np.split(flat.copy(), np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        values = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return values[0] if len(values) == 1 else values

    def update(self, t: float, x: Any, *inputs: Any) -> Any:
        if not isinstance(t, numbers.Real):
            raise UntraceableError(self.impurity)
        if x[0] > 0 and (ending := self._run.ending) is not None:
            raise EndOfRun(ending.reason, ending.time - self.start_time)
        return np.concatenate([[max(x[0], 0) + 1], *map(np.ravel, inputs)])

    def done(self, *args: Any, **kwargs: Any) -> None:
        """Free the instance at the end of a run."""
        if self._run.instance is not None:
            self._run.instance.close()
        self._run, self._outer = _Run(), None

    def check(self) -> None:
        """Forget any run under bdsim's own runner, which does not call `done`."""
        super().check()
        self._outer = None

    def start_safe(self, simstate: Any) -> None:
        """Get ready for bdsim's own runner, which other digital blocks refuse, if that is what calls."""
        if not getattr(simstate, "is_bdseek", False):
            self._outer, self._run_duration = simstate, getattr(simstate, "tf", None)
            self._waiting = {0: self.initial(*self._take(first_inputs(self, {})))[1:]}

    def next(self, t: float, u: Sequence[Any], x: Any) -> Any:
        if self._outer is None:
            return super().next(t, u, x)
        # bdsim has no tick at t = 0, and also asks at other clocks' ticks. So each input waits here for its step.
        tick = max(round(x[0]), 0) + 1
        if t < (tick - 1e-6 - 1e-12 * tick) * self.period or (tick > 1 and self._run.ending is not None):
            return x
        acting = self._waiting[tick - 1]
        self._outputs_at(tick, acting)
        self._waiting = {tick - 1: acting, tick: self.initial(*self._take(u))[1:]}
        if self._run.ending is not None:
            self._outer.stop = self
        return np.concatenate([[tick], acting])

    def _outputs_at(self, tick: int, inputs: Array) -> Array:
        """Return the outputs after this many steps. An engine may ask twice, which must not move the FMU."""
        run, asked = self._run, (tick, inputs.tobytes(), self._run_duration)
        if run.asked == asked:
            return run.outputs
        if tick == 0:  # Many diagrams are started and never run, so this instance is not kept.
            with contextlib.closing(self._instance(inputs)) as instance:
                self._run = _Run(asked, instance.read(self._read), first_inputs=inputs)
            return self._run.outputs
        if tick == 1:
            first = inputs if run.first_inputs is None else run.first_inputs
            self._run = run = _Run(first_inputs=first, instance=self._instance(first))
        elif run.instance is None or tick != run.asked[0] + 1:
            raise FMUError("an FMU can only step forwards from t = 0, one tick at a time")
        assert run.instance is not None
        begin, end = (self.start_time + k * self.period for k in (tick - 1, tick))
        run.ending = run.instance.step(begin, end, self.period, self._driven, inputs)
        run.asked, run.outputs = asked, run.instance.read(self._read)
        return run.outputs

    def _instance(self, inputs: Array) -> Instance:
        stop = self._run_duration
        if stop is not None:  # rounding must not put the last tick beyond it
            stop = self.start_time + max(stop, math.floor(stop / self.period + 1e-6) * self.period)
        return Instance(Experiment(self.path, self._start, self.start_time, stop), self._driven, inputs)

    def _guessed_outputs(self, size: int) -> Array:
        """Return outputs to begin with, until the inputs are known. This also shows that the FMU loads."""
        experiment = Experiment(self.path, self._start, self.start_time, None)
        # It may well be unable to start without its wired inputs, or its stop time.
        with contextlib.suppress(StartError), contextlib.closing(Instance(experiment)) as instance:
            return np.nan_to_num(instance.read(self._read), nan=1.0, posinf=1.0, neginf=1.0)
        return np.ones(size)


@dataclass
class _Run:
    """How far an FMU has come: what it was last `asked`, and the `outputs` that it gave."""

    asked: tuple[int, bytes, float | None] = (_UNWIRED, b"", None)
    outputs: Any = None
    first_inputs: Array | None = None
    instance: Instance | None = None
    ending: Ending | None = None


def _check_period(period: float, description: Any, path: Path) -> None:
    step = float(description.coSimulation.fixedInternalStepSize or 0)
    if step and not math.isclose(period, (count := max(1, round(period / step))) * step, rel_tol=1e-9):
        raise ValueError(
            f"period={period:g} is no whole multiple of the fixed internal step of {path.name}, {step:g} s, so its "
            f"outputs would belong to other times; use period={count * step:.12g}, say"
        )


def _ports(side: str, wiring: Wiring, variables: list[Any]) -> tuple[list[str], dict[str, tuple[int, ...]]]:
    """Return the variables of all ports in order, and the shape of each port."""
    shapes = {variable.name: shape_of(variable) for variable in variables}
    arrays: dict[str, list[str]] = {}
    for name in sorted(shapes, key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)]):
        arrays.setdefault(_stem(name), []).append(name)

    def named(name: str) -> list[str]:
        if not isinstance(name, str) or (name not in shapes and name not in arrays):
            raise _unknown(side, name, list(shapes))
        return [name] if name in shapes else arrays[name]

    if wiring is None:
        declared = {v.name: _stem(v.name) for v in variables if v.causality == side}
        wiring = {stem: [name for name in arrays[stem] if name in declared] for stem in declared.values()}
    elif not isinstance(wiring, Mapping):
        wiring = {name: name for name in ([wiring] if isinstance(wiring, str) else wiring)}
    order, ports = [], {}
    for label, given in wiring.items():
        names = [one for name in ([given] if isinstance(given, str) else given) for one in named(name)]
        port = label.replace(".", "_")  # a dot parts a block's name from its port's
        if port in ports or not names:
            raise ValueError(
                f"the {side} port {port!r} is empty or would appear twice; name the ports in a mapping"
            )
        ports[port] = (
            shapes[names[0]] if len(names) == 1 else (sum(math.prod(shapes[name]) for name in names),)
        )
        order += names
    return order, ports


def _stem(name: str) -> str:
    return re.sub(r"\[\d+\]$", "", name)


def _start_values(start: Mapping[str, Any], description: Any) -> dict[str, Any]:
    if not isinstance(start, Mapping):
        raise TypeError(f"start={arguments.show(start)} is not a mapping; write start={{'name': value}}")
    resize(description, start)
    settable = {
        v.name: v for v in description.modelVariables if v.start is not None and v.variability != "constant"
    }
    for name, value in start.items():
        if name not in settable:
            raise _unknown("start value", name, list(settable))
        size = math.prod(shape_of(settable[name]))
        if settable[name].type not in ("String", "Boolean") and arguments.array(name, value).size != size:
            raise ValueError(f"start[{name!r}] has {np.size(value)} values; give {size}")
    return dict(start)


def _unknown(role: str, name: Any, known: list[str]) -> ValueError:
    shown = known if len(known) <= _MOST_NAMES_SHOWN else difflib.get_close_matches(str(name), known, 10, 0)
    which = "choose from" if shown is known else f"of its {len(known)} the nearest are"
    return ValueError(f"the FMU has no {role} {arguments.show(name)}; {which}: {', '.join(shown) or 'none'}")
