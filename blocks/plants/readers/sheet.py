"""A table of named columns, whatever kind of file it came from."""

from __future__ import annotations

import array
import itertools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core import arguments
from ...core.arguments import Array

MOST_BYTES = 256 * 2**20
MOST_TITLE_ROWS = 500
MISSING = frozenset({"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "nan", "nat", "null", "none"})
DATUM = re.compile(r"[-+−.,]*\d[-+\d.,:eE\s]*|.*(\d{4}|\d:\d\d|\d/\d+/\d).*")
"""A cell that looks like a number or a time, rather than a word."""
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_BATCH = 4096

Row = tuple[int, list[str]]
"""The number of a line, and its cells."""


class NoColumnError(ValueError):
    """A file lacks the column `name`."""

    def __init__(self, name: str, message: str) -> None:
        super().__init__(message)
        self.name = name


class Column:
    """Cells of text, packed in batches since a Python string for each would take ten times the room; or `values`."""

    def __init__(self, values: Array | None = None) -> None:
        self.values = values
        self._packed: list[bytes] = []

    def extend(self, cells: Sequence[str]) -> None:
        """Append cells, none of which holds a NUL."""
        if cells:
            self._packed.append("\0".join(cells).encode(errors="replace"))

    def batches(self) -> Iterator[list[str]]:
        """Yield the cells, a few thousand at a time."""
        if self.values is None:
            yield from (packed.decode().split("\0") for packed in self._packed)
        else:
            for start in range(0, len(self.values), _BATCH):
                yield list(map(number_text, self.values[start : start + _BATCH].tolist()))

    def only(self, is_kept: Any) -> Column:
        """Return the cells of the marked rows."""
        if self.values is not None:
            return Column(self.values[is_kept])
        kept, marks = Column(), iter(is_kept)
        for batch in self.batches():
            kept.extend(list(itertools.compress(batch, marks)))
        return kept

    def __iter__(self) -> Iterator[str]:
        return itertools.chain.from_iterable(self.batches())

    def __getitem__(self, row: int) -> str:
        return next(itertools.islice(self, int(row), None))


@dataclass
class Sheet:
    """The rows under a header.

    lines      where each row stands in the file
    title      the text above the header
    captions   the rows between the header and the data, such as units
    kind       the separator of a CSV file, or "workbook" or "matlab"
    is_open    True if the last row has no line break after it
    """

    names: list[str]
    columns: list[Column]
    lines: Any
    kind: str
    title: str = ""
    captions: list[list[str]] = field(default_factory=list)
    is_open: bool = False
    path: str = ""

    def position(self, name: str) -> int:
        """Return the place of a column."""
        found = places(name, self.names)
        if not found:
            raise NoColumnError(name, f"it has no column {name!r}. Its columns are {self}")
        if len(found) > 1:
            raise ValueError(f"{len(found)} columns are named {name!r}; rename all but one")
        return found[0]

    def positions(self, names: Iterable[str]) -> list[int]:
        """Return the places of columns. The name y stands for y[0], y[1], … if no column has it."""
        found = []
        for name in names:
            entry = re.compile(rf"{re.escape(name)}\[\d+\]")
            entries = [place for place, cell in enumerate(self.names) if entry.fullmatch(cell)]
            found += entries if entries and name not in self.names else [self.position(name)]
        return found

    def only(self, is_kept: Any) -> Sheet:
        """Return the marked rows."""
        columns = [column.only(is_kept) for column in self.columns]
        return replace(self, columns=columns, lines=self.lines[is_kept], is_open=self.is_open and is_kept[-1])

    def line(self, row: int) -> str:
        """Return where a row stands, for a message."""
        return f"{'row' if self.kind in ('workbook', 'matlab') else 'line'} {self.lines[row]}"

    def cell(self, row: int, place: int) -> str:
        """Return a cell and where it stands, for a message."""
        return f"{self.columns[place][row][:60]!r} on {self.line(row)}, in column {self.names[place]!r},"

    def warn(self, doubt: str) -> None:
        """Tell the user of a reading that may be wrong."""
        arguments.warn(f"in {self.path}, {doubt}")

    def __len__(self) -> int:
        return len(self.lines)

    def __str__(self) -> str:
        return listed(self.names)


def listed(names: Iterable[str]) -> str:
    """Return the first of some names, for a message."""
    return ", ".join(repr(name[:60]) for name in itertools.islice(filter(None, names), 50))


def number_text(value: float) -> str:
    """Return a number with every digit, and a whole one without a decimal point."""
    return repr(value).removesuffix(".0")


def places(name: str, header: Sequence[str]) -> list[int]:
    """Return where a name stands in a header: as typed; or but for case and spaces; or with a unit after it."""
    if name in header:
        return [place for place, cell in enumerate(header) if cell == name]
    wanted, cells = plain(name), list(map(plain, header))
    if wanted not in cells:
        cells = [_UNIT.sub("", cell) for cell in cells]
    return [place for place, cell in enumerate(cells) if cell == wanted]


def plain(name: str) -> str:
    """Return a name without what differs between two ways of typing it."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("'").split())


def find_header(rows: Sequence[Row], names: Sequence[str]) -> Row | None:
    """Return the row that holds these names. Without names, it is the first row of words that spans the data."""
    if not names:
        return _header_by_shape(rows)
    found = [(line, row) for line, row in rows if all(places(name, row) for name in names)]
    # A title may have a line such as "Time, 08:15:00" above the true header.
    return next((row for row in found if not any(map(DATUM.fullmatch, row[1]))), found[0] if found else None)


def _header_by_shape(rows: Sequence[Row]) -> Row | None:
    header = None
    for line, row in rows:
        filled = [cell for cell in row if cell]
        data = sum(bool(DATUM.fullmatch(cell)) for cell in filled)
        if filled and not data and (header is None or len(filled) > sum(map(bool, header[1]))):
            header = line, row
        elif header is not None and 2 * data >= len(filled) > 0 and not any(row[len(header[1]) :]):
            return header
    return None


def no_header(rows: Iterable[Row], names: Sequence[str], hint: str = "") -> ValueError:
    """Return the error for a file in which no row holds all the names."""

    def likeness(row: list[str]) -> tuple[int, int]:
        words = sum(cell[:1].isalpha() for cell in row)
        return bool(words) * sum(bool(places(name, row)) for name in names), words

    header = max((row for _, row in rows), key=likeness, default=[])
    if not names or not likeness(header)[1]:
        return ValueError("it has no header; put the names of the columns above the data")
    lacking = next(name for name in names if not places(name, header))
    return NoColumnError(lacking, f"it has no column {lacking!r}. Its columns are {listed(header)}{hint}")


def collect(rows: Iterable[Row], header: Row, key: str | None, kind: str, *, is_open: bool = False) -> Sheet:
    """Gather the data under a header. The column `key` has a value in every row. Without one, every row counts."""
    header_line, names = header
    sheet = Sheet(names, [Column() for _ in names], None, kind, is_open=is_open)
    key_place, width = 0 if key is None else sheet.position(key), len(names)
    lines, size = array.array("I"), max(32, _BATCH // width)
    pending: list[list[str]] = []
    for line, row in rows:
        if line <= header_line:
            sheet.title += " ".join(row) + "\n" if line < header_line else ""
            continue
        is_gap = key is None and (bool(row) or width == 1) and MISSING.issuperset(map(str.lower, row))
        if not (is_gap and (lines or any(len(cell) > 1 for cell in row))):
            if not any(row) or row == names or (row[0][:1] == "#" and not any(map(DATUM.fullmatch, row[1:]))):
                continue
            if not lines and _is_caption(row, None if key is None else key_place):
                if len(sheet.captions) < MOST_TITLE_ROWS:
                    sheet.captions.append(_padded(row, width))
                continue
        if len(row) > width and any(row[width:]):
            raise ValueError(
                f"line {line} has {len(row)} cells under {width} names; if it has decimal commas, "
                "save the file with semicolons between the cells"
            )
        pending.append(row)
        lines.append(line)
        if len(pending) == 2 * size:  # the last rows are held back, as they may prove to be a footer
            _pack(sheet, pending[:size])
            del pending[:size]
    count = len(pending)
    if pending and is_open and len(pending[-1]) < width:
        pending.pop()  # cut off by a crash
    while pending and _is_footer(_padded(pending[-1], width), key_place):
        pending.pop()
    _pack(sheet, pending)
    sheet.lines = np.asarray(lines)[: len(lines) - count + len(pending)]
    sheet.is_open = is_open and count == len(pending)
    if not len(sheet):
        raise ValueError(f"it has no rows of data under the header on line {header_line}; check the export")
    return sheet


def _padded(row: list[str], width: int) -> list[str]:
    return (row + [""] * width)[:width]


def _pack(sheet: Sheet, rows: list[list[str]]) -> None:
    cells = itertools.zip_longest(*rows, fillvalue="")
    for column in sheet.columns:
        column.extend(next(cells, ("",) * len(rows)))


def _is_caption(row: list[str], key: int | None) -> bool:
    """Say whether a first row holds units, of which "1" may be one, or is a rule under the header."""
    if not any(map(DATUM.fullmatch, row)):
        return True
    word = row[key] if key is not None and key < len(row) else ""
    is_word = word.strip("([")[:1].isalpha() and word.lower() not in MISSING and not DATUM.fullmatch(word)
    return is_word and set(filter(DATUM.fullmatch, row)) == {"1"} and len(word) <= 5


def _is_footer(row: list[str], key: int) -> bool:
    """Say whether a last row is a remark or a total."""
    is_labelled = row[0][:1].isalpha() and row[0].lower() not in MISSING
    is_alone = len(row) > 1 and not any(row[1:])
    return not any(map(DATUM.fullmatch, row)) or (is_labelled and (is_alone or not DATUM.fullmatch(row[key])))
