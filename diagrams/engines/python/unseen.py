"""Finds pulses that a step has passed over in code that cannot be traced."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from ....blocks.core.arguments import Array
from ..stepping.progress import Progress
from .solvers import Solution, states_at

_SCATTERED = 1000
_CONTRADICTS = 1e3
"""How many allowed errors a rate may differ by, over a step, from the slope of the solution."""
_HALVINGS = 40


class Unseen:
    """At the output times and some others, compares the blocks' rates with the slope of the solver's solution.

    longest  the step that the narrowest pulse so far calls for
    """

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        # A train of pulses can keep in step with the output times, but not with these.
        scattered = (np.arange(_SCATTERED) + np.random.default_rng(0).random(_SCATTERED)) / _SCATTERED
        self._times = np.union1d(
            progress.recording.times, progress.t + progress.schedule.duration * scattered
        )
        self.spacing = float(np.diff(self._times).max())
        # The probes keep the stages closer together than the output, and a plant may be costly.
        self._shortest_checked = 8 * self.spacing if progress.model.is_probing else 0.0
        self.longest = np.inf
        self.remarks: list[str] = []

    def times_before(self, end: float) -> Array:
        """Return the times to check in the step that ends here."""
        begin, margin = self._progress.t, 2 * self._progress.schedule.resolution
        if end - begin < max(self._shortest_checked, 1e4 * margin):
            return np.zeros(0)
        return self._times[self._times.searchsorted(begin + margin) : self._times.searchsorted(end - margin)]

    def first_in(
        self,
        rate: Callable[[float, Array], Array],
        solution: Solution,
        end: float,
        allowed: Array,
        spread: Array,
    ) -> tuple[float, float] | None:
        """Return the start and the width of the first pulse missed on the way to `end`, if there is one.

        `allowed` is the error allowed in the step, and `spread` the range of the rates that it has seen.
        """
        run, times = self._progress, self.times_before(end)
        begin, h, margin = run.t, end - run.t, 2 * run.schedule.resolution

        def defects(times: Array) -> Iterator[Array]:
            around = times - 1e-3 * h, times + 1e-3 * h, times
            states = (states_at(solution, part) for part in around)
            for early, late, t, before, after, x in zip(*around, *states, strict=True):
                yield np.abs(rate(t, x) - (after - before) / (late - early))

        limit = _CONTRADICTS * allowed / h + 1e-4 * spread
        for t, found in zip(times.tolist(), defects(times), strict=True):
            state = int(np.argmax(found / limit))
            if found[state] > limit[state]:

                def is_inside(time: float, state: int = state, level: float = found[state] / 2) -> bool:
                    return bool(next(defects(np.array([time])))[state] > level)

                start, finish = (_edge(is_inside, t, outside) for outside in (begin, end))
                width = max(finish - start, margin)
                if width < 0.99 * self.spacing and (width < 0.02 * h or found[state] > 0.2 * spread[state]):
                    self._remark(state, t, width)
                return start, width
        return None

    def _remark(self, state: int, t: float, width: float) -> None:
        run = self._progress
        self.longest = min(self.longest, max(2 * width, 1e-4 * run.schedule.duration))
        owners = run.model.states(np.arange(len(run.x)), run.held)
        block = next(block for block in run.model.continuous if state in owners[block])
        self.remarks = self.remarks or [
            f"a step passed over a pulse of about {width:.2g} s in the input of block {block.name!r}, near "
            f"t = {t:.4g} s. It was taken again, but others may have been missed; pass max_step={width:.2g} or less"
        ]


def _edge(is_inside: Callable[[float], bool], inside: float, limit: float) -> float:
    """Return a time just outside the nearest edge of the pulse, on the way from `inside` to `limit`."""
    outside = limit
    for power in range(20, 0, -1):  # outwards, or the search could land in another pulse of a train
        if not is_inside(near := inside + (limit - inside) / 2**power):
            outside = near
            break
    for _ in range(_HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if is_inside(middle) else (inside, middle)
    return outside
