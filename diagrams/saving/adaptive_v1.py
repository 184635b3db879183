"""The blocks of `adaptive_newton` in a diagram file of format version 1, wired as they are today."""

from __future__ import annotations

import copy
from typing import Any

_KINDS = ("PlantLag", "ReadingGuard", "BatchMean", "Doubt", "Misfit", "Forgetting", "Pace")


def upgraded(level: Any) -> Any:
    """Return one level of a file, and those in it, with the blocks and wires that the scheme has gained since.

    All else stays, so that the user's edits do. What is malformed stays too, for the reader to refuse by name.
    """
    if not isinstance(level, dict) or not isinstance(level.get("blocks"), dict):
        return level
    blocks = {
        name: item | {"diagram": upgraded(item["diagram"])}
        if isinstance(item, dict) and "diagram" in item
        else item
        for name, item in level["blocks"].items()
    }
    names = {
        item["type"]: name
        for name, item in blocks.items()
        if isinstance(item, dict) and item.get("type") in _KINDS and _has_entries(item)
    }
    if len(names) < len(_KINDS) or "delivery" in blocks[names["PlantLag"]]["inputs"]:
        return level | {"blocks": blocks}
    blocks |= {name: copy.deepcopy(blocks[name]) for name in names.values()}
    lag, _, _, _, misfit, memory, pace = (blocks[names[kind]] for kind in _KINDS)
    delivery, disturbance = (_unused(name, blocks) for name in ("delivery", "disturbance"))
    sizes, alarm = misfit["arguments"], f"{names['ReadingGuard']}.alarm"
    n = sizes.get("n") if isinstance(sizes.get("n"), int) else 0
    coefficients = 4 + n * (n + 3) // 2

    # The fit is whatever feeds the model to the others. One of the user's own class keeps its arguments.
    name = str(memory["inputs"].get("model"))
    fit: Any = blocks.get(name)
    if lag["arguments"].get("time_constant") and _has_entries(fit) and fit.get("type") == "QuadraticFit":
        blocks[name] = fit | {"arguments": fit["arguments"] | {"lagged": True}}
        coefficients += n

    blocks[delivery] = {"type": "Delivery", "side": "controller", "arguments": {"n": n}}
    blocks[disturbance] = {
        "type": "DisturbanceBank",
        "arguments": sizes,
        "inputs": _without(memory, "course"),
    }
    lag["inputs"]["delivery"] = delivery
    misfit["inputs"] = _without(misfit, "pace", "haven") | {"batch": names["BatchMean"]}
    memory["inputs"]["disturbance"], memory["arguments"]["coefficients"] = disturbance, coefficients
    pace["inputs"] |= {"misfit": names["Misfit"], "alarm": alarm}
    return level | {"blocks": blocks, "roles": {"delivery": delivery}}


def _has_entries(item: Any) -> Any:
    return isinstance(item, dict) and all(isinstance(item.get(key), dict) for key in ("arguments", "inputs"))


def _without(block: dict[str, Any], *ports: str) -> dict[str, Any]:
    return {port: source for port, source in block["inputs"].items() if port not in ports}


def _unused(name: str, blocks: dict[str, Any]) -> str:
    return _unused(f"{name}_", blocks) if name in blocks else name
