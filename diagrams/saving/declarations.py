"""The entries "roles" and "recipe" of one level of a diagram file."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any

from ..seeking.diagram import Diagram
from ..seeking.inference.sides import labelled
from ..seeking.recipe import SCHEMES, Recipe
from ..seeking.roles import LABELS, declared_in
from ..wiring.ports import unknown
from .text import at, entry, expect, only

_SETTINGS = ("goal", "bounds", "max_rate")

Encode = Callable[[Any, str], Any]
Decode = Callable[[Any], Any]


def written_roles(diagram: Diagram, encode: Encode) -> dict[str, Any]:
    """Return what has been stated, apart from the sides, which stand with their blocks."""
    declared = declared_in(diagram)
    conditions = [name for name in declared.conditions if labelled(diagram, name)]
    return {
        "conditions": conditions,
        "holds": [name for name in conditions if declared.conditions[name]],
        "absent": [role for role in LABELS if role in declared.absent],
        "delivery": declared.delivery,
        **{key: encode(vars(declared)[key], key) for key in _SETTINGS},
    }


def read_roles(content: dict[str, Any], diagram: Diagram, decode: Decode) -> None:
    """State the roles of a diagram whose blocks and labels have been read."""
    only(content, ["conditions", "holds", "absent", "delivery", *_SETTINGS])
    lists = {}
    for key, kind, known in (
        ("conditions", "signal", diagram.signals),
        ("holds", "condition", content.get("conditions", ())),
        ("absent", "role", LABELS),
    ):
        lists[key] = entry(content, key, list)
        with at(key):
            for name in lists[key]:
                if expect(name, str) not in known:
                    raise unknown(kind, name, known)
    if (delivery := entry(content, "delivery", str)) and delivery not in diagram.blocknames:
        raise unknown("block", delivery, diagram.blocknames)
    diagram.declare(**{key: decode(content[key]) for key in _SETTINGS if key in content})
    conditions = {name: name in lists["holds"] for name in lists["conditions"]}
    diagram._state(conditions=conditions, absent=frozenset(lists["absent"]), delivery=delivery or None)


def written_recipe(diagram: Diagram, encode: Encode) -> dict[str, Any] | None:
    """Return the call of the scheme, if one made this diagram."""
    if (recipe := diagram._recipe) is None or recipe.scheme not in SCHEMES:
        return None
    content = {
        "scheme": recipe.scheme,
        "arguments": {key: encode(value, key) for key, value in recipe.arguments.items()},
    }
    return content | {
        key: value
        for key, value in (("chosen", dict(recipe.chosen)), ("rewired", recipe.is_rewired))
        if value
    }


def read_recipe(content: dict[str, Any], diagram: Diagram, decode: Decode) -> Recipe:
    """Return the recipe of a diagram that has just been read."""
    only(content, ["scheme", "arguments", "chosen", "rewired"])
    name, given, chosen = (
        entry(content, *kind) for kind in (("scheme", str), ("arguments", dict), ("chosen", dict))
    )
    if name not in SCHEMES:
        raise unknown("scheme", name, SCHEMES)
    with at("arguments"):
        arguments = {key: decode(value) for key, value in given.items()}
        if isinstance(start := arguments.get("theta0"), dict) and set(start) == set(diagram.parameter_names):
            arguments["theta0"] = {key: start[key] for key in diagram.parameter_names}  # editors sort keys
        inspect.signature(SCHEMES[name]).bind(None, **arguments)
    with at("chosen"):
        chosen = {block: [expect(key, str) for key in entry(chosen, block, list)] for block in chosen}
    return Recipe(name, arguments, chosen, bool(content.get("rewired")))
