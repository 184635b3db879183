"""Fitting the default frequencies of a loaded scheme to a sample time.

The blocks in a file are the design, however they came to differ from the scheme's: by `tune`, or by hand. So the
scheme is built with and without the sample time, and only what differs between the two is carried over.
"""

from __future__ import annotations

import functools
import inspect
from collections.abc import Mapping
from typing import Any

from ..seeking.diagram import Diagram, copy_diagram
from ..wiring.ports import unknown
from ..wiring.refit import SCHEMES, WHOLE_BLOCK, Refit
from .reading import Reader
from .text import at, entry, expect, only
from .writing import Writer

_ABSENT = object()


def written_refit(refit: Refit, writer: Writer) -> dict[str, Any]:
    """Return the entry "refit" of a file."""
    with at("refit"):
        given = {name: writer.value(value, name, exact=False) for name, value in refit.arguments.items()}
    return {"scheme": refit.scheme, "arguments": given} | (
        {"chosen": dict(refit.chosen)} if refit.chosen else {}
    )


def read_refit(content: dict[str, Any], reader: Reader, diagram: Diagram) -> Refit:
    """Return the refit of a diagram that has just been read."""
    only(content, ["scheme", "arguments", "chosen"])
    name, given, chosen = (
        entry(content, *kind) for kind in (("scheme", str), ("arguments", dict), ("chosen", dict))
    )
    if name not in SCHEMES:
        raise unknown("scheme", name, SCHEMES)
    with at("arguments"):
        arguments = {key: reader.value(value) for key, value in given.items()}
        if isinstance(start := arguments.get("theta0"), dict) and set(start) == set(diagram.parameter_names):
            arguments["theta0"] = {key: start[key] for key in diagram.parameter_names}  # editors sort keys
        inspect.signature(SCHEMES[name]).bind(None, **arguments, dt=1.0)
    with at("chosen"):
        chosen = {block: [expect(key, str) for key in entry(chosen, block, list)] for block in chosen}
    build = functools.partial(_refitted, copy_diagram(diagram), name, arguments, chosen)
    return Refit(build, name, arguments, chosen)


def _refitted(
    diagram: Diagram, scheme: str, arguments: Mapping[str, Any], chosen: Mapping[str, list[str]], dt: float
) -> Diagram:
    writer = Writer({})
    plant = diagram.blocknames.get("plant")
    usual, fitted = (
        writer.level(copy_diagram(SCHEMES[scheme](plant, **arguments, **step))) for step in ({}, {"dt": dt})
    )
    for name, keys in chosen.items():
        if name in usual["blocks"] and name in fitted["blocks"]:
            for content in (usual["blocks"][name], fitted["blocks"][name]):
                given = content.get("arguments", {})
                content["arguments"] = {
                    key: given[key] for key in given if not {key, WHOLE_BLOCK} & set(keys)
                }
    merged = _merged(usual, writer.level(diagram), fitted)
    return Reader(writer.clocks, writer.using).level(merged)


def _merged(usual: Any, own: Any, fitted: Any) -> Any:
    """Return `own` with the changes from `usual` to `fitted`, except where it has a change itself."""
    if own == usual:
        return fitted
    parts = usual, own, fitted
    if not all(isinstance(part, dict) for part in parts) or own.get("type") != usual.get("type"):
        return own
    merged = {key: _merged(*(part.get(key, _ABSENT) for part in parts)) for key in own | fitted}
    return {key: value for key, value in merged.items() if value is not _ABSENT}
