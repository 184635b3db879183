"""A plant from another tool, such as Simulink or a Modelica tool."""

from __future__ import annotations

import difflib
import math
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.sampled import Sampled
from ..tracing.symbols import UntraceableError
from .fmu_instance import FMUError, Instance, read_description, shape_of

Wiring = str | Sequence[str] | Mapping[str, str | Sequence[str]] | None

_MOST_NAMES_SHOWN = 30


class FMU(Sampled):
    """A co-simulation FMU of FMI 2 or 3, run through FMPy. It steps once every `period` seconds.

    At each tick it takes its inputs, steps over the period that has just ended, and gives the outputs that it then
    holds. Each run starts a new instance. An FMU is a program: use only those that you trust.

    inputs, outputs  the variables that get a port, by default every input and output. x[1], x[2], … share the port x.
                     A mapping gathers variables into vectors: inputs={"theta": ["fan", "flow"]}
    start            values of parameters, and first values of inputs, by name

    Ports: its input variables → its output variables.
    """

    formula = r"$\mathrm{FMU}$"
    is_plant = True
    _impurity = "its state is inside the FMU"

    def __init__(
        self,
        path: str | os.PathLike[str],
        period: float,
        *,
        inputs: Wiring = None,
        outputs: Wiring = None,
        start: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        period = arguments.number("period", period, positive=True)
        self.path = Path(path).absolute()
        variables = read_description(self.path).modelVariables
        numeric = [v for v in variables if v.type not in ("String", "Binary", "Clock")]
        drivable = [
            v
            for v in numeric
            if v.causality == "input" or (v.causality, v.variability) == ("parameter", "tunable")
        ]
        self._driven, self.inputs = _ports("input", inputs, drivable)
        self._read, self.outputs = _ports("output", outputs, numeric)
        if not self._read:
            raise ValueError(f"{self.path.name} declares no outputs; name the variables to read in `outputs`")
        self._start = _start_values(start or {}, variables)
        self._instance: Instance | None = None
        self._last: tuple[int, bytes, Any] = (0, b"", None)
        instance = Instance(self.path, self._start)
        first = instance.read(self._read)
        instance.close()
        if not np.isfinite(first).all():
            raise ValueError(
                f"{self.path.name} starts with an output that is NaN or infinite; give its inputs values in `start`"
            )
        super().__init__(
            np.concatenate([[0.0], first]), period, **options
        )  # the count of ticks, then the outputs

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
        changes = {"inputs": {port: driven} if driven else None, "start": start}
        kept = {
            key: value for key, value in self.built_with[1].items() if key not in ("path", "period", "bd")
        }
        return FMU(self.path, self.period, **kept | changes)

    def compute(self, t: float, x: Any) -> Any:
        shapes = [shape or () for shape in self.output_shapes]
        parts = np.split(x[1:], np.cumsum([math.prod(shape) for shape in shapes])[:-1])
        values = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        return values[0] if len(values) == 1 else values

    def update(self, t: float, x: Any, *inputs: Any) -> Any:
        if not isinstance(t, numbers.Real):
            raise UntraceableError(self.impurity)
        # An engine also asks at other clocks' ticks, and may ask twice. Neither may move the FMU.
        tick = round(x[0]) + 1
        if t < (tick - 1e-6 - 1e-12 * tick) * self.period:
            return x
        values = np.concatenate([np.zeros(0), *map(np.ravel, inputs)])
        if tick == 1:
            self._instance, self._last = Instance(self.path, self._start), (0, b"", None)
        if self._last[:2] != (tick, values.tobytes()):
            if self._instance is None or tick != self._last[0] + 1:
                raise FMUError("an FMU can only step forwards from t = 0, one tick at a time")
            self._instance.step((tick - 1) * self.period, self.period, self._driven, values)
            self._last = tick, values.tobytes(), np.concatenate([[tick], self._instance.read(self._read)])
        return self._last[2].copy()

    def done(self, *args: Any, **kwargs: Any) -> None:
        """Free the instance at the end of a run."""
        if self._instance is not None:
            self._instance.close()
        self._instance = None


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


def _start_values(start: Mapping[str, Any], variables: list[Any]) -> dict[str, Any]:
    if not isinstance(start, Mapping):
        raise TypeError(f"start={arguments.show(start)} is not a mapping; write start={{'name': value}}")
    settable = {v.name: v for v in variables if v.start is not None and v.variability != "constant"}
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
