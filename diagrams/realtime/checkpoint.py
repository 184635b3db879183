"""The controller's state as a JSON file. docs/deploy.md describes the format."""

from __future__ import annotations

import hashlib
import json
import math
import os
from typing import Any

import numpy as np

from ...blocks.core.arguments import Array, show
from ...blocks.tracing.inspection import HIDDEN_STATE, RANDOM
from ..wiring.files import replacing
from ..wiring.start import numeric_shape
from .retuning import Past, carried
from .step.law import Law
from .step.state import State

FORMAT = "bdseek-checkpoint"
VERSION = 1
MAX_BYTES = 128 * 2**20
_TRIAL_STEPS = 12
_REBUILD = "build the controller as it was built when the checkpoint was saved"
_NOT_SETTINGS = {"nin", "nout", "state_shape", "input_shapes", "output_shapes", "built_with", "error_floor"}
_NOT_SETTINGS |= {"parameter_names"}
_REQUIRED = (
    *("steps", "missing", "outliers", "restarts", "holding", "age", "cost", "change", "doubting", "doubted"),
    *("weight", "weighted_theta", "estimate", "theta"),
)


def save(law: Law, state: Array, readings: int, path: str | os.PathLike[str]) -> None:
    """Write a state and the count of readings that led to it, with enough about the diagram to know it again."""
    for block, reason in law.sampled.trace.reasons.items():
        if reason in (HIDDEN_STATE, RANDOM):
            raise ValueError(f"a checkpoint cannot capture block {block.name!r}: {reason}")
    now = law.parts(state)
    states = law.sampled.states(now.x)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "dt": law.dt,
        "parameter_names": law.sampled.model.parameter_names,
        "goal": law.goal,
        "readings": readings,
        "controller": {name: np.asarray(getattr(now, name)).tolist() for name in State._fields[:-1]},
        "states": {block.name: values.tolist() for block, values in states.items()},
        "diagram": _describe(law),
        "trial": _trial(law).tolist(),
    }
    entries = (content | {"sha256": _digest(content)}).items()
    with replacing(path) as file:
        file.write("{\n" + ",\n".join(f' "{key}": {_readable(value)}' for key, value in entries) + "\n}\n")


def load(law: Law, path: str | os.PathLike[str], *, retune: bool) -> tuple[Array, int]:
    """Return the state in a checkpoint, and its count of readings. Only `retune` takes one of other settings."""
    with open(path, "rb") as file:
        data = file.read(MAX_BYTES + 1)
    try:
        content = _content(data)
        problem = _other_search(law, content)
        if problem is None:
            past, difference = _past(law, content), _other_diagram(law, content)
            now = past.state
            readings = int(content.get("readings", now.steps + now.missing + now.outliers))
            if difference is None:
                return _state(law, past), readings
            if not retune:
                problem = (
                    f"{difference}; {_REBUILD}, or `retune` to these settings with restore(path, retune=True)"
                )
    except (ValueError, KeyError, OverflowError, TypeError, RecursionError) as error:
        problem = (
            f"it is damaged or no checkpoint ({error}); restore an intact copy that Controller.save wrote"
        )
    if problem is not None:
        raise ValueError(f"cannot restore {path}: {problem}. The controller is unchanged")
    return carried(past, law), readings


def _content(data: bytes) -> dict[str, Any]:
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES // 2**20} MiB")
    content = json.loads(data, parse_int=float)
    if content["format"] != FORMAT:
        raise ValueError("it is another kind of file")
    if content["version"] == VERSION and content.pop("sha256") != _digest(content):
        raise ValueError("its checksum does not match")
    return content


def _past(law: Law, content: dict[str, Any]) -> Past:
    saved, diagram = content["controller"], content["diagram"]
    fields = {name: saved[name] for name in _REQUIRED}
    if "stride" not in saved:  # the first release kept no way back from a bad place
        places = {"aim": saved["theta"], "good": saved["estimate"], "haven": saved["estimate"]}
        fields |= places | {"stride": law.pace, "margins": []}
    fields = State()._asdict() | fields | saved
    blocks = {
        (name, diagram[name]["type"]): np.array(x, dtype=float) for name, x in content["states"].items()
    }
    flat = np.hstack([fields[name] for name in State._fields[:-1]]).astype(float)
    if not np.isfinite(np.hstack([flat, *blocks.values()])).all():
        raise ValueError("its state is incomplete")
    return Past(
        State.of(flat, len(fields["theta"]), len(fields["margins"])),
        blocks,
        tuple(content.get("parameter_names", ())),
        float(content.get("goal", 0.0)),
    )


