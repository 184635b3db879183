"""What a result records of its diagram: the roles of its signals, and enough to tell if it has been changed since.

Every run does this, so unlike a checkpoint's design it calls no block, and keeps a long table only as a checksum.
"""

from __future__ import annotations

import contextlib
import math
import types
import zlib
from collections.abc import Collection
from typing import Any

import numpy as np
from bdsim.block import Block

from ...blocks.core import display
from ...blocks.core.base import Part
from ..saving import library
from ..seeking.inference.description import roles_of
from ..seeking.roles import LABELS
from ..wiring import bdsim_adapter as adapter
from ..wiring.model import Model

Design = dict[str, dict[str, list[Any]]]
"""For each block, its type, inputs and settings. Each has a short text, and a checksum of every digit."""

_NUMBERS = (int, float, np.number, np.ndarray)
_PLAIN = (*_NUMBERS, str)


def provenance(model: Model, signals: Collection[str] | None) -> dict[str, Any]:
    """Return the `design` and the `roles` of a result that records these signals, or all."""
    return {"design": design_of(model), "roles": recorded_roles(model, signals)}


def recorded_roles(model: Model, signals: Collection[str] | None) -> dict[str, Any]:
    """Return as data for JSON the roles that plots and reports read. A side without a bound is None."""
    roles, kept = roles_of(model), [signals] if isinstance(signals, str) else signals or model.signals

    def as_recorded(name: str | None) -> str | None:
        """A signal has several names, and a run may have kept it under any of them."""
        if name not in model.signals:
            return name
        names = (name.rpartition("/")[2], name, *kept)
        same = (each for each in names if each in kept and each in model.signals)
        return next((each for each in same if model.signals[each][:2] == model.signals[name][:2]), name)

    recorded: dict[str, Any] = {role: as_recorded(getattr(roles, role)) for role in LABELS}
    for key, named in {"conditions": roles.conditions, "reports": roles.reports}.items():
        recorded[key] = {name: as_recorded(signal) for name, signal in named.items()}
    recorded |= {"goal": roles.goal, "bounds": None}
    if roles.bounds is not None and roles.theta is not None:
        sides = (np.resize(side, math.prod(model.signals[roles.theta].shape)) for side in roles.bounds)
        recorded["bounds"] = [
            [bound if math.isfinite(bound) else None for bound in side.tolist()] for side in sides
        ]
    return recorded


def design_of(model: Model) -> Design:
    """Return the blocks, wires and settings of a model as data for JSON."""
    design = {}
    for name, block in model.blocks.items():
        facts: dict[str, Any] = {"type": type(block)}
        for port, (source, output) in enumerate(model.sources[block]):
            facts[f"input {port}"] = f"{source.name}[{output}]"
        design[name] = _summed_up(facts)
        # A user's object, such as the proxy of a device, may raise at any look. That must not stop the run.
        with contextlib.suppress(Exception):
            # An assignment such as `block.gain = 2` changes a block without changing its arguments.
            attributes = {
                f"attribute {key}": value
                for key, value in vars(block).items()
                if not key.startswith("_") and key not in ("nin", "nout") and isinstance(value, _PLAIN)
            }
            design[name] |= _summed_up(settings_of(block) | attributes)
    return design


def _summed_up(facts: dict[str, Any]) -> dict[str, list[Any]]:
    return {key: [display.short_text(value), _checksum(value)] for key, value in facts.items()}


def settings_of(block: Block) -> dict[str, Any]:
    """Return the arguments of a block by name, with the defaults, and its clock as a period."""
    if library.is_plain_subsystem(block):
        return {}
    try:
        given = next(library.possible_arguments(block))
    except (TypeError, AttributeError):  # made without its constructor, or a subclass of one of bdsim's
        return {}
    if isinstance(block, Part):
        parameters = library.signature(type(block)).parameters
        given = {name: p.default for name, p in parameters.items() if p.default is not p.empty} | given
        given = {name: given[name] for name in (*parameters, *given) if name in given}
    else:
        given |= block.parameters()
    settings = {name: value for name, value in given.items() if name != "clock" and value is not None}
    if (clock := adapter.clock_of(block)) is not None:
        settings.setdefault("period", clock.T)
    return settings


def differences(before: Design, now: Design) -> list[tuple[str, str]]:
    """Return in words how one design differs from another, each with the name of the block."""
    found = [(name, f"block {name!r} is removed") for name in before if name not in now]
    for name, facts in now.items():
        if name not in before:
            found.append((name, f"block {name!r} is added"))
            continue
        # Which attributes a block has may differ between releases.
        keys = [
            key for key in before[name] | facts if (key in before[name] and key in facts) or " " not in key
        ]
        pairs = {key: [each.get(key, ["None", 0]) for each in (before[name], facts)] for key in keys}
        changed = [key for key, (old, new) in pairs.items() if old[1] != new[1]]
        causes = [key for key in changed if not key.startswith("attribute ")]
        for key in ["type"] if "type" in changed else causes or changed:
            (old, _), (new, _) = pairs[key]
            change = "is changed" if old == new else f"is {new} instead of {old}"
            found.append((name, f"{key} of {name!r} {change}"))
    return sorted(found, key=lambda difference: difference[1].startswith("input "))


def _checksum(value: Any, depth: int = 4) -> int:
    """Return a number that depends on the data in a setting, and is the same in every process."""
    if not depth:  # a list may hold itself
        return 0
    if isinstance(value, types.FunctionType):
        known = [*value.__code__.co_consts, *(value.__defaults__ or ())]
        with contextlib.suppress(ValueError):  # a variable of the enclosing function that is not set yet
            known += [cell.cell_contents for cell in value.__closure__ or ()]
        return _checksum([value.__name__, *(each for each in known if isinstance(each, _NUMBERS))])
    if isinstance(value, dict):
        return _checksum(list(value.items()), depth)
    if isinstance(value, list | tuple) and not all(isinstance(each, int | float) for each in value):
        return zlib.crc32(repr([_checksum(each, depth - 1) for each in value]).encode())
    if isinstance(value, (*_PLAIN, list, tuple)) and (array := np.asarray(value)).dtype.kind in "biuf":
        return zlib.crc32(np.ascontiguousarray(array, dtype="<f8").tobytes())
    text = value if isinstance(value, str) else getattr(value, "__name__", type(value).__name__)
    return zlib.crc32(str(text).encode(errors="replace"))
