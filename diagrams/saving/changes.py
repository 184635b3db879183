"""What has been set on a block since it was built, such as `block.is_plant = True`."""

from __future__ import annotations

import types
from collections.abc import Collection
from pathlib import PurePath
from typing import Any

import numpy as np
from bdsim.block import Block

from ..wiring import bdsim_adapter as adapter
from . import library

# The constructor, the wires or a run decide these.
_NOT_SETTINGS = {"built_with", "nin", "nout", "subsystem", "inport", "outport", "userdata"}
_BDSIMS_OWN = {
    *Block.__annotations__,
    "_id",
    "_depth",
    "_x0",
    "_name_stem",
    "_source_inports",
    "_source_outports",
}


def changed_attributes(block: Any, fresh: Any, given: Collection[Any]) -> dict[str, Any]:
    """Return the attributes in which a block differs from one that is `fresh` from the same arguments.

    `given` are the user's objects among those arguments.
    """
    if adapter.is_sink(block) and library.is_bdsims(type(block)):  # a run leaves its plots and data on it
        names = [name for name in library.signature(type(block)).parameters if name in vars(block)]
    else:
        is_users = library.name_in_file(type(block)) is None
        private = set(vars(fresh)) - _BDSIMS_OWN if is_users else ()
        names = [name for name in vars(block) if not name.startswith("_") or name in private]
    return {
        name: getattr(block, name)
        for name in [*names, *["x0"] * block.hasstate]
        if name not in _NOT_SETTINGS
        and not (hasattr(fresh, name) and _is_same(getattr(block, name), getattr(fresh, name), given))
    }


def is_same_object(first: Any, second: Any) -> bool:
    """Say whether two references are to one thing, as two equal paths or methods are."""
    return first is second or (isinstance(first, types.MethodType | PurePath) and first == second)


def _is_same(old: Any, new: Any, given: Collection[Any]) -> bool:
    old, new = (value.item() if isinstance(value, np.generic) else value for value in (old, new))
    if type(old) is not type(new):
        return False
    if isinstance(old, np.ndarray) and old.dtype.kind != "O":
        return old.dtype == new.dtype and np.array_equal(old, new, equal_nan=old.dtype.kind in "fcMm")
    if isinstance(old, dict):
        return list(old) == list(new) and _is_same(list(old.values()), list(new.values()), given)
    if isinstance(old, list | tuple):
        return len(old) == len(new) and all(_is_same(a, b, given) for a, b in zip(old, new, strict=True))
    if isinstance(old, int | float | complex | str | slice):
        return old == new or (old != old and new != new)
    if any(is_same_object(new, item) for item in given):
        return is_same_object(old, new)
    # The constructor has made it, anew each time.
    return getattr(old, "__code__", None) is getattr(new, "__code__", None)
