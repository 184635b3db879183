"""The call that made a scheme, as data, and the one way to build it again for another sample time."""

from __future__ import annotations

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from ...blocks.core.base import Part
from ..wiring import bdsim_adapter as adapter
from .diagram import Diagram, as_block, copy_diagram
from .editing import WHOLE_BLOCK, arguments_of, put_after, put_instead, rebuilt, take_out
from .roles import declared_in

SCHEMES: dict[str, Callable[..., Diagram]] = {}
"""bdseek's schemes by name, which they enter themselves. A diagram file can name no other."""


@dataclasses.dataclass(frozen=True)
class Recipe:
    """How a diagram came about. Its blocks are the design, however they came to differ from the scheme's.

    scheme, arguments  the call, without the plant
    chosen             by block, the arguments that the user has set since and a refit must keep, or `WHOLE_BLOCK`
    is_rewired         whether blocks or wires were added by hand, which may depend on the frequencies
    """

    scheme: str
    arguments: Mapping[str, Any]
    chosen: Mapping[str, list[str]] = dataclasses.field(default_factory=dict)
    is_rewired: bool = False

    @property
    def may_refit(self) -> bool:
        """Whether the scheme chose its own frequencies, with no sample time to go by."""
        return not self.is_rewired and all(self.arguments.get(name) is None for name in ("omega", "dt"))

    @property
    def call(self) -> dict[str, Any]:
        """The arguments, defaults included."""
        call = inspect.signature(SCHEMES[self.scheme]).bind(None, **self.arguments)
        call.apply_defaults()
        return dict(list(call.arguments.items())[1:])

    def after_choosing(self, block: str, arguments: Iterable[str]) -> Recipe:
        """Return the recipe after an edit that sets these arguments of a block."""
        listed = sorted({*self.chosen.get(block, ()), *arguments})
        return (
            dataclasses.replace(self, chosen={**self.chosen, block: listed})
            if listed and self.may_refit
            else self
        )

    def after_rewiring(self) -> Recipe:
        """Return the recipe after a change by hand."""
        return self if self.is_rewired else dataclasses.replace(self, is_rewired=True)

    def unedited(self, plant: Any = None) -> Diagram:
        """Return what the call alone gives today."""
        with warnings.catch_warnings(action="ignore"):  # the user has had them once
            return copy_diagram(SCHEMES[self.scheme](plant, **self.arguments))


def refitted(diagram: Diagram, dt: float) -> Diagram:
    """Return a scheme with default frequencies that suit a sample time, and with all its edits.

    The scheme is built with and without the sample time, and only what differs between the two is carried over.
    """
    own, recipe = copy_diagram(diagram), diagram._recipe
    plant = own.blocknames.get("plant") if np.size(recipe.arguments["theta0"]) == 1 else None  # it may set n
    arguments = {**recipe.arguments, "dt": dt}
    usual, fitted = recipe.unedited(plant), copy_diagram(SCHEMES[recipe.scheme](plant, **arguments))
    for name, block in usual.blocknames.items():
        mine, new, chosen = own.blocknames.get(name), fitted.blocknames.get(name), recipe.chosen.get(name, [])
        if (
            name == "plant"
            or not isinstance(mine, Part)
            or type(mine) is not type(block)
            or WHOLE_BLOCK in chosen
        ):
            continue
        if new is None:
            take_out(own, mine)
            continue
        before, now = arguments_of(block), arguments_of(mine)
        changes = {
            key: value
            for key, value in arguments_of(new).items()
            if key not in chosen and _is_same(now[key], before[key]) and not _is_same(value, before[key])
        }
        if changes:
            put_instead(own, mine, rebuilt(mine, changes, own.parameter_names))
    drivers = {(end[0].name, end[1]): start for start, end in adapter.links(own)}
    for start, (reader, port) in adapter.links(fitted):
        name = adapter.name_of(start[0])
        if name not in usual.blocknames and name not in own.blocknames and (reader.name, port) in drivers:
            put_after(own, drivers[reader.name, port], name, as_block(start[0]), "controller")
    declared = declared_in(own)
    own._declared = declared.but(
        **{
            key: value
            for key, value in vars(declared_in(fitted)).items()
            if key in ("delay", "lag") and _is_same(vars(declared)[key], vars(declared_in(usual))[key])
        }
    )
    own._recipe = dataclasses.replace(recipe, arguments=arguments)
    return own


def _is_same(first: Any, second: Any) -> bool:
    """Compare two arguments, of which one may have come through a file as a list."""
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_is_same, first, second))
    return bool(np.array_equal(first, second))
