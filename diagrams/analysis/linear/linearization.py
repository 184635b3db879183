"""`linearize`: A, B, C and D between named signals."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import bdsim
import numpy as np
from bdsim.block import Block
from numpy.typing import ArrayLike

from ....blocks.core import arguments
from ....blocks.core.arguments import Array
from ....blocks.core.discrete import Discrete
from ....blocks.core.hybrid import Hybrid
from ....blocks.switching.pid import PID
from ...wiring import bdsim_adapter as adapter
from ...wiring.model import Model
from ...wiring.ports import unknown
from ...wiring.signals import Signal
from ...wiring.start import as_point
from .points import PointValues, model_at
from .signal_slopes import SignalSlopes
from .state_space import Linearization
from .ticks import over_one_period

Names = str | Sequence[str]


def linearize(
    diagram: bdsim.BlockDiagram,
    inputs: Names,
    outputs: Names,
    *,
    at: Mapping[str, ArrayLike] | None = None,
    t: float = 0.0,
    opened: Names = (),
    start: Any = None,
) -> Linearization:
    """Return A, B, C and D from small signals that are added at `inputs` to the changes of `outputs`.

    inputs, outputs  names of signals, as in a result. An output that is also an input is read after the addition
    start   the operating point: one from `trim`, or a result for its end. By default it is the diagram's own start
    at      changes to that point. It maps a block to its state, or another signal to its value
    t       the time at which sources are read, counted from that of the point
    opened  signals that pass on only what is added there, to open a loop. As an output, such a signal is read
            before the opening

    The slopes are exact, from the trace of each block. Only blocks between the inputs and the outputs count. With
    clocked blocks among them the result is discrete, over their common period, for inputs that are held that long.
    There is a warning if a block cannot be traced or sits at a corner, and for a `DeadTime`, which becomes a `Delay`.
    """
    point = None if start is None else as_point(start)
    model, delays = model_at(diagram if point is None else point._applied_to(diagram), point)
    t = model.start_time + arguments.number("t", t, nonnegative=True)
    added, read = _signals(model, "inputs", inputs), _signals(model, "outputs", outputs)
    cuts = _signals(model, "opened", opened) if len(opened) else []
    with np.errstate(all="ignore"):
        slopes = SignalSlopes(model, added, read, cuts)
        slopes.sweep(PointValues(model, t, at or {}))
    results = np.vstack([slopes.of(signal) for _, signal in read])
    rates = np.vstack([np.zeros((0, slopes.width)), *map(slopes.of_update, slopes.stateful)])
    dt, n = 0.0, len(rates)
    if slopes.sampled:
        dt, first, later = over_one_period(slopes)
        rates, results = later[:n], results @ first
    doubts = slopes.doubts + [
        f"block {name!r} is a true delay, which no finite A holds; a Delay stands for it, which is right up to "
        f"{delay.bandwidth:.4g} rad/s"
        for name, delay in delays.items()
        if delay in slopes.between
    ]
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    states = [part for block in slopes.stateful for part in _state_parts(block)]
    names = (states, *([(name, signal.shape) for name, signal in side] for side in (added, read)))
    x, u, y = (_labels(listed, model.parameter_names) for listed in names)
    kept = _true_states(slopes, np.vstack([rates, results]))
    A, B, C, D = rates[np.ix_(kept, kept)], rates[kept, n:], results[:, kept], results[:, n:]
    return Linearization(A, B, C, D, dt, tuple(x[i] for i in kept), u, y, tuple(doubts + slopes.notes))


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


def _true_states(slopes: SignalSlopes, matrices: Array) -> list[int]:
    """Return the entries of x, without modes that stand still and held outputs that are replaced before they count."""
    kept = []
    for block, places in slopes.places.items():
        if isinstance(block, Hybrid | PID):
            places = places[slopes.of_update(block).any(axis=1)]
        elif isinstance(block, Discrete):
            places = places[(np.arange(len(places)) < block.state_size) | matrices[:, places].any(axis=0)]
        kept += places.tolist()
    return kept


def _state_parts(block: Block) -> list[tuple[str, tuple[int, ...]]]:
    name, size = adapter.name_of(block), block.nstates or block.ndstates
    shape = getattr(block, "state_shape", (size,))
    parts = [(name, shape), (f"{name}.held", (size - math.prod(shape),))]
    return [part for part in parts if math.prod(part[1])]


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
