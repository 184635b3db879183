"""The past that `DeadTime` blocks read, and the blocks that stand in for them where a state must be finite."""

from __future__ import annotations

import bisect
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.polynomial import chebyshev

from ....blocks.core.arguments import Array
from ....blocks.signals.dead_time import DeadTime
from ...seeking.editing import swap
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.signals import Signal
from . import accuracy
from .schedule import Schedule

_DEGREE = 8
_ORDERS = np.arange(_DEGREE + 1.0)
_NODES = -np.cos(np.pi * _ORDERS / _DEGREE)
_TO_POWERS = np.linalg.inv(_NODES[:, None] ** _ORDERS)
_TO_TAIL = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))[-2:]
# A polynomial's value and first two derivatives at the end of its piece, and at the start.
_AT_END = np.array([np.ones_like(_ORDERS), _ORDERS, _ORDERS * (_ORDERS - 1)])
_AT_START = _AT_END * (-1.0) ** (_ORDERS + np.arange(3)[:, None])
_SHARP = np.array([[10.0], [1e3], [1e5]])
"""How many allowed errors of the fit make a jump in each of those three. Lesser ones are left to error control."""
_MOST_DELAYS = 1e7
_MOST_PIECES = 2048
"""For one step. An input that needs more is noise."""


class _Piece(NamedTuple):
    """The inputs from `middle` − `half` to `middle` + `half`, as polynomials on [−1, 1]."""

    middle: float
    half: float
    powers: Array


