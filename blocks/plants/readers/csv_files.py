"""Finds named columns in a CSV file, however it was saved.

The names settle most of the doubt: the right encoding, separator and header are those under which they appear.
"""

from __future__ import annotations

import codecs
import csv
import io
import itertools
from collections.abc import Iterator, Sequence

from .sheet import DATUM, MOST_TITLE_ROWS, Row, Sheet, collect, find_header, no_header

_MOST_TITLE_BYTES = 100_000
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


def read_csv(data: bytes, names: Sequence[str], key: str | None, encoding: str | None) -> Sheet:
    """Read the table whose header holds these names."""
    encoding, separator, header = _layout(data, names, [encoding] if encoding else _encodings(data))
    # The tail starts at a multiple of four bytes, and after the first four, which may give the order of bytes.
    tail = data[:4] + data[max(4, (len(data) - _MOST_TITLE_BYTES) // 4 * 4) :]
    is_open = not "".join(_lines(tail, encoding)).endswith(("\n", "\r"))
    return collect(_rows(data, encoding, separator), header, key, separator, is_open=is_open)


def _encodings(data: bytes) -> Sequence[str]:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return [encoding]
    head = data[:1000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    text = io.TextIOWrapper(io.BytesIO(data), "utf-8")
    try:
        while text.read(2**16):
            pass
    except UnicodeDecodeError:
        return [*_CODE_PAGES, "utf-8"]
    return ["utf-8"]


def _lines(data: bytes, encoding: str) -> Iterator[str]:
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace", newline="")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown; use one of Python's, such as 'cp1252'") from None
    return (line.replace("\ufeff", "").rstrip("\0\x1a").replace("\0", "\ufffd") for line in text)


def _rows(data: bytes, encoding: str, separator: str) -> Iterator[Row]:
    lines = _lines(data, encoding)
    if (
        b"\r\r\n" in data[:_MOST_TITLE_BYTES]
    ):  # as Python's csv writes by mistake on Windows; it is one line break
        lines = (line for line in lines if line != "\r\n")
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, list(map(str.strip, row))
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num} is not CSV ({error}); look for an open quote") from None


def _first_rows(data: bytes, encoding: str, separator: str) -> list[Row]:
    """Return the rows that may be the header, without a comment's mark."""
    rows = []
    for line, row in itertools.islice(_rows(data[:_MOST_TITLE_BYTES], encoding, separator), MOST_TITLE_ROWS):
        row[:1] = [cell.removeprefix("#").strip() for cell in row[:1] if cell != "#" or separator != " "]
        rows.append((line, row))
    return rows


def _layout(data: bytes, names: Sequence[str], encodings: Sequence[str]) -> tuple[str, str, Row]:
    """Return the encoding, the separator and the header."""
    for encoding in encodings:
        found = []
        for separator in _SEPARATORS:
            rows = _first_rows(data, encoding, separator)
            if header := find_header(rows, names):
                width = len(header[1])
                spans = any(len(row) >= width and DATUM.fullmatch(row[0]) for _, row in rows)
                # A title may hold the names too, between spaces, which come last. A lone column has no separator.
                rank = (
                    separator != " " and width > 1,
                    width if spans or separator != " " else 0,
                    separator == "\t",
                )
                found.append((rank, separator, header))
        if found:
            return encoding, *max(found, key=lambda item: item[0])[1:]
    tried = itertools.product(encodings, _SEPARATORS[:-1])
    hint = "; if they look garbled, pass encoding=" if len(encodings) > 1 else ""
    raise no_header(itertools.chain.from_iterable(_first_rows(data, *way) for way in tried), names, hint)
