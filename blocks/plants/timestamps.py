"""Reads dates and times of day, as loggers and spreadsheets write them, as seconds."""

from __future__ import annotations

import datetime
import functools
import re
from collections.abc import Callable, Sequence

import numpy as np
from dateutil import parser

from ..core.arguments import Array

_DAY = 86_400.0
_CLOCK = re.compile(
    r"(?P<date>.*?)[\sT,_]*(?<![\d:])(?P<hour>\d+):(?P<minute>[0-5]\d)(:(?P<second>([0-5]\d|60)([.,]\d+)?))?"
    r"\s*((?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]*)\s*((?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})")
_SENTINELS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)


def seconds(texts: Sequence[str], dayfirst: bool | None, where: Callable[[int], str]) -> Array:
    """Return the seconds from the earliest of these timestamps to each. `where` describes one for a message."""
    clocks = [_CLOCK.fullmatch(text) if len(text) < 100 else None for text in texts]
    dates = [clock["date"] if clock else text for clock, text in zip(clocks, texts, strict=True)]
    kinds = [(bool(date), _zone(clock)) for date, clock in zip(dates, clocks, strict=True)]
    odd = next((row for row, kind in enumerate(kinds) if kind != kinds[0]), None)
    days = _days(dates, dayfirst, where)
    if odd is not None:
        raise ValueError(
            f"{where(odd)} differs from {where(0)} in having a date or a time zone; "
            "write all alike, and zones as offsets such as +02:00"
        )
    within = np.array([_time_of_day(clock) if clock else 0.0 for clock in clocks])
    steps = np.diff(within)
    if not dates[0] and np.all((steps >= 0) | (steps < -_DAY / 2)) and np.sum(steps < 0) < np.sum(steps > 0):
        days[1:] = np.cumsum(steps < 0)  # the clock passed midnight
    elapsed = days * _DAY + within
    return np.round(elapsed - elapsed.min(), 9)


def _zone(clock: re.Match[str] | None) -> str:
    if clock is None:
        return ""
    return "offset" if clock["sign"] or clock["zone"].upper() in ("Z", "UTC", "GMT") else clock["zone"]


def _time_of_day(clock: re.Match[str]) -> float:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    minutes = 60 * hour + int(clock["minute"])
    if clock["sign"]:
        minutes -= int(f"{clock['sign']}1") * (60 * int(clock["hours"]) + int(clock["minutes"] or 0))
    return 60 * minutes + float((clock["second"] or "0").replace(",", "."))


def _days(dates: list[str], dayfirst: bool | None, where: Callable[[int], str]) -> Array:
    """Return the days since the first date. Both orders of day and month may fit, if they agree."""
    readings = [
        np.array([_day_number(date, order) for date in dates])
        for order in ((True, False) if dayfirst is None else (dayfirst,))
    ]
    whole = [days - days.min() for days in readings if not np.isnan(days).any()]
    if not whole:
        row = int(np.argmax(np.isnan(min(readings, key=lambda days: np.isnan(days).sum()))))
        raise ValueError(
            f"{where(row)} is not a time; write seconds, or a timestamp such as 2024-01-31 13:45:00"
        )
    if not np.array_equal(whole[0], whole[-1]):
        raise ValueError(
            f"{where(int(np.argmax(whole[0] != whole[-1])))} is ambiguous: the day or the month may come first; "
            "pass dayfirst=True or dayfirst=False"
        )
    return whole[0]


@functools.lru_cache(maxsize=4096)
def _day_number(date: str, dayfirst: bool) -> float:
    if not date:
        return 0.0
    try:
        if parts := _YEAR_LAST.fullmatch(date):
            first, mark, second, year = parts.groups()
            day, month = (first, second) if dayfirst or mark == "." else (second, first)
            return datetime.date(int(year) + 2000 * (len(year) == 2), int(month), int(day)).toordinal()
        # The parser fills in what is missing, which two defaults bring to light.
        one, other = (parser.parse(date[:100], default=default, ignoretz=True) for default in _SENTINELS)
    except (ValueError, OverflowError):
        return np.nan
    return (
        one.toordinal() + (one - one.replace(hour=0, minute=0, second=0)).seconds / _DAY
        if one == other
        else np.nan
    )
