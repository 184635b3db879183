"""A source that replays a log."""

from __future__ import annotations

import datetime
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..core import arguments
from ..core.arguments import Array
from ..core.base import Static
from ..tracing.tables import MOST_TABLE_VALUES, take
from .readers import row_order, time_units, timestamps, wall_clock
from .readers.cell_numbers import Numbers
from .readers.formats import column_names, naming_file
from .readers.logs import LogReader

_UNIX_TIMES = 1e9, 1e10


class _Unshared(NamedTuple):
    """An array that nobody else holds, so that a long log need not be copied."""

    array: Array


class Recorded(Static):
    """y(t) = `values` at the times `t`, joined by straight lines, or held with method="hold".

    `t` is in seconds, or holds timestamps or Unix times, of which the earliest becomes t = 0. `origin` is
    the second of the log that becomes t = 0 instead, or "first". `values` has a number or a row for each time.
    Two rows at one time are a step. A value that is NaN, masked or `pd.NA` is missing, and is bridged.
    Before and after the log, y keeps its first and last value.

    The rows may be reversed or shuffled. If the times go back otherwise, as at a logger's restart, `order` says what
    to believe: "file" replays the rows as they stand, and "sort" sorts them by their times.

    Ports: → y.
    """

    inputs = ()
    formula = r"$\mathrm{data}(t)$"

    def __init__(
        self,
        t: Any,
        values: ArrayLike,
        *,
        method: str = "linear",
        origin: float | str | None = None,
        order: str | None = None,
        **options: Any,
    ) -> None:
        if not isinstance(method, str) or method not in ("linear", "hold"):
            raise ValueError(f"method={arguments.show(method)} is unknown; use 'linear' or 'hold'")
        row_order.check_order(order)
        table = _checked_values(values)
        times, are_stamps = (t.array, False) if isinstance(t, _Unshared) else _seconds(t, origin)
        if times.shape != table.shape[:1]:
            raise ValueError(
                f"there are {times.size} times for {len(table)} rows of values; give one for each"
            )
        voice = row_order.Voice(lambda row: f"t[{row}]", arguments.warn, refuses=False)
        row_order.put_in_order(times, table.reshape(len(table), -1), order, voice)
        times -= times[0] * are_stamps
        times -= _origin(times, origin)
        has_steps = bool(np.any(times[1:] == times[:-1]))
        self.built_with = (
            (times, table),
            {"method": method, "origin": 0.0, **({"order": "sort"} if has_steps else {}), **options},
        )  # as numbers, which any file can hold, and with every doubt settled
        self.holds = method == "hold"
        self._columns = [_known(times, column) for column in table.reshape(len(table), -1).T]
        self.outputs = {"y": table.shape[1:]}
        super().__init__(**options)

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        time: str | Sequence[str] = "t",
        columns: str | Sequence[str] | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        missing: Any = None,
        step: float | None = None,
        unit: str | None = None,
        time_format: str | None = None,
        timezone: Any = None,
        order: str | None = None,
        sheet: str | None = None,
        decimal: str | None = None,
        dayfirst: bool | None = None,
        encoding: str | None = None,
        **options: Any,
    ) -> Recorded:
        """Replay the named `columns` of a CSV, .xlsx or .mat file, by default all that hold numbers.

        time         the column of times, or several that hold the date and the time of day
        where        picks one series where the rows have tags: where={"Tag": "power"}
        missing      the numbers and words that stand for no value: missing=[-7999, "Bad"]
        step         the seconds between rows, in place of a column of times
        unit         of times that are numbers: "ns", "us", "ms", "s", "min", "h" or "d". By default it is what the
                     file states, or else seconds
        time_format  of timestamps, as for `datetime.strptime`
        timezone     of local timestamps, such as "Europe/Berlin", so that summer time is taken out
        order, sheet, decimal, dayfirst, encoding   settle a file that is ambiguous; its error says which to pass
        """
        wanted = [] if columns is None else column_names("columns", columns)
        clock = [] if time is None and step is not None else column_names("time", time)
        reader = LogReader(
            clock,
            wanted,
            Numbers(decimal, missing),
            where,
            step,
            unit,
            time_format,
            dayfirst,
            timezone,
            order,
        )
        with naming_file(path):
            times, table, earliest = reader.read(path, encoding=encoding, sheet=sheet, decimal=decimal)
            if options.get("origin") is None and where:  # so that all series of one file share their t = 0
                options["origin"] = earliest if _UNIX_TIMES[0] <= earliest < _UNIX_TIMES[1] else None
            values: Any = _Unshared(table[:, 0] if table.shape[1] == 1 else table)
            return cls(_Unshared(times), values, order="sort", **options)

    from_csv = from_file

    def compute(self, t: float) -> Any:
        entries = [
            take(values, np.searchsorted(times, t, side="right") - 1)
            if self.holds
            else np.interp(t, times, values)
            for times, values in self._columns
        ]
        return np.array(entries) if self.output_shapes[0] else entries[0]


