"""The times at which something jumps, so that no step reaches across one."""

from __future__ import annotations

from typing import Any

import bdsim
import numpy as np

from ....blocks.core.base import Part
from ....blocks.tracing.tables import take
from ...wiring import bdsim_events
from ...wiring.model import Model, waveform_frequency
from ..events.instants import Instants
from . import accuracy

MAX_JUMPS = 1e9


class Schedule:
    """The clock ticks and the jumps of a run. `next_after` and `next_ticks` take a traced time too.

    resolution     times closer than this are one instant
    nudge, latest  see `around`
    """

    def __init__(self, model: Model, begin: float, end: float, max_step: float | None = None) -> None:
        self.begin, self.end = begin, end
        self.duration = duration = end - begin
        self.longest_step = min(accuracy.longest_step(model.tones, duration), max_step or np.inf)
        self.resolution = 1e-13 * max(duration, abs(begin), abs(end))
        self.nudge, self.latest = self.resolution, end
        self.instants = Instants(model)
        self._series = list(self.instants.rates)  # each is (first time, period)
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
            self.declared = bdsim_events.start_blocks(model.diagram, end, skip=known)
        self._series = list(dict.fromkeys(self._series))
        self._times = np.unique([time for time in (*times, *self.declared.times) if begin < time < end])
        self._stops = np.append(self._times, end)
        self.has_jumps = bool(self._series) or len(self._times) > 0

    def around(self, t: float) -> tuple[float, float, float]:
        """Return a time just before an instant, the instant, and a time just after it.

        A signal is read at those, so that rounding never picks the side of a jump. The `nudge` is 0 if no signal jumps
        with the time. `latest` is the end of the run if a block may be undefined beyond it.
        """
        return t - self.nudge, t, min(t + self.nudge, self.latest)

    def next_after(self, t: Any) -> Any:
        """Return the first jump after t, or the end of the run."""
        stop: Any = self.end
        for first, period in self._series:
            stop = np.minimum(stop, self._next_in_series(t, first, period))
        if len(self._times):
            place = np.searchsorted(self._times, t + self.resolution, side="right")
            stop = np.minimum(stop, take(self._stops, place))
        return np.where(stop > self.end - self.resolution, self.end, stop)

    def sooner(self, stop: Any, other: Any) -> Any:
        """Return `stop`, unless there is an `other` time that comes before it and is not the same instant."""
        return stop if other is None else np.where(other < stop - self.resolution, other, stop)

    def next_ticks(self, t: Any) -> list[Any]:
        """Return the first tick after t of each rate."""
        return [self._next_in_series(t, *rate) for rate in self.instants.rates]

    def due_at_start(self) -> np.ndarray:
        """Say which rates tick at the very start."""
        return np.array(self.next_ticks(self.begin - 2 * self.resolution)) <= self.begin + self.resolution

    def _next_in_series(self, t: Any, first: float, period: float) -> Any:
        return first + period * np.maximum(np.floor((t + self.resolution - first) / period) + 1, 0.0)
