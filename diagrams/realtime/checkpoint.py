"""The controller's state as a JSON file. docs/deploy.md describes the format."""

from __future__ import annotations

import hashlib
import json
import os
import weakref
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array, show
from ...blocks.tracing.inspection import HIDDEN_STATE, RANDOM
from ..wiring.files import replacing
from .checkpoint_v1 import upgraded
from .design import Design, design_of, difference, is_same
from .retuning import Past, carried, resumed
from .step.law import Law
from .step.state import PER_PARAMETER, SCALARS, State

FORMAT = "bdseek-checkpoint"
VERSION = 2
MAX_BYTES = 128 * 2**20
_REBUILD = "build the controller as it was built when the checkpoint was saved"
_STORED = (*State._fields[:SCALARS], *PER_PARAMETER, "margins", "incomplete", "unpaired")

_designs: weakref.WeakKeyDictionary[Law, Design] = weakref.WeakKeyDictionary()


def save(law: Law, state: Array, readings: int, path: str | os.PathLike[str]) -> None:
    """Write a state and the count of readings that led to it, with enough about the diagram to know it again."""
    for block, reason in law.sampled.trace.reasons.items():
        if reason in (HIDDEN_STATE, RANDOM):
            raise ValueError(f"a checkpoint cannot capture block {block.name!r}: {reason}")
    past = Past.of(law, state)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "dt": law.dt,
        "parameter_names": past.names,
        "goal": past.goal,
        "readings": readings,
        "controller": {name: np.asarray(getattr(past.state, name)).tolist() for name in _STORED},
        "conditions": {name: _listed(parts) for name, parts in past.conditions.items()},
        "states": {name: _listed(parts) for name, (_, parts) in past.blocks.items()},
        **_design(law),
    }
    entries = (content | {"sha256": _digest(content)}).items()
    with replacing(path) as file:
        file.write("{\n" + ",\n".join(f' "{key}": {_readable(value)}' for key, value in entries) + "\n}\n")


def load(law: Law, path: str | os.PathLike[str], *, retune: bool) -> tuple[Array, int]:
    """Return the state in a checkpoint, and its count of readings. Only `retune` takes one of other settings."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    design = _design(law)
    try:
        content = _content(data)
        problem = _other_search(law, content)
        if problem is None:
            content = upgraded(content, law, design) if content["version"] == 1 else content
            other = difference(design, content) or _other_conditions(law, content)
            past, readings = _past(content), int(content["readings"])
            if other is None:
                # A scheme of this release may have other blocks, or other settings of its own choosing.
                past = past.renamed({name: block["type"] for name, block in design["blocks"].items()})
                is_unchanged = design["blocks"].keys() == content["blocks"].keys() and all(
                    is_same(block["settings"], content["blocks"][name]["settings"])
                    for name, block in design["blocks"].items()
                )
                if is_unchanged and (state := resumed(past, law)) is not None:
                    return state, readings
            elif not retune:
                problem = (
                    f"it is from a different diagram, {other}; {_REBUILD}, or `retune` to these settings with "
                    "restore(path, retune=True)"
                )
    except (ValueError, KeyError, OverflowError, TypeError, AttributeError, RecursionError) as error:
        problem = (
            f"it is damaged or no checkpoint ({error}); restore an intact copy that Controller.save wrote"
        )
    if problem is not None:
        raise ValueError(f"cannot restore {path}: {problem}. The controller is unchanged")
    return carried(past, law), readings


def _design(law: Law) -> Design:
    if law not in _designs:
        _designs[law] = design_of(law)
    return _designs[law]


def _content(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
    content = json.loads(data, parse_int=float)
    if content["format"] != FORMAT:
        raise ValueError("it is another kind of file")
    if content["version"] <= VERSION and content.pop("sha256") != _digest(content):
        raise ValueError("its checksum does not match")
    return content


def _past(content: dict[str, Any]) -> Past:
    return Past(
        State(**_arrays({name: content["controller"][name] for name in _STORED})),
        {
            name: (content["blocks"][name]["type"], _arrays(parts))
            for name, parts in content["states"].items()
        },
        {name: _arrays(parts) for name, parts in content["conditions"].items()},
        tuple(content["parameter_names"]),
        content["goal"],
    )


def _listed(parts: dict[str, Array]) -> dict[str, Any]:
    return {name: values.tolist() for name, values in parts.items()}


def _arrays(parts: dict[str, Any]) -> dict[str, Array]:
    arrays = {name: np.array(values, dtype=float) for name, values in parts.items()}
    if not all(np.isfinite(values).all() for values in arrays.values()):
        raise ValueError("its state is incomplete")
    return arrays


def _other_search(law: Law, content: dict[str, Any]) -> str | None:
    """Say why not even new settings could go on from the checkpoint."""
    if content["version"] > VERSION:
        return f"it has format version {content['version']:g}, and this bdseek reads up to {VERSION}; upgrade bdseek"
    if content["dt"] != law.dt:
        return f"it was saved with dt={content['dt']!r}, not dt={law.dt!r}; {_REBUILD}"
    if (n := len(content["controller"]["theta"])) != law.n:
        return f"it is from a different diagram, with {n} parameters, not {law.n}; {_REBUILD}"
    ours, theirs = list(law.sampled.model.parameter_names), content.get("parameter_names")
    if ours and theirs and ours != theirs:
        return f"it is from a different diagram, with the parameters {show(theirs)}, not {show(ours)}; {_REBUILD}"
    return None


def _other_conditions(law: Law, content: dict[str, Any]) -> str | None:
    ours, theirs = sorted(law.inputs.conditions), sorted(content["conditions"])
    return None if ours == theirs else f"with the conditions {show(theirs)}, not {show(ours)}"


def _digest(content: dict[str, Any]) -> str:
    # Through floats, so that a tool which rewrites 1.0 as 1 does no harm.
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _readable(value: Any) -> str:
    """Return JSON with one line for each entry of a dict."""
    if not isinstance(value, dict) or not value:
        return json.dumps(value)
    return (
        "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()) + "\n }"
    )
