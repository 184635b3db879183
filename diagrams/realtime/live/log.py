"""The CSV log of a live loop, which is only ever appended to. docs/deploy.md describes its columns."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ....blocks.core.arguments import Array, show
from ..step.inputs import Inputs

_CLOCK = re.compile(rb",\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}\+00:00\r?$")
_BLOCK = 2**14


def ends_in_clock(line: bytes) -> bool:
    """Say whether a row without a line break is whole."""
    return _CLOCK.search(line[-40:]) is not None


class Row(NamedTuple):
    """One measurement: its time in seconds, the count of those before it, where it was made and what it gave."""

    t: float
    reading: int
    theta: Array
    J: float | None
    margins: Array
    conditions: Array
    readback: Array


class Log:
    """An open log. A last row that a crash cut short is dropped; `clock` comes last so that this shows."""

    def __init__(
        self, path: str | os.PathLike[str], names: Sequence[str], inputs: Inputs, has_readback: bool
    ) -> None:
        self._path, self._n, self._inputs = Path(path), len(names), inputs
        columns = ["t", "reading", *(f"theta[{name}]" for name in names), "J"]
        columns += [
            *(f"margins[{i}]" for i in range(inputs.margins)),
            *(f"conditions[{name}]" for name in inputs.entries),
            *(f"readback[{name}]" for name in names if has_readback),
            *(f"theta_hat[{name}]" for name in names),
            "clock",
        ]
        self._width, text = len(columns), io.StringIO()
        csv.writer(text).writerow(columns)
        self._header = text.getvalue().removesuffix("\r\n").encode()
        if not self._path.resolve().parent.is_dir():
            raise FileNotFoundError(
                f"cannot write the log {path}: its folder does not exist; create it first"
            )
        if self._path.exists() and not self._path.is_file():
            raise ValueError(f"log={show(str(path))} is not a file; give the name of a CSV file")
        self._file = self._path.open("a+b")
        try:
            self._mend()
            self.last = next(self._backwards(), None)
        except BaseException:
            self._file.close()
            raise

    def write(self, row: Row, estimate: Array) -> None:
        """Append a row with every digit, and hand it to the operating system at once."""
        cells = [f"{row.t:.15g}", row.reading, *row.theta.tolist(), "" if row.J is None else row.J]
        cells += [
            *row.margins.tolist(),
            *row.conditions.tolist(),
            *row.readback.tolist(),
            *estimate.tolist(),
            datetime.now(UTC).isoformat(timespec="microseconds"),
        ]
        self._file.write(f"{','.join(map(str, cells))}\n".encode())
        self._file.flush()

    def since(self, reading: int) -> list[Row]:
        """Return the last rows, if they count on without a gap from this reading."""
        rows: list[Row] = []
        for row in self._backwards():
            if row.reading < reading or (rows and row.reading != rows[-1].reading - 1):
                break
            rows.append(row)
        return rows[::-1] if rows and rows[-1].reading == reading else []

    def sync(self) -> None:
        """Wait until the rows are on the disk."""
        os.fsync(self._file.fileno())

    def close(self) -> None:
        """Finish the file."""
        with self._file:
            self.sync()

    def _mend(self) -> None:
        """Make the file end in a whole line, after checking that it is a log of these columns."""
        file = self._file
        file.seek(0)
        head = file.read(len(self._header) + 5).removeprefix(b"\xef\xbb\xbf")
        if self._header.startswith(head):  # new, or cut short within its header
            file.truncate(0)
            file.write(self._header + b"\n")
        elif not head.startswith((self._header + b"\n", self._header + b"\r\n")):
            raise self._foreign("has other columns than " + self._header.decode())
        else:
            end, rest = next(self._lines_backwards())
            if ends_in_clock(rest):
                file.write(b"\n")
            else:
                file.truncate(end)
        file.flush()

    def _lines_backwards(self) -> Iterator[tuple[int, bytes]]:
        """Yield each line but the first, and where it begins. What follows the last line break counts as one."""
        start, rest = self._file.seek(0, os.SEEK_END), b""
        while start:
            size = min(start, max(_BLOCK, len(rest)))
            start = self._file.seek(start - size)
            end = start + size + len(rest)
            rest, *lines = (self._file.read(size) + rest).split(b"\n")
            for line in reversed(lines):
                yield end - len(line), line
                end -= len(line) + 1

    def _backwards(self) -> Iterator[Row]:
        below_header = len(self._header) + 1  # a parameter's name may hold a line break
        for start, line in self._lines_backwards():
            if start >= below_header and line.strip():
                yield self._parsed(line.strip().decode(errors="replace"))

    def _parsed(self, line: str) -> Row:
        cells, n = line.split(","), self._n
        try:
            if len(cells) != self._width:
                raise ValueError(line)
            theta, others = (
                np.array(part, dtype=float) for part in (cells[2 : 2 + n], cells[3 + n : -1 - n])
            )
            cost = float(cells[2 + n]) if cells[2 + n] else None
            ends = np.cumsum([self._inputs.margins, len(self._inputs.entries)])
            return Row(float(cells[0]), int(cells[1]), theta, cost, *np.split(others, ends))
        except ValueError:
            raise self._foreign(f"has a row that Controller.run did not write, {show(line)}") from None

    def _foreign(self, fault: str) -> ValueError:
        return ValueError(
            f"cannot append to {self._path}: it {fault}; give log= another name, or move the file"
        )
