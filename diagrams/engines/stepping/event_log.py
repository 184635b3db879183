"""The list of a run's events, and the firing that would never end."""

from __future__ import annotations

import collections
import dataclasses
from collections.abc import Callable, Iterable

from ....blocks.core.arguments import Array
from ...results.series import Event
from ...wiring import bdsim_adapter as adapter
from ..events.triggers import Triggers
from .failure import FaultError
from .schedule import Schedule

_MOST_AT_ONE_INSTANT = 1000
"""Firings of one trigger."""
_CHATTERS, _SHORTEST_GAP = 30, 1e-9
"""So many jumps in a row, this share of the duration apart, are chatter."""
_PILED_UP = 1e-4
"""Events pile up when they come this much closer together than they have been."""


class EndlessError(FaultError):
    """Firing that would never end. The run is void from its time on."""


@dataclasses.dataclass
class _Rhythm:
    """The last instants at which one trigger fired. They `converge` if their gaps have shrunk by a steady ratio."""

    times: collections.deque[float]
    repeats: int = 0
    widest: float = 0.0
    converges: bool = False


class EventLog:
    """`events` holds each firing of a guard or an EVENT block. Endless firing raises `EndlessError`."""

    def __init__(
        self, triggers: Triggers, schedule: Schedule, levels: Callable[[float, Array, Array], Array]
    ) -> None:
        self._triggers, self._schedule, self._levels = triggers, schedule, levels
        self._names = [adapter.name_of(block) for block in triggers.blocks]
        self._rhythms = [_Rhythm(collections.deque(maxlen=_CHATTERS)) for _ in triggers.blocks]
        self._piled_up: dict[int, tuple[float, Array, Array]] = {}
        self.events: list[Event] = []

    def add(self, t: float, fired: Iterable[int], x: Array, held: Array) -> None:
        """Note the triggers that have fired together, and left this state."""
        for index in fired:
            self.events.append(Event(float(t), self._names[index], self._triggers.entries[index]))
            rhythm = self._rhythms[index]
            times = rhythm.times
            if times and t == times[-1]:
                rhythm.repeats += 1
                if rhythm.repeats >= _MOST_AT_ONE_INSTANT:
                    remedy = "let each jump bring its guard below zero"
                    raise self._endless(index, t, "at one instant", remedy, since=t)
                continue
            times.append(t)
            rhythm.repeats = 0
            if index >= self._triggers.called and len(times) > 1:  # `Callbacks` copes with an EVENT's
                self._follow(index, rhythm, x, held)

    def check_leaks(self, t: float, x: Array, held: Array) -> None:
        """Refuse a run in which jumps came ever faster until rounding let the state through, as a ball its floor."""
        for index, (when, *state) in self._piled_up.items():
            if self._levels(t, x, held)[index] > 1e3 * max(self._levels(when, *state)[index], 1e-12):
                how, since = "ever faster, as a ball does that comes to rest", self._rhythms[index].times[0]
                raise self._endless(index, when, how, "add a mode for the rest", since=since)

    def _follow(self, index: int, rhythm: _Rhythm, x: Array, held: Array) -> None:
        times = rhythm.times
        t, gap = times[-1], times[-1] - times[-2]
        if len(times) == _CHATTERS and t - times[0] < _CHATTERS * _SHORTEST_GAP * self._schedule.duration:
            remedy = "add hysteresis, or a mode for the rest"
            raise self._endless(index, t, "with no time in between", remedy, since=times[0])
        if len(times) > 3:
            early, late = times[-3] - times[-4], times[-2] - times[-3]
            is_steady = gap < 0.999 * late and abs(gap * early / late**2 - 1) < 0.01
            rhythm.converges = is_steady or (rhythm.converges and gap < _PILED_UP * rhythm.widest)
        rhythm.widest = max(rhythm.widest, gap)
        if rhythm.converges and gap < _PILED_UP * rhythm.widest:
            self._piled_up[index] = t, x.copy(), held.copy()
        else:
            self._piled_up.pop(index, None)

    def _endless(self, index: int, t: float, how: str, remedy: str, *, since: float) -> FaultError:
        """Return the error, which also names the blocks that have fired about as often from `since` on."""
        counts = collections.Counter[str]()
        for event in reversed(self.events):
            if event.time < since:
                break
            counts[event.block] += 1
        own = self._names[index]
        others = [repr(name) for name, count in counts.items() if name != own and 3 * count > counts[own]]
        who = f"it and {', '.join(sorted(others))} fire" if others else "it fires"
        return EndlessError(self._triggers.blocks[index], t, f"{who} without end, {how}; {remedy}")
