"""Reads the cells of a column as numbers, with a decimal point or a decimal comma, and finds the missing ones."""

from __future__ import annotations

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ...core import arguments
from ...core.arguments import Array
from .sheet import MISSING, Sheet, number_text

_NO_VALUE = MISSING | {"inf", "+inf", "-inf"}
_SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "})
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} ]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}
_LOGGERS_MARK = re.compile(
    r"-?([67]999|999+(\.9+|\.25)?|99\.9+|8888+|3276[78]|214748364[78]|[\d.]+e\+([23]\d|\d{3}))|-99|-127|65535|4294967295"
)
"""Numbers that loggers write for no value: rows of nines, the ends of an integer's range, and overflows."""
_ROWS_TO_COMPARE = 20


class Numbers:
    """How a file writes its numbers: the `decimal` mark, if it is known, and the marks for `missing` values."""

    def __init__(self, decimal: str | None, missing: Any) -> None:
        if decimal not in (None, *_NUMBERS):
            raise ValueError(f"decimal={decimal!r} is unknown; use '.' or ','")
        marks = (
            []
            if missing is None
            else [missing]
            if isinstance(missing, str) or not np.iterable(missing)
            else list(missing)
        )
        self.blanks = _NO_VALUE | {mark.strip().lower() for mark in marks if isinstance(mark, str)}
        self._marks = [
            arguments.number("missing", mark) for mark in marks if not isinstance(mark, str) and mark == mark
        ]
        self._marks += [
            float(mark) for mark in marks if isinstance(mark, str) and re.fullmatch(r"-?\d+\.?\d*", mark)
        ]
        self._decimals = [decimal] if decimal else list(_NUMBERS)
        self._doubts_marks = missing is None or (bool(marks) and not self._marks)
        self._evidence: set[str] | None = None

    def table(self, sheet: Sheet, places: Sequence[int]) -> Array:
        """Return columns of measured values, with NaN for a missing one. Warn of any that look like no data."""
        table = np.empty((len(places), len(sheet))).T
        for place, values in zip(places, table.T, strict=True):
            self.read(sheet, place, values)
            for mark in self._marks:
                values[values == mark] = np.nan
            if self._doubts_marks and (marks := _likely_marks(values)):
                sheet.warn(
                    f"{sheet.cell(int(np.argmax(np.isin(values, marks))), place)} looks like a logger's mark for a "
                    f"missing value, but is taken as data; pass missing=[{', '.join(map(number_text, marks))}] "
                    "if it is one, or else missing=[]"
                )
            if sheet.is_open and place == len(sheet.names) - 1 and _ends_short(sheet, place, values):
                sheet.warn(
                    f"{sheet.cell(len(sheet) - 1, place)} is shorter than the values above it and ends the file, "
                    "so it may be cut off; delete that line, or end it with a line break if it is whole"
                )
        return table

    def read(self, sheet: Sheet, place: int, values: Array | None = None) -> Array:
        """Return a column as floats, in `values` if that is given."""
        column, values = sheet.columns[place], np.empty(len(sheet)) if values is None else values
        if column.values is not None:
            values[:] = column.values
        elif not self._read_plainly(sheet, place, values):
            marks = self._fitting(sheet, place, self._decimals)
            if not marks:
                raise self._no_number(sheet, place)
            mark = marks[0] if len(marks) == 1 else self._likely_decimal(sheet, place)
            plain = str.maketrans({",": None, ".": None, " ": None, mark: "."})
            _fill(values, self._tidy(sheet, place), lambda cell: cell.translate(plain) or "nan")
        values[np.isinf(values)] = np.nan
        return values

    def share(self, sheet: Sheet, place: int, rows: int | None = None) -> float:
        """Return the share of numbers among the cells of a column that are not missing, or among its first `rows`."""
        if sheet.columns[place].values is not None:
            return 1.0
        numbers = total = 0
        for batch in self._tidy(sheet, place):
            for cell, count in collections.Counter(filter(None, batch)).items():
                total += count
                numbers += count * bool(_NUMBERS["."].fullmatch(cell) or _NUMBERS[","].fullmatch(cell))
            if rows is not None and total >= rows:
                break
        return numbers / max(total, 1)

    def _read_plainly(self, sheet: Sheet, place: int, values: Array) -> bool:
        """Read a column whose cells Python can read as they are, which is far quicker."""
        if self._decimals == ["."] or (len(self._decimals) > 1 and sheet.kind in (",", "workbook")):
            with contextlib.suppress(ValueError):
                _fill(
                    values,
                    sheet.columns[place].batches(),
                    lambda cell: "nan" if cell.lower() in self.blanks else cell,
                )
                return True
        return False

    def _tidy(self, sheet: Sheet, place: int) -> Iterator[list[str]]:
        for batch in sheet.columns[place].batches():
            yield [
                "" if cell.lower() in self.blanks else cell.translate(_SPELLINGS).strip() for cell in batch
            ]

    def _fitting(self, sheet: Sheet, place: int, marks: list[str]) -> list[str]:
        """Return the decimal marks with which every cell is a number."""
        for batch in self._tidy(sheet, place):
            if not (
                marks := [mark for mark in marks if all(map(_NUMBERS[mark].fullmatch, filter(None, batch)))]
            ):
                break
        return marks

    def _likely_decimal(self, sheet: Sheet, place: int) -> str:
        """Choose between the readings of cells such as 1,234, by the rest of the file."""

        def first_with(marks: str) -> int | None:
            cells = itertools.chain.from_iterable(self._tidy(sheet, place))
            return next(
                (row for row, cell in enumerate(cells) if marks[0] in cell or marks[-1] in cell), None
            )

        if (row := first_with(".,")) is None:
            return "."
        if self._evidence is None:
            fits = (self._fitting(sheet, other, list(_NUMBERS)) for other in range(len(sheet.names)))
            self._evidence = {marks[0] for marks in fits if len(marks) == 1}
        if len(self._evidence) == 1:
            return min(self._evidence)
        usual, other = (
            ",." if sheet.kind == ";" else ".,"
        )  # semicolons part the cells where commas part decimals
        if first_with(other) is None:
            return usual
        raise ValueError(
            f"{sheet.cell(row, place)} is ambiguous: its mark may part thousands or decimals; "
            "pass decimal='.' or decimal=','"
        )

    def _no_number(self, sheet: Sheet, place: int) -> ValueError:
        def misfits(mark: str) -> Iterator[int]:
            cells = itertools.chain.from_iterable(self._tidy(sheet, place))
            return (row for row, cell in enumerate(cells) if cell and not _NUMBERS[mark].fullmatch(cell))

        mark = min(self._decimals, key=lambda mark: sum(1 for _ in misfits(mark)))
        row = next(misfits(mark))
        return ValueError(
            f"{sheet.cell(row, place)} is not a number with the decimal mark {mark!r}; correct it, "
            f"or pass missing=[{sheet.columns[place][row][:60]!r}] if it marks a missing value"
        )


