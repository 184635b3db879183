"""Keeps a large output in a temporary file, so that only the signals being read take memory."""

from __future__ import annotations

import itertools
import math
import mmap
import os
import tempfile
import weakref
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ....blocks.core.arguments import Array

LEAST_BYTES = 128 * 2**20
"""A smaller output stays in memory."""
_BYTES_AT_ONCE = 4 * 2**20
_DISK_FOLDER = "/var/tmp"
"""On many systems /tmp is itself held in memory."""


class Overflow:
    """A table of `rows` that hands its memory back as it fills. Each signal has its own stretch of the file.

    The file has no name, so it goes with the last array that reads it, or with the process.
    """

    def __init__(self, length: int, widths: Sequence[int]) -> None:
        self._columns = list(itertools.pairwise([0, *itertools.accumulate(widths)]))
        page = mmap.ALLOCATIONGRANULARITY
        sizes = [page * math.ceil(8 * length * width / page) for width in widths]
        self._offsets = [0, *itertools.accumulate(sizes)]
        is_default = "TMPDIR" not in os.environ and os.access(_DISK_FOLDER, os.W_OK)
        with tempfile.TemporaryFile(dir=_DISK_FOLDER if is_default else None) as file:
            os.posix_fallocate(
                file.fileno(), 0, self._offsets[-1]
            )  # so that a full disk shows before the run
            self._file = os.dup(file.fileno())
        weakref.finalize(self, os.close, self._file).atexit = False
        self._memory = mmap.mmap(-1, 8 * length * sum(widths), flags=mmap.MAP_PRIVATE)
        self.rows: Array = np.frombuffer(self._memory).reshape(length, -1)
        self._moved = 0
        self._in_use: weakref.WeakValueDictionary[int, Array] = weakref.WeakValueDictionary()

    @staticmethod
    def if_worthwhile(length: int, widths: Sequence[int]) -> Overflow | None:
        """Return a table, or None if it is small or there is no room for its file."""
        if 8 * length * sum(widths) < LEAST_BYTES or not hasattr(os, "posix_fallocate"):
            return None
        try:
            return Overflow(length, widths)
        except OSError:
            return None

    def move(self, filled: int, *, is_last: bool = False) -> None:
        """Move the rows up to `filled` to the file, if they are enough to be worth a write."""
        row_bytes = self.rows.strides[0]
        most = max(1, _BYTES_AT_ONCE // row_bytes)
        while filled - self._moved >= (1 if is_last else most):
            first, end = self._moved, min(self._moved + most, filled)
            for (left, right), offset in zip(self._columns, self._offsets, strict=False):
                data = memoryview(self.rows[first:end, left:right].tobytes())
                while data:
                    data = data[os.pwrite(self._file, data, offset + 8 * end * (right - left) - len(data)) :]
            self._moved = end
            low, high = (row * row_bytes // mmap.PAGESIZE * mmap.PAGESIZE for row in (first, end))
            self._memory.madvise(mmap.MADV_DONTNEED, low, high - low)

    def signal(self, index: int) -> Array:
        """Return the moved values of one signal, flat. They take memory only while the array is alive."""
        left, right = self._columns[index]
        size = 8 * self._moved * (right - left)
        values = self._in_use.get(index)
        if values is None or values.nbytes != size:
            values = (
                np.frombuffer(mmap.mmap(self._file, size, offset=self._offsets[index]))
                if size
                else np.zeros(0)
            )
            self._in_use[index] = values
        return values


class StoredSignals(Mapping[str, Array]):
    """The signals of an `Overflow` by name. `places` gives the index and the shape of each."""

    def __init__(self, table: Overflow, places: dict[str, tuple[int, tuple[int, ...]]]) -> None:
        self._table, self._places = table, places

    def __getitem__(self, name: str) -> Array:
        index, shape = self._places[name]
        return self._table.signal(index)[: math.prod(shape)].reshape(shape)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)
