"""Makes a simulated controller stand still while a condition holds the search, as the deployed one does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.core.arguments import Array
from ...blocks.core.base import Static
from ...blocks.structure.latches import EnabledOutput
from ..wiring import bdsim_adapter as adapter
from ..wiring.bdsim_adapter import PortOf
from ..wiring.gating import Gating, OwnTime
from ..wiring.model import Model
from .inference.sides import sides_of
from .roles import declared_in


class Searching(Static):
    """y = 0 while an input is above ½, and 1 otherwise."""

    def __init__(self, count: int) -> None:
        self.inputs = [f"hold {i}" for i in range(count)]
        super().__init__()

    def compute(self, t: float, *holds: Any) -> Any:
        return np.where(sum(np.sum(np.where(hold > 0.5, 1.0, 0.0)) for hold in holds) > 0.5, 0.0, 1.0)


class HeldTheta(EnabledOutput):
    """θ as it was when the hold began. In a run that starts on hold, that is its first value."""

    def _first_values(self, u: Sequence[Any]) -> Array:
        self._y0 = np.array(u[0], dtype=float)
        return self._y0.ravel()


def pause_on_hold(model: Model, gating: Gating) -> None:
    """Stop the states and the clock of a model's controller during its holds. The model has just been opened."""
    if not any(any(declared_in(level).conditions.values()) for level in model.levels):
        return
    sides = sides_of(model.original)
    holds = [
        model.output_named(port)
        for name, port in sides.conditions.items()
        if declared_in(sides.loop).conditions[name]
    ]
    if not holds:
        return
    names = [name for name in sides.names(sides.deployed) if name in model.blocks]
    measuring = {block.name for block in _measuring(model, [model.blocks[name] for name in names])}
    first = holds[0][0]
    on = gating.add(Searching(len(holds)), "searching, not on hold", first, *holds), 0
    time = gating.add(OwnTime(), "time spent searching", first, on), 0
    # The others need only the clock. Were they to wait for the hold too, one that depends on θ would close a loop.
    waiting = {name for name in names if model.blocks[name].hasstate or name in measuring}
    always = gating.add(Searching(0), "never on hold", first), 0
    for gate, is_waiting in ((on, True), (always, False)):
        gating.gate(
            [model.blocks[name] for name in names if (name in waiting) == is_waiting], gate, time=time
        )
    for command in map(model.output_named, sides.commands):
        if command[0].name in measuring:
            _hold_still(model, gating, command, on, {model.blocks[name] for name in names})


def _measuring(model: Model, controller: list[Block]) -> set[Block]:
    """Return the controller's blocks whose outputs follow a measurement at once, with no state between."""
    found = set(model.blocks.values()) - set(controller)
    waiting = [block for block in controller if adapter.has_feedthrough(block)]
    sources = {b: {model.origin(model.drivers[b, port])[0] for port in range(b.nin)} for b in waiting}
    while reached := {block for block in waiting if block not in found and sources[block] & found}:
        found |= reached
    return found.intersection(controller)


def _hold_still(model: Model, gating: Gating, command: PortOf, on: PortOf, controller: set[Block]) -> None:
    """Latch a θ that a feed-forward would otherwise go on moving."""
    machine = set(model.blocks.values()) - controller
    readers = [
        end for end, start in model.drivers.items() if end[0] in machine and model.origin(start) == command
    ]
    latch = gating.add(HeldTheta(np.zeros(()), True), f"{command[0].name}, held", command[0], command, on)
    model.drivers.update(dict.fromkeys(readers, (latch, 0)))
    for name, (block, tap) in model.taps.items():
        if tap.side == "output" and model.origin((block, tap.port)) == command:
            model.taps[name] = latch, tap._replace(port=0)
