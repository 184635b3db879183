"""Reads the cells of a column as numbers, with a decimal point or a decimal comma."""

from __future__ import annotations

import contextlib
import re

import numpy as np

from ..core.arguments import Array
from .csv_files import MISSING, Sheet

_NO_VALUE = MISSING | {"inf", "+inf", "-inf"}
_SPELLINGS = str.maketrans({"−": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "})
_NUMBERS = {
    decimal: re.compile(
        rf"[-+]?(([1-9]\d{{0,2}}([{group} ]\d{{3}})+|\d+)([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+]?\d+)?"
    )
    for decimal, group in (".,", ",.")
}


def numbers(sheet: Sheet, place: int, decimal: str | None = None) -> Array:
    """Return a column as floats, with NaN for a missing value."""
    if decimal not in (None, *_NUMBERS):
        raise ValueError(f"decimal={decimal!r} is unknown; use '.' or ','")
    if decimal == "." or (decimal is None and sheet.separator == ","):
        with contextlib.suppress(ValueError):
            values = np.array(sheet.columns[place], dtype=float)
            return np.where(np.isinf(values), np.nan, values)
    cells = _tidy(sheet.columns[place])
    marks = _marks_that_fit(cells, [decimal] if decimal else list(_NUMBERS))
    if not marks:
        raise ValueError(_no_number(sheet, place, cells, decimal))
    mark = marks[0] if len(marks) == 1 else _likely_mark(sheet, place, cells)
    plain = str.maketrans({",": None, ".": None, " ": None, mark: "."})
    return np.array([cell.translate(plain) or "nan" for cell in cells], dtype=float)


def holds_numbers(sheet: Sheet, place: int) -> bool:
    """Say whether most of a column's first values are numbers, so that any other is a fault in it."""
    cells = [cell for cell in _tidy(sheet.columns[place][:1000]) if cell]
    return 2 * sum(bool(_marks_that_fit([cell], list(_NUMBERS))) for cell in cells) > len(cells)


def _tidy(cells: list[str]) -> list[str]:
    return ["" if cell.lower() in _NO_VALUE else cell.translate(_SPELLINGS).strip() for cell in cells]


def _marks_that_fit(cells: list[str], marks: list[str]) -> list[str]:
    return [mark for mark in marks if all(map(_NUMBERS[mark].fullmatch, filter(None, cells)))]


def _likely_mark(sheet: Sheet, place: int, cells: list[str]) -> str:
    """Choose between the readings of cells such as 1,234, by the rest of the file."""
    row = next((row for row, cell in enumerate(cells) if "," in cell or "." in cell), None)
    if row is None:
        return "."
    elsewhere = (_marks_that_fit(_tidy(column), list(_NUMBERS)) for column in sheet.columns)
    evidence = {marks[0] for marks in elsewhere if len(marks) == 1}
    if len(evidence) == 1:
        return evidence.pop()
    # Semicolons part the cells where a comma is the decimal mark.
    usual = "," if sheet.separator == ";" else "."
    if not any(mark in cell for cell in cells for mark in ".,".replace(usual, "")):
        return usual
    raise ValueError(
        f"{cells[row]!r} on line {sheet.lines[row]}, in column {sheet.names[place]!r}, is ambiguous: its mark may "
        "part thousands or decimals; pass decimal='.' or decimal=','"
    )


def _no_number(sheet: Sheet, place: int, cells: list[str], decimal: str | None) -> str:
    misfits = {
        mark: [row for row, cell in enumerate(cells) if cell and not _NUMBERS[mark].fullmatch(cell)]
        for mark in ([decimal] if decimal else _NUMBERS)
    }
    mark = min(misfits, key=lambda mark: len(misfits[mark]))
    row = misfits[mark][0]
    return (
        f"{sheet.columns[place][row][:60]!r} on line {sheet.lines[row]}, in column {sheet.names[place]!r}, is not a "
        f"number with the decimal mark {mark!r}; correct it, or leave the cell empty"
    )
