"""Rewires the opened blocks of enabled and triggered subsystems, so that the engines need not know of either."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...blocks.core.base import Dynamic, Part
from ...blocks.core.discrete import Discrete
from ...blocks.signals.dead_time import DeadTime, ShiftRegister
from ...blocks.structure.control_ports import Enable, Trigger
from ...blocks.structure.gated import Adopted, add_gate
from ...blocks.structure.latches import EnabledOutput, Triggered, TriggeredOutput
from ...blocks.structure.solve import Solve
from ...blocks.tracing.hidden_state import runs_user_code
from . import bdsim_adapter as adapter
from .bdsim_adapter import PortOf

_NOT_ALWAYS_FINITE = ("prod", "pow", "sqrt", "inverse", "interpolate")


class OwnTime(Dynamic):
    """The time for which a gate has been open."""

    def derivative(self, t: float, x: Any, on: Any) -> Any:
        return on


class Gating:
    """Works on the `blocks` of an opened diagram, by name, and on the `drivers` of their inputs."""

    def __init__(self, blocks: dict[str, Block], drivers: dict[PortOf, PortOf]) -> None:
        self._blocks, self._drivers = blocks, drivers
        self._inside: dict[Block, list[Block]] = {}
        self._heeded: set[Block] = set()

    def apply(self, subsystems: list[SubsystemBlock]) -> None:
        """Let each `Enable` and `Trigger` govern its subsystem. Those inside another come after it in the list."""
        for outer in reversed(subsystems):
            own = outer.subsystem.blocklist
            inside = [block for block in own if self._blocks.get(adapter.name_of(block)) is block]
            self._inside[outer] = inside + [block for each in own for block in self._inside.get(each, ())]
            if (trigger := self._control(outer, Trigger)) is not None:
                self._trigger(outer, trigger)
            if (enable := self._control(outer, Enable)) is not None:
                governed = [block for block in self._inside[outer] if block is not enable]
                self.gate(governed, (enable, 0), resets=enable.resets_states)
                for port, y0 in enumerate(_first_outputs(outer, enable)):
                    self._latch(outer, port, EnabledOutput(y0, not enable.resets_outputs), enable)
        for block in self._blocks.values():
            if isinstance(block, Enable | Trigger) and block not in self._heeded:
                raise ValueError(
                    f"block {block.name!r} governs the subsystem that holds it, but lies in none; "
                    "add its diagram to a larger one with Diagram.add"
                )

    def gate(
        self, blocks: Iterable[Block], on: PortOf, *, resets: bool = False, own_time: bool = False
    ) -> None:
        """Let these blocks run only while the output `on` is 1, and not 0.

        resets    their states return to the start while it is 0
        own_time  their clock stands still too
        """
        blocks, time = list(blocks), None
        if own_time:
            time = self._add(OwnTime(), f"the time of {on[0].name}", on[0], on)
        for block in blocks:
            if getattr(block, "keeps_state_in", None):
                raise ValueError(
                    f"block {block.name!r} keeps its state elsewhere and cannot be paused; move it out"
                )
            if isinstance(block, Enable):
                self._feed(block, on)
            elif _needs_gate(block, resets, own_time):
                if block.nstates and not isinstance(block, Part):
                    _become(block, Adopted)
                port = self._feed(block, on)
                add_gate(block, port, resets, None if time is None else self._feed(block, (time, 0)))

    def _control(self, outer: SubsystemBlock, kind: type[Block]) -> Any:
        found = [block for block in outer.subsystem.blocklist if isinstance(block, kind)]
        if len(found) > 1:
            raise ValueError(f"subsystem {outer.name!r} has {len(found)} {kind.__name__} blocks; keep one")
        self._heeded.update(found)
        return found[0] if found else None

    def _trigger(self, outer: SubsystemBlock, trigger: Trigger) -> None:
        for block in self._inside[outer]:
            if isinstance(block, Discrete):
                _become(block, Triggered, trigger.edge)
                self._drivers[block, block.nin - 1] = trigger, 0
            elif block.hasstate:
                raise ValueError(
                    f"block {block.name!r} has a state that is not digital, but {outer.name!r} runs only at the edges "
                    "of its trigger; use UnitDelay, DiscreteSystem or another Discrete block, or an enabled subsystem"
                )
        for port, y0 in enumerate(_first_outputs(outer, trigger)):
            self._latch(outer, port, TriggeredOutput(y0, trigger.edge), trigger)

    def _latch(self, outer: SubsystemBlock, port: int, latch: Part, control: Block) -> None:
        end = outer.outport, port
        name = f"{control.name} {adapter.port_names(outer, 'output')[port]}"
        self._inside[outer].append(self._add(latch, name, control, self._drivers[end], (control, 0)))
        self._drivers[end] = latch, 0

    def _add(self, block: Part, name: str, beside: Any, *sources: PortOf) -> Block:
        if name in self._blocks:
            raise ValueError(f"the name {name!r} is needed for a part of {beside.name!r}; rename that block")
        adapter.rename(block, name)
        block.sample_time = getattr(beside, "sample_time", 0.0)
        self._blocks[name] = block
        self._drivers.update({(block, port): source for port, source in enumerate(sources)})
        return block

    def _feed(self, block: Block, source: PortOf) -> int:
        """Give a block one more input, and return its number."""
        port = adapter.add_input(block, f"gate {block.nin}")
        self._drivers[block, port] = source
        if isinstance(block, Enable):
            block.input_shapes += ((),)
        return port


def is_governed(outer: SubsystemBlock) -> bool:
    """Say whether a subsystem is enabled or triggered, so that its blocks must stay inside it."""
    return any(isinstance(block, Enable | Trigger) for block in outer.subsystem.blocklist)


def _needs_gate(block: Block, resets: bool, own_time: bool) -> bool:
    if isinstance(block, DeadTime | ShiftRegister | Solve):  # what is under way in a pipe goes on
        return False
    if isinstance(block, EnabledOutput):  # its own control falls with ours
        return resets
    return bool(block.hasstate or own_time or runs_user_code(block) or block.type in _NOT_ALWAYS_FINITE)


def _become(block: Any, kind: Any, *settings: Any) -> None:
    """Turn a block into one of another kind that runs a copy of it. Its wires and labels then need no change."""
    name, sample_time = adapter.name_of(block), vars(block).get("sample_time", 0.0)
    if isinstance(block, bdsim.blocks.Integrator) and block.enable:
        raise ValueError(
            f"block {name!r} has an enable input of its own; use states='reset' on the subsystem"
        )
    ports = (adapter.port_names(block, side) for side in ("input", "output"))
    new = kind(adapter.clone([block])[block], *settings, *ports)
    vars(block).clear()
    vars(block).update(vars(new), sample_time=sample_time)
    object.__setattr__(block, "__class__", kind)
    adapter.rename(block, name)


def _first_outputs(outer: SubsystemBlock, control: Enable | Trigger) -> list[Any]:
    if not isinstance(control.y0, list):
        return [control.y0] * outer.nout
    if outer.nout == 1 < len(control.y0):
        return [np.array(control.y0)]
    if len(control.y0) != outer.nout:
        raise ValueError(
            f"y0 has {len(control.y0)} entries, but {outer.name!r} has {outer.nout} outputs; give one for each"
        )
    return control.y0
