"""The EVENT and STOP blocks and the guards of a diagram, and the signals that set them off."""

from __future__ import annotations

import math
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ....blocks.core.base import describe
from ....blocks.core.hybrid import Hybrid
from ....blocks.tracing.functions import flatten
from ....blocks.tracing.symbols import wrap
from ...seeking.holding import pause_on_hold
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.gating import Gating
from ...wiring.model import Model
from ...wiring.signals import Signal
from ..traces.trace import GUARDS


class WatchedModel(Model):
    """A model in which the test of each STOP block is a FUNCTION, so that it is traced as any other code is.

    originals  the user's own block for each name
    """

    def __init__(self, diagram: bdsim.BlockDiagram, heeds_stop: bool, end: float | None = None) -> None:
        self.heeds_stop, self._end = heeds_stop, end
        self.tests: dict[Block, Block] = {}
        super().__init__(diagram)
        tests = set(self.tests.values())
        self.signals = {name: signal for name, signal in self.signals.items() if signal.block not in tests}
        self.originals = _by_full_name(diagram)

    def _rewire(self, gating: Gating) -> None:
        super()._rewire(gating)
        pause_on_hold(self, gating)

    def _enter(self, block: Any, is_top: bool) -> None:
        super()._enter(block, is_top)
        # Another simulator is told its stop time before its first step.
        if hasattr(block, "_run_duration"):
            block._run_duration = self._end
        if self.heeds_stop and isinstance(block, bdsim.blocks.Stop) and block.func is not None:
            name = adapter.name_of(block)
            test = self.tests[block] = self.blocks[name] = bdsim.blocks.Function(block.func)
            adapter.rename(test, name)
            self.drivers[test, 0] = self.drivers[block, 0]


def _by_full_name(level: Any, prefix: str = "") -> dict[str, Block]:
    found: dict[str, Block] = {}
    for block in level.blocklist:
        if isinstance(block, SubsystemBlock):
            found |= _by_full_name(block.subsystem, f"{prefix}{block.name}/")
        else:
            found[f"{prefix}{block.name}"] = block
    return found


SNAP = 100
"""A guard that would fire within this many `Schedule.resolution`s after a tick fires at the tick, as a timer should."""
SPENT = 2.0
"""In place of the sign of a guard that has fired at exactly zero. It does not fire again as it goes on rising."""


def heed(found: Any, signs: Any, is_guard: Any, is_insistent: Any, functions: Any = np) -> tuple[Any, Any]:
    """Return which triggers fire, as 0 or 1, and the signs to keep. `found` are the new signs, and `signs` the kept."""
    fires = functions.fmax(1.0 * (found > signs), is_insistent * (found > 0))
    is_spent = (found == 0) * functions.fmax(is_guard * fires, 1.0 * (signs == SPENT))
    return fires, found + SPENT * is_spent


def sign(level: Any, at_zero: Any = 0.0) -> Any:
    """Return −1, `at_zero` or 1."""
    return np.where(level > 0, 1.0, np.where(level < 0, -1.0, at_zero))


class Triggers:
    """Each fires when the sign of its level rises: the first `called` are EVENT and STOP blocks, and the rest guards.

    blocks, entries  the block of each, and its place among that block's guards
    signals          those that give the levels
    """

    def __init__(self, model: WatchedModel) -> None:
        kinds = (bdsim.blocks.Event, bdsim.blocks.Stop) if model.heeds_stop else bdsim.blocks.Event
        self.blocks: list[Any] = [block for block in model.sinks if isinstance(block, kinds)]
        self.called = len(self.blocks)
        self.signals = [_input_of(block, model) for block in self.blocks]
        first = [signal.block.outport_value(signal.port or 0) for signal in self.signals]
        self.entries = [0] * self.called
        self.hybrids = [block for block in model.continuous if isinstance(block, Hybrid)]
        for block in self.hybrids:
            self.signals.append(Signal(block, GUARDS, (block.guard_count,)))
            self.blocks += [block] * block.guard_count
            self.entries += range(block.guard_count)
        self.is_stop = np.array([isinstance(block, bdsim.blocks.Stop) for block in self.blocks], dtype=bool)
        self.is_guard = np.arange(len(self.blocks)) >= self.called
        self.is_insistent = np.array([getattr(block, "fires_at_start", False) for block in self.blocks], bool)
        self.directions = np.ones(len(self.blocks))
        self.directions[: self.called] = [
            -1.0 if getattr(block, "direction", "^") == "v" else 1.0 for block in self.blocks[: self.called]
        ]
        # A sign of 1 cannot rise, so a guard's first look only notes its sign. One of −1 makes it fire if it can.
        levels = np.append(np.array(flatten(first), dtype=float), self.directions[self.called :])
        self.first_signs = np.where(self.is_stop | self.is_insistent, -1.0, self.signs(levels))

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def levels(self, values: Any) -> Any:
        """Return the values of `signals`, numbers or traced, turned so that each trigger waits for a rise."""
        return self.directions * (values if type(values) is np.ndarray else wrap(np.array(flatten(values))))

    def signs(self, values: Any) -> Any:
        """Return −1, 0 or 1 for each level. For a STOP, 0 counts as −1."""
        return sign(self.levels(values), np.where(self.is_stop, -1.0, 0.0)) if self else np.zeros(0)


def _input_of(block: Any, model: WatchedModel) -> Signal:
    source = (model.tests[block], 0) if block in model.tests else model.origin(model.drivers[block, 0])
    shape = model.shapes[source]
    if shape is None or math.prod(shape) != 1:
        raise ValueError(
            f"the {block.type.upper()} block {block.name!r} needs one number or truth value, not "
            f"{'that signal' if shape is None else describe(shape)}; pick one with a FUNCTION"
        )
    bdsim_events.attach(block, model.diagram, source)
    return Signal(*source, ())
