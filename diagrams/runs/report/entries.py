"""The runs that a report is given, each checked against its diagram."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import bdsim

from ....blocks.core import arguments
from ...realtime.live.log_reader import read_log
from ...results.result import Result
from ...seeking.roles import LABELS
from ...wiring.model import Model
from ..provenance import design_of, differences, recorded_roles

MOST_RUNS = 8


class Entry(NamedTuple):
    """A run in a report. `doubts` say how its diagram differs from the one that was run."""

    label: str
    diagram: bdsim.BlockDiagram
    model: Model
    result: Result
    doubts: list[str]


def entries_of(diagrams: Any, results: Any) -> list[Entry]:
    """Pair each result with its diagram."""
    if isinstance(results, list | tuple):
        results = {f"run {number}": result for number, result in enumerate(results, 1)}
    elif not isinstance(results, Mapping):
        results = {"": results}
    if not 1 <= len(results) <= MOST_RUNS:
        raise ValueError(
            f"there are {len(results)} runs, and a report takes 1 to {MOST_RUNS}; use sweep for more"
        )
    if isinstance(diagrams, list | tuple) and len(diagrams) == len(results):
        diagrams = dict(zip(results, diagrams, strict=True))
    elif not isinstance(diagrams, Mapping | list | tuple):
        diagrams = dict.fromkeys(results, diagrams)
    if not isinstance(diagrams, Mapping) or diagrams.keys() != results.keys():
        raise ValueError(
            f"the diagrams do not pair with the runs {arguments.show(list(results))}; pass one diagram for all, "
            "or a dict of diagrams with the same keys"
        )
    models = {id(diagram): Model(diagram) for diagram in diagrams.values()}
    entries = []
    for label, given in results.items():
        model, whose = models[id(diagrams[label])], f"the result {label!r}" if label else "the result"
        result = _with_roles(_read(given, model), model)
        doubts = _doubts(model, result, whose)
        if doubts:
            arguments.warn(
                f"{whose} is not a run of this diagram as it stands: {'; '.join(doubts[:3])}"
                f"{'; and more' * (len(doubts) > 3)}. The report says so; simulate again, or pass the diagram that "
                "was run"
            )
        entries.append(Entry(str(label), diagrams[label], model, result, doubts))
    return entries


def _read(given: Any, model: Model) -> Result:
    if isinstance(given, Result):
        return given
    if not isinstance(given, str | os.PathLike):
        raise TypeError(
            f"result={arguments.show(given)} is not a run; pass what diagrams.simulate returned, or the path of a "
            "saved result or of a live loop's log"
        )
    if Path(given).suffix.lower() == ".npz":
        return Result.load(given)
    logged = read_log(given)
    logged.tones = model.tones  # which a log does not hold
    return logged


def _with_roles(result: Result, model: Model) -> Result:
    """Return a run that knows its roles. One from an earlier release or from a machine takes the diagram's."""
    if result.roles is not None:
        return result
    result, roles = copy.copy(result), recorded_roles(model, result.keys())
    if result.engine == "controller":  # it names its signals itself
        roles |= {role: LABELS[role] for role in ("theta", "estimate", "cost", "margins")}
        roles["conditions"] = {name: name for name in roles["conditions"]}
    result.roles = roles
    return result


def _doubts(model: Model, result: Result, whose: str) -> list[str]:
    """Refuse a run that cannot be this diagram's, and return the signs that it is that of a variant."""
    if not len(result.t) and result.failure is None:
        raise ValueError(f"{whose} has no samples; pass a run that got past its start")
    shared = [name for name in result if name in model.signals]
    misfits = [name for name in shared if result[name].shape[1:] != model.signals[name].shape]
    if misfits or not shared:
        cause = f"its {misfits[0]!r} has another size" if misfits else "it has none of its signals"
        raise ValueError(
            f"{whose} is not a run of this diagram: {cause}; pass the diagram that was simulated"
        )
    doubts = []
    if result.parameter_names and model.parameter_names not in ((), result.parameter_names):
        doubts.append(f"its parameters are {', '.join(result.parameter_names)}")
    if result.design is not None:
        return doubts + [text for _, text in differences(result.design, design_of(model))]
    foreign = [name for name in result if name not in model.signals and result.engine != "controller"]
    return doubts + [f"the run has {arguments.show(foreign)}, which the diagram lacks"] * bool(foreign)
