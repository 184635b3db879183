"""The EVENT and STOP blocks of a diagram, and the signals that set them off."""

from __future__ import annotations

import math
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block, SubsystemBlock

from ....blocks.core.base import describe
from ....blocks.tracing.functions import flatten
from ...wiring import bdsim_adapter as adapter
from ...wiring import bdsim_events
from ...wiring.model import Model
from ...wiring.signals import Signal


class WatchedModel(Model):
    """A model in which the test of each STOP block is a FUNCTION, so that it is traced as any other code is.

    originals  the user's own block for each name
    """

    def __init__(self, diagram: bdsim.BlockDiagram, heeds_stop: bool) -> None:
        self.heeds_stop = heeds_stop
        self.tests: dict[Block, Block] = {}
        super().__init__(diagram)
        tests = set(self.tests.values())
        self.signals = {name: signal for name, signal in self.signals.items() if signal.block not in tests}
        self.originals = _by_full_name(diagram)

    def _enter(self, block: Any, is_top: bool) -> None:
        super()._enter(block, is_top)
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


class Triggers:
    """Each of `blocks` fires when the sign of its level rises. `signals` are their inputs."""

    def __init__(self, model: WatchedModel) -> None:
        kinds = (bdsim.blocks.Event, bdsim.blocks.Stop) if model.heeds_stop else bdsim.blocks.Event
        self.blocks: list[Any] = [block for block in model.sinks if isinstance(block, kinds)]
        self.is_stop = np.array([isinstance(block, bdsim.blocks.Stop) for block in self.blocks], dtype=bool)
        self.signals = []
        for block in self.blocks:
            source = (
                (model.tests[block], 0) if block in model.tests else model.origin(model.drivers[block, 0])
            )
            shape = model.shapes[source]
            if shape is None or math.prod(shape) != 1:
                raise ValueError(
                    f"the {block.type.upper()} block {block.name!r} needs one number or truth value, not "
                    f"{'that signal' if shape is None else describe(shape)}; pick one with a FUNCTION"
                )
            self.signals.append(Signal(*source, ()))
            bdsim_events.attach(block, model.diagram, source)
        self._directions = [-1.0 if getattr(block, "direction", "^") == "v" else 1.0 for block in self.blocks]
        first = [signal.block.outport_value(signal.port or 0) for signal in self.signals]
        # A STOP whose condition holds at the start fires at once.
        self.first_signs = np.where(self.is_stop, -1.0, np.array(self.signs(first), dtype=float))

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def levels(self, values: Any) -> list[Any]:
        """Return the values of `signals`, numbers or traced, turned so that each block waits for a rise."""
        return [way * value for way, value in zip(self._directions, flatten(values), strict=True)]

    def signs(self, values: Any) -> list[Any]:
        """Return −1, 0 or 1 for each level. For a STOP, 0 counts as −1."""
        return [
            np.where(level > 0, 1.0, -1.0 if is_stop else np.where(level < 0, -1.0, 0.0))
            for level, is_stop in zip(self.levels(values), self.is_stop, strict=True)
        ]
