"""Finds named columns in a CSV file, however it was saved.

The names settle most of the doubt: the right encoding, separator and header are those under which they appear.
"""

from __future__ import annotations

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ..core import arguments

MOST_BYTES = 256 * 2**20
MISSING = frozenset({"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "#nv", "nan", "nat", "null", "none"})
_MOST_TITLE_CHARACTERS = 100_000
_SEPARATORS = (",", ";", "\t", "|", " ")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    *(f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 850)),
    "mac_roman",
)
_DATUM = re.compile(r"[-+−.,]*\d[-+\d.,:eE\s]*|.*(\d{4}|\d:\d\d|\d/\d+/\d).*")


class Sheet(NamedTuple):
    """The rows under a header: the text of each column's cells, and the line on which each row ends."""

    names: list[str]
    columns: list[list[str]]
    lines: list[int]
    separator: str

    def position(self, name: str) -> int:
        """Return the place of a column."""
        places = _places(name, self.names)
        if len(places) > 1:
            raise ValueError(f"{len(places)} columns are named {name!r}; rename all but one")
        return places[0]

    def __str__(self) -> str:
        return ", ".join(repr(name) for name in self.names if name)


def column_names(argument: str, value: Any) -> list[str]:
    """Return one name, or several, as a list."""
    names = [value] if isinstance(value, str) or not hasattr(value, "__iter__") else list(value)
    if not names or not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"{argument}={arguments.show(value)} does not name columns; give their names as in the file's header"
        )
    return names


@contextlib.contextmanager
def naming_file(path: str | os.PathLike[str]) -> Iterator[None]:
    """Put the file's name in front of what is wrong with it."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def read_sheet(path: str | os.PathLike[str], names: Sequence[str], encoding: str | None = None) -> Sheet:
    """Read the table whose header holds these names. The first of them has a value in every row."""
    with open(path, "rb") as file:
        data = file.read(MOST_BYTES + 1) if os.fstat(file.fileno()).st_size <= MOST_BYTES else None
    if data is None or len(data) > MOST_BYTES:
        raise ValueError(f"it is larger than the limit of {MOST_BYTES // 2**20} MiB; thin it or split it")
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError("it is a workbook or an archive; save or unpack it as CSV")
    encoding, separator, header, line = _find_header(
        data, names, [encoding] if encoding else _encodings(data)
    )
    sheet = Sheet(header, [[] for _ in header], [], separator)
    key, width = sheet.position(names[0]), len(header)
    text = _decoded(data, encoding)
    for number, row in _rows(text, separator):
        is_note = not any(row) or (row[0].startswith("#") and not any(map(_DATUM.fullmatch, row[1:])))
        if number <= line or is_note or row == header:
            continue
        if not sheet.lines and not any(map(_DATUM.fullmatch, row)):
            continue  # units, or a rule under the header
        if any(row[width:]):
            raise ValueError(
                f"line {number} has {len(row)} cells under {width} names; if it has decimal commas, "
                "save the file with semicolons between the cells"
            )
        for column, cell in itertools.zip_longest(sheet.columns, row[:width], fillvalue=""):
            column.append(cell)  # type: ignore[union-attr]
        sheet.lines.append(number)
        is_short = len(row) < width
    if sheet.lines and is_short and not text.endswith(("\n", "\r")):
        _drop_last(sheet)  # cut off by a crash
    while sheet.lines and _is_footer([column[-1] for column in sheet.columns], key):
        _drop_last(sheet)
    if not sheet.lines:
        raise ValueError(f"it has no rows of data under the header on line {line}; check the export")
    return sheet


def _is_footer(row: list[str], key: int) -> bool:
    """Say whether a last row is a remark or a total."""
    is_labelled = row[0][:1].isalpha() and row[0].lower() not in MISSING
    is_alone = len(row) > 1 and not any(row[1:])
    return not any(map(_DATUM.fullmatch, row)) or (
        is_labelled and (is_alone or not _DATUM.fullmatch(row[key]))
    )


def _drop_last(sheet: Sheet) -> None:
    sheet.lines.pop()
    for column in sheet.columns:
        column.pop()


def _encodings(data: bytes) -> Sequence[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    head = data[:1000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    try:
        data.decode()
    except UnicodeDecodeError:
        return [*_CODE_PAGES, "utf-8"]
    return ["utf-8"]


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\0\x1a")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown; use one of Python's, such as 'cp1252'") from None


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, [cell.strip() for cell in row]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV ({error}); look for an open quote") from None


def _find_header(
    data: bytes, names: Sequence[str], encodings: Sequence[str]
) -> tuple[str, str, list[str], int]:
    """Return the encoding, the separator, the header's cells and its line."""
    closest: tuple[tuple[int, int], list[str]] = (0, 0), []
    for encoding in encodings:
        head = _decoded(data[:_MOST_TITLE_CHARACTERS], encoding)
        found = []
        for separator in _SEPARATORS:
            for line, row in itertools.islice(_rows(head, separator), 500):
                row[:1] = [
                    cell.removeprefix("#").strip() for cell in row[:1] if cell != "#" or separator != " "
                ]
                hits = sum(bool(_places(name, row)) for name in names)
                if hits == len(names):
                    found.append((encoding, separator, row, line))
                    break
                words = sum(cell[:1].isalpha() for cell in row) if separator != " " else 0
                closest = max(closest, ((hits * bool(words), words), row), key=lambda item: item[0])
        if found:  # A title may hold the names too, between spaces, which come last.
            return max(found, key=lambda item: (item[1] != " " and len(item[2]) > 1, len(item[2])))
    header = closest[1]
    if not header:
        raise ValueError(
            f"it has no header; put the names of the columns, such as {names[0]!r}, above the data"
        )
    missing = next(name for name in names if not _places(name, header))
    listed = ", ".join(repr(cell[:60]) for cell in header[:50] if cell)
    hint = "; if they look garbled, pass encoding=" if len(encodings) > 1 else ""
    raise ValueError(f"it has no column {missing!r}. Its columns are {listed}{hint}")


def _places(name: str, header: list[str]) -> list[int]:
    """Return where a name stands in a header: as typed, or else but for case, spaces and Unicode form."""
    if name in header:
        return [place for place, cell in enumerate(header) if cell == name]
    plain = _plain(name)
    return [place for place, cell in enumerate(header) if _plain(cell) == plain]


def _plain(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().strip("'").split())
