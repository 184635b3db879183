"""`linearize`: A, B, C and D between named signals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike
from scipy.linalg import expm

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.signals.dead_time import DeadTime
from ....blocks.signals.delays import Delay
from ...engines.stepping.dead_times import with_rational_delays
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.opening import Opened
from ...wiring.ports import unknown
from ...wiring.signals import Signal
from .signal_slopes import SignalSlopes
from .state_space import Linearization

Names = str | Sequence[str]


def linearize(
    diagram: bdsim.BlockDiagram,
    inputs: Names,
    outputs: Names,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    t: float = 0.0,
    opened: Names = (),
) -> Linearization:
    """Return A, B, C and D from small signals that are added at `inputs` to the changes of `outputs`.

    inputs, outputs  names of signals, as in a result. An output that is also an input is read after the addition
    at      the operating point, by default the start. It maps a block to its state, or another signal to its value
    t       the time at which sources are read
    opened  signals that pass on only what is added there, to open a loop. As an output, such a signal is read
            before the opening

    The slopes are exact, from the trace of each block. Only blocks between the inputs and the outputs count. With
    clocked blocks among them the result is discrete, for inputs that are held between ticks. There is a warning if a
    block cannot be traced or sits at a corner, and for a `DeadTime`, which becomes a `Delay`.
    """
    t = arguments.number("t", t, nonnegative=True)
    model = Model(with_rational_delays(diagram))
    added, read = _signals(model, "inputs", inputs), _signals(model, "outputs", outputs)
    cuts = _signals(model, "opened", opened) if len(opened) else []
    with np.errstate(all="ignore"):
        slopes = SignalSlopes(model, added, read, cuts)
        slopes.sweep(t, at or {})
    rates, results = slopes.rates, np.vstack([slopes.of(signal) for _, signal in read])
    dt = _period(slopes.sampled)
    if dt:
        rates = _over_one_period(rates, len(model.start_vector(slopes.continuous)), dt)
    doubts = slopes.doubts + _approximated_delays(diagram, slopes.between)
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    n = len(rates)
    states = [
        (adapter.name_of(block), _state_shape(block)) for block in (*slopes.continuous, *slopes.sampled)
    ]
    names = (states, *([(name, signal.shape) for name, signal in side] for side in (added, read)))
    x, u, y = (_labels(listed, model.parameter_names) for listed in names)
    notes = tuple(doubts + slopes.notes)
    return Linearization(rates[:, :n], rates[:, n:], results[:, :n], results[:, n:], dt, x, u, y, notes)


def _signals(model: Model, argument: str, names: Names) -> list[tuple[str, Signal]]:
    listed = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    if not listed or not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"{argument}={arguments.show(names)} names no signals; give a name, or a list of names"
        )
    for name in listed:
        if name not in model.signals:
            raise unknown("signal", name, model.signals)
    return [(name, model.signals[name]) for name in listed]


def _approximated_delays(diagram: bdsim.BlockDiagram, blocks: set[Block]) -> list[str]:
    exact = Opened(diagram).blocks
    return [
        f"block {block.name!r} is a true delay, which no finite A holds; a Delay stands for it, which is right up to "
        f"{block.bandwidth:.4g} rad/s"
        for block in blocks
        if isinstance(block, Delay) and isinstance(exact[adapter.name_of(block)], DeadTime)
    ]


def _period(sampled: list[Block]) -> float:
    """Return the period that the clocked blocks share, or 0 if there are none."""
    clocks = {(clock.T, clock.offset): block for block in sampled if (clock := adapter.clock_of(block))}
    if len(clocks) > 1:
        listed = ", ".join(
            f"{block.name!r} every {period:g} s from {start:g} s" for (period, start), block in clocks.items()
        )
        raise ValueError(
            f"the clocked blocks do not tick together ({listed}), so no one A holds; give them one clock"
        )
    return float(next(iter(clocks))[0]) if clocks else 0.0


def _over_one_period(rates: Array, continuous: int, dt: float) -> Array:
    """Return [A B] from just after one tick to just after the next. Only x moves in between, and then only held."""
    flow = np.zeros((rates.shape[1],) * 2)
    flow[:continuous] = rates[:continuous]
    before_tick = expm(flow * dt)
    return np.vstack([before_tick[:continuous], rates[continuous:] @ before_tick])


def _state_shape(block: Block) -> tuple[int, ...]:
    return getattr(block, "state_shape", (block.nstates or block.ndstates,))


def _labels(named: list[tuple[str, tuple[int, ...]]], parameters: tuple[str, ...]) -> tuple[str, ...]:
    """Return a name for each entry. Those of θ go by the parameters' names."""
    labels = []
    for name, shape in named:
        if name.startswith("theta") and shape == (len(parameters),):
            labels += [f"{name}[{parameter}]" for parameter in parameters]
        else:
            labels += [
                name + "".join(f"[{i}]" for i in index)
                for index in np.ndindex(shape if math.prod(shape) > 1 else ())
            ]
    return tuple(labels)
