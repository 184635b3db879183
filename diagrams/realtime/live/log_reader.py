"""Reads the log of a live loop as a result, also while the loop is still writing it."""

from __future__ import annotations

import array
import csv
import os
import re
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from ....blocks.core.arguments import Array
from ...results.result import Result
from .log import ends_in_clock


def read_log(path: str | os.PathLike[str]) -> Result:
    """Return the log that `Controller.run` wrote, with the signals of `Controller.history`."""
    with open(path, "rb") as file:
        try:
            header = next(csv.reader(line.decode("utf-8-sig") for line in file), [])
        except (UnicodeDecodeError, csv.Error):
            header = []
        if header[:2] + header[-1:] != ["t", "reading", "clock"] or "J" not in header:
            raise ValueError(f"{path} is no log of Controller.run; read other files with Recorded.from_file")
        table = np.asarray(array.array("d", _numbers(file, len(header), path))).reshape(-1, len(header) - 1)
    if not len(table):
        raise ValueError(f"the log {path} has no rows yet; wait for the first measurement")

    def entries(stem: str) -> dict[str, int]:
        return {name[len(stem) + 1 : -1]: k for k, name in enumerate(header) if name.startswith(f"{stem}[")}

    theta, margins, conditions = entries("theta"), entries("margins"), entries("conditions")
    measured = [header.index("J"), *margins.values(), *conditions.values()]
    missing = 1.0 - np.isfinite(table[:, measured]).all(axis=1)
    table[:] = bridged(table)
    places: dict[str, Any] = {
        "J": measured[0],
        "theta": [*theta.values()],
        "theta_hat": [*entries("theta_hat").values()],
    }
    places |= {"margins": [*margins.values()]} if margins else {}
    places |= {"readback": [*readback.values()]} if (readback := entries("readback")) else {}
    for name, place in conditions.items():
        stem = re.sub(r"(\[\d+\])+$", "", name)
        places[stem] = place if stem == name else [*places.get(stem, []), place]
    signals = {name: table[:, place] for name, place in places.items()} | {"missing": missing}
    names = () if list(theta) == list(map(str, range(len(theta)))) else tuple(theta)
    return Result(table[:, 0], signals, engine="controller", parameter_names=names)


def bridged(values: Array) -> Array:
    """Put the last number in each column's gaps, or at its start the first. A NaN would spoil every average."""
    is_number = np.isfinite(values)
    if not len(values):
        return values.copy()
    places = np.where(is_number, np.arange(len(values))[:, None], is_number.argmax(axis=0))
    return np.take_along_axis(values, np.maximum.accumulate(places), axis=0)


def _numbers(file: IO[bytes], width: int, path: str | os.PathLike[str]) -> Iterator[float]:
    for row, line in enumerate(file, 1):
        if not line.endswith(b"\n") and not ends_in_clock(line):
            return  # torn by a crash, or still being written
        cells = line.strip().split(b",")
        try:
            if cells != [b""] and len(cells) != width:
                raise ValueError(line)
            yield from (float(cell or "nan") for cell in cells[:-1])
        except ValueError:
            raise ValueError(f"row {row} of {path} was not written by Controller.run; delete it") from None
