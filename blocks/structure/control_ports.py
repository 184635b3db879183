"""`Enable` and `Trigger`, which say when the subsystem that holds them runs."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.base import Static
from ..core.own_runner import refuse_bdsim_runner

EDGES = {"rising": [1.0], "falling": [-1.0], "either": [1.0, -1.0]}
"""The signs by which a trigger's signal becomes guards that rise through zero."""


def _choice(name: str, value: Any, *choices: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name}={arguments.show(value)} is unknown; use {' or '.join(map(repr, choices))}")
    return value


class Enable(Static):
    """The subsystem that holds this block runs only while its input is above 0. `diagrams.enabled` adds one.

    states   "held": they stand still while it is off. "reset": it starts afresh each time
    outputs  "held": they keep their last values while it is off. "reset": they are `y0` then
    y0       the outputs until it first runs: a number for all, or a list with an entry for each output

    Ports: enable → on, which is 1 or 0.
    """

    inputs, outputs = {"enable": ()}, {"on": ()}
    formula = r"$\mathrm{enable}$"

    def __init__(
        self, states: str = "held", outputs: str = "held", y0: ArrayLike = 0.0, **options: Any
    ) -> None:
        self.resets_states = _choice("states", states, "held", "reset") == "reset"
        self.resets_outputs = _choice("outputs", outputs, "held", "reset") == "reset"
        self.y0 = _first_outputs(y0)
        super().__init__(**options)

    def start(self, simstate: Any) -> None:
        refuse_bdsim_runner(self, simstate, "stops and starts its subsystem")

    def compute(self, t: float, enable: Any) -> Any:
        return np.where(enable > 0, 1.0, 0.0)


class Trigger(Static):
    """The subsystem that holds this block runs once whenever its input passes zero. `diagrams.triggered` adds one.

    Its digital blocks tick then, whatever their periods, and its outputs are held until the next time.

    edge  "rising", "falling" or "either". A signal of 0 and 1 rises from 0 to 1
    y0    the outputs until it first runs: a number for all, or a list with an entry for each output

    Ports: trigger → level, which is the input.
    """

    inputs, outputs = {"trigger": ()}, {"level": ()}
    formula = r"$\mathrm{trigger}$"

    def __init__(self, edge: str = "rising", y0: ArrayLike = 0.0, **options: Any) -> None:
        self.edge = _choice("edge", edge, *EDGES)
        self.y0 = _first_outputs(y0)
        super().__init__(**options)

    def start(self, simstate: Any) -> None:
        refuse_bdsim_runner(self, simstate, "runs its subsystem at each edge")

    def compute(self, t: float, trigger: Any) -> Any:
        return trigger


def _first_outputs(y0: Any) -> Any:
    if isinstance(y0, list | tuple) and y0:  # the outputs may differ in size
        return [arguments.array("y0", entry) for entry in y0]
    return arguments.array("y0", y0)
