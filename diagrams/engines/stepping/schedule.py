"""The times at which something jumps, so that no step reaches across one."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np

from ....blocks.core.base import Part
from ....blocks.tracing.tables import take
from ...wiring import bdsim_events
from ...wiring.model import Model, waveform_frequency
from . import accuracy

MAX_JUMPS = 1e9


class Schedule:
    """The clock ticks and the jumps of one run. `next_after` and `next_tick` also take a traced time."""

    def __init__(self, model: Model, duration: float, max_step: float | None = None) -> None:
        self.duration = duration
        self.longest_step = min(accuracy.longest_step(model.tones, duration), max_step or np.inf)
        self.resolution = 1e-13 * duration  # times closer than this are the same time
        self.clocks = model.diagram.clocklist
        ends = np.cumsum([0, *(sum(block.ndstates for block in clock.blocklist) for clock in self.clocks)])
        self.parts = dict(zip(self.clocks, map(slice, ends, ends[1:]), strict=True))  # of the sampled state
        # Each series is (first time, period). A clock of bdsim's first ticks after one period.
        self._series = [(clock.offset + clock.T, clock.T) for clock in self.clocks]
        times: list[float] = []
        known: list[Any] = []  # these would declare every single jump of the run
        for block in model.order:
            if isinstance(block, bdsim.blocks.WaveForm):
                period = 2 * np.pi / waveform_frequency(block)
                corners = {"square": (0, block.duty), "triangle": (0.25, 0.75), "sine": ()}[block.wave]
                self._series += [((block.phase + corner) % 1 * period, period) for corner in corners]
                known.append(block)
            elif isinstance(block, Part) and type(block).start is Part.start:
                self._series += [(0.0, block.jump_period)] if block.jump_period else []
                times += block.jump_times
                known.append(block)
        for _, period in self._series:
            if not period > duration / MAX_JUMPS:
                raise ValueError(
                    f"a clock or a wave of period {period:g} s would tick more than {MAX_JUMPS:.0e} times in "
                    f"duration={duration:g}; lengthen the period or shorten the run"
                )
        with model.blaming():
            self.declared = bdsim_events.start_blocks(model.diagram, duration, skip=known)
        self._times = np.unique([time for time in (*times, *self.declared.times) if 0 < time < duration])
        self._stops = np.append(self._times, duration)
        self.has_jumps = bool(self._series) or len(self._times) > 0

    def next_after(self, t: Any) -> Any:
        """Return the first jump after t, or the end of the run."""
        stop: Any = self.duration
        for first, period in self._series:
            stop = np.minimum(stop, self._next_in_series(t, first, period))
        if len(self._times):
            place = np.searchsorted(self._times, t + self.resolution, side="right")
            stop = np.minimum(stop, take(self._stops, place))
        return np.where(stop > self.duration - self.resolution, self.duration, stop)

    def next_tick(self, clock: Any, t: Any) -> Any:
        """Return the first tick of a clock after t."""
        return self._next_in_series(t, clock.offset + clock.T, clock.T)

    def _next_in_series(self, t: Any, first: float, period: float) -> Any:
        return first + period * np.maximum(np.floor((t + self.resolution - first) / period) + 1, 0.0)
