"""The output of a run while it is being computed."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from ....blocks.core.arguments import Array
from ....blocks.tracing.hidden_state import runs_user_code
from ...results.result import Result
from ...results.series import MAX_BYTES, SAMPLES_PER_PERIOD
from ...wiring.model import Model
from ...wiring.ports import unknown
from ...wiring.signals import Signal
from ..traces.visits import Visits
from .failure import not_finite
from .overflow import Overflow, StoredSignals

HAIR = 2e-14
"""Of a time: about a hundred roundings, and well within `Schedule.resolution`."""
_MOST_TICKS = 100_000
_MOST_VALUES_AT_TICKS = 4_000_000


class Recording:
    """A table with a row for each output time and the columns of each signal. Engines fill it from the top.

    They never read an accepted row, which may have moved to a file. They compute each row at its `read_times`.
    """

    def __init__(
        self, model: Model, times: Array, dt: float | None, names: Sequence[str] | None, progress: bool
    ) -> None:
        """`times` are those of the first and the last row, with `dt` between the rows. Or they are all of them."""
        begin, end = float(times[0]), float(times[-1])
        duration = end - begin
        self._tones, self._parameter_names = model.tones, model.parameter_names
        self.stop_reason: str | None = None
        self._signals = _chosen(model, names)
        rank = {block: position for position, block in enumerate(model.order)}
        distinct = {(signal.block, signal.port): signal for signal in self._signals.values()}
        # In the order of evaluation, so that the first column to go wrong is the cause of the others.
        self.columns = sorted(distinct.values(), key=lambda signal: (signal.port is None, rank[signal.block]))
        widths = [math.prod(signal.shape) for signal in self.columns]
        self._ends = np.cumsum(widths, dtype=int)
        self.width = int(self._ends[-1]) if self.columns else 0
        if len(times) == 2:
            spacing = dt or _default_spacing(model, duration)
            _check_memory(duration, spacing, self.width)
            times = begin + np.arange(max(1, math.ceil(duration / spacing - 1e-6)) + 1, dtype=float) * spacing
            times[-1] = end
        self.times = self.read_times = np.array(times, dtype=float)
        self._overflow = Overflow.if_worthwhile(len(self.times), widths)
        self.rows = self._overflow.rows if self._overflow else np.empty((len(self.times), self.width))
        self.filled = 0
        self.visits = Visits(is_thorough=any(map(runs_user_code, model.order)))
        self.visits.add(begin, model.start_vector(model.continuous), model.start_vector(model.sampled))
        self._begin, self._end = begin, end
        self._bar = None
        if progress and sys.stderr is not None and sys.stderr.isatty():
            layout = "{l_bar}{bar}| {n:.4g}/{total:.4g} s [{elapsed}<{remaining}]"
            self._bar = tqdm(total=duration, desc="simulating", bar_format=layout, delay=0.5, leave=False)

    def read_after_jumps(self, latest: float) -> None:
        """Compute each row a hair late, so that it shows a jump at its time whichever way the two were rounded."""
        self.read_times = np.minimum(self.times + HAIR * np.abs(self.times), latest)

    def due(self, t: float) -> Array:
        """Return the `read_times` up to t that have no row yet."""
        return self.read_times[self.filled : self.read_times.searchsorted(t, side="right")]

    def drop_after(self, t: float) -> None:
        """Forget the rows after a time at which the run has proved to go wrong."""
        self.filled = min(self.filled, int(self.times.searchsorted(t, side="right")))

    def accept(self, count: int, t: float) -> None:
        """Keep the next `count` rows, up to the first that is not finite, now that the run has reached t."""
        fresh = self.rows[self.filled : self.filled + count]
        if count and not math.isfinite(fresh.sum()) and (bad := np.argwhere(~np.isfinite(fresh))).size:
            self.filled += int(bad[0, 0])
            raise not_finite(
                self.columns[self._ends.searchsorted(bad[0, 1], "right")].block, self.times[self.filled]
            )
        self.filled += count
        if self._overflow:
            self._overflow.move(self.filled)
        if self._bar is not None:
            self._bar.update(min(t, self._end) - self._begin - self._bar.n)

    def end_early(self, t: float, row: Array) -> None:
        """Make the last point that a failing run reached the last row, though it is not on the grid."""
        is_next = self.filled and len(self.due(t)) == 0 and t > self.times[self.filled - 1]
        if is_next and self.filled < len(self.times) and np.isfinite(row).all():
            self.times[self.filled], self.rows[self.filled] = t, row
            self.filled += 1

    def close(self) -> None:
        """Take the progress bar down."""
        if self._bar is not None:
            self._bar.close()

    def result(self, engine: str, **facts: Any) -> Result:
        """Return the rows so far."""
        is_at_end = bool(self.filled and self.times[self.filled - 1] == self._end)
        return Result(
            self.times[: self.filled],
            self._arrays(),
            engine=engine,
            tones=self._tones,
            complete=is_at_end or self.stop_reason is not None,
            parameter_names=self._parameter_names,
            stop_reason=self.stop_reason,
            **facts,
        )

    def _arrays(self) -> Mapping[str, Array]:
        indices = {(signal.block, signal.port): index for index, signal in enumerate(self.columns)}
        places = {
            name: (indices[signal.block, signal.port], (self.filled, *signal.shape))
            for name, signal in self._signals.items()
        }
        if self._overflow:
            self._overflow.move(self.filled, is_last=True)
            return StoredSignals(self._overflow, places)
        columns = np.split(self.rows[: self.filled], self._ends[:-1], axis=1)
        return {name: columns[index].reshape(shape) for name, (index, shape) in places.items()}


def _chosen(model: Model, names: Sequence[str] | None) -> dict[str, Signal]:
    if names is None:
        return model.signals
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in model.signals:
            raise unknown("signal", name, model.signals)
    return {name: model.signals[name] for name in names}


def _default_spacing(model: Model, duration: float) -> float:
    """Return a round number of seconds that resolves the probe, and gives at least 1,000 samples."""
    longest = min([duration / 1000, *(2 * np.pi / model.tones[-1:] / SAMPLES_PER_PERIOD)])
    decade = math.floor(math.log10(longest))
    rounded = (float(f"{digits}e{decade}") for digits in (5, 2.5, 2, 1))
    spacing = next((spacing for spacing in rounded if spacing <= longest * (1 + 1e-9)), longest)
    is_clocked_seeker = "theta" in model.signals and not len(model.tones) and model.sampled
    return min(spacing, _every_few_ticks(model, duration)) if is_clocked_seeker else spacing


def _every_few_ticks(model: Model, duration: float) -> float:
    """Return the period of the fastest clock, or the least multiple of it that keeps the output small."""
    period = min(clock.T for clock in model.diagram.clocklist)
    width = sum(math.prod(signal.shape) for signal in model.signals.values())
    return period * math.ceil(duration / period / min(_MOST_TICKS, _MOST_VALUES_AT_TICKS / width))


def _check_memory(duration: float, spacing: float, width: int) -> None:
    limit = MAX_BYTES
    if hasattr(os, "sysconf"):
        limit = min(limit, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2)
    needed = duration / spacing * (width + 1) * 8
    if needed > limit:
        raise ValueError(
            f"the output is too large for memory: duration={duration:g} at dt={spacing:g} needs "
            f"{needed / 2**30:.3g} GiB, and the limit is {limit / 2**30:.3g} GiB; "
            f"pass dt={2 * duration * (width + 1) * 8 / limit:.2g} or more, "
            "record fewer signals with signals=['theta'], or shorten the run"
        )
