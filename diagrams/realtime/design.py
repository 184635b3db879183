"""A controller's design as data: what its user chose, as apart from what a scheme worked out.

A checkpoint keeps it, to know the diagram again in a later release whose schemes have other internals.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from bdsim.block import Block, SubsystemBlock

from ...blocks.core.arguments import show
from ...blocks.core.base import Part
from ...blocks.tracing.functions import flatten
from ...blocks.tracing.hidden_state import is_library, runs_user_code
from ..seeking.diagram import copy_diagram
from ..seeking.editing import arguments_of
from ..seeking.recipe import Recipe
from ..wiring.model import Model
from ..wiring.start import numeric_shape
from .step.law import Law
from .step.opening import Joined, opened

Design = dict[str, Any]
WHOLE = "*"
_NOT_SETTINGS = {"nin", "nout", "state_shape", "input_shapes", "output_shapes", "built_with", "error_floor"}
_NOT_SETTINGS |= {"parameter_names", "sample_time", "is_plant"}
_TRIAL_LEVELS = (0.1, 1.0, 10.0, -2.0)


def design_of(law: Law) -> Design:
    """Return the "schemes" that were called, by subsystem, and the "blocks". A block's "own" is what the user set."""
    blocks, recipes = described(law.sampled.model), dict(_recipes(copy_diagram(law.diagram), ""))
    for prefix, recipe in recipes.items():  # an inner scheme comes later, and takes its blocks over
        with contextlib.suppress(TypeError, ValueError):  # then every setting counts as the user's
            usual = described(Model(opened(recipe.unedited()).diagram))
            for name in usual:
                if prefix + name in blocks:
                    blocks[prefix + name]["own"] = _edits(blocks, usual, prefix, name)
    calls = {
        prefix: {"scheme": recipe.scheme, "arguments": plain(recipe.call)}
        for prefix, recipe in recipes.items()
    }
    return {"schemes": calls, "blocks": blocks}


def difference(ours: Design, theirs: Design) -> str | None:
    """Say how a stored design differs from ours. Numbers may differ by another machine's rounding."""
    is_same_call = ours["schemes"].keys() == theirs["schemes"].keys() and is_same(
        ours["schemes"], theirs["schemes"]
    )
    for name in sorted({*ours["blocks"], *theirs["blocks"]}):
        here, there = ours["blocks"].get(name), theirs["blocks"].get(name)
        own = (
            {key for block in filter(None, (here, there)) for key in block["own"]}
            if is_same_call
            else {WHOLE}
        )
        if not here or not there:
            if own:
                return f"{'with' if there else 'without'} block {name!r}"
            continue
        saved = _facts(there)
        for key, value in _facts(here).items():
            if own & {key, WHOLE} and not is_same(value, saved.get(key, value)):
                if key == "response":
                    return f"whose block {name!r} responds differently"
                return f"in which block {name!r} had {key}={show(saved[key])}, and now has {show(value)}"
    return None


def described(model: Model) -> dict[str, dict[str, Any]]:
    """Return the type, inputs and settings of each block, and the response of one that runs a user's code."""
    return {
        name: {
            "type": type(block).__name__,
            "inputs": [f"{source.name}[{port}]" for source, port in model.sources[block]],
            "settings": _settings(block)
            | ({"response": _response(model, block)} if runs_user_code(block) else {}),
            "own": [WHOLE],
        }
        for name, block in model.blocks.items()
        if block is not model.external and not isinstance(block, Joined)
    }


def plain(value: Any) -> Any:
    """Return a setting for JSON. What is neither numbers nor text gives only its type."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Block):
        return {"type": type(value).__name__} | _settings(value)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, int | float):
        return float(value) if math.isfinite(value) else str(value)  # JSON has no infinity
    return value if value is None or isinstance(value, str) else type(value).__name__


def is_same(ours: Any, theirs: Any) -> bool:
    """Compare plain data. Only the keys in both count, so that a later release may add an argument."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return all(is_same(value, theirs.get(key, value)) for key, value in ours.items())
    with contextlib.suppress(TypeError, ValueError):
        a, b = (np.squeeze(np.array(each, dtype=float)) for each in (ours, theirs))
        floor = 1e-12 * np.abs(a[np.isfinite(a)]).max(initial=0)
        return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=floor, equal_nan=True)
    return bool(ours == theirs)


def _recipes(level: Any, prefix: str) -> Iterator[tuple[str, Recipe]]:
    if level._recipe is not None:
        yield prefix, level._recipe
    for block in level.blocklist:
        if isinstance(block, SubsystemBlock):
            yield from _recipes(block.subsystem, f"{prefix}{block.name}/")


def _facts(block: dict[str, Any]) -> dict[str, Any]:
    return {key: block[key] for key in ("type", "inputs") if key in block} | block["settings"]


def _edits(blocks: dict[str, Any], usual: dict[str, Any], prefix: str, name: str) -> list[str]:
    """Return the facts in which a block differs from the one that its scheme builds."""

    def inner_inputs(block: dict[str, Any], among: dict[str, Any], prefix: str) -> list[str | None]:
        """Leave out what comes from outside the scheme, whose name depends on where the scheme is used."""
        inner = (text.startswith(prefix) and text.rpartition("[")[0] in among for text in block["inputs"])
        return [
            text.removeprefix(prefix) if is_inner else None
            for text, is_inner in zip(block["inputs"], inner, strict=True)
        ]

    block = blocks[prefix + name]
    if block["type"] != usual[name]["type"]:
        return [WHOLE]
    before = usual[name]["settings"]
    edits = [
        key
        for key, value in block["settings"].items()
        if key == "response" or not is_same(value, before.get(key))
    ]
    is_rewired = inner_inputs(block, blocks, prefix) != inner_inputs(usual[name], usual, "")
    return edits + ["inputs"] * is_rewired


def _settings(block: Block) -> dict[str, Any]:
    """Return the arguments of one of our blocks, or else the numbers that a block shows."""
    shown = {
        key: value
        for key, value in vars(block).items()
        if not key.startswith("_") and key not in _NOT_SETTINGS and numeric_shape(value) is not None
    }
    if isinstance(block, Part) and is_library(type(block)):
        return {key: plain(shown.get(key, value)) for key, value in arguments_of(block).items()}
    signs = {
        key: vars(block)[key] for key in ("signs", "ops") if key in vars(block)
    }  # of bdsim's SUM and PROD
    return plain(shown | signs | ({"x0": block.x0} if block.hasstate else {}))


def _response(model: Model, block: Any) -> list[Any]:
    """Return what a block gives for a few fixed inputs. It tells apart what settings cannot: a user's functions."""
    answers: list[Any] = []
    for level in _TRIAL_LEVELS:
        shapes = [model.shapes[source] for source in model.sources[block]]
        ramps = [
            level * (1 + np.arange(math.prod(shape or ())) / 8 + port) for port, shape in enumerate(shapes)
        ]
        inputs = [
            ramp.reshape(shape or ()) if ramp.size > 1 else ramp[0]
            for ramp, shape in zip(ramps, shapes, strict=True)
        ]
        state = model.start[block] * 0 + level if block.hasstate else None
        methods = (
            [block.output, block.deriv if block.nstates else block.next] if block.hasstate else [block.output]
        )
        for method in methods:
            try:
                with np.errstate(all="ignore"):
                    answers += [float(value) for value in flatten(method(abs(level), inputs, state))]
            except Exception:  # these inputs need not make sense to it
                answers.append(math.nan)
    return plain(answers)
