"""The block classes that a file may name, and the arguments that build a given block again."""

from __future__ import annotations

import inspect
from collections.abc import Iterator
from typing import Any

import bdsim
import numpy as np
import spatialmath
from bdsim.block import Block, SubsystemBlock
from bdsim.components import Clock

from ...blocks.core.base import Part
from ...blocks.structure.gated import Gated
from ..wiring import bdsim_adapter as adapter

WIRING_OPTIONS = ("bd", "name", "inputs")
"""Options of every block that a file gives in its own way."""

FILE_ARGUMENT = "path"
"""One of our blocks may run the code in this file, as `FMU` does. So only `using` can give it."""

_BDSIM_NAMES = {cls: name for name, cls in adapter.library().items()}
_PID_STRUCTURES = ("parallel", "series", "standard")
# Arguments that only set others, which are read back instead.
_DERIVED = {"WAVEFORM": ("min", "max"), "INTERPOLATE": ("xy",), "DERIV": ("y0",), "LTI_SISO": ("verbose",)}


def classes() -> dict[str, type[Block]]:
    """Return our blocks by class name and bdsim's by factory name. Nothing is imported to find them.

    SUBSYSTEM is left out: it imports the module that its argument names.
    """
    written = (
        cls for cls in _descendants(Part) if not issubclass(cls, Gated)
    )  # a model makes those, by old names
    ours = {_our_name(cls): cls for cls in written if is_ours(cls) and not inspect.isabstract(cls)}
    return {name: cls for cls, name in _BDSIM_NAMES.items() if name != "SUBSYSTEM"} | ours


def is_ours(cls: type) -> bool:
    """Say whether a class is part of bdseek."""
    return cls.__module__.startswith("bdseek.")


def runs_a_file(cls: type) -> bool:
    """Say whether a class runs the code in its `FILE_ARGUMENT`."""
    return any(is_ours(base) and FILE_ARGUMENT in signature(base).parameters for base in cls.__mro__)


def is_bdsims(cls: type) -> bool:
    """Say whether a class is in bdsim's library of blocks."""
    return cls in _BDSIM_NAMES


def name_in_file(cls: type) -> str | None:
    """Return the name by which `classes` has a class, or None if it is the user's."""
    return _our_name(cls) if is_ours(cls) else _BDSIM_NAMES.get(cls)


def _our_name(cls: type) -> str:
    """Return a class's own name, unless files know one of bdsim's blocks by that, as they do PID."""
    return f"bdseek.{cls.__name__}" if cls.__name__ in _BDSIM_NAMES.values() else cls.__name__


def is_plain_subsystem(block: Block) -> bool:
    """Say whether a block is only a diagram, unlike a PID, which builds its own."""
    kind = type(block)
    return isinstance(block, SubsystemBlock) and (
        is_ours(kind) or kind in (SubsystemBlock, bdsim.blocks.SubSystem)
    )


def signature(cls: type) -> inspect.Signature:
    """Return the parameters of a constructor. bdsim's deprecated classes only pass theirs on."""
    is_alias = is_bdsims(cls) and "deprecated_block" in cls.__init__.__qualname__  # type: ignore[misc]
    found = inspect.signature((cls.__mro__[1] if is_alias else cls).__init__)  # type: ignore[misc]
    return found.replace(parameters=list(found.parameters.values())[1:])


def passed_on(cls: type) -> set[str]:
    """Return the keywords that a constructor of the libraries hands to those of its bases."""
    bases = [base for base in cls.__mro__[1:] if is_ours(base)]
    return {"inames", "onames", "snames", "pos"}.union(*(signature(base).parameters for base in bases))


def possible_arguments(block: Block) -> Iterator[dict[str, Any]]:
    """Yield arguments by name that may build a block again. There are several if it has not kept them all."""
    if isinstance(block, Part):
        args, kwargs = block.built_with
        call = signature(type(block)).bind(*args, **kwargs)
        given: dict[str, Any] = {}
        for name, value in call.arguments.items():
            if call.signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
                given |= {key: value[key] for key in value if key not in WIRING_OPTIONS}
            else:
                given[name] = value
        # The block is a copy, on a copy of the clock that it was built with.
        clock = adapter.clock_of(block)
        yield {name: clock if clock and isinstance(value, Clock) else value for name, value in given.items()}
    elif isinstance(block, bdsim.blocks.PID | bdsim.blocks.PID_S):
        given = _read_back(block)
        terms = "".join(term for term in "PID" if term in given)
        has_idle_term = not all(np.any(given[term]) for term in terms[1:])
        given |= {"terms": terms} if has_idle_term else {}
        yield given
        yield from (given | {"structure": structure} for structure in _PID_STRUCTURES[1:])
    else:
        yield _read_back(block)


def _read_back(block: Any) -> dict[str, Any]:
    """Return a bdsim block's arguments from its present state, as `set_param` may have changed them."""
    inside = adapter.walk(block.subsystem) if isinstance(block, SubsystemBlock) else [block]
    kept = block.parameters()
    if isinstance(block, bdsim.blocks.State | bdsim.blocks.State_S):
        chosen = vars(block)["_blocks_arg"]  # bdsim tells it only once compiled
        listed = chosen if isinstance(chosen, list | tuple) else [chosen]
        kept["blocks"] = None if chosen is None else [getattr(item, "name", item) for item in listed]
    if clock := next(filter(None, map(adapter.clock_of, inside)), None):
        kept["clock"] = clock
    if isinstance(block, bdsim.blocks.PID_S):
        kept.setdefault("clock", Clock(1.0))  # with a P term alone it has none, yet asks for one
    if isinstance(block, bdsim.blocks.ScopeXY):
        kept["style"] = block.styles
    if isinstance(block, bdsim.blocks.PoseIntegrator):
        kept["x0"] = spatialmath.Twist3(block.x0)
    derived = _DERIVED.get(_BDSIM_NAMES.get(type(block), ""), ())
    given = {}
    for name, parameter in signature(type(block)).parameters.items():
        is_single = parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL)
        if is_single and name not in (*derived, *WIRING_OPTIONS) and (name in kept or hasattr(block, name)):
            value = kept[name] if name in kept else getattr(block, name)
            if type(value) is not type(parameter.default) or repr(value) != repr(parameter.default):
                given[name] = value
    return given


def _descendants(cls: type[Part]) -> Iterator[type[Part]]:
    for child in cls.__subclasses__():
        yield child
        yield from _descendants(child)
