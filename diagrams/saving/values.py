"""The arguments of blocks as JSON. What JSON lacks is an object with one entry, such as {"tuple": [0, 5]}."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import spatialmath
from scipy import optimize

from ...blocks.core.arguments import Limits, show
from .text import expect, is_flat

_POSES = {name: getattr(spatialmath, name) for name in ("SO2", "SE2", "SO3", "SE3", "Twist3")}
_MOST_IN_A_LIST = 1000  # a block keeps its arguments, and a long list is slow to copy
_NOT_FINITE = {"inf": math.inf, "-inf": -math.inf, "nan": math.nan}
_DTYPES = [
    *(np.dtype(code).name for code in "?bhilqBHILQefdFD"),
    *(
        f"{kind}64[{unit}]"
        for kind in ("datetime", "timedelta")
        for unit in ("D", "h", "m", "s", "ms", "us", "ns")
    ),
]

_READERS: dict[str, Callable[[Any], Any]] = {
    "number": lambda text: _NOT_FINITE[text] if text in _NOT_FINITE else float(text),
    "complex": lambda parts: complex(*parts),
    "tuple": lambda items: tuple(expect(items, list)),
    "slice": lambda parts: slice(*parts),
    "dict": lambda pairs: dict(expect(pairs, list)),
    "array": lambda entries: np.array(entries, dtype=float),
    "low_high": lambda sides: Limits(
        *(_side(side, free) for side, free in zip(sides, (-np.inf, np.inf), strict=True))
    ),
    "scipy_bounds": lambda sides: optimize.Bounds(*sides),
    **{name: lambda entries, name=name: np.array(entries, dtype=name) for name in _DTYPES},
    **{
        name: lambda entries, kind=kind: kind(np.array(entries, dtype=float)) for name, kind in _POSES.items()
    },
}
REFERENCES = ("using", "clock", "block")
"""The tags of what is not data. Those who call `encoded` and `decoded` deal with them."""


def encoded(value: Any, refer: Callable[[Any], Any], *, exact: bool) -> Any:
    """Return a value as JSON. `refer` gives the JSON for an object that is not data.

    Unless `exact`, whatever stands for a small table of numbers becomes plain lists.
    """

    def encode(item: Any) -> Any:
        if isinstance(item, np.generic) and item.dtype.kind in "biufcU":
            item = item.item()
        if item is None or type(item) in (bool, int, str):
            return item
        if type(item) is float:
            return item if math.isfinite(item) else {"number": str(item)}
        if type(item) is complex:
            return {"complex": encode([item.real, item.imag])}
        if type(item) is np.ndarray and item.dtype.name in _DTYPES:
            return array(item)
        if type(item) is list or (not exact and type(item) in (tuple, range)):
            return [encode(part) for part in item]
        if type(item) is tuple:
            return {"tuple": encode(list(item))}
        if type(item) is dict:
            if all(type(key) is str for key in item) and _tag(item) is None:
                return {key: encode(part) for key, part in item.items()}
            return {"dict": encode([list(pair) for pair in item.items()])}
        if type(item) is slice:
            return {"slice": encode([item.start, item.stop, item.step])}
        if isinstance(item, Limits):
            return {"low_high": [np.where(np.isinf(side), np.array(None), side).tolist() for side in item]}
        if isinstance(item, optimize.Bounds):
            return {"scipy_bounds": encode([np.asarray(side).tolist() for side in (item.lb, item.ub)])}
        if type(item) in _POSES.values():
            return {type(item).__name__: encode(np.asarray(item.A).tolist())}
        plain = item if exact else _plainer(item)
        return refer(item) if plain is item else encode(plain)

    def array(item: np.ndarray) -> Any:
        if item.dtype.kind in "Mm":
            return {item.dtype.name: item.astype(str if item.dtype.kind == "M" else int).tolist()}
        is_plain = item.dtype.kind in "biu" or (item.dtype.kind == "f" and np.isfinite(item).all())
        entries = item.tolist() if is_plain else encode(item.tolist())
        is_tagged = exact or item.size > _MOST_IN_A_LIST
        return {"array" if item.dtype == float else item.dtype.name: entries} if is_tagged else entries

    return encode(value)


def decoded(value: Any, resolve: Callable[[str, Any], Any]) -> Any:
    """Return the value that `encoded` wrote. `resolve` gives the object for a tag of `REFERENCES` and its content."""
    if isinstance(value, list):
        return list(value) if is_flat(value) else [decoded(item, resolve) for item in value]
    if not isinstance(value, dict):
        return value
    if (tag := _tag(value)) is None:
        return {key: decoded(item, resolve) for key, item in value.items()}
    if tag in REFERENCES:
        return resolve(tag, value[tag])
    content = decoded(value[tag], resolve)
    try:
        return _READERS[tag](content)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{show(content)} is not a valid {tag} ({error})") from None


def names_used(value: Any) -> list[str]:
    """Return the names that a part of a file takes from `using`."""
    if isinstance(value, dict) and _tag(value) == "using" and isinstance(value["using"], str):
        return [value["using"]]
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return [] if is_flat(items) else [name for item in items for name in names_used(item)]


def _side(entries: Any, free: float) -> Any:
    """Return the low or the high bounds, among which null is no bound."""
    side = np.array(entries, dtype=float)
    return np.where(np.isnan(side), free, side)


def _tag(value: dict[Any, Any]) -> str | None:
    key = next(iter(value), None)
    return key if len(value) == 1 and (key in _READERS or key in REFERENCES) else None


def _plainer(item: Any) -> Any:
    """Return the data that our blocks read from an object, or the object itself if it is more than data."""
    if isinstance(item, numbers.Real):
        return float(item)
    if isinstance(item, os.PathLike):
        return os.fspath(item)
    if isinstance(item, Mapping):
        return dict(item)
    if hasattr(item, "iloc") and all(isinstance(key, str) for key in item.keys()):  # noqa: SIM118
        return item.to_dict()
    if isinstance(item, np.ndarray):
        return item.tolist()
    return np.asarray(item) if hasattr(item, "__array__") and not callable(item) else item
