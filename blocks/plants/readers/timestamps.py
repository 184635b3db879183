"""Reads dates and times of day, as loggers and spreadsheets write them, as seconds."""

from __future__ import annotations

import array
import contextlib
import datetime
import re
from collections.abc import Callable, Iterable, Set
from typing import NamedTuple

import numpy as np
from dateutil import parser

from ...core.arguments import Array
from .sheet import MISSING

DAY = 86_400.0
_CLOCK = re.compile(
    r"(?P<date>.*?)[\sT,_]*(?<![\d:])(?P<hour>\d+):(?P<minute>[0-5]\d)(:(?P<second>([0-5]\d|60)([.,]\d+)?))?"
    r"\s*((?P<half>[ap])\.?m\.?)?\s*(?P<zone>[a-z]*)\s*((?P<sign>[-+])(?P<hours>\d\d):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_NUMERALS = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d\d|\d{4})")
_SENTINELS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)

Describer = Callable[[int], str]
"""Gives a row's timestamp and its place, for a message."""


class Stamps(NamedTuple):
    """Timestamps as `seconds` after `midnight`, which is None for times of day alone. NaN is a missing one."""

    seconds: Array
    midnight: datetime.datetime | None
    has_zone: bool


def read_stamps(
    texts: Iterable[str], describe: Describer, date_order: str | None = None, blanks: Set[str] = MISSING
) -> Stamps:
    """Read timestamps of any usual form. `date_order` is "dmy", "mdy" or "ymd", for dates that are all numerals."""
    dates: dict[str, int] = {}  # each date, and its first row
    rows, within = array.array("i"), array.array("d")
    kinds: dict[tuple[bool, str], int] = {}
    for row, text in enumerate(texts):
        if text.lower() in blanks:
            rows.append(-1)
            within.append(np.nan)
            continue
        clock = _CLOCK.fullmatch(text) if len(text) < 100 else None
        date = clock["date"] if clock else text
        kinds.setdefault((bool(date), _zone(clock)), row)
        rows.append(dates.setdefault(date, row))
        within.append(_time_of_day(clock) if clock else 0.0)
    seconds = np.asarray(within)
    if not dates:
        return Stamps(seconds, None, False)
    firsts = list(dates.values())
    days = _days(list(dates), date_order, lambda k: describe(firsts[k]))
    (is_dated, zone), *_ = kinds
    if len(kinds) > 1:
        usual, odd, *_ = kinds.values()
        raise ValueError(
            f"{describe(odd)} differs from {describe(usual)} in having a date or a time zone; "
            "write all alike, and zones as offsets such as +02:00"
        )
    first_day = int(days.min())
    seconds += np.interp(rows, firsts, (days - first_day) * DAY)
    return Stamps(seconds, datetime.datetime.fromordinal(first_day) if is_dated else None, zone == "offset")


def read_formatted(
    texts: Iterable[str], describe: Describer, form: str, blanks: Set[str] = MISSING
) -> Stamps:
    """Read timestamps in a format of `datetime.strptime`."""
    seconds, midnight, has_zone = array.array("d"), None, "%z" in form
    parse = format_parser(form)
    for row, text in enumerate(texts):
        if text.lower() in blanks:
            seconds.append(np.nan)
            continue
        try:
            moment = parse(text)
        except (ValueError, re.error) as error:
            raise ValueError(
                f"{describe(row)} does not fit time_format={form!r} ({error}); correct one"
            ) from None
        midnight = midnight or datetime.datetime(moment.year, moment.month, moment.day)
        offset = moment.utcoffset() or datetime.timedelta()
        seconds.append((moment.replace(tzinfo=None) - midnight - offset).total_seconds())
    return Stamps(np.asarray(seconds), midnight if re.search("%[YymbBdjcx]", form) else None, has_zone)


def format_parser(form: str) -> Callable[[str], datetime.datetime]:
    """Return `strptime` for one format, with the hour 24 and without leading zeros, as loggers write them."""
    width = len(_SENTINELS[0].strftime(form)) if re.fullmatch("(%[YymdjHMS])+", form) else 0
    # Without a year it takes a leap year, so that any day fits.
    year, code = ("", "") if re.search("%[YyGcx]", form) else ("2000|", "%Y|")
    is_packed = width and "%H" in form  # then strptime would take the 24 for 2 and 4
    hour = len(year) + len(_SENTINELS[0].strftime(form.partition("%H")[0])) if is_packed else 0

    def at_hour_24(text: str) -> datetime.datetime:
        return datetime.datetime.strptime(text, code + form.replace("%H", "24")) + datetime.timedelta(1)

    def parse(text: str) -> datetime.datetime:
        text = year + text.zfill(width)
        if is_packed and text.startswith("24", hour):
            return at_hour_24(text)
        try:
            return datetime.datetime.strptime(text, code + form)
        except ValueError:
            with contextlib.suppress(ValueError):
                return at_hour_24(text)
            raise

    return parse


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


def _days(dates: list[str], order: str | None, describe: Describer) -> Array:
    """Return the number of each day. Several orders of day, month and year may fit, if they agree."""

    def read(order: str) -> Array:
        days = np.full(len(dates), np.nan)
        for k, date in enumerate(dates):
            days[k] = _day_number(date, order)
            if np.isnan(days[k]):
                break
        return days

    has_numerals = any(map(_NUMERALS.fullmatch, dates))
    readings = [read(each) for each in ([order] if order else ["dmy", "mdy"][: 1 + has_numerals])]
    whole = [days for days in readings if not np.isnan(days).any()]
    if not whole:
        row = max(int(np.argmax(np.isnan(days))) for days in readings)
        raise ValueError(
            f"{describe(row)} is not a time; write seconds, or a timestamp such as 2024-01-31 13:45:00, "
            "or pass its time_format="
        )
    if order is None and has_numerals and np.ptp(read("ymd")) < min(map(np.ptp, whole)) / 10:
        raise ValueError(
            f"{describe(1)} is ambiguous: the year may come first; if so pass a format such as "
            "time_format='%y/%m/%d %H:%M:%S', and if not dayfirst=True or dayfirst=False"
        )
    if (differs := whole[0] - whole[0].min() != whole[-1] - whole[-1].min()).any():
        raise ValueError(
            f"{describe(int(np.argmax(differs)))} is ambiguous: the day or the month may come first; "
            "pass dayfirst=True or dayfirst=False"
        )
    return whole[0]


def _day_number(date: str, order: str) -> float:
    if not date:
        return 0.0
    try:
        if parts := _NUMERALS.fullmatch(date):
            first, mark, second, third = parts.groups()
            named = dict(
                zip("dmy" if (mark, order) == (".", "mdy") else order, (first, second, third), strict=True)
            )
            year = int(named["y"])
            year += 0 if len(named["y"]) == 4 else 2000 if year < 69 else 1900  # as strptime has it
            return datetime.date(year, int(named["m"]), int(named["d"])).toordinal()
        # The parser fills in what is missing, which two defaults bring to light.
        one, other = (parser.parse(date[:100], default=default, ignoretz=True) for default in _SENTINELS)
    except (ValueError, OverflowError):
        return np.nan
    return (
        one.toordinal() + (one - one.replace(hour=0, minute=0, second=0)).seconds / DAY
        if one == other
        else np.nan
    )
