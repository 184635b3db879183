"""A source that replays a log."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static
from ..tracing.tables import MOST_TABLE_VALUES, take
from . import csv_numbers, timestamps
from .csv_files import MISSING, Sheet, column_names, naming_file, read_sheet

SECONDS_PER_UNIT = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIX_TIMES = 1e9, 1e10
_SPREADSHEET_DAYS = 30_000, 60_000  # the years 1982 to 2064


class Recorded(Static):
    """y(t) = `values` at the times `t`, joined by straight lines, or held with method="hold".

    `t` is in seconds, or holds timestamps or Unix times, of which the earliest becomes t = 0. `origin` is
    the second of the log that becomes t = 0 instead, or "first". `values` has a number or a row for each time. The
    times may be in any order, and two rows at one time are a step. NaN is a missing value, and is bridged.
    Before and after the log, y keeps its first and last value.

    Ports: → y.
    """

    inputs = ()
    formula = r"$\mathrm{log}(t)$"

    def __init__(
        self,
        t: Any,
        values: ArrayLike,
        *,
        method: str = "linear",
        origin: float | str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(method, str) or method not in ("linear", "hold"):
            raise ValueError(f"method={arguments.show(method)} is unknown; use 'linear' or 'hold'")
        table = _checked_values(values)
        times = _from_origin(_seconds(t), origin)
        if times.shape != table.shape[:1]:
            raise ValueError(
                f"there are {times.size} times for {len(table)} rows of values; give one for each"
            )
        order = _rising_order(times, table)
        times, table = times[order], table[order]
        self.built_with = (
            (times, table),
            {"method": method, "origin": 0.0, **options},
        )  # as numbers, which any file can hold
        self.holds = method == "hold"
        self._columns = [_known(times, column) for column in table.reshape(len(table), -1).T]
        self.outputs = {"y": table.shape[1:]}
        super().__init__(**options)

    @classmethod
    def from_csv(
        cls,
        path: str | os.PathLike[str],
        time: str | Sequence[str] = "t",
        columns: str | Sequence[str] | None = None,
        *,
        unit: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> Recorded:
        """Replay the named `columns` of a CSV file, by default all that hold numbers, as a number or a vector.

        time      the column of times, or two that hold the date and the time of day
        unit      of times that are numbers: "ns", "us", "ms", "s" (the default), "min", "h" or "d"
        decimal, dayfirst, encoding   settle a file that is ambiguous; its error says which to pass
        """
        if unit not in (None, *SECONDS_PER_UNIT):
            raise ValueError(
                f"unit={arguments.show(unit)} is unknown; use one of {', '.join(SECONDS_PER_UNIT)}"
            )
        clock, wanted = (
            column_names("time", time),
            [] if columns is None else column_names("columns", columns),
        )
        with naming_file(path):
            sheet = read_sheet(path, [*clock, *wanted], encoding)
            timing = [sheet.position(name) for name in clock]
            places = [sheet.position(name) for name in wanted] or [
                place
                for place, name in enumerate(sheet.names)
                if name and place not in timing and csv_numbers.holds_numbers(sheet, place)
            ]
            if not places:
                raise ValueError(f"none of its columns beside the time holds numbers. They are {sheet}")
            table = np.column_stack([csv_numbers.numbers(sheet, place, decimal) for place in places])
            for place, column in zip(places, table.T, strict=True):
                if np.isnan(column).all():
                    raise ValueError(f"column {sheet.names[place]!r} is empty; leave it out of columns=")
            times = _read_times(sheet, timing, unit, decimal, dayfirst)
            is_timed = ~np.isnan(times)
            if len(lost := np.flatnonzero(~is_timed & ~np.isnan(table).all(axis=1))):
                raise ValueError(
                    f"line {sheet.lines[lost[0]]} has values but no time; add it, or delete the row"
                )
            return cls(
                times[is_timed], table[is_timed, 0] if len(places) == 1 else table[is_timed], **options
            )

    def compute(self, t: float) -> Any:
        entries = [
            take(values, np.searchsorted(times, t, side="right") - 1)
            if self.holds
            else np.interp(t, times, values)
            for times, values in self._columns
        ]
        return np.array(entries) if self.output_shapes[0] else entries[0]


def _read_times(
    sheet: Sheet, places: list[int], unit: str | None, decimal: str | None, dayfirst: bool | None
) -> Array:
    if len(places) == 1 and csv_numbers.holds_numbers(sheet, places[0]):
        times = csv_numbers.numbers(sheet, places[0], decimal)
        start = np.nanmin(times)
        if _SPREADSHEET_DAYS[0] < start < np.nanmax(times) < min(_SPREADSHEET_DAYS[1], 1.2 * start):
            if unit is None:
                raise ValueError(
                    f"its times start at {start:g}, which is ambiguous: a spreadsheet counts days so; "
                    "pass unit='d', or unit='s' and origin='first'"
                )
            times = times - start if unit == "d" else times
        return SECONDS_PER_UNIT[unit or "s"] * times
    texts = [
        " ".join(cells).strip() for cells in zip(*(sheet.columns[place] for place in places), strict=True)
    ]
    rows = [row for row, text in enumerate(texts) if text.lower() not in MISSING]
    times = np.full(len(texts), np.nan)
    times[rows] = timestamps.seconds(
        [texts[row] for row in rows],
        dayfirst,
        lambda k: f"{texts[rows[k]][:60]!r} on line {sheet.lines[rows[k]]}",
    )
    return times


def _checked_values(values: Any) -> Array:
    try:
        table = np.array(values, dtype=float) if not np.iscomplexobj(values) else None
    except (TypeError, ValueError):
        table = None
    if table is None or table.ndim not in (1, 2) or not table.size or np.isinf(table).any():
        raise ValueError(
            f"values={arguments.show(values)} is not a log; give a finite number or a row of them for each time"
        )
    if table.size > MOST_TABLE_VALUES:
        raise ValueError(f"values has {table.size} entries; thin the log to at most {MOST_TABLE_VALUES}")
    return table


def _seconds(t: Any) -> Array:
    given = np.atleast_1d(np.asarray(t))
    first = given.flat[0] if given.size else None
    if given.dtype.kind in "mM":
        given = (given - given.min() if given.dtype.kind == "M" else given) / np.timedelta64(1, "s")
    elif isinstance(first, datetime.timedelta):
        given = np.array([item.total_seconds() for item in given])
    elif isinstance(first, str | datetime.date | datetime.time):
        texts = [str(item) for item in given]
        given = timestamps.seconds(texts, None, _describer(texts))
    return arguments.array("t", given)


def _from_origin(times: Array, origin: float | str | None) -> Array:
    start, length = times.min(), np.ptp(times)
    if origin is not None:
        return times - (start if origin == "first" else arguments.number("origin", origin))
    if start >= _UNIX_TIMES[1]:
        raise ValueError(
            f"the times start at {start:g}, too late for seconds; if they count milliseconds, "
            "pass unit='ms' to from_csv, or divide them by 1000"
        )
    if start >= _UNIX_TIMES[0]:
        return times - start
    if start > length > 0 and len(times) > 10:
        warnings.warn(
            f"the log starts only at t = {start:g} s, and y keeps its first value until then; "
            "pass origin='first' to replay it from the start of a run, or origin=0 to keep its times",
            stacklevel=3,
        )
    return times


def _describer(texts: list[str]) -> Callable[[int], str]:
    return lambda row: f"t[{row}] = {texts[row][:60]!r}"


def _rising_order(times: Array, table: Array) -> Any:
    """Return the order of the rows in time. Rows of one time keep their order, if the log's order shows it."""
    steps = np.diff(times)
    if np.all(steps >= 0) or np.all(steps <= 0):
        return slice(None, None, 1 if np.all(steps >= 0) else -1)
    order = np.argsort(times, kind="stable")
    differs = np.abs(np.diff(table[order].reshape(len(table), -1), axis=0)) > 0
    clashes = np.flatnonzero((np.diff(times[order]) == 0) & differs.any(axis=1))
    if len(clashes):
        raise ValueError(
            f"the log is ambiguous: its times go back, and t = {times[order[clashes[0]]]:g} s comes twice with "
            "different values, as after a restart or the end of summer time; give the times a zone, or remove one row"
        )
    return order


def _known(times: Array, values: Array) -> tuple[Array, Array]:
    is_known = ~np.isnan(values)
    if not is_known.any():
        raise ValueError("a column of values has no number at all; leave it out")
    return times[is_known], values[is_known]