class DeadTimes:
    """Records the inputs of a model's delays as polynomials, which are halved until they fit or enclose a jump.

    A solver takes no step over `longest_step`, gives each step to `record`, and stops at `next_after`.
    """

    def __init__(self, model: Model, schedule: Schedule, tolerance: float | None = None) -> None:
        self._blocks = [block for block in model.order if isinstance(block, DeadTime)]
        for block in self._blocks:
            if schedule.duration > _MOST_DELAYS * block.delay:
                raise ValueError(
                    f"block {block.name!r} delays by {block.delay:g} s, and no step may be longer, so "
                    f"duration={schedule.duration:g} needs over {_MOST_DELAYS:.0e} steps; use blocks.Delay for so "
                    "short a delay"
                )
        self._resolution = schedule.resolution
        self._tolerance = max(tolerance or accuracy.default_tolerance(model), 1e-11)
        self.signals = [Signal(*model.sources[block][0], _shape(model, block)) for block in self._blocks]
        self.longest_step = min((block.delay for block in self._blocks), default=math.inf)
        self.remarks: list[str] = []
        sizes = [math.prod(signal.shape) for signal in self.signals]
        self._owners = np.repeat(np.arange(len(sizes)), sizes)
        before = [np.ravel(block._before_start(block.inport_values[0])) for block in self._blocks]
        self._starts = [-math.inf]
        self._pieces = [_constant(np.concatenate([np.zeros(0), *before]))]
        self._swing, self._noise = np.zeros(sum(sizes)), np.full(sum(sizes), accuracy.ABSOLUTE)
        self._jumps: list[float] = []
        for block, signal, end, size in zip(self._blocks, self.signals, np.cumsum(sizes), sizes, strict=True):
            block._read_from(_Reader(self, slice(end - size, end), signal.shape))

    def __bool__(self) -> bool:
        return bool(self._blocks)

    def next_after(self, t: float) -> float:
        """Return the next time at which a recorded jump or corner comes out of a delay."""
        del self._jumps[: bisect.bisect(self._jumps, t + 2 * self._resolution)]
        return self._jumps[0] if self._jumps else math.inf

    def record(self, begin: float, end: float, inputs_at: Callable[[Array], Array]) -> None:
        """Add a step. `inputs_at(times)` gives a row of the values of `signals` for each time within it."""
        margin = min(self._resolution, (end - begin) / 2)

        def sampled(low: float, high: float) -> Array:
            times = np.clip((low + high) / 2 + (high - low) / 2 * _NODES, begin + margin, end - margin)
            return inputs_at(times)

        if end <= begin or not self._blocks:
            return
        waiting, found = [(begin, end)], []
        while waiting:
            spans, waiting = waiting, []
            for low, high in spans:
                piece = self._fit(low, high, sampled(low, high), must_fit=len(spans) > _MOST_PIECES)
                if piece is None:
                    waiting += [(low, (low + high) / 2), ((low + high) / 2, high)]
                else:
                    found.append((low, piece))
        for low, piece in sorted(found, key=lambda pair: pair[0]):
            self._note_jumps(low, self._pieces[-1], piece)
            self._starts.append(low)
            self._pieces.append(piece)
        needed = bisect.bisect(self._starts, begin - 2 * max(block.delay for block in self._blocks)) - 1
        if 2 * needed > len(self._starts):
            del self._starts[:needed], self._pieces[:needed]

    def at(self, t: float) -> Array:
        """Return the inputs of all delays at a past time, end to end."""
        # At the very time of a jump the signal has its new value, whichever way that time was rounded.
        middle, half, powers = self._pieces[max(bisect.bisect(self._starts, t + self._resolution / 2) - 1, 0)]
        return min(max((t - middle) / half, -1.0), 1.0) ** _ORDERS @ powers

    def _allowed(self, values: Array) -> Array:
        return self._tolerance * self._swing + accuracy.ROUNDING * np.abs(values) + self._noise

    def _fit(self, low: float, high: float, values: Array, *, must_fit: bool) -> _Piece | None:
        """Return the piece through the values at the nodes, or None if it must be halved."""
        if high - low <= 4 * self._resolution or not np.isfinite(values).all():
            return _constant(values[-1])
        changes = values - values[0]
        swing = np.abs(changes).max(axis=0)
        self._swing = np.maximum(self._swing, swing)
        error = np.abs(_TO_TAIL @ changes).max(axis=0)
        # The times themselves are rounded, which shows on a steep signal.
        allowed = self._allowed(values[0]) + swing * min(self._resolution / (high - low), 1e-6)
        if (error > allowed).any():
            if not must_fit:
                return None
            self._give_up(low, error > allowed, swing)
        powers = _TO_POWERS @ changes
        powers[0] += values[0]
        return _Piece((low + high) / 2, (high - low) / 2, powers)

    def _give_up(self, t: float, where: Any, swing: Array) -> None:
        self._noise = np.where(where, 4 * swing, self._noise)
        if not self.remarks and swing[where].max() > 1e-6:
            self.remarks.append(
                f"the input of {self._blocks[self._owners[where][0]].name!r} is too rough to record near t = {t:g} s, "
                f"so its output may be off by {swing[where].max():.2g}; shorten max_step, and draw noise with "
                "blocks.Noise"
            )

    def _note_jumps(self, t: float, left: _Piece, right: _Piece) -> None:
        half = min(left.half, right.half)
        scales = [
            (half / piece.half if half < math.inf else 0.0) ** _ORDERS[:3, None] for piece in (left, right)
        ]
        gaps = np.abs(scales[0] * (_AT_END @ left.powers) - scales[1] * (_AT_START @ right.powers))
        is_sharp = (gaps > _SHARP * self._allowed(right.powers[0])).any(axis=0)
        for owner in set(self._owners[is_sharp].tolist()):
            bisect.insort(self._jumps, t + self._blocks[owner].delay)


class _Reader(NamedTuple):
    """One delay's part of the record."""

    record: DeadTimes
    part: slice
    shape: tuple[int, ...]

    def at(self, t: float) -> Any:
        return self.record.at(t)[self.part].reshape(self.shape)[()]


def _constant(values: Array) -> _Piece:
    return _Piece(0.0, math.inf, np.outer(_ORDERS == 0, values))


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
