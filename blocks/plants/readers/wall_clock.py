"""Turns the time on a clock into time that has passed: over midnight, and over a change to or from summer time."""

from __future__ import annotations

import datetime
import zoneinfo
from typing import Any

import numpy as np

from ...core import arguments
from ...core.arguments import Array
from .timestamps import DAY, Describer

HOUR = 3600.0
_QUARTER = HOUR / 4
"""Every zone changes its clocks at a multiple of this."""
_SUNDAY, _MONTHS_OF_CHANGE = 6, (3, 4, 9, 10, 11)


def over_midnight(seconds: Array) -> Array:
    """Add the days to times of day that run on, or back, through midnight."""
    steps = np.diff(seconds)
    is_long = np.abs(steps) > DAY / 2
    if not is_long.any() or seconds.max() > DAY:
        return seconds
    rises, falls = np.sum((steps > 0) & ~is_long), np.sum((steps < 0) & ~is_long)
    if min(rises, falls) > max(rises, falls) / 10:  # shuffled
        return seconds
    direction = -1 if falls > rises else 1
    return seconds + direction * DAY * np.concatenate([[0], np.cumsum(is_long & (direction * steps < 0))])


def zone_named(name: Any) -> datetime.tzinfo:
    """Return a time zone."""
    if isinstance(name, datetime.tzinfo) or name == "UTC":
        return datetime.UTC if name == "UTC" else name
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, OSError, TypeError, ValueError):
        raise ValueError(
            f"timezone={arguments.show(name)} is unknown; give one such as 'Europe/Berlin' or 'UTC'. "
            "On Windows, run `pip install tzdata` first"
        ) from None


def in_zone(seconds: Array, midnight: datetime.datetime, zone: datetime.tzinfo, describe: Describer) -> Array:
    """Return local times as UTC. In the hour that comes twice, the order of the rows tells which one is meant."""
    if np.sum(seconds[1:] < seconds[:-1]) > np.sum(seconds[1:] > seconds[:-1]):
        return in_zone(seconds[::-1], midnight, zone, lambda row: describe(len(seconds) - 1 - row))[::-1]
    quarters = seconds // _QUARTER
    known = np.unique(quarters)
    moments = [midnight + datetime.timedelta(seconds=_QUARTER * quarter) for quarter in known.tolist()]
    before, after = (
        np.array(
            [zone.utcoffset(moment.replace(tzinfo=zone, fold=fold)) for moment in moments], "m8[s]"
        ).astype(float)
        for fold in (0, 1)
    )
    if (is_skipped := np.isin(quarters, known[before < after])).any():
        raise ValueError(
            f"{describe(int(np.argmax(is_skipped)))} lies in the hour that clocks skip in {zone}, so the logger "
            "keeps no summer time; pass timezone='UTC'"
        )
    universal = seconds - np.interp(quarters, known, before)
    twice = np.flatnonzero(np.isin(quarters, known[before > after]))
    for rows in np.split(twice, np.flatnonzero(np.abs(np.diff(seconds[twice])) > DAY) + 1):
        if (steps := np.diff(seconds[rows])).size and steps.min() <= 0:
            later = rows[np.argmin(steps) + 1 :]
            universal[later] = seconds[later] - np.interp(quarters[later], known, after)
    return universal


def change_of_clocks(seconds: Array, midnight: datetime.datetime) -> int | None:
    """Return the first row that is an hour early or late on a night when clocks change, if there is one."""
    steps = np.diff(seconds)
    if len(steps) < 2 or not 0 < abs(usual := float(np.median(steps[:1000]))) <= HOUR:
        return None
    steps -= usual
    np.abs(steps, out=steps)
    for row in np.flatnonzero((steps > HOUR - abs(usual) / 2) & (steps < HOUR + abs(usual) / 2)).tolist():
        moment = midnight + datetime.timedelta(seconds=min(seconds[row : row + 2]))
        if moment.weekday() == _SUNDAY and moment.month in _MONTHS_OF_CHANGE and moment.hour < 4:
            return row + 1
    return None
