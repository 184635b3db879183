"""Logs that hold several series in one column, as historians export them: each row has a tag that says whose it is."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core import arguments
from ...core.arguments import Array
from .cell_numbers import Numbers
from .sheet import Sheet, listed, number_text, plain

_USUAL_NAMES = re.compile(
    r"_?(tag|sensor|channel|variable|signal|point|station|device|metric|parameter|field|entity)[ _]?(name|id)?"
    r"|name|id"
)
_MOST_WORDS, _MOST_NUMBERS = 10_000, 100
"""How many different cells a column of tags may have."""
_SERIES_TRIED = 10
_ROWS_TRIED = 10_000


def check_where(where: Any) -> None:
    """Refuse a `where=` that does not map the names of columns to single tags."""
    if where is not None and not (
        isinstance(where, Mapping)
        and all(isinstance(name, str) and np.isscalar(tag) for name, tag in where.items())
    ):
        raise TypeError(
            f"where={arguments.show(where)} does not pick a series; write where={{'Tag': 'power'}}"
        )


def tagged_rows(sheet: Sheet, where: Mapping[str, Any]) -> Any:
    """Mark the rows that have all of these tags."""
    is_kept = np.ones(len(sheet), bool)
    for name, tag in where.items():
        column = sheet.columns[sheet.position(name)]
        labels = list(dict.fromkeys(column))
        text = tag if isinstance(tag, str) else number_text(float(tag))
        spellings = (
            {text}
            if text in labels
            else {label for label in labels if plain(label) in (plain(text), f"{text}.0")}
        )
        if not spellings:
            raise ValueError(f"column {name!r} has no tag {tag!r}; choose from {listed(labels)}")
        is_kept &= np.fromiter((cell in spellings for cell in column), bool, len(sheet))
    if not is_kept.any():
        raise ValueError(f"no row has all the tags of where={arguments.show(where)}; give fewer")
    return is_kept


def check_one_series(
    sheet: Sheet, others: Sequence[int], numbers: Numbers, times: Array, values: Array
) -> None:
    """Refuse, or warn, if one of the `others` among the columns tells several series apart."""
    is_tangled = not (np.all(times[1:] > times[:-1]) or np.all(times[1:] < times[:-1]))
    are_words = {place: numbers.share(sheet, place, 100) < 0.5 for place in others}
    for place in sorted(others, key=lambda place: not are_words[place]):
        name = sheet.names[place]
        is_named = bool(_USUAL_NAMES.fullmatch(plain(name)))
        if not (are_words[place] or is_named or is_tangled):
            continue
        most = min(_MOST_WORDS if are_words[place] else _MOST_NUMBERS, (len(sheet) + 1) // 2)
        labels, codes = _labels(sheet, place, most)
        if len(labels) < 2:
            continue
        fault = (
            f"column {name!r} tells {len(labels)} series apart ({listed(labels[:_SERIES_TRIED])}), the second from "
            f"{sheet.line(int(np.argmax(codes == 1)))} on; pick one with where={{{name!r}: {labels[0]!r}}}, "
            "or pass where={} to read all rows as one series"
        )
        if is_tangled and _untangles(codes, times, are_words[place] or is_named):
            raise ValueError(f"its {fault}")
        if (is_named and are_words[place]) or (
            (is_named or are_words[place]) and _makes_saw_tooth(codes, values)
        ):
            sheet.warn(f"it seems that {fault}")
            return


def _labels(sheet: Sheet, place: int, most: int) -> tuple[list[str], Any]:
    """Return the different cells of a column and which one each row has, or none if there are too many for tags."""
    labels: dict[str, int] = {}
    codes, end = np.empty(len(sheet), np.uint16), 0
    for batch in sheet.columns[place].batches():
        start, end = end, end + len(batch)
        codes[start:end] = [labels.setdefault(cell, len(labels)) for cell in batch]
        if len(labels) > most or "" in labels:
            return [], codes
    return list(labels), codes


def _untangles(codes: Any, times: Array, is_likely: bool) -> bool:
    """Say whether the times repeat or go back only from one series to another."""
    is_switch, is_repeat = codes[1:] != codes[:-1], times[1:] == times[:-1]
    if not (is_switch & ~is_repeat).any():
        return False  # a mode that changes in a step, between two rows at one time
    series = [times[codes == code] for code in range(min(int(codes.max()) + 1, _SERIES_TRIED))]
    repeats = [1 - len(np.unique(part)) / len(part) for part in (times, *series)]
    if repeats[0] >= 0.25 and len(times) > 3:
        return max(repeats[1:]) < repeats[0] / 4
    goes_back = (times[1:] < times[:-1]).any() and (times[1:] > times[:-1]).any()
    is_in_order = all(np.all(np.diff(part) > 0) for part in series) or all(
        np.all(np.diff(part) < 0) for part in series
    )
    overlap = min(part.max() for part in series[:2]) > max(part.min() for part in series[:2])
    return bool(is_likely and goes_back and is_in_order and overlap)


def _makes_saw_tooth(codes: Any, values: Array) -> bool:
    """Say whether the label often switches, and the values then jump far more than they move within one series."""
    codes, values = codes[:_ROWS_TRIED], values[:_ROWS_TRIED]
    is_switch = codes[1:] != codes[:-1]
    if is_switch.sum() < max(3, len(codes) / 4):
        return False
    rows = np.argsort(codes, kind="stable")
    across = np.abs(np.diff(values))[is_switch]
    within = np.abs(np.diff(values[rows]))[np.diff(codes[rows]) == 0]
    return bool(np.nansum(across) * len(within) > 5 * np.nansum(within) * len(across))
