"""Rewires the opened blocks of enabled and triggered subsystems, so that the engines need not know of either."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...blocks.core.base import Dynamic, Part, Static
from ...blocks.core.discrete import Discrete
from ...blocks.signals.dead_time import DeadTime, ShiftRegister
from ...blocks.structure.control_ports import Enable, Trigger
from ...blocks.structure.gated import Adopted, Gated, add_gate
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


class _Both(Static):
    inputs = ("inner", "outer")

    def compute(self, t: float, inner: Any, outer: Any) -> Any:
        return inner * outer


class Gating:
    """Works on an opened diagram's `blocks` by name, the `drivers` of their inputs and the `taps` of its labels."""

    def __init__(self, blocks: dict[str, Block], drivers: dict[PortOf, PortOf], taps: dict[str, Any]) -> None:
        self._blocks, self._drivers, self._taps = blocks, drivers, taps
        self._inside: dict[Block, list[str]] = {}
        self._heeded: set[Block] = set()
        self._replaced: dict[Block, Block] = {}  # whose readers and labels have yet to follow

    def apply(self, subsystems: list[SubsystemBlock]) -> None:
        """Let each `Enable` and `Trigger` govern its subsystem. Those inside another come after it in the list."""
        for outer in reversed(subsystems):
            own = outer.subsystem.blocklist
            inside = [adapter.name_of(block) for block in own if block.name in self._blocks]
            self._inside[outer] = inside + [name for each in own for name in self._inside.get(each, ())]
            if (trigger := self._control(outer, Trigger)) is not None:
                self._trigger(outer, trigger)
            if (enable := self._control(outer, Enable)) is not None:
                governed = [self._blocks[name] for name in self._inside[outer] if name != enable.name]
                self._gate(governed, (enable, 0), enable.resets_states, None)
                for port, y0 in enumerate(_first_outputs(outer, enable)):
                    self._latch(outer, port, EnabledOutput(y0, not enable.resets_outputs), enable)
        self._follow_replacements()
        for block in self._blocks.values():
            if isinstance(block, Enable | Trigger) and block not in self._heeded:
                raise ValueError(
                    f"block {block.name!r} governs the subsystem that holds it, but lies in none; "
                    "add its diagram to a larger one with Diagram.add"
                )

    def gate(
        self, blocks: Iterable[Block], on: PortOf, *, resets: bool = False, time: PortOf | None = None
    ) -> None:
        """Let these blocks run only while the output `on` is 1. Some are replaced, under the same name.

        resets  their states return to the start while it is 0
        time    an output that is their clock, in the place of the run's
        """
        self._gate(list(blocks), on, resets, time)
        self._follow_replacements()

    def _gate(self, blocks: list[Block], on: PortOf, resets: bool, time: PortOf | None) -> None:
        adopted = self._replace([b for b in blocks if b.nstates and not isinstance(b, Part)], Adopted)
        for block in (adopted.get(block, block) for block in blocks):
            if place := getattr(block, "keeps_state_in", None):
                raise ValueError(
                    f"block {block.name!r} keeps its state in {place}, and cannot be paused; move it out"
                )
            if (
                isinstance(block, EnabledOutput) and block.holds
            ):  # it must take note before all around it stops
                control = self._drivers[block, 1]
                both = self.add(_Both(), f"{block.name} under {on[0].name}", block, control, on)
                self._drivers[block, 1] = both, 0
            if _needs_gate(block, resets, time is not None):
                port = self._feed(block, on)
                add_gate(block, port, resets, None if time is None else self._feed(block, time))

    def _control(self, outer: SubsystemBlock, kind: type[Block]) -> Any:
        found = [block for block in outer.subsystem.blocklist if isinstance(block, kind)]
        if len(found) > 1:
            raise ValueError(f"subsystem {outer.name!r} has {len(found)} {kind.__name__} blocks; keep one")
        self._heeded.update(found)
        return found[0] if found else None

    def _trigger(self, outer: SubsystemBlock, trigger: Trigger) -> None:
        stateful = [block for block in map(self._blocks.__getitem__, self._inside[outer]) if block.hasstate]
        for block in stateful:
            if not isinstance(block, Discrete) or isinstance(block, Gated):
                raise ValueError(
                    f"block {block.name!r} has a state that is not digital, but {outer.name!r} runs only at the edges "
                    "of its trigger; use UnitDelay, DiscreteSystem or another Discrete block, or an enabled subsystem"
                )
        for block in self._replace(stateful, Triggered, trigger.edge).values():
            self._drivers[block, block.nin - 1] = trigger, 0
        for port, y0 in enumerate(_first_outputs(outer, trigger)):
            self._latch(outer, port, TriggeredOutput(y0, trigger.edge), trigger)

    def _latch(self, outer: SubsystemBlock, port: int, latch: Part, control: Block) -> None:
        end = outer.outport, port
        name = f"{control.name} {adapter.port_names(outer, 'output')[port]}"
        self.add(latch, name, control, self._drivers[end], (control, 0))
        self._inside[outer].append(name)
        self._drivers[end] = latch, 0

    def add(self, block: Part, name: str, beside: Any, *sources: PortOf) -> Block:
        """Add a block that serves the block `beside`, and wire these outputs to its inputs."""
        if name in self._blocks:
            raise ValueError(f"the name {name!r} is needed for a part of {beside.name!r}; rename that block")
        adapter.rename(block, name)
        block.sample_time = getattr(beside, "sample_time", 0.0)
        self._blocks[name] = block
        self._drivers.update({(block, port): source for port, source in enumerate(sources)})
        return block

    def _replace(self, blocks: list[Any], kind: Any, *settings: Any) -> dict[Block, Block]:
        """Put in the place of each block one of another kind that runs it, and return those by original."""
        new: dict[Block, Block] = {}
        for block in blocks:
            if isinstance(block, bdsim.blocks.Integrator) and block.enable:
                raise ValueError(
                    f"block {block.name!r} has an enable input of its own; use states='reset' on the subsystem"
                )
            ports = (adapter.port_names(block, side) for side in ("input", "output"))
            sample_time = vars(block).get("sample_time", 0.0)
            new[block] = self._blocks[block.name] = kind(block, *settings, *ports)
            vars(new[block])["sample_time"] = sample_time
            adapter.rename(new[block], block.name)
            for port in range(block.nin):
                self._drivers[new[block], port] = self._drivers.pop((block, port))
        self._replaced |= new
        return new

    def _follow_replacements(self) -> None:
        new, self._replaced = self._replaced, {}
        for table in (self._drivers, self._taps) if new else ():
            moved: Any = {key: (new[block], rest) for key, (block, rest) in table.items() if block in new}
            table.update(moved)

    def _feed(self, block: Block, source: PortOf) -> int:
        """Give a block one more input, and return its number."""
        port = adapter.add_input(block, f"gate {block.nin}")
        self._drivers[block, port] = source
        return port


def is_governed(outer: SubsystemBlock) -> bool:
    """Say whether a subsystem is enabled or triggered, so that its blocks must stay inside it."""
    return any(isinstance(block, Enable | Trigger) for block in outer.subsystem.blocklist)


def _needs_gate(block: Block, resets: bool, own_time: bool) -> bool:
    if isinstance(block, DeadTime | ShiftRegister):  # what is under way in a pipe goes on
        return False
    if isinstance(block, Solve | Enable | Trigger | _Both):
        return False
    if isinstance(block, EnabledOutput):  # its own control falls with ours
        return resets
    may_read_time = own_time and (isinstance(block, Part) or not block.nin)
    return bool(block.hasstate or may_read_time or runs_user_code(block) or block.type in _NOT_ALWAYS_FINITE)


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
