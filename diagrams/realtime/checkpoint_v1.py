"""Checkpoints of format version 1, brought up to version 2."""

from __future__ import annotations

import math
from typing import Any

from ...blocks.tracing.hidden_state import runs_user_code
from .adaptive_states_v1 import named_states, scheme_prefixes
from .design import WHOLE, Design, is_same
from .retuning import FLAT
from .step.law import Law

_TRIAL_STEPS = 12
_DROPPED_TYPES = ("StaticMap", "LinearSystem", "DeadTime", "ShiftRegister")
"""Version 1 left these out wherever they touched the plant, even if they were the controller's."""


def upgraded(content: dict[str, Any], law: Law, design: Design) -> dict[str, Any]:
    """Return the content in version 2. It had no record of the scheme's call, so all its settings are compared."""
    saved, ours = content["controller"], design["blocks"]
    if "stride" not in saved:  # the first release kept no way back from a bad place
        places = {"aim": saved["theta"], "good": saved["estimate"], "haven": saved["estimate"]}
        saved = saved | places | {"stride": law.pace, "margins": [], "leap": 0, "lost": 0, "strikes": 0}
    blocks = {
        name: block | {"own": [WHOLE], "settings": _with_goal(block["settings"])}
        for name, block in content["diagram"].items()
        if block["type"] not in ("External", "Margins")
    }
    states = {name: {FLAT: state} for name, state in content["states"].items()}
    prefixes = [prefix for prefix in scheme_prefixes(blocks) if f"{prefix}memory" in ours]
    for prefix in prefixes:
        fit = law.sampled.model.blocks[f"{prefix}fit"].state_fields
        states |= named_states(content["states"], prefix, law.n, len(saved["margins"]), fit["D"][0])
        blocks |= _rewired(blocks, ours, prefix)
    dropped = [name for name in ours if name not in blocks and ours[name]["type"] in _DROPPED_TYPES]
    if dropped:
        blocks = {
            name: {key: block[key] for key in block if key != "inputs"} for name, block in blocks.items()
        }
        blocks |= {name: ours[name] for name in dropped}
    elif not prefixes and (
        users := [name for name in blocks if name in ours and runs_user_code(law.sampled.model.blocks[name])]
    ):
        # It kept only the response of the whole controller, which our own constants change too.
        trial = law.rehearse(2 + math.sin(step) for step in range(_TRIAL_STEPS)).theta
        if not is_same(trial, content["trial"]):
            blocks[users[0]]["settings"]["response"] = []
    return content | {
        "parameter_names": content.get("parameter_names", []),
        "goal": {1: "min", -1: "max"}.get(content.get("goal", 0)),
        "readings": content.get("readings", saved["steps"] + saved["missing"] + saved["outliers"]),
        "controller": saved | {"incomplete": [], "unpaired": []},
        "conditions": {},
        "states": states,
        "schemes": {},
        "blocks": blocks,
    }


def _rewired(blocks: dict[str, Any], ours: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Return the blocks of `adaptive_newton` that differ today through no choice of the user's."""
    changed = {name: ours[name] for name in (f"{prefix}delivery", f"{prefix}disturbance") if name in ours}
    for name in (prefix + name for name in ("lag", "misfit", "memory", "pace")):
        changed[name] = {key: value for key, value in blocks[name].items() if key != "inputs"}
    probe = blocks[f"{prefix}probe"]
    if probe["settings"].get("may_widen"):  # then the scheme chose the widest probe
        settings = {key: value for key, value in probe["settings"].items() if key != "widest"}
        changed[f"{prefix}probe"] = probe | {"settings": settings}
    return changed


def _with_goal(settings: dict[str, Any]) -> dict[str, Any]:
    return settings | ({"goal": "min" if settings["sign"] == 1 else "max"} if "sign" in settings else {})
