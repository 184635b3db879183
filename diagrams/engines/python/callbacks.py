"""Runs the user's EVENT callbacks, on the user's own blocks as bdsim does."""

from __future__ import annotations

import collections
import copy
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from bdsim.block import Block

from ....blocks.core.arguments import Array
from ...wiring import bdsim_adapter as adapter
from ..events.triggers import WatchedModel
from ..stepping.failure import FaultError, raised
from ..stepping.progress import Progress
from ..stepping.slopes import jacobian

_RECENT = 10
_PILED_UP = 1e-4
"""Events pile up when they come this much closer together than they have been."""
_COARSE_STEPS = 1e4
_COARSE_STEPS_AFTER = 20


class _States(dict[Any, Any]):
    """States by the user's blocks. A block of an earlier copy of the diagram, or a name, finds its namesake."""

    def __init__(self, by_name: dict[str, Array], originals: dict[str, Block], place: str) -> None:
        super().__init__({originals.get(name, name): state for name, state in by_name.items()})
        self._by_name, self._place = by_name, place
        self._own = dict(self)

    def __missing__(self, key: Any) -> Array:
        name = str(getattr(key, "name", key))
        levels = self._place.split("/")
        nearest = ("/".join([*levels[:depth], name]) for depth in reversed(range(len(levels))))
        inner = [full for full in self._by_name if full.endswith(f"/{name}")]
        for full in (*nearest, *inner[: len(inner) == 1]):
            if full in self._by_name:
                return self._by_name[full]
        raise KeyError(f"{name!r} has no state; these blocks have: {', '.join(self._by_name)}")

    def write_back(self) -> None:
        """Heed `states[block] = value` as well as changes in place."""
        for key, value in self.items():
            (self._own[key] if key in self._own else self.__missing__(key))[:] = np.ravel(value)


class Callbacks:
    """Lets the EVENT blocks that have fired change a run's states, and copes with events that pile up."""

    def __init__(self, progress: Progress) -> None:
        self._progress, self._model = progress, progress.model
        self._system = progress.system
        self._times: dict[int, collections.deque[float]] = {}
        self._widest: dict[int, float] = collections.defaultdict(float)
        self._spent: set[int] = set()
        self._coarse_step = min(progress.schedule.duration / _COARSE_STEPS, progress.schedule.longest_step)
        self._parameters: _Parameters | None = None
        self.remarks: list[str] = []

    def react(self, sees_change: Callable[[], bool], is_all_seen: bool) -> bool:
        """Run the callbacks that are due. Return whether they changed a block, or what its code reads.

        `sees_change` tells the latter, for the traced blocks. `is_all_seen` says that there are no others.
        """
        run = self._progress
        fired, run.fired = run.fired, []
        t = run.t + run.schedule.resolution
        before, x_before, held_before = self._levels(t, run.x), run.x.copy(), run.held.copy()
        # A signal that rests at zero on its way across makes one event, not two.
        due = [index for index in fired if index not in self._spent or run.signs_before[index] < 0]
        self._spent -= set(fired)
        run.log.add(run.t, due, run.x, run.held)
        is_retuned = False
        for index in due:
            is_retuned |= self._call(run.triggers.blocks[index])
            self._note_time(index)
        is_retuned = is_retuned or sees_change()
        is_same = np.array_equal(run.x, x_before) and np.array_equal(run.held, held_before)
        after = before if is_same and is_all_seen and not is_retuned else self._levels(t, run.x)
        self._spent |= {index for index in due if before[index] == after[index] == 0}
        self._spent -= set(np.flatnonzero(after != before).tolist())
        moved = after
        for index in due:
            # If the states were left alone, it is no wall.
            if 0 < after[index] == before[index] and not np.array_equal(run.x, x_before):
                self._take_back(index, t, x_before)
                moved = self._levels(t, run.x)
        # The other triggers keep their signs, and so fire at this instant if a callback has taken them across.
        run.signs = run.signs.copy()
        run.signs[due] = np.where(moved == before, run.signs, np.sign(moved))[due]
        return is_retuned

    def restore(self) -> None:
        """Give the user's blocks back the parameters that they had before any callback."""
        if self._parameters:
            self._parameters.restore()

    def _levels(self, t: float, x: Array) -> Array:
        return self._progress.levels(t, x, self._progress.held)

    def _call(self, block: Any) -> bool:
        run, model = self._progress, self._model
        run.x, run.held = run.x.copy(), run.held.copy()
        by_name = {adapter.name_of(owner): state for owner, state in model.states(run.x, run.held).items()}
        states = _States(by_name, model.originals, block.name)
        self._parameters = self._parameters or _Parameters(model)
        self._parameters.look()
        try:
            block.event_handler(run.t, run.x, states, run.schedule.declared.simstate)
            states.write_back()
        except Exception as error:
            # After any TypeError, bdsim tries again without the states.
            is_retry = isinstance(error.__context__, TypeError) and "required positional" in str(error)
            raise raised(
                block, run.t, error.__context__ if is_retry and error.__context__ else error
            ) from None
        if not (np.isfinite(run.x).all() and np.isfinite(run.held).all()):
            raise FaultError(block, run.t, "its callback made a state NaN or infinite")
        return self._parameters.pass_on()

    def _take_back(self, index: int, t: float, x_before: Array) -> None:
        """Undo the overshoot past a wall that a callback has turned the motion back from, or it could leak through."""
        run = self._progress
        x, level = run.x, self._levels(t, run.x)[index]
        ahead = 1e-3 * self._coarse_step
        if self._levels(t + ahead, x + ahead * self._system.rate(t, x, run.held))[index] > level:
            return
        is_free = x == x_before
        slopes = jacobian(lambda state: self._levels(t, state)[[index]], x, 1e-9, 1e-9)[0] * is_free
        for share in (1.01, 2):  # any more than the overshoot lends the motion energy
            back = x - slopes * share * level / max(slopes @ slopes, 1e-300)
            is_small = run.coarse_step or np.allclose(back, x, rtol=1e-9, atol=1e-8)
            crossed = np.flatnonzero(np.sign(self._levels(t, back)) != np.sign(self._levels(t, x)))
            if is_small and crossed.tolist() == [index]:
                run.x = back
                return

    def _note_time(self, index: int) -> None:
        run, step = self._progress, self._coarse_step
        times = self._times.setdefault(index, collections.deque(maxlen=_RECENT + 1))
        if times and run.t == times[-1]:
            return
        if times:
            self._widest[index] = max(self._widest[index], run.t - times[-1])
        times.append(run.t)
        gap = (times[-1] - times[0]) / _RECENT if len(times) > _RECENT else np.inf
        if run.coarse_step or gap < max(min(step, _PILED_UP * self._widest[index]), 1e-3 * step):
            run.coarse_step, run.coarse_until = step, run.t + _COARSE_STEPS_AFTER * step
            self.remarks = self.remarks or [
                f"the events of block {run.triggers.blocks[index].name!r} pile up at t = {run.t:.4g} s, as when a "
                f"ball comes to rest or a relay chatters. While that lasts they are checked only every {step:.3g} s, "
                "which limits the accuracy; let the callback end the motion, or add hysteresis"
            ]


