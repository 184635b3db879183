"""Reads a log from a file: its times in seconds, and a row of values for each."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...core import arguments
from ...core.arguments import Array
from . import row_order, tags, time_units, timestamps, wall_clock
from .cell_numbers import Numbers
from .formats import read_sheet
from .sheet import Column, NoColumnError, Sheet, places
from .timestamps import Stamps

_DAY_COUNTS = {
    "a spreadsheet": (30_000, 60_000),
    "MATLAB": (720_000, 760_000),
}  # about the years 1980 to 2070


class Log(NamedTuple):
    """Rising times, their rows of values, and the earliest time in the file, of whichever series."""

    times: Array
    table: Array
    earliest: float


@dataclass
class LogReader:
    """The arguments of `Recorded.from_file` that say how to read the file."""

    time: list[str]
    columns: list[str]
    numbers: Numbers
    where: Mapping[str, Any] | None
    step: float | None
    unit: str | None
    time_format: str | None
    dayfirst: bool | None
    timezone: Any
    order: str | None

    def __post_init__(self) -> None:
        if self.unit not in (None, *time_units.SECONDS_PER_UNIT):
            known = ", ".join(time_units.SECONDS_PER_UNIT)
            raise ValueError(f"unit={arguments.show(self.unit)} is unknown; use one of {known}")
        if self.time_format is not None and (
            not isinstance(self.time_format, str) or "%" not in self.time_format
        ):
            raise ValueError(
                f"time_format={arguments.show(self.time_format)} has no code of datetime.strptime; "
                "write one such as '%d.%m.%Y %H:%M'"
            )
        given = [name for name in ("step", "unit", "time_format") if getattr(self, name) is not None]
        if len(given) > 1:
            raise ValueError(
                f"{given[0]}= and {given[1]}= both say what the times are; pass one. A step is in seconds"
            )
        self.step = None if self.step is None else arguments.number("step", self.step, positive=True)
        self.timezone = None if self.timezone is None else wall_clock.zone_named(self.timezone)
        tags.check_where(self.where)
        row_order.check_order(self.order)

    def read(self, path: str | os.PathLike[str], **layout: Any) -> Log:
        """Read a file. `layout` goes to `read_sheet`."""
        sheet, timing = self._sheet(path, layout)
        times, stamps = (np.zeros(len(sheet)), None) if self.step else self._times(sheet, timing)
        earliest = float(np.nanmin(times))
        if self.where:
            is_kept = tags.tagged_rows(sheet, self.where)
            sheet, times = sheet.only(is_kept), times[is_kept]
        if self.step:
            times = self.step * np.arange(len(sheet), dtype=np.float64)
        sheet, times, table = self._series(sheet, timing, times)
        for place in set(range(len(sheet.names))) - set(timing):
            sheet.columns[place] = Column()  # sorting needs the room, and messages quote only the times

        voice = row_order.Voice(_describer(sheet, timing), sheet.warn, refuses=True)
        if stamps is not None:
            times, earliest, voice = self._elapsed(stamps._replace(seconds=times), earliest, voice)
        row_order.put_in_order(times, table, self.order, voice)
        earliest = min(earliest, times[0]) if self.where and self.order != "file" else times[0]
        if stamps is not None:
            times -= earliest
            return Log(np.round(times, 9, out=times), table, 0.0)
        return Log(times, table, earliest)

    def _sheet(self, path: str | os.PathLike[str], layout: dict[str, Any]) -> tuple[Sheet, list[int]]:
        """Return the file's table, and the places of its columns of time, which it need not have with a `step`."""
        others = [*self.columns, *(self.where or ())]
        if self.step:
            sheet = read_sheet(path, others, key=None, **layout)
            return sheet, [place for name in self.time for place in places(name, sheet.names)]
        try:
            sheet = read_sheet(path, [*self.time, *others], key=self.time[0], **layout)
        except NoColumnError as error:
            if error.name not in self.time:
                raise
            raise ValueError(
                f"{error}. Name the column of times with time=, or give the step= between rows"
            ) from None
        return sheet, [sheet.position(name) for name in self.time]

    def _series(self, sheet: Sheet, timing: list[int], times: Array) -> tuple[Sheet, Array, Array]:
        """Return the rows that have a time, their times and their values, after checking that they are one series."""
        taken = timing + sheet.positions(self.where or ())
        others = [place for place in range(len(sheet.names)) if place not in taken]
        wanted = sheet.positions(self.columns) or self._holding_numbers(sheet, others)
        table = self._values(sheet, wanted)
        if (is_untimed := np.isnan(times)).any():
            if len(lost := np.flatnonzero(is_untimed & ~np.isnan(table).all(axis=1))):
                raise ValueError(f"{sheet.line(lost[0])} has values but no time; add it, or delete the row")
            sheet, times, table = sheet.only(~is_untimed), times[~is_untimed], table[~is_untimed]
        if self.where != {} and self.order is None:
            # A column of numbers that is read only by default may hold the tags too.
            values = wanted if self.columns else wanted[-1:]
            spare = [place for place in others if place not in values]
            tags.check_one_series(sheet, spare, self.numbers, times, table[:, -1])
        return sheet, times, table

    def _holding_numbers(self, sheet: Sheet, candidates: list[int]) -> list[int]:
        found = []
        for place in (place for place in candidates if sheet.names[place]):
            if (
                self.numbers.share(sheet, place, 1000) > 0.5
                or (share := self.numbers.share(sheet, place)) > 0.5
            ):
                found.append(place)
            elif share:
                sheet.warn(
                    f"column {sheet.names[place]!r} is left out, as it has more words than numbers; say which to read "
                    "with columns=, and which words stand for no value with missing="
                )
        if not found:
            raise ValueError(f"none of its columns beside the time holds numbers. They are {sheet}")
        return found

    def _values(self, sheet: Sheet, wanted: list[int]) -> Array:
        table = self.numbers.table(sheet, wanted)
        for place, column in zip(wanted, table.T, strict=True):
            if np.isnan(column).all():
                raise ValueError(f"column {sheet.names[place]!r} is empty; leave it out of columns=")
        return table

    def _times(self, sheet: Sheet, timing: list[int]) -> tuple[Array, Stamps | None]:
        """Return each row's time in seconds, and what else is known of timestamps."""
        form, describe = self.time_format, _describer(sheet, timing)
        if form is None and len(timing) == 1 and self.numbers.share(sheet, timing[0], 1000) > 0.5:
            times = self.numbers.read(sheet, timing[0])
            if self.unit is not None or (form := time_units.packed_format(times)) is None:
                return self._counted(sheet, timing[0], times), None
            if not form.startswith("%Y%m%d%H%M"):  # which is too long for anything else
                raise ValueError(
                    f"{describe(int(np.argmin(np.isnan(times))))} is ambiguous: it may be a number, or the digits "
                    f"of a date or a time of day; pass time_format={form!r}, or unit='s'"
                )
        texts: Iterable[str] = (
            " ".join(cells).strip() for cells in zip(*(sheet.columns[place] for place in timing), strict=True)
        )
        date_order, has_no_hours = time_units.stated_form(sheet, timing)
        if form is not None:
            stamps = timestamps.read_formatted(texts, describe, form, self.numbers.blanks)
        else:
            date_order = date_order if self.dayfirst is None else "dmy" if self.dayfirst else "mdy"
            texts = map(_with_hours, texts) if has_no_hours else texts
            stamps = timestamps.read_stamps(texts, describe, date_order, self.numbers.blanks)
        if np.isnan(stamps.seconds).all():
            raise ValueError(
                f"its column of times, {sheet.names[timing[0]]!r}, is empty; pass step= with the seconds between rows"
            )
        return stamps.seconds, stamps

    def _counted(self, sheet: Sheet, place: int, times: Array) -> Array:
        """Return times that are numbers in seconds. Days on a calendar count from the earliest."""
        if np.isnan(times).all():
            raise ValueError(f"its column of times, {sheet.names[place]!r}, is empty; pass step=")
        unit = self.unit or time_units.stated_unit(sheet, place)
        start, end = np.nanmin(times), np.nanmax(times)
        for program, (first, last) in _DAY_COUNTS.items():
            if first < start < end < min(last, 1.2 * start):
                if unit is None and (program != "MATLAB" or sheet.kind == "matlab"):
                    raise ValueError(
                        f"its times start at {start:g}, which is ambiguous: {program} counts days so; "
                        "pass unit='d', or unit='s' and origin='first'"
                    )
                times -= start * (unit == "d")
        return time_units.in_seconds(times, unit or "s")

    def _elapsed(
        self, stamps: Stamps, earliest: float, voice: row_order.Voice
    ) -> tuple[Array, float, row_order.Voice]:
        """Take midnight and summer time out of what a clock showed."""
        times, midnight, has_zone = stamps
        if midnight is None:
            if self.timezone is not None:
                raise ValueError(
                    "timezone= needs times with a date; name both columns, as in time=['Date', 'Time']"
                )
            elapsed = wall_clock.over_midnight(times)
            return elapsed, earliest if elapsed is times else elapsed.min(), voice
        if has_zone:
            return times, earliest, voice
        if self.timezone is not None:
            elapsed = wall_clock.in_zone(times, midnight, self.timezone, voice.describe)
            return (
                elapsed,
                wall_clock.in_zone(np.array([earliest]), midnight, self.timezone, voice.describe)[0],
                voice,
            )
        remedy = "for summer time pass the logger's zone, such as timezone='Europe/Berlin'"
        is_sorted = np.all(times[1:] >= times[:-1]) or np.all(times[1:] <= times[:-1])
        if self.order is None and is_sorted and (row := wall_clock.change_of_clocks(times, midnight)):
            voice.warn(
                f"{voice.describe(row)} is an hour out of step, on a night when clocks change; {remedy}, "
                "or else timezone='UTC'"
            )

        def advice(row: int) -> str:
            return f"{remedy}. Or else " if abs(times[row] - times[row - 1]) <= wall_clock.HOUR else ""

        return times, earliest, voice._replace(advice=advice)


def _describer(sheet: Sheet, timing: list[int]) -> timestamps.Describer:
    return lambda row: (
        f"{' '.join(sheet.columns[place][row] for place in timing)[:60]!r} on {sheet.line(row)}"
    )


def _with_hours(text: str) -> str:
    minutes, colon, seconds = text.partition(":")
    return f"{int(minutes) // 60}:{int(minutes) % 60:02}:{seconds}" if colon and minutes.isdecimal() else text