def _fill(values: Array, batches: Iterator[list[str]], spelling: Callable[[str], str]) -> None:
    end = 0
    for batch in batches:
        start, end = end, end + len(batch)
        values[start:end] = list(map(float, map(spelling, batch)))


def _likely_marks(values: Array) -> list[float]:
    """Return the extreme values that loggers use as marks, if they lie far from all the others."""
    suspects: list[float] = []
    is_data = ~np.isnan(values)
    while is_data.any():
        low, high = (
            float(end(values, where=is_data, initial=start))
            for end, start in ((np.min, np.inf), (np.max, -np.inf))
        )
        ends = [end for end in {low, high} if _LOGGERS_MARK.fullmatch(number_text(end))]
        if not ends or len(suspects) > 4:
            break
        suspects += ends
        is_data &= (values != ends[0]) & (values != ends[-1])
    if not is_data.any():
        return []
    # Most measured quantities are positive, so a negative mark need not be as far out.
    return sorted(
        mark
        for mark in suspects
        if max(low - mark, mark - high)
        > max(abs(mark) / 5, (high - low) / (1 if mark > 0 or low < 0 else 100))
    )


def _ends_short(sheet: Sheet, place: int, values: Array) -> bool:
    """Say whether the last cell has fewer digits than those before it, in a way that they do not explain."""
    *before, last = collections.deque(sheet.columns[place], _ROWS_TO_COMPARE)
    before, earlier = [cell for cell in before if cell[-1:].isdigit()], values[-_ROWS_TO_COMPARE:-1]
    if (
        len(before) < 2
        or np.isnan(values[-1])
        or np.isnan(earlier).all()
        or len(last) >= min(map(len, before))
    ):
        return False
    low, high = np.nanmin(earlier), np.nanmax(earlier)
    decimals = [len(re.sub(r"^[^.,]*", "", cell)) for cell in (*before, last)]
    has_fixed_format = len(before) > 3 and len(set(decimals[:-1])) == 1 and decimals[-1] < decimals[0]
    return has_fixed_format or max(low - values[-1], values[-1] - high) > high - low