def _state(law: Law, past: Past) -> Array:
    x = [past.blocks[block.name, type(block).__name__] for block in law.sampled.blocks]
    state = np.hstack([past.state.flat(), *x])
    if state.shape != law.start.shape:
        raise ValueError("its state is incomplete")
    return state


def _describe(law: Law) -> dict[str, Any]:
    model = law.sampled.model
    return {
        name: {
            "type": type(block).__name__,
            "inputs": [f"{source.name}[{port}]" for source, port in model.sources[block]],
            "settings": {
                key: _finite_or_text(np.asarray(value, dtype=float).tolist())
                for key, value in vars(block).items()
                if not key.startswith("_") and key not in _NOT_SETTINGS and numeric_shape(value) is not None
            },
        }
        for name, block in model.blocks.items()
    }


def _finite_or_text(value: Any) -> Any:
    if isinstance(value, list):
        return [_finite_or_text(item) for item in value]
    return value if math.isfinite(value) else str(value)  # JSON has no infinity


def _trial(law: Law) -> Array:
    """Return θ after a few fixed measurements. It tells apart what settings cannot, such as a user's functions."""
    return law.rehearse(2 + math.sin(step) for step in range(_TRIAL_STEPS)).theta


def _other_search(law: Law, content: dict[str, Any]) -> str | None:
    """Say why not even new settings could go on from the checkpoint."""
    if content["version"] != VERSION:
        return (
            f"it has format version {content['version']:g}, and this bdseek reads {VERSION}; upgrade bdseek"
        )
    if content["dt"] != law.dt:
        return f"it was saved with dt={content['dt']!r}, not dt={law.dt!r}; {_REBUILD}"
    if (n := len(content["controller"]["theta"])) != law.n:
        return f"it is from a different diagram, with {n} parameters, not {law.n}; {_REBUILD}"
    ours, theirs = list(law.sampled.model.parameter_names), content.get("parameter_names")
    if ours and theirs and ours != theirs:
        return f"it is from a different diagram, with the parameters {show(theirs)}, not {show(ours)}; {_REBUILD}"
    return None


def _other_diagram(law: Law, content: dict[str, Any]) -> str | None:
    """Say how the checkpoint's diagram differs from the law's. Numbers may differ by another machine's rounding."""
    ours, theirs = _describe(law), content["diagram"]
    for name in sorted({*ours, *theirs}):
        if name not in ours or name not in theirs:
            return f"it is from a different diagram, {'with' if name in theirs else 'without'} block {name!r}"
        here, there = ours[name], theirs[name]
        pairs = [(key, here[key], there[key]) for key in ("type", "inputs")]
        # Only those in both, so that a later release may give a block more settings.
        pairs += [(key, value, there["settings"].get(key, value)) for key, value in here["settings"].items()]
        for key, value, saved in pairs:
            if value != saved and (key in ("type", "inputs") or not _is_close(value, saved)):
                return (
                    f"it is from a different diagram: block {name!r} had {key}={show(saved)}, "
                    f"and has {show(value)}"
                )
    if not _is_close(_trial(law), content["trial"]):
        return "it is from a different diagram, which starts elsewhere or responds differently"
    return None


def _is_close(ours: Any, theirs: Any) -> bool:
    a, b = np.array(ours, dtype=float), np.array(theirs, dtype=float)
    return a.shape == b.shape and np.allclose(
        a, b, rtol=1e-9, atol=1e-12 * np.abs(a[np.isfinite(a)]).max(initial=0)
    )


def _digest(content: dict[str, Any]) -> str:
    # Through floats, so that a tool which rewrites 1.0 as 1 does no harm.
    canonical = json.dumps(json.loads(json.dumps(content), parse_int=float), sort_keys=True)
    return hashlib.sha256(canonical.encode()).hexdigest()


def _readable(value: Any) -> str:
    """Return JSON with one line for each entry of a dict."""
    if not isinstance(value, dict):
        return json.dumps(value)
    return (
        "{\n" + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in value.items()) + "\n }"
    )
