"""Finds named columns in an Excel workbook, through openpyxl."""

from __future__ import annotations

import contextlib
import datetime
import io
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

from .sheet import (
    MOST_BYTES,
    MOST_TITLE_ROWS,
    Row,
    Sheet,
    collect,
    find_header,
    listed,
    no_header,
    number_text,
)

_MOST_UNPACKED_BYTES = 4 * MOST_BYTES


def read_workbook(
    data: bytes, names: Sequence[str], key: str | None, title: str | None, decimal: str
) -> Sheet:
    """Read the worksheet of this title, or else the one whose header holds these names."""
    with warnings.catch_warnings(), contextlib.closing(_opened(data)) as book:
        warnings.filterwarnings("ignore", module="openpyxl")  # of styles and charts that it leaves out
        pages = {page.title: page for page in book.worksheets}
        if title is not None and title not in pages:
            raise ValueError(f"it has no worksheet {title!r}; choose sheet= from {listed(pages)}")
        tops = {
            name: list(itertools.islice(_rows(pages[name], decimal), MOST_TITLE_ROWS))
            for name in (pages if title is None else [title])
        }
        headers = {name: header for name, rows in tops.items() if (header := find_header(rows, names))}
        if not headers:
            raise no_header(itertools.chain(*tops.values()), names)
        if len(headers) > 1:
            raise ValueError(f"the worksheets {listed(headers)} all fit; choose one with sheet=")
        ((name, header),) = headers.items()
        rows = (
            (line, row[: len(header[1])]) for line, row in _rows(pages[name], decimal)
        )  # without notes aside
        return collect(rows, header, key, "workbook")


def _opened(data: bytes) -> Any:
    with _as_damage(), zipfile.ZipFile(io.BytesIO(data)) as archive:
        archive.getinfo("[Content_Types].xml")
        size = sum(member.file_size for member in archive.infolist())
    if size > _MOST_UNPACKED_BYTES:
        raise ValueError(
            f"it unpacks to more than the limit of {_MOST_UNPACKED_BYTES // 2**20} MiB; split it"
        )
    try:
        import openpyxl
    except ImportError as error:
        raise ImportError("reading a workbook needs openpyxl; run `pip install openpyxl`") from error
    with _as_damage(), warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)


def _rows(page: Any, decimal: str) -> Iterator[Row]:
    page.reset_dimensions()  # some programs state them wrongly
    with _as_damage():
        for line, row in enumerate(page.iter_rows(values_only=True), 1):
            yield line, [_text(cell, decimal) for cell in row] or [""]


def _text(cell: Any, decimal: str) -> str:
    """Return a cell as a CSV file would have it, since a worksheet may hold numbers and times as text too."""
    if isinstance(cell, int | float):
        return number_text(cell + 0).replace(".", decimal)
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return "" if cell is None else str(cell).strip().replace("\0", "")


@contextlib.contextmanager
def _as_damage() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the parsers of ZIP and XML raise many kinds
        raise ValueError(
            f"it is a damaged workbook or another kind of archive ({error}); save it as .xlsx or CSV"
        ) from None
