"""Puts the rows of a log in the order of time, and speaks up where sorting would hide a jump of the logger's clock."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...core import arguments
from ...core.arguments import Array
from .timestamps import DAY, Describer

_YEAR = 365.2425 * DAY
_REMEDY = "pass order='file' to replay the rows as they stand, or order='sort' if the times are right"


class Voice(NamedTuple):
    """How to speak of a log's rows. `advice` comes before the usual remedy for times that go back."""

    describe: Describer
    warn: Callable[[str], None]
    refuses: bool
    advice: Callable[[int], str] = lambda row: ""


def check_order(order: Any) -> None:
    """Refuse an unknown `order=`."""
    if order is not None and (not isinstance(order, str) or order not in ("file", "sort")):
        raise ValueError(f"order={arguments.show(order)} is unknown; use 'file' or 'sort'")


def put_in_order(times: Array, table: Array, order: str | None, voice: Voice) -> None:
    """Make the times rise, in place. `table` has a row for each."""
    rises, falls = np.count_nonzero(times[1:] > times[:-1]), np.count_nonzero(times[1:] < times[:-1])
    if order == "file" or not rises or not falls:
        rows: Any = slice(None, None, -1 if falls > rises else 1)
    else:
        rows = np.argsort(times, kind="stable")
        if order is None:
            _check_sorting(times, table, rows, voice)
    if falls:
        for column in (times, *table.T):
            column[:] = column[rows]
    if order == "file":
        _close_jumps(times)
    elif order is None:
        _check_repeats(
            times,
            table,
            voice._replace(describe=lambda row: voice.describe(np.arange(len(times))[rows][row])),
        )


def _close_jumps(times: Array) -> None:
    """Replace each jump back, and each by whole years, with the usual step."""
    steps = np.diff(times)
    is_jump = (steps < 0) | _are_years(steps)
    if is_jump.any() and (is_usual := ~is_jump & (steps > 0)).any():
        times[1:] += np.cumsum(np.where(is_jump, np.median(steps[is_usual]) - steps, 0.0))


def _are_years(steps: Array) -> Any:
    """Mark the steps at which a typical weather year takes its next month from another year."""
    years = np.round(steps / _YEAR)
    return (years != 0) & (np.abs(steps - years * _YEAR) < 3 * DAY)


def _differs(table: Array, rows: Any, others: Any) -> Any:
    differs = np.zeros(len(rows), bool)
    for column in table.T:
        differs |= np.abs(column[rows] - column[others]) > 0  # a missing value agrees with any
    return differs


def _check_sorting(times: Array, table: Array, rows: Any, voice: Voice) -> None:
    """Refuse, or warn, unless the rows are merely shuffled."""
    gaps = times[rows[1:]]
    gaps -= times[rows[:-1]]
    twins = np.flatnonzero(gaps == 0)
    has_even_grid = gaps.max() <= 1.01 * (grid := np.min(gaps, where=gaps > 0, initial=np.inf))
    del gaps
    if len(clashes := twins[_differs(table, rows[twins], rows[twins + 1])]):
        row = rows[clashes + 1].min()
        raise ValueError(
            f"the log is ambiguous: its times go back, and t = {times[row]:g} s comes twice with different values, "
            f"again at {voice.describe(row)}, as after a restart or the end of summer time; "
            f"{voice.advice(row)}{_REMEDY}"
        )
    is_first = np.ones(len(times), bool)
    is_first[rows[twins + 1]] = False  # rows that only repeat others do no harm
    distinct = times[is_first] if len(twins) else times
    steps = np.diff(distinct)
    if 2 * np.count_nonzero(steps < 0) > len(steps):  # newest first
        steps *= -1
    backs = np.flatnonzero(steps < 0)
    if not len(backs) or len(steps) == 2:
        return
    ahead = steps[:1000][steps[:1000] > 0]
    pace = np.median(ahead) if len(ahead) else 0.0
    is_steady = len(ahead) > len(backs[:2]) ** 2 and np.mean(np.abs(ahead - pace) <= pace / 4) >= 0.75
    # In a shuffle half of the steps go back, with this standard deviation.
    is_random = len(backs) > 1 and len(steps) / 2 - len(backs) <= 3 * math.sqrt((len(steps) + 2) / 12)
    has_years = bool(pace <= DAY and _are_years(steps[backs[:100]]).all())
    is_shuffled = (is_random and not is_steady) or (has_even_grid and not (is_steady and pace > 1.5 * grid))
    if is_shuffled and not has_years:
        return
    back = backs[0]
    overlaps = (
        back > 0 and back + 2 < len(distinct) and steps[back] + max(steps[back - 1], steps[back + 1]) < 0
    )
    overlaps = (
        overlaps and np.ptp(distinct[: back + 1]) > -steps[back] / 2
    )  # or else two pieces are merely swapped
    row = np.flatnonzero(is_first)[back + 1]
    cause = "a typical year, whose months come from several years" if has_years else "a logger's restart"
    fault = f"the times turn back by {-steps[back]:g} s at {voice.describe(row)}, as in {cause}"
    if voice.refuses and (has_years or (overlaps and (is_steady or len(backs) == 1))):
        raise ValueError(f"{fault}; {voice.advice(row)}{_REMEDY}")
    voice.warn(f"{fault}. The rows are sorted; {voice.advice(row)}{_REMEDY}")


def _check_repeats(times: Array, table: Array, voice: Voice) -> None:
    """Warn if rows share their times so often that they can hardly be steps."""
    twins = np.flatnonzero(times[1:] == times[:-1])
    instants = len(times) - len(twins)
    jumps = twins[_differs(table, twins, twins + 1)]
    if len(jumps) < 2:
        return
    ends = jumps[jumps + 2 < len(times)] + 1
    is_staircase = not _differs(table, ends, ends + 1).any()
    is_lost = np.diff(jumps) == 1  # a row between two others at its own time is never seen
    is_the_rule = len(jumps) >= min(0.9 * instants, 10 + instants / 2)
    if is_lost.any() or (is_the_rule and not is_staircase):
        row = jumps[np.argmax(is_lost)] + 1
        voice.warn(
            f"{len(jumps)} rows have the time of the row before and other values, first {voice.describe(row)}, "
            "which makes a saw-tooth. If they are several series, pick one with where=; if the times are too coarse, "
            "give the step=; if they are meant as steps, pass order='sort'"
        )
