"""Opens a file of measurements with the reader that its first bytes call for."""

from __future__ import annotations

import contextlib
import io
import os
from collections.abc import Iterator, Sequence
from typing import Any

from ...core import arguments
from .csv_files import read_csv
from .matlab import read_matlab
from .sheet import MOST_BYTES, Sheet
from .workbooks import read_workbook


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


def read_sheet(
    path: str | os.PathLike[str],
    names: Sequence[str],
    *,
    key: str | None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
) -> Sheet:
    """Read the table whose header holds these names. The column `key` has a value in every row."""
    data = _contents(path)
    if data.startswith(b"PK\x03\x04"):
        table = read_workbook(data, names, key, sheet, decimal or ".")
    elif sheet is not None:
        raise ValueError(
            f"it is no .xlsx workbook, so it has no sheet={arguments.show(sheet)}; leave that out"
        )
    elif data.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise ValueError(
            "it is an old or encrypted workbook, or an archive; save or unpack it as .xlsx or CSV"
        )
    # Version 4, which Dymola and OpenModelica still write, has no mark of its own.
    elif data.startswith((b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")) or os.fspath(path).lower().endswith(".mat"):
        table = read_matlab(data, names)
    else:
        table = read_csv(data, names, key, encoding)
    table.path = os.fspath(path)
    return table


def _contents(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        size, contents = os.fstat(file.fileno()).st_size, io.BytesIO()
        while max(size, contents.tell()) <= MOST_BYTES:  # a pipe does not tell its size
            if not contents.write(file.read(2**16)):
                return contents.getvalue()
    raise ValueError(f"it is larger than the limit of {MOST_BYTES // 2**20} MiB; thin it or split it")
