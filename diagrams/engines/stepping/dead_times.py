"""The past that `DeadTime` blocks read, and the blocks that stand in for them where a state must be finite."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import bdsim
import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ....blocks.signals.dead_time import DeadTime
from ...seeking.editing import swap
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.signals import Signal
from . import accuracy, history
from .schedule import Schedule

FINEST_TOLERANCE = 1e-11
_MOST_DELAYS = 1e7
_MOST_PIECES = 2048
"""For one step. An input that needs more is noise."""
_FAR = 1e100
_SPARE_ROWS = 8
"""After the last piece, for a reader that looks ahead."""


class DeadTimes:
    """Records the inputs of a model's delays as polynomials: the first `count` rows of `table`. See `history`.

    A solver takes no step over `longest_step`, and stops where a recorded jump comes out. The compiled loop adds
    a piece with each step. One in Python gives each step to `record`, and stops at `next_after`.
    """

    def __init__(self, model: Model, schedule: Schedule, tolerance: float | None = None) -> None:
        self.blocks = [block for block in model.order if isinstance(block, DeadTime)]
        for block in self.blocks:
            if schedule.duration > _MOST_DELAYS * block.delay:
                raise ValueError(
                    f"block {block.name!r} delays by {block.delay:g} s, and no step may be longer, so "
                    f"duration={schedule.duration:g} needs over {_MOST_DELAYS:.0e} steps; use blocks.Delay for so "
                    "short a delay"
                )
        self._resolution = schedule.resolution
        self._tolerance = max(tolerance or accuracy.default_tolerance(model), FINEST_TOLERANCE)
        self.signals = [Signal(*model.sources[block][0], _shape(model, block)) for block in self.blocks]
        self.longest_step = min((block.delay for block in self.blocks), default=math.inf)
        self.remarks: list[str] = []
        self.layout = layout = history.Layout(tuple(math.prod(signal.shape) for signal in self.signals))
        self.table, self.count = np.full((1 + _SPARE_ROWS, layout.size), _FAR), 1
        self.table[0, : history.HALF], self.table[0, history.SHARP :] = (-_FAR, 0.0), 0.0
        self.swing, self._noise = np.zeros(layout.width), np.full(layout.width, accuracy.ABSOLUTE)
        self._jumps: list[float] = []
        self._noted = -_FAR
        for number, (block, signal) in enumerate(zip(self.blocks, self.signals, strict=True)):
            part = layout.part(number)
            layout.powers(self.table[0])[0, part] = np.ravel(block._before_start(block.inport_values[0]))
            block._read_from(_Reader(self, part, signal.shape), schedule.begin)

    def __bool__(self) -> bool:
        return bool(self.blocks)

    def next_after(self, t: float) -> float:
        """Return the next time at which a recorded jump or corner comes out of a delay."""
        if self.table[self.count - 1, history.START] > self._noted:
            fresh = self.table[self.row_at(self._noted) + 1 : self.count]
            for row, delay in np.argwhere(fresh[:, history.SHARP :][:, : len(self.blocks)]).tolist():
                bisect.insort(self._jumps, fresh[row, history.START] + self.blocks[delay].delay)
            self._noted = self.table[self.count - 1, history.START]
        del self._jumps[: bisect.bisect(self._jumps, t + 2 * self._resolution)]
        return self._jumps[0] if self._jumps else math.inf

    def make_room(self, rows: int, t: float) -> None:
        """Let the table take this many more pieces. Those that no delay reads from t on may go."""
        if self.count + rows + _SPARE_ROWS > len(self.table):
            kept = self._needed_from(t)
            self.table, self.count = (
                np.full((2 * (len(kept) + rows) + _SPARE_ROWS, kept.shape[1]), _FAR),
                len(kept),
            )
            self.table[: len(kept)] = kept

    def record(self, begin: float, end: float, inputs_at: Callable[[Array], Array]) -> None:
        """Add a step, in pieces that are halved until they fit or enclose a jump.

        `inputs_at(times)` gives a row of the values of `signals` for each time within the step.
        """

        def sampled(low: float, high: float) -> Array:
            middle, half = history.span(low, high, self._resolution)
            return inputs_at(middle + half * history.NODES)

        if end <= begin or not self.blocks:
            return
        waiting, found = [(begin, end)], []
        while waiting:
            spans, waiting = waiting, []
            for low, high in spans:
                piece = self._fit(low, high, sampled(low, high), must_fit=len(spans) > _MOST_PIECES)
                if piece is None:
                    waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
                else:
                    found.append((low, high, *piece))
        self.make_room(len(found), begin)
        for low, high, powers, allowed in sorted(found, key=lambda piece: piece[0]):
            previous = self.table[self.count - 1]
            self.table[self.count] = self.layout.row(low, high, self._resolution, powers, previous, allowed)
            self.count += 1

    def at(self, t: float) -> Array:
        """Return the inputs of all delays at a past time, end to end."""
        # At the very time of a jump the signal has its new value, whichever way that time was rounded.
        row = self.table[max(self.row_at(t + self._resolution / 2), 0)]
        fraction = min(max((t - row[history.MIDDLE]) / row[history.HALF], -1.0), 1.0)
        return fraction**history.ORDERS @ self.layout.powers(row)

    def saved(self, t: float) -> dict[str, Array]:
        """Return by name what each delay has yet to give out after t."""
        rows = self._needed_from(t) if self.blocks else self.table
        return {
            adapter.name_of(block): rows[:, self.layout.columns(i)] for i, block in enumerate(self.blocks)
        }

    def restore(self, saved: Mapping[str, Array]) -> None:
        """Go on from what `saved` gave. A delay that it lacks starts as usual."""
        known = [(i, block) for i, block in enumerate(self.blocks) if block.name in saved]
        if known:
            first, self.count = self.table[0], len(saved[adapter.name_of(known[0][1])])
            self.table = np.full((self.count + _SPARE_ROWS, self.layout.size), _FAR)
            self.table[: self.count] = first
        for number, block in known:
            rows, columns = saved[adapter.name_of(block)], self.layout.columns(number)
            if rows.shape != (self.count, len(columns)):
                raise ValueError(
                    f"start holds the past of a signal of another size for block {block.name!r}; "
                    "start from a run of this diagram"
                )
            self.table[: self.count, columns] = rows
            block._read_from(_Reader(self, self.layout.part(number), self.signals[number].shape), -math.inf)

    def row_at(self, t: float) -> int:
        """Return the number of the piece that holds a time."""
        return bisect.bisect(self.table[: self.count, history.START], t) - 1

    def _needed_from(self, t: float) -> Array:
        first = self.row_at(t - 2 * max(block.delay for block in self.blocks))
        return self.table[max(first, 0) : self.count]

    def _fit(self, low: float, high: float, values: Array, *, must_fit: bool) -> tuple[Array, Array] | None:
        """Return the powers of the piece through the values and its allowed error, or None if it must be halved."""
        limits = self._tolerance, self._noise, self._resolution
        powers, misfit, allowed, swing = history.fit(values, high - low, self.swing, *limits)
        if high - low <= 4 * self._resolution or not np.isfinite(values).all():
            return history.constant(values[-1]), allowed
        self.swing = swing
        if (misfit > 1).any():
            if not must_fit:
                return None
            self._give_up(low, misfit > 1, np.ptp(values, axis=0))
        return powers, allowed

    def _give_up(self, t: float, where: Any, swing: Array) -> None:
        self._noise = np.where(where, 4 * swing, self._noise)
        if not self.remarks and swing[where].max() > 1e-6:
            block = next(block for i, block in enumerate(self.blocks) if where[self.layout.part(i)].any())
            self.remarks.append(
                f"the input of {block.name!r} is too rough to record near t = {t:g} s, so its output may be off by "
                f"{swing[where].max():.2g}; shorten max_step, and draw noise with blocks.Noise"
            )


class _Reader(NamedTuple):
    """One delay's part of the record."""

    record: DeadTimes
    part: slice
    shape: tuple[int, ...]

    def at(self, t: float) -> Any:
        return self.record.at(t)[self.part].reshape(self.shape)[()]


