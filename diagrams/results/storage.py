"""Results in files. docs/results.md describes the formats."""

from __future__ import annotations

import csv
import json
import math
import os
import zipfile
import zlib
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ...blocks.core.arguments import Array
from ..wiring.files import as_cell, replacing
from .series import MAX_BYTES, Event, Failure, RunEnd, TimeSeries

FORMAT = "bdseek-result"
VERSION = 1
_END_PARTS = ("states", "signs", "delays")
_CSV_ROWS_AT_ONCE = 10_000

Kind = TypeVar("Kind", bound=TimeSeries)


def save(result: TimeSeries, path: str | os.PathLike[str]) -> None:
    """Write a result. Names go in the header, never in the archive's file names."""
    arrays: dict[str, Any] = {"t": result.t}
    stored: dict[Any, str] = {}
    entries = {}
    for name in result:
        values = result[name]
        identity = values.ctypes.data, values.shape, values.strides  # a signal often has two names
        entries[name] = stored.setdefault(identity, f"signal{len(stored)}")
        arrays[entries[name]] = values
    header = {
        "format": FORMAT,
        "version": VERSION,
        "engine": result.engine,
        "complete": result.complete,
        "tones": result.tones.tolist(),
        "signals": entries,
        "parameter_names": result.parameter_names,
        "stop_reason": result.stop_reason,
        "failure": result.failure,
        "design": result.design,
        "roles": result.roles,
    }
    if result.events:
        blocks = {name: number for number, name in enumerate(dict.fromkeys(e.block for e in result.events))}
        header["events"] = list(blocks)
        arrays["events"] = np.array([(e.time, blocks[e.block], e.guard) for e in result.events])
    if result.end is not None:
        parts = {part: getattr(result.end, part, {}) for part in _END_PARTS}
        shapes = {part: {name: np.shape(x) for name, x in each.items()} for part, each in parts.items()}
        header["end"] = {"t": result.end.t, **shapes}
        arrays["end"] = np.concatenate([[], *(np.ravel(x) for each in parts.values() for x in each.values())])
    with replacing(path, binary=True) as file:
        np.savez(file, header=json.dumps(header), **arrays)


def load(kind: type[Kind], path: str | os.PathLike[str]) -> Kind:
    """Read a result, or say what is wrong with the file."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if sum(entry.file_size for entry in archive.infolist()) > 2 * MAX_BYTES:
                    raise ValueError(f"it unpacks to more than the limit of {2 * MAX_BYTES // 2**30} GiB")
                return _read(kind, archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"cannot load {path}: it is damaged, or was not written by Result.save ({error}); "
                "load an intact copy, or run the simulation again"
            ) from error
        except ValueError as error:
            raise ValueError(f"cannot load {path}: {error}") from error


def _read(kind: type[Kind], archive: zipfile.ZipFile) -> Kind:
    header = json.loads(str(_array(archive, "header")))
    if header["format"] != FORMAT:
        raise KeyError(FORMAT)
    if header["version"] != VERSION:
        raise ValueError(
            f"it has format version {header['version']!r}, and this bdseek reads {VERSION}; upgrade"
        )
    arrays = {key: _array(archive, key) for key in {"t", *header["signals"].values()}}
    t = arrays["t"]
    if t.ndim != 1 or any(array.dtype.kind != "f" or array.shape[:1] != t.shape for array in arrays.values()):
        raise TypeError("its signals do not match its times")
    signals = {name: arrays[key] for name, key in header["signals"].items()}
    facts = {key: header[key] for key in ("engine", "tones", "complete")}
    optional = {
        key: header[key] for key in ("parameter_names", "stop_reason", "design", "roles") if key in header
    }
    if header.get("failure"):
        optional["failure"] = Failure(*header["failure"])
    if "events" in header:
        blocks, rows = dict(enumerate(header["events"])), _array(archive, "events").tolist()
        optional["events"] = [Event(time, blocks[block], int(guard)) for time, block, guard in rows]
    if "end" in header:
        optional["end"] = _end(header["end"], _array(archive, "end"))
    return kind(t, signals, **facts, **optional)


def _end(layout: dict[str, Any], values: Array) -> RunEnd:
    parts: dict[str, dict[str, Array]] = {part: {} for part in _END_PARTS}
    for part, arrays in parts.items():
        for name, shape in layout[part].items():
            if (size := math.prod(shape)) > len(values):
                raise TypeError("its end lacks values")
            arrays[name], values = values[:size].reshape(shape), values[size:]
    return RunEnd(float(layout["t"]), **parts)


def _array(archive: zipfile.ZipFile, key: str) -> Array:
    with archive.open(f"{key}.npy") as entry:
        np.lib.format.read_magic(entry)
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if dtype.hasobject or math.prod(shape) * dtype.itemsize > archive.getinfo(f"{key}.npy").file_size:
            raise TypeError(f"{key} is not a whole array of numbers")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)


def write_csv(result: TimeSeries, path: str | os.PathLike[str], names: Sequence[str]) -> None:
    """Write the time and a column for each entry of these signals, with every digit."""
    signals = [result[name] for name in names]
    header = [as_cell(column) for name in names for column in result._column_names(name)]
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(["t", *header])
        for first in range(0, len(result.t), _CSV_ROWS_AT_ONCE):
            parts = [values[first : first + _CSV_ROWS_AT_ONCE] for values in (result.t, *signals)]
            writer.writerows(np.column_stack([part.reshape(len(part), -1) for part in parts]).tolist())