class _Parameters:
    """Finds the attributes that a callback has set, on the user's blocks or on the run's copies of them."""

    def __init__(self, model: WatchedModel) -> None:
        self._pairs = [
            (b, twin) for name, twin in model.blocks.items() for b in (model.originals.get(name), twin) if b
        ]
        self._arrays = [_small_arrays(source) for source, _ in self._pairs]
        self._at_first = [
            (block, dict(vars(block)), _small_arrays(block)) for block in model.originals.values()
        ]
        self._seen: list[dict[str, Any]] = []

    def look(self) -> None:
        """Note the attributes before a callback."""
        self._seen = [vars(source).copy() for source, _ in self._pairs]

    def pass_on(self) -> bool:
        """Give the copies what has changed since `look`, and say whether anything has."""
        changes = list(map(_changes, (source for source, _ in self._pairs), self._seen, self._arrays))
        if not any(changes):
            return False
        for (_, twin), change in zip(self._pairs, changes, strict=True):
            vars(twin).update(change)
        self._arrays = [_small_arrays(source) for source, _ in self._pairs]
        return True

    def restore(self) -> None:
        """Undo the changes to the user's blocks."""
        for block, then, arrays in self._at_first:
            first = then | arrays
            vars(block).update({key: first[key] for key in _changes(block, then, arrays) if key in first})


def _small_arrays(block: Block) -> dict[str, Array]:
    """Return copies of the attributes that are watched for changes in place."""
    return {key: x.copy() for key, x in vars(block).items() if type(x) is np.ndarray and x.size <= 10_000}


def _changes(block: Block, then: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    now, keys = vars(block), []
    if len(now) != len(then) or not all(map(operator.is_, now.values(), then.values())):
        keys = [key for key, value in now.items() if value is not then.get(key) and key not in arrays]
    for key, old in arrays.items():
        if key in now and (type(now[key]) is not np.ndarray or now[key].tobytes() != old.tobytes()):
            keys.append(key)
    return {key: copy.copy(now[key]) if isinstance(now[key], np.ndarray) else now[key] for key in keys}
