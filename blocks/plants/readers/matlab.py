"""Reads the arrays of a MATLAB file as columns: through SciPy, or through h5py for version 7.3.

A field of a struct is named `log.time`, and the columns of a matrix `y[0]`, `y[1]`, …
"""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...core.arguments import Array
from ...tracing.tables import MOST_TABLE_VALUES
from .sheet import Column, NoColumnError, Sheet, listed, places

_OBJECTS = (
    "Only MATLAB can read a timeseries, a timetable or a datetime, so save their numbers: "
    "t = ts.Time; y = ts.Data; save log.mat t y"
)


def read_matlab(data: bytes, names: Sequence[str]) -> Sheet:
    """Read all arrays that are as long as the first of these names, or as the longest if there are none."""
    try:
        arrays = dict(_arrays("", _newer(data) if data.startswith(b"MATLAB 7.3") else _older(data)))
    except ImportError:
        raise
    except Exception as error:  # SciPy and h5py raise many kinds
        raise ValueError(
            f"it is a MATLAB file that is damaged or too large ({error}); save it again"
        ) from None
    stems = [_stem(name, list(arrays)) for name in names]
    if not arrays:
        raise ValueError(f"it has no arrays of real numbers. {_OBJECTS}")
    length = max(arrays[stems[0]].shape) if names else max(max(array.shape) for array in arrays.values())
    for stem in stems:
        if length not in arrays[stem].shape:
            raise ValueError(
                f"{stem!r} has {max(arrays[stem].shape)} rows, but {stems[0]!r} has {length}; make them equal"
            )
    columns = {}
    for name, array in arrays.items():
        if length in array.shape:
            table = (
                array.T if len(array) == length else array
            )  # Simulink's To File writes a row for each signal
            for place, values in enumerate(table):
                columns[name if len(table) == 1 else f"{name}[{place}]"] = Column(values)
    return Sheet(list(columns), list(columns.values()), np.arange(1, length + 1, dtype=np.uint32), "matlab")


def _stem(name: str, known: list[str]) -> str:
    for stem in (name, name.rpartition("[")[0]):
        if found := places(stem, known):
            return known[found[0]]
    raise NoColumnError(
        name, f"it has no array {name!r}. Its arrays are {listed(known) or 'none'}. {_OBJECTS}"
    )


def _arrays(name: str, item: Any) -> Iterator[tuple[str, Array]]:
    """Yield each vector or matrix of real numbers within structs and cells, as a matrix."""
    if isinstance(item, dict):
        for key, value in item.items():
            if not key.startswith(("__", "#")):
                yield from _arrays(f"{name}.{key}" if name else key, value)
    elif isinstance(item, list) or (isinstance(item, np.ndarray) and item.dtype == object and item.ndim == 1):
        for place, value in enumerate(item):
            yield from _arrays(f"{name}[{place}]", value)
    elif (
        isinstance(item, np.ndarray)
        and item.dtype.kind in "biuf"
        and item.size > 1
        and item.squeeze().ndim <= 2
    ):
        matrix = item.squeeze().astype(float, copy=False)
        yield name, matrix.reshape(len(matrix), -1)


def _older(data: bytes) -> Any:
    from scipy.io import loadmat

    with warnings.catch_warnings(action="ignore"):  # of objects that it leaves out
        return loadmat(io.BytesIO(data), simplify_cells=True)


def _newer(data: bytes) -> Any:
    try:
        import h5py
    except ImportError as error:
        raise ImportError("a MATLAB file of version 7.3 needs h5py; run `pip install h5py`") from error

    def read(item: Any) -> Any:
        if "MATLAB_object_decode" in item.attrs or item.attrs.get("MATLAB_class") == b"char":
            return None
        if isinstance(item, h5py.Group):
            fields = {key: read(value) for key, value in item.items() if not key.startswith("#")}
            lengths = {len(value) if isinstance(value, list) else 0 for value in fields.values()}
            if (
                item.name != "/" and len(lengths) == 1 and 0 not in lengths
            ):  # an array of structs, stored by field
                return [
                    dict(zip(fields, values, strict=True)) for values in zip(*fields.values(), strict=True)
                ]
            return fields
        if item.size > MOST_TABLE_VALUES:
            raise ValueError(
                f"{item.name[1:]!r} has {item.size} values, over the limit of {MOST_TABLE_VALUES}"
            )
        if h5py.check_ref_dtype(item.dtype):
            return [read(item.file[reference]) for reference in item[()].flat]
        return np.transpose(item[()])  # MATLAB stores column by column

    with h5py.File(io.BytesIO(data)) as file:
        return read(file)