def _shape(model: Model, block: Block) -> tuple[int, ...]:
    shape = model.shapes[block, 0] or ()
    return () if shape == (1,) else shape


def with_rational_delays(diagram: bdsim.BlockDiagram) -> bdsim.BlockDiagram:
    """Return the diagram with a `Delay` in the place of each `DeadTime`."""
    return _replaced(diagram, DeadTime._rational)


def with_shift_registers(diagram: bdsim.BlockDiagram, dt: float) -> bdsim.BlockDiagram:
    """Return a controller in which each `DeadTime` is a whole number of steps."""

    def register(block: DeadTime, shape: tuple[int, ...]) -> Block:
        result = block._shift_register(shape, dt)
        if not math.isclose(result.steps * dt, block.delay, rel_tol=1e-9):
            warnings.warn(
                f"block {block.name!r} delays by {block.delay:g} s, which is no multiple of dt={dt:g}, so it will "
                f"delay by {result.steps * dt:g} s; make it a multiple",
                stacklevel=7,
            )
        return result

    return _replaced(diagram, register)


def _replaced(
    diagram: bdsim.BlockDiagram, stand_in: Callable[[DeadTime, tuple[int, ...]], Block]
) -> bdsim.BlockDiagram:
    if any(isinstance(block, DeadTime) for block in adapter.walk(diagram)):
        model = Model(diagram)
        for name, block in model.blocks.items():
            if isinstance(block, DeadTime):
                diagram = swap(diagram, name, stand_in(block, _shape(model, block)))
    return diagram
