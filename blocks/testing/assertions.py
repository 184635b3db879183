"""Assertions about whole runs. A failure names the signal, the time and the size of the gap."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any

import bdsim
import numpy as np
from numpy.typing import ArrayLike

from ...diagrams.results.result import Result
from ...diagrams.wiring import bdsim_adapter as adapter
from ..core import arguments
from .bench import as_unit, in_port_order, run
from .responses import checked_times, record

_ROWS = 1001
_LOOP_TOLERANCE = 1e-9


def assert_alike(
    first: Any,
    second: Any,
    times: ArrayLike,
    /,
    *inputs: Any,
    signals: Sequence[str] | None = None,
    rtol: float = 1e-6,
    atol: float = 1e-9,
    **named: Any,
) -> None:
    """Raise `AssertionError` unless two variants answer alike at the `times`, or for that many seconds.

    Two blocks or subsystems get the same inputs, as in `drive`, and their outputs are compared port by port. Two whole
    loops, given no inputs, are simulated, and compared in the signals that both have.

    signals     the names to compare instead
    rtol, atol  an entry may differ by atol + rtol × its largest size in the second run
    """
    __tracebackhide__ = True
    if np.ndim(times) == 0:
        times = np.linspace(0, arguments.number("times", times, positive=True), _ROWS)
    grid = checked_times(times)
    if not inputs and not named and _is_closed(first) and _is_closed(second):
        runs = [run(each, grid, signals=signals, tolerance=_LOOP_TOLERANCE) for each in (first, second)]
        names = [name for name in runs[0] if name in runs[1]]
        if not names:
            raise ValueError(
                "the two diagrams have no signal of the same name; name what should agree with label"
            )
        pairs = list(zip(names, names, strict=True))
    else:
        units = as_unit(first), as_unit(second)
        ports = [[adapter.port_names(unit, side) for unit in units] for side in ("input", "output")]
        if any(len(ours) != len(theirs) for ours, theirs in ports):
            counts = [f"{unit.nin} inputs and {unit.nout} outputs" for unit in units]
            raise AssertionError(f"the first variant has {counts[0]}, but the second has {counts[1]}")
        # As in `swap`, ports go by name if both have the same names, and else by position.
        inlets, outlets = (ours if set(ours) == set(theirs) else theirs for ours, theirs in ports)
        values = in_port_order(units[0], inputs, named)
        runs = [record(units[0], grid, *values)]
        runs.append(record(units[1], grid, *(values[inlets.index(name)] for name in ports[0][1])))
        pairs = list(zip(ports[1][0], outlets, strict=True))
        pairs = pairs if signals is None else [(name, name) for name in _listed(signals)]
    _compare(runs[0], runs[1], pairs, ("the first variant", "the second"), rtol, atol)


def assert_matches(
    result: Result,
    stored: Result | str | os.PathLike[str],
    *,
    signals: Sequence[str] | None = None,
    rtol: float = 1e-4,
    atol: float = 1e-9,
) -> None:
    """Raise `AssertionError` unless a run, from `simulate` or `record`, matches one that `Result.save` has stored.

    It compares every stored signal, or the chosen `signals`. An entry may differ by atol + rtol × its largest stored
    size. The default leaves room for the error of `simulate`. It never writes the file.
    """
    __tracebackhide__ = True
    if not isinstance(result, Result):
        raise TypeError(
            f"result={arguments.show(result)} is not a Result; pass what simulate or record returns"
        )
    if not isinstance(stored, Result):
        if not os.path.exists(stored):
            raise FileNotFoundError(
                f"there is no stored run at {os.fspath(stored)!r}; check a run, and store it with result.save(path)"
            )
        stored = Result.load(stored)
    if len(result.t) != len(stored.t) or not np.allclose(result.t, stored.t, rtol=1e-9, atol=0):
        grids = [f"{len(each.t)} times up to {each.t.max(initial=0):g} s" for each in (result, stored)]
        raise AssertionError(
            f"the run has {grids[0]}, but the stored run has other times: {grids[1]}; use the same duration and dt"
        )
    names = stored.keys() if signals is None else _listed(signals)
    for name in names:
        if name in stored and name not in result:
            raise AssertionError(f"signal {name!r} is in the stored run, but not in this one")
    _compare(result, stored, [(name, name) for name in names], ("the run", "the stored one"), rtol, atol)


def _is_closed(thing: Any) -> bool:
    return isinstance(thing, bdsim.BlockDiagram) and all(block.type != "inport" for block in thing.blocklist)


def _listed(signals: Sequence[str]) -> list[str]:
    return [signals] if isinstance(signals, str) else list(signals)


def _compare(
    ours: Result,
    theirs: Result,
    pairs: list[tuple[str, str]],
    titles: tuple[str, str],
    rtol: float,
    atol: float,
) -> None:
    """Report the signal that parts first, since it is the likeliest cause of the others."""
    __tracebackhide__ = True
    rtol, atol = (
        arguments.number("rtol", rtol, nonnegative=True),
        arguments.number("atol", atol, nonnegative=True),
    )
    if not pairs:
        raise ValueError("there is no signal to compare; name at least one in signals=")
    failures = []
    for name, other in pairs:
        a, b = (np.reshape(values, (len(ours.t), -1)).astype(float) for values in (ours[name], theirs[other]))
        if np.squeeze(ours[name]).shape != np.squeeze(theirs[other]).shape:
            shapes = ours[name].shape[1:], theirs[other].shape[1:]
            raise AssertionError(
                f"signal {name!r} has the shape {shapes[0]} in {titles[0]}, but {shapes[1]} in {titles[1]}"
            )
        allowed = atol + rtol * np.where(np.isfinite(b), np.abs(b), 0).max(axis=0, initial=0)
        with np.errstate(invalid="ignore"):
            gaps = np.where(
                (a == b) | (np.isnan(a) & np.isnan(b)), 0, np.nan_to_num(np.abs(a - b), nan=np.inf)
            )
        if (is_off := gaps > allowed).any():
            row, column = np.unravel_index(np.where(is_off, gaps, 0).argmax(), gaps.shape)
            entry = "".join(f"[{i}]" for i in np.unravel_index(column, ours[name].shape[1:]))
            begin = ours.t[is_off.any(axis=1).argmax()]
            text = (
                f"signal {name!r}{entry} differs by {gaps[row, column]:.3g} at t = {ours.t[row]:g} s, where "
                f"{allowed[column]:.3g} is allowed: {titles[0]} gives {a[row, column]:.8g}, and {titles[1]} "
                f"{b[row, column]:.8g}. It first differs at t = {begin:g} s"
            )
            failures.append((begin, name, text))
    if failures:
        (_, _, text), *others = sorted(failures, key=lambda failure: failure[0])
        more = f". These differ too: {', '.join(name for _, name, _ in others)}" if others else ""
        raise AssertionError(text + more)
