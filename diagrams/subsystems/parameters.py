"""`masked`: a subsystem with parameters of its own."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any

import bdsim
from bdsim.block import Block

from ...blocks.core import arguments
from ..seeking.diagram import Diagram, as_block, subsystem
from ..seeking.editing import tune
from ..wiring import bdsim_adapter as adapter
from ..wiring.masks import evaluated, names_in


def masked(diagram: bdsim.BlockDiagram, parameters: Mapping[str, Any], settings: Mapping[str, str]) -> Block:
    """Return a diagram as a block with `parameters` of its own, which `tune` sets and a diagram file keeps.

    parameters  the first value of each, by name
    settings    for each "block.argument" inside that they set, a formula: {"pole.K": "-R / L"}. It may hold
                numbers, pi, lists, + - * / ** @, and abs, sqrt, exp, log, sin, cos and tan

    The block's `mask["parameters"]` shows the present values.
    """
    for name, given in (("parameters", parameters), ("settings", settings)):
        if not isinstance(given, Mapping) or not given or not all(isinstance(key, str) for key in given):
            raise TypeError(
                f"{name}={arguments.show(given)} is not a mapping from names; "
                "write masked(diagram, {'R': 2, 'L': 0.5}, {'pole.K': '-R / L'})"
            )
    for address, formula in settings.items():
        if "." not in address:
            raise ValueError(f"the setting {address!r} names no argument; write it as '{address}.argument'")
        evaluated(formula, parameters)
        if not names_in(formula) & parameters.keys():
            raise ValueError(
                f"the formula {formula!r} uses no parameter; set {address} in the diagram itself"
            )
    if unused := parameters.keys() - set().union(*map(names_in, settings.values())):
        raise ValueError(f"no formula uses the parameter {min(unused)!r}, so it would set nothing; add one")
    holder, name = Diagram(), getattr(diagram, "name", None) or "subsystem"
    block = holder.add(name, subsystem(diagram))
    vars(block)["mask"] = {"parameters": dict(parameters), "settings": dict(settings)}
    block = as_block(tune(holder, name, **copy.deepcopy(dict(parameters)))[name])
    adapter.release(block, None)
    return block