def _checked_values(values: Any) -> Array:
    try:
        if isinstance(values, _Unshared):
            table: Array | None = values.array
        else:
            given = arguments.with_nan(values)
            table = None if np.iscomplexobj(given) else np.array(given, dtype=float, order="F")
    except (TypeError, ValueError):
        table = None
    if table is None or table.ndim not in (1, 2) or not table.size or np.isinf(table).any():
        raise ValueError(
            f"values={arguments.show(values)} is not a log; give a finite number or a row of them for each time"
        )
    if table.size > MOST_TABLE_VALUES:
        raise ValueError(f"values has {table.size} entries; thin the log to at most {MOST_TABLE_VALUES}")
    return table


def _seconds(t: Any, origin: float | str | None) -> tuple[Array, bool]:
    """Return times as seconds, and whether they were timestamps."""
    if np.ma.isMaskedArray(t) and np.ma.is_masked(t):
        raise ValueError(
            "t has masked entries, and a row without a time cannot be placed; leave those rows out"
        )
    given = np.atleast_1d(np.asarray(t))
    first = given.flat[0] if given.size else None
    if given.dtype.kind in "mM":
        are_stamps = given.dtype.kind == "M"
        return arguments.array(
            "t", (given - given.min() if are_stamps else given) / np.timedelta64(1, "s")
        ), are_stamps
    if isinstance(first, datetime.timedelta):
        return arguments.array("t", [item.total_seconds() for item in given]), False
    if isinstance(first, str | datetime.date | datetime.time):
        stamps = timestamps.read_stamps(map(str, given), lambda row: f"t[{row}] = {str(given[row])[:60]!r}")
        times = arguments.array("t", stamps.seconds)
        times = times if stamps.midnight else wall_clock.over_midnight(times)
        return np.round(times - times.min(), 9), True
    times = np.atleast_1d(arguments.array("t", t))
    if origin is None and times.ndim == 1 and (form := time_units.packed_format(times)):
        arguments.warn(
            f"t[0] = {times[0]:.0f} may be the digits of a date or a time of day, but is taken for seconds; convert "
            f"the times with pd.to_datetime(t, format={form!r}), or pass origin= if they are seconds"
        )
    return times, False


def _origin(times: Array, origin: float | str | None) -> float:
    start, length = times[0], times[-1] - times[0]
    if origin is not None:
        return start if origin == "first" else arguments.number("origin", origin)
    if start >= _UNIX_TIMES[1]:
        raise ValueError(
            f"the times start at {start:g}, too late for seconds; if they count milliseconds, "
            "pass unit='ms' to from_file, or divide them by 1000"
        )
    if start >= _UNIX_TIMES[0]:
        return start
    if start > length > 0 and len(times) > 10:
        arguments.warn(
            f"the log starts only at t = {start:g} s, and y keeps its first value until then; "
            "pass origin='first' to replay it from the start of a run, or origin=0 to keep its times"
        )
    return 0.0


def _known(times: Array, values: Array) -> tuple[Array, Array]:
    is_known = ~np.isnan(values)
    if not is_known.any():
        raise ValueError("a column of values has no number at all; leave it out")
    return (times, np.ascontiguousarray(values)) if is_known.all() else (times[is_known], values[is_known])
